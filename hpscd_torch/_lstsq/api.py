"""`lstsq`: the contract of `torch.linalg.lstsq` around our operator."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy

from .. import _kernels
from .._routes.small import DECLINED
from .arguments import FIELDS, REAL, as_operands, as_options, as_ridges, check_out
from .batching import Kept, Operands, Solved
from .compute import compute
from .derivatives import all_equal, attach_derivatives, is_transformed, is_unobserved
from .direct import DirectCall, direct_call
from .entry import call_operator
from .operator import detached
from .truncation import through_cutoff

_NO_RIDGE = 0.0
_REAL_MODELS = {dtype: torch.empty(0, dtype=real, device="cpu") for dtype, real in REAL.items()}
_Result = torch.return_types.linalg_lstsq  # type: ignore[attr-defined]


def lstsq(
    input: Tensor,
    b: Tensor,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Sequence[Tensor] | None = None,
    tol: float | None = None,
    backend: _kernels.Backend = "auto",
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
    partly = None
    is_usual = out is None and tol is None and type(ridge) is float and ridge == 0
    if is_usual and is_unobserved(input, b, None):
        call, has_rank = _remembered_call(input, b, rcond, driver, backend)
        is_tracked = (input.requires_grad or b.requires_grad) and torch.is_grad_enabled()
        kept = Kept(True) if is_tracked else None
        lowest, found = (None, None) if call is None else call(input, b, 0.0, None, kept)
        if call is not None and found is not None and lowest is not None:
            is_full_rank = lowest == call.full_rank
            if kept is not None:
                # What a cut-off drops has derivatives of its own.
                if is_full_rank or (lowest != DECLINED and call.options.rcond is None):
                    found = attach_derivatives(input, b, found, call, kept)
                    return _direct_result(found, has_rank, is_full_rank)
            elif lowest != DECLINED:
                return _direct_result(found, has_rank, is_full_rank)
            else:
                partly = found._replace(x=found.x[..., None]) if call.options.vector else found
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
    if not differentiable and is_unobserved(A, B, ridges):
        A, B, ridges = detached(A, B, ridges)
        x, residuals, rank, values, _ = compute(Operands(A, B, ridges, None), options, None, partly)
    else:
        x, residuals, rank, values, _ = call_operator(A, B, ridges, None, *options)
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


# Calls that have passed their checks, by all that the checks depend on. A tiny system takes less
# time to solve than to check.
_remembered: dict[Hashable, tuple[DirectCall | None, bool]] = {}
_MOST_REMEMBERED = 1024


def _remembered_call(
    A: Tensor, b: Tensor, rcond: Any, driver: Any, backend: Any
) -> tuple[DirectCall | None, bool]:
    """Return the direct call if there is one, and whether the driver reports a rank.

    Any error is left for the general path to raise.
    """
    try:
        # A matrix that is expanded over the batch is better prepared once.
        if not A.stride(0) or not (rcond is None or type(rcond) is float):
            return None, False
        key = (A.shape, b.shape, A.dtype, b.dtype, rcond, driver, backend)
        known = _remembered.get(key)
        if known is None:
            _kernels.check(backend, A.device)
            _, _, vector = as_operands(A, b)
            options, driver = as_options(A, vector, rcond, driver, None, backend)
            is_stack = vector or A.dim() == b.dim()
            call = direct_call(A.shape, b.shape, A.dtype, False, options) if is_stack else None
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            known = _remembered[key] = call, driver != "gels"
    except (TypeError, ValueError, IndexError, RuntimeError):
        return None, False
    return known


def _direct_result(found: Solved, has_rank: bool, is_full_rank: bool) -> Any:
    x, residuals, rank, values, _ = found
    empty = _REAL_MODELS[x.dtype].new if x.is_complex() else x.new
    # The drivers that give singular values give residuals only at full rank.
    if residuals is None or not (values is None or is_full_rank):
        residuals = empty()
    values = empty() if values is None else values
    return _Result((x, residuals, rank if has_rank else rank.new(), values))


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
