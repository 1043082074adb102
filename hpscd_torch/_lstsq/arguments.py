"""Checking `lstsq`'s arguments, and reading them as torch does."""

import numbers
from typing import Any

import torch
from torch import Tensor

from .._support import checks
from .._support.devices import FLOATS, HALVES, autocasting, epsilon, widest
from .options import Options

FIELDS = ("solution", "residuals", "rank", "singular_values")
# A table, since torch.compile cannot trace `to_real`.
REAL = {dtype: dtype.to_real() for dtype in FLOATS}
_DRIVERS = ("gels", "gelsy", "gelsd", "gelss")


def as_options(
    A: Tensor, vector: bool, rcond: Any, driver: Any, tol: Any, backend: str
) -> tuple[Options, str]:
    """The operator's options, and the driver whose fields the result has."""
    named = driver is not None
    driver = _driver(driver, A)
    cutoff = _cutoff(rcond, driver if named else None, A)
    tol = None if tol is None else checks.non_negative(tol, "tol")
    with_residuals = False
    if driver != "gelsy" and A.shape[-2] > A.shape[-1]:  # traced sizes compare to no plain bool
        with_residuals = True
    spectrum = driver in ("gelsd", "gelss")
    return Options(cutoff, tol, backend, with_residuals, spectrum, vector), driver


def as_ridges(ridge: Any, A: Tensor) -> Tensor | None:
    """One for each matrix, in the widest real dtype. The operator checks their values."""
    batch = A.shape[:-2]
    dtype = REAL[widest(A.dtype, A.device)]
    if not isinstance(ridge, Tensor):
        if torch.compiler.is_compiling() and isinstance(ridge, float):
            # As a product the number stays an input of the graph, whose value may then change.
            return (torch.ones((), dtype=dtype, device=A.device) * ridge).expand(batch)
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


def as_operands(A: Any, b: Any) -> tuple[Tensor, Tensor, bool]:
    """The checked operands, `b` as a matrix, and whether it was a vector.

    The messages keep the phrases of torch's, which programs match on.
    """
    for name, t in (("input", A), ("b", b)):
        if not isinstance(t, Tensor):
            raise TypeError(f"lstsq: argument '{name}' must be Tensor, not {type(t).__name__}")
        checks.require_whole(t, name, NotImplementedError)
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


def check_out(out: Any, A: Tensor, differentiable: bool) -> None:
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
    for name, t, dtype in zip(FIELDS, out, (A.dtype, real, torch.int64, real)):
        if t.device != A.device:
            raise RuntimeError(
                f"lstsq: Expected {name} and input tensors to be on the same device, "
                f"but {name} is on {t.device} and input on {A.device}"
            )
        if not torch.can_cast(dtype, t.dtype):
            raise RuntimeError(
                f"lstsq: Expected {name} to be safely castable from {dtype}, but it is {t.dtype}"
            )
