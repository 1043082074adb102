"""`lstsq`: the contract of `torch.linalg.lstsq` around our operator."""

import numbers
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.fx import Proxy

from .. import _kernels
from .._support import checks
from .._support.devices import FLOATS, HALVES, autocasting, epsilon, widest
from .batching import Operands
from .compute import compute
from .derivatives import all_equal, apply, is_transformed, is_unobserved
from .options import Options
from .shortcuts import Fields, whole_call
from .truncation import through_cutoff

_DRIVERS = ("gels", "gelsy", "gelsd", "gelss")
# A table, since torch.compile cannot trace `to_real`.
_REAL = {dtype: dtype.to_real() for dtype in FLOATS}
_NO_RIDGE = 0.0
_Result = torch.return_types.linalg_lstsq  # type: ignore[attr-defined]
_FIELDS = ("solution", "residuals", "rank", "singular_values")


def lstsq(
    input: Tensor,
    b: Tensor,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Sequence[Tensor] | None = None,
    tol: float | None = None,
    backend: Literal["auto", "torch", "numba", "triton"] = "auto",
    ridge: float | Tensor = _NO_RIDGE,
) -> Any:
    """The minimum-norm least-squares solution of `input @ x = b`, as `torch.linalg.lstsq`.

    Args:
        input: `(*, m, n)`.
        b: `(*, m, k)`, or `(*, m)` for a vector. Batches broadcast.
        rcond: drop singular values up to `rcond` times the largest. With neither `rcond` nor a
            rank-revealing `driver`, the default rank rule applies.
        driver: decides the cut-off and which fields are filled, as in torch. The same solver
            runs for all four, on any device.
        out: four tensors to write into.
        tol: relative error wanted in the solution; None asks for working precision.
        backend: the kernels to use; naming one that cannot run is an error.
        ridge: a penalty on `|x|²`: a number, or a tensor of shape `()` or `(*,)`. The result is
            differentiable in it too.

    Returns:
        `torch.return_types.linalg_lstsq`. `solution` and `residuals` are differentiable.

    Raises:
        torch.linalg.LinAlgError: on NaN or Inf, naming the operand and the index.
    """
    is_usual = rcond is None and out is None and tol is None and ridge is _NO_RIDGE
    if is_usual and is_unobserved(input, b, None) and not (input.requires_grad or b.requires_grad):
        fields = _by_remembered_call(input, b, driver, backend)
        if fields is not None:
            return _Result(fields)
    if isinstance(input, Proxy) or isinstance(b, Proxy) or isinstance(ridge, Proxy):
        # torch.fx knows no shapes, so it records this call as a whole.
        given = {"driver": driver, "out": out, "tol": tol, "backend": backend, "ridge": ridge}
        proxy = next(t for t in (input, b, ridge) if isinstance(t, Proxy))
        return proxy.tracer.create_proxy("call_function", lstsq, (input, b, rcond), given)
    A, B, vector = _operands(input, b)
    m, n = A.shape[-2:]
    options, driver = _options(A, vector, rcond, driver, tol, backend)
    if backend != "auto" and not (torch.compiler.is_compiling() or A.is_meta):
        _kernels.check(backend, A.device)
    ridges = None if type(ridge) is float and ridge == 0 else _ridges(ridge, A)
    needs_grad = A.requires_grad or B.requires_grad or (ridges is not None and ridges.requires_grad)
    differentiable = needs_grad and torch.is_grad_enabled()
    if out is not None:
        _check_out(out, A, differentiable)

    if B.dim() < A.dim():
        B = B[(None,) * (A.dim() - B.dim())]
    if not needs_grad and is_unobserved(A, B, ridges):
        x, residuals, rank, values, _ = compute(Operands(A, B, ridges, None), options, False)
    else:
        x, residuals, rank, values, _ = apply(A, B, ridges, None, *options)
        moves = differentiable or is_transformed()
        if options.rcond is not None and moves and A.numel() and not all_equal(rank, min(m, n)):
            x = through_cutoff(x, Operands(A, B, ridges, None), rank, options)

    is_deficient = options.spectrum and all_equal(rank, n) is False
    if residuals is None or not options.residuals or is_deficient:
        residuals = x.new_empty(0, dtype=_REAL[x.dtype])
    if values is None or not options.spectrum:
        values = x.new_empty(0, dtype=_REAL[x.dtype])
    fields = (
        (x.squeeze(-1) if vector else x).contiguous(),
        residuals.contiguous(),
        rank.new_empty(0) if driver == "gels" else rank.contiguous(),
        values.contiguous(),
    )
    return _Result(fields if out is None else _write(out, fields))


def _options(
    A: Tensor, vector: bool, rcond: Any, driver: Any, tol: Any, backend: str
) -> tuple[Options, str]:
    """The operator's options, and the driver whose fields the result has."""
    named, driver = driver is not None, _driver(driver, A)
    cutoff = _cutoff(rcond, driver if named else None, A)
    tol = None if tol is None else checks.non_negative(tol, "tol")
    with_residuals = False
    if driver != "gelsy" and A.shape[-2] > A.shape[-1]:  # traced sizes compare to no plain bool
        with_residuals = True
    return Options(
        cutoff, tol, backend, with_residuals, driver in ("gelsd", "gelss"), vector
    ), driver


# Calls that have been checked once, by all that the checks depend on. None if no shortcut applies.
_remembered: dict[Hashable, Callable[[Tensor, Tensor], Fields | None] | None] = {}
_MOST_REMEMBERED = 1024


def _by_remembered_call(A: Tensor, b: Tensor, driver: Any, backend: Any) -> Fields | None:
    """A tiny call takes less time than its checks. None leaves it, and any error, to the rest."""
    try:
        key = (A.shape, b.shape, A.dtype, b.dtype, driver, backend)
        if key not in _remembered:
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            _remembered[key] = _whole_call(A, b, driver, backend)
        call = _remembered.get(key)
        # A matrix that is expanded over the batch is better prepared once.
        return call(A, b) if call and b.is_cpu and A.stride(0) else None
    except (TypeError, RuntimeError):  # as from a sparse tensor, or a lazily negated one
        return None


def _whole_call(A: Tensor, b: Tensor, driver: Any, backend: Any) -> Any:
    A, B, vector = _operands(A, b)
    is_stack = A.dim() == B.dim() and A.shape[:-2] == B.shape[:-2] and A.dim() <= 3
    if not (is_stack and A.numel() and B.numel() and backend in ("auto", "torch")):
        return None
    options, driver = _options(A, vector, None, driver, None, backend)
    return whole_call(A.shape, B.shape[-1], A.dtype, options, has_rank=driver != "gels")


def _ridges(ridge: Any, A: Tensor) -> Tensor | None:
    """One for each matrix, in the widest real dtype. The operator checks their values."""
    batch, dtype = A.shape[:-2], _REAL[widest(A.dtype, A.device)]
    if not isinstance(ridge, Tensor):
        value = checks.non_negative(ridge, "ridge")
        return torch.full((), value, dtype=dtype, device=A.device).expand(batch) if value else None
    fits = ridge.dim() <= len(batch) and all(
        ours == 1 or ours == theirs for ours, theirs in zip(ridge.shape[::-1], batch[::-1])
    )
    if ridge.is_complex() or not (fits or ridge.numel() == 1):
        raise ValueError(
            f"lstsq: ridge must be real, of shape () or input's batch shape {tuple(batch)}, "
            f"but has shape {tuple(ridge.shape)} and dtype {ridge.dtype}"
        )
    return (ridge if fits else ridge.reshape(())).to(dtype).to(A.device).expand(batch)


def _operands(A: Any, b: Any) -> tuple[Tensor, Tensor, bool]:
    """The checked operands, `b` as a matrix, and whether it was a vector.

    The messages keep the phrases of torch's, which programs match on.
    """
    for name, t in (("input", A), ("b", b)):
        if not isinstance(t, Tensor):
            raise TypeError(f"lstsq: argument '{name}' must be Tensor, not {type(t).__name__}")
        if t.layout != torch.strided:
            raise NotImplementedError(f"lstsq: {name} must be dense, but its layout is {t.layout}")
    if A.dim() < 2:
        raise RuntimeError(f"lstsq: input must have at least 2 dimensions, but has {A.dim()}")
    if b.dim() < 1:
        raise RuntimeError("lstsq: other must have at least 1 dimension, but b is a scalar")
    if (A.is_cpu or A.dtype != b.dtype) and autocasting(A.device):  # as torch does on the CPU
        A, b = (t.float() if t.dtype in HALVES else t for t in (A, b))
    if A.dtype != b.dtype:
        raise RuntimeError(
            "lstsq: Expected input and other to have the same dtype, "
            f"but input is {A.dtype} and b is {b.dtype}"
        )
    if A.dtype not in FLOATS:
        raise RuntimeError(f"lstsq: Expected a floating point or complex tensor, but got {A.dtype}")
    if A.device != b.device:
        raise RuntimeError(
            "lstsq: Expected input and other to be on the same device, "
            f"but input is on {A.device} and b on {b.device}"
        )
    if A.dim() - b.dim() not in (0, 1):
        raise RuntimeError(
            "lstsq: input.dim() must be greater or equal to other.dim() and "
            f"(input.dim() - other.dim()) <= 1, but {_shapes(A, b)}"
        )
    vector = b.dim() == 1 or (b.dim() < A.dim() and b.shape == A.shape[:-1])
    B = b.unsqueeze(-1) if vector else b
    if A.shape[-2] != B.shape[-2]:
        raise RuntimeError(
            f"lstsq: input.size(-2) should match other.size({-1 if vector else -2}), "
            f"but {_shapes(A, b)}"
        )
    for ours, theirs in zip(A.shape[-3::-1] if A.dim() > 2 else (), B.shape[:-2][::-1]):
        if ours != theirs and ours != 1 and theirs != 1:
            raise RuntimeError(
                f"lstsq: The size of tensor a ({ours}) must match the size of tensor b ({theirs}) "
                f"at non-singleton dimension of the batch, but {_shapes(A, b)}"
            )
    return A, B, vector


def _shapes(A: Tensor, b: Tensor) -> str:
    return f"input has shape {tuple(A.shape)} and b has shape {tuple(b.shape)}"


def _driver(driver: Any, A: Tensor) -> str:
    if driver is None:
        return "gels" if A.is_cuda else "gelsy"
    if not isinstance(driver, str):
        raise TypeError(f"lstsq: argument 'driver' must be str, not {type(driver).__name__}")
    if driver.lower() not in _DRIVERS:
        raise RuntimeError(
            "lstsq: parameter `driver` should be one of (gels, gelsy, gelsd, gelss), "
            f"but got {driver!r}"
        )
    return driver.lower()


def _cutoff(rcond: Any, driver: str | None, A: Tensor) -> float | None:
    """torch's relative cut-off, LAPACK's quirks included; None for the default rank rule."""
    if isinstance(rcond, Tensor) and rcond.dim() == 0:
        rcond = rcond.item()
    if rcond is not None and not isinstance(rcond, numbers.Real):
        raise TypeError(f"lstsq: argument 'rcond' must be float, not {type(rcond).__name__}")
    if driver == "gels" or (rcond is None and driver is None):
        return None
    eps = epsilon(A.dtype)
    if rcond is None:
        rcond = eps * max(A.shape[-2:])
    # The operator takes a plain number, so a compiled graph is specialised on this one.
    rcond = float(rcond)
    if rcond != rcond:
        raise ValueError("lstsq: rcond must be a number, but got NaN")
    if driver == "gelsd" and not 0 < rcond < 1:
        return eps / 2
    if driver in ("gelsy", None):  # it always keeps the largest direction
        rcond = min(rcond, 1 - eps)
    return eps if rcond < 0 else rcond


def _check_out(out: Any, A: Tensor, differentiable: bool) -> None:
    if not (
        isinstance(out, tuple | list) and len(out) == 4 and all(isinstance(t, Tensor) for t in out)
    ):
        raise TypeError("lstsq: argument 'out' must be a tuple of 4 Tensors")
    if differentiable or (torch.is_grad_enabled() and any(t.requires_grad for t in out)):
        raise RuntimeError(
            "lstsq: functions with out=... arguments don't support automatic differentiation, "
            "but one of the arguments requires grad"
        )
    real = A.dtype.to_real()
    for name, t, dtype in zip(_FIELDS, out, (A.dtype, real, torch.int64, real)):
        if t.device != A.device:
            raise RuntimeError(
                f"lstsq: Expected {name} and input tensors to be on the same device, "
                f"but {name} is on {t.device} and input on {A.device}"
            )
        if not torch.can_cast(dtype, t.dtype):
            raise RuntimeError(
                f"lstsq: Expected {name} to be safely castable from {dtype}, but it is {t.dtype}"
            )


def _write(out: Sequence[Tensor], fields: Sequence[Tensor]) -> tuple[Tensor, ...]:
    for name, target, value in zip(_FIELDS, out, fields):
        if target.shape != value.shape:
            if target.numel() and not torch.compiler.is_compiling():
                warnings.warn(
                    f"An output with one or more elements was resized: {name} had shape "
                    f"{list(target.shape)} and needs {list(value.shape)}",
                    stacklevel=3,
                )
            target.resize_(value.shape)
        target.copy_(value)
    return tuple(out)
