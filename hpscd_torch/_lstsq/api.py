"""`lstsq`: the contract of `torch.linalg.lstsq` around our operator."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.fx import Proxy

from .. import _kernels
from .arguments import FIELDS, REAL, as_operands, as_options, as_ridges, check_out
from .batching import Operands
from .compute import compute
from .derivatives import all_equal, apply, is_transformed, is_unobserved
from .shortcuts import Fields, Tried, whole_call
from .truncation import through_cutoff

_NO_RIDGE = 0.0
_Result = torch.return_types.linalg_lstsq  # type: ignore[attr-defined]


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
    tried = None
    is_usual = rcond is None and out is None and tol is None and ridge is _NO_RIDGE
    if is_usual and is_unobserved(input, b, None) and not (input.requires_grad or b.requires_grad):
        found = _by_remembered_call(input, b, driver, backend)
        if isinstance(found, tuple):
            return _Result(found)
        tried = found
    if isinstance(input, Proxy) or isinstance(b, Proxy) or isinstance(ridge, Proxy):
        # torch.fx knows no shapes, so it records this call as a whole.
        given = {"driver": driver, "out": out, "tol": tol, "backend": backend, "ridge": ridge}
        proxy = next(t for t in (input, b, ridge) if isinstance(t, Proxy))
        return proxy.tracer.create_proxy("call_function", lstsq, (input, b, rcond), given)
    A, B, vector = as_operands(input, b)
    m, n = A.shape[-2:]
    options, driver = as_options(A, vector, rcond, driver, tol, backend)
    if backend != "auto" and not (torch.compiler.is_compiling() or A.is_meta):
        _kernels.check(backend, A.device)
    ridges = None if type(ridge) is float and ridge == 0 else as_ridges(ridge, A)
    needs_grad = A.requires_grad or B.requires_grad or (ridges is not None and ridges.requires_grad)
    differentiable = needs_grad and torch.is_grad_enabled()
    if out is not None:
        check_out(out, A, differentiable)

    if B.dim() < A.dim():
        B = B[(None,) * (A.dim() - B.dim())]
    if not needs_grad and is_unobserved(A, B, ridges):
        x, residuals, rank, values, _ = compute(Operands(A, B, ridges, None), options, False, tried)
    else:
        x, residuals, rank, values, _ = apply(A, B, ridges, None, *options)
        moves = differentiable or is_transformed()
        if options.rcond is not None and moves and A.numel() and not all_equal(rank, min(m, n)):
            x = through_cutoff(x, Operands(A, B, ridges, None), rank, options)

    is_deficient = options.spectrum and all_equal(rank, n) is False
    if residuals is None or not options.residuals or is_deficient:
        residuals = x.new_empty(0, dtype=REAL[x.dtype])
    if values is None or not options.spectrum:
        values = x.new_empty(0, dtype=REAL[x.dtype])
    fields = (
        (x.squeeze(-1) if vector else x).contiguous(),
        residuals.contiguous(),
        rank.new_empty(0) if driver == "gels" else rank.contiguous(),
        values.contiguous(),
    )
    return _Result(fields if out is None else _write(out, fields))


# Calls that have been checked once, by all that the checks depend on. None if no shortcut applies.
_remembered: dict[Hashable, Callable[[Tensor, Tensor], Fields | Tried] | None] = {}
_MOST_REMEMBERED = 1024


def _by_remembered_call(A: Tensor, b: Tensor, driver: Any, backend: Any) -> Fields | Tried | None:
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
    A, B, vector = as_operands(A, b)
    is_stack = A.dim() == B.dim() and A.shape[:-2] == B.shape[:-2] and A.dim() <= 3
    if not (is_stack and A.numel() and B.numel() and backend in ("auto", "torch")):
        return None
    options, driver = as_options(A, vector, None, driver, None, backend)
    return whole_call(A.shape, B.shape[-1], A.dtype, options, has_rank=driver != "gels")


def _write(out: Sequence[Tensor], fields: Sequence[Tensor]) -> tuple[Tensor, ...]:
    for name, target, value in zip(FIELDS, out, fields):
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
