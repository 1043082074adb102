"""`lstsq`: the contract of `torch.linalg.lstsq` around our operator."""

import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy

from .. import _kernels
from .._routes.small import DECLINED
from .._support import checks
from .._support.devices import is_capturing
from . import queued, weighted
from .arguments import FIELDS, REAL, as_operands, as_options, as_ridges, check_out
from .batching import Kept, Operands, Solved
from .compute import compute
from .derivatives import (
    PLAIN_TYPES,
    all_equal,
    attach_derivatives,
    is_recorded_only,
    is_transformed,
    is_unobserved,
)
from .direct import DirectCall, direct_call
from .entry import call_operator
from .operator import detached
from .options import Options
from .truncation import through_cutoff

_NO_RIDGE = 0.0
_REALS = frozenset(REAL.values())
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
    weights: Tensor | None = None,
    check_errors: bool = True,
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
        weights: `(*, m)`, at least 0, on the rows' squared errors. The result is differentiable in
            them, at 0 too. A row of weight 0 may hold anything.
        check_errors: if False, NaN or Inf in a system gives NaN for that system alone.

    Returns:
        `torch.return_types.linalg_lstsq`. `solution` and `residuals` are differentiable.

    Raises:
        torch.linalg.LinAlgError: on NaN or Inf, naming the operand and the index.
    """
    partly = None
    is_usual = (
        out is None and tol is None and weights is None and type(ridge) is float and ridge == 0
    )
    if is_usual and is_unobserved(input, b, None):
        call, has_rank, _ = _remembered_call(input, b, rcond, driver, backend)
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
    elif out is None and tol is None and is_recorded_only(input, b) and not input.is_cpu:
        result = _by_kernel(input, b, weights, ridge, (rcond, driver, backend), check_errors)
        if result is not None:
            return result
    if any(isinstance(t, Proxy) for t in (input, b, ridge, weights)):
        # torch.fx knows no shapes, so it records this call as a whole.
        given = {"driver": driver, "out": out, "tol": tol, "backend": backend, "ridge": ridge}
        given |= {"weights": weights, "check_errors": check_errors}
        proxy: Any = next(t for t in (input, b, ridge, weights) if isinstance(t, Proxy))
        return proxy.tracer.create_proxy("call_function", lstsq, (input, b, rcond), given)
    A, B, vector = as_operands(input, b)
    m, n = A.shape[-2:]
    options, driver = as_options(A, vector, rcond, driver, tol, backend)
    if backend != "auto" and not (torch.compiler.is_compiling() or A.is_meta):
        _kernels.check(backend, A.device)
    if check_errors is not True:
        checks.one_of(check_errors, "check_errors", (False, True))
        options = options._replace(lenient=not check_errors)
    if weights is not None:
        weights = weighted.as_weights(weights, A, B, check_errors)
        A = A.expand(*torch.broadcast_shapes(A.shape[:-2], weights.shape[:-2]), m, n)
    B = B[(None,) * (A.dim() - B.dim())] if B.dim() < A.dim() else B
    ridges = None if type(ridge) is float and ridge == 0 else as_ridges(ridge, A)
    needs_grad = any(t is not None and t.requires_grad for t in (A, B, ridges, weights))
    differentiable = needs_grad and torch.is_grad_enabled()
    if out is not None:
        check_out(out, A, differentiable)

    operands = Operands(A, B, ridges, None)
    if weights is None:
        x, residuals, rank, values, _ = _solve(operands, options, differentiable, partly)
    else:
        x, residuals, rank, values, _ = _solve_weighted(operands, weights, options, differentiable)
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


def _solve(
    operands: Operands, options: Options, differentiable: bool, partly: Solved | None = None
) -> Solved:
    A, B, ridges, _ = operands
    if not differentiable and is_unobserved(A, B, ridges):
        A, B, ridges = detached(A, B, ridges)
        return compute(Operands(A, B, ridges, None), options, None, partly)
    x, residuals, rank, values, decision = call_operator(A, B, ridges, None, *options)
    is_cut = options.rcond is not None and (differentiable or is_transformed())
    # A captured solve drops only null directions, which need no derivatives of their own.
    is_cut = is_cut and (torch.compiler.is_compiling() or not is_capturing(A))
    if is_cut and A.numel() and not all_equal(rank, min(A.shape[-2:])):
        x = through_cutoff(x, operands, rank, options)
    return Solved(x, residuals, rank, values, decision)


def _solve_weighted(
    operands: Operands, weights: Tensor, options: Options, differentiable: bool
) -> Solved:
    A, B, ridges, _ = operands
    is_final = not differentiable and is_recorded_only(A, B) and not is_capturing(A)
    if is_final and (found := weighted.in_place(*detached(A, B, weights, ridges), options)):  # type: ignore[call-arg]
        return found
    moves = (differentiable and weights.requires_grad) or is_transformed()
    # Only the weights' ratios to each other and to the ridge matter, and A's dtype must hold them.
    unit = weighted.normaliser(weights)
    weights, unit = weights * unit * unit, unit[..., 0]
    ridges = None if ridges is None else ridges * unit[..., 0] * unit[..., 0]
    scaled = weighted.weighted_rows(A, B, weights, moves)
    found = _solve(Operands(*scaled, ridges, None), options, differentiable)
    if moves:
        found = weighted.through_light_rows(found, (A, B, weights), scaled, ridges, options)
    x, residuals, rank, values, decision = found
    residuals = None if residuals is None else (residuals / unit / unit).to(REAL[A.dtype])
    values = None if values is None else (values / unit).to(REAL[A.dtype])
    return Solved(x.to(A.dtype), residuals, rank, values, decision)


# Calls that have passed their checks, by all that the checks depend on. A tiny system takes less
# time to solve than to check.
_remembered: dict[Hashable, tuple[DirectCall | None, bool, Options | None]] = {}
_MOST_REMEMBERED = 1024


def _remembered_call(
    A: Tensor, b: Tensor, rcond: Any, driver: Any, backend: Any
) -> tuple[DirectCall | None, bool, Options | None]:
    """Return the host's direct call if there is one, and whether the driver reports a rank.

    The last value has the options of a plain stack of systems. Any error is left for the general
    path to raise.
    """
    try:
        # A matrix that is expanded over the batch is better prepared once.
        if not A.stride(0) or not (rcond is None or type(rcond) is float):
            return None, False, None
        key = (A.shape, b.shape, A.dtype, b.dtype, A.is_cuda, rcond, driver, backend)
        known = _remembered.get(key)
        if known is None:
            _kernels.check(backend, A.device)
            _, _, vector = as_operands(A, b)
            options, driver = as_options(A, vector, rcond, driver, None, backend)
            is_stack = (vector or A.dim() == b.dim()) and A.dim() <= 3 and A.dtype == b.dtype
            is_stack = is_stack and b.shape[: A.dim() - 1] == A.shape[:-1]
            is_direct = is_stack and not A.is_cuda
            call = direct_call(A.shape, b.shape, A.dtype, False, options) if is_direct else None
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            known = _remembered[key] = call, driver != "gels", options if is_stack else None
    except (TypeError, ValueError, IndexError, RuntimeError):
        return None, False, None
    return known


def _by_kernel(
    A: Tensor, b: Tensor, weights: Any, ridge: Any, given: tuple[Any, ...], check_errors: Any
) -> Any:
    """Return the result if Triton's small solver gives it from the operands as they are.

    The kernel declines bad values, and so leaves their errors to the general path too.
    """
    ridges = ridge if isinstance(ridge, Tensor) else None
    is_tracked, device = torch.is_grad_enabled(), A.device
    for t in (A, b, weights, ridges):
        if t is None:
            continue
        is_plain = type(t) in PLAIN_TYPES and t.layout == torch.strided and not t.is_nested
        if not (is_plain and t.device == device) or t.is_neg() or (is_tracked and t.requires_grad):
            return None
    _, has_rank, options = _remembered_call(A, b, *given)
    if options is None or options.spectrum or A.is_meta:
        return None
    if weights is not None and (weights.shape != A.shape[:-1] or weights.dtype not in _REALS):
        return None
    if ridges is None and (type(ridge) not in (float, int) or not 0 <= ridge < math.inf):
        return None
    if ridges is not None and (ridges.shape not in ((), A.shape[:-2]) or ridge.dtype not in _REALS):
        return None
    if not (check_errors is False or (check_errors is True and not is_capturing(A))):
        return None
    call = queued.kernel_call(A, b, weights, ridges, options)
    if call is None:
        return None
    status, found = call(A, b, weights, float(ridge) if ridges is None else ridges)
    return _direct_result(found, has_rank, True) if status.is_solved else None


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
