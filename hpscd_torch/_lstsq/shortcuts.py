"""Repeated calls of `lstsq` that go straight to a compiled solver.

A tiny system takes less time to solve than to check. So calls that have passed their checks are
remembered, by all that the checks depend on. Any error is left for the general path to raise.
"""

import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._core import routes
from .._core.compiled import DECLINED
from .._support.devices import HALVES, is_capturing
from . import queued
from .arguments import REAL, as_operands, as_options
from .batching import Kept, Solved
from .derivatives import General, attach_derivatives
from .direct import direct_call
from .options import Options
from .tracing import PLAIN_TYPES

Result = torch.return_types.linalg_lstsq  # type: ignore[attr-defined]
_REAL_MODELS = {dtype: torch.empty(0, dtype=real, device="cpu") for dtype, real in REAL.items()}
_REALS = (torch.float32, torch.float64)
_BAD_INPUT = (TypeError, ValueError, IndexError, RuntimeError)
# Each call, or None if the solver does not suit it, and whether the driver reports a rank.
_remembered: dict[Hashable, tuple[Any, bool]] = {}
_MOST_REMEMBERED = 1024


def on_host(
    A: Tensor, b: Tensor, weights: Any, ridge: Any, given: tuple[Any, ...], general: General
) -> tuple[Any, Solved | None]:
    """Return the result, or else whatever part of a stack the extension has solved.

    `given` has `rcond`, `driver`, `backend`, `check_errors` and `tol`.
    """
    penalty, is_plain = ridge, weights is None and type(ridge) is float and ridge == 0
    is_tracked = A.requires_grad or b.requires_grad
    if not is_plain:
        if (
            type(ridge) in PLAIN_TYPES
            and ridge.is_cpu
            and not ridge.dim()
            and ridge.dtype in _REALS
        ):
            penalty, is_tracked = ridge.item(), is_tracked or ridge.requires_grad
        if type(penalty) not in (float, int) or not 0 <= penalty < math.inf:
            return None, None
        if weights is not None:
            if not (type(weights) in PLAIN_TYPES and weights.dtype in _REALS and weights.is_cpu):
                return None, None
            is_tracked = is_tracked or weights.requires_grad
    try:
        # A matrix that is expanded over the batch is better prepared once.
        if not A.stride(0) or torch._C._is_any_autocast_enabled():
            return None, None
        key = (
            A.shape,
            b.shape,
            A.dtype,
            b.dtype,
            given,
            is_plain or (penalty > 0, weights is None or weights.shape),
        )
        known = _remembered.get(key)
        if known is None:
            if not _are_constants(given) or (weights is not None and weights.shape != A.shape[:-1]):
                return None, None
            options, has_rank = _read(A, b, given[0], given[1], given[2], given[4])
            call = options and direct_call(A.shape, b.shape, A.dtype, penalty > 0, options)
            known = _remember(key, call, has_rank)
    except _BAD_INPUT:
        return None, None
    call, has_rank = known
    kept = Kept(True) if is_tracked and torch.is_grad_enabled() else None
    if call is None or (
        kept is not None and not _has_compiled_gradients(A, weights, is_plain, penalty, ridge)
    ):
        return None, None
    lowest, found = call(A, b, float(penalty), None, kept, weights)
    if lowest is None:
        return None, None
    is_full_rank = lowest == call.full_rank
    if kept is not None:
        # What a cut-off drops has derivatives of its own.
        if not is_full_rank and (lowest == DECLINED or call.options.rcond is not None):
            return None, None
        found = attach_derivatives(
            (A, b, weights, ridge), found, call, kept, None if is_plain else general
        )
    elif lowest == DECLINED:
        found = found._replace(x=found.x[..., None]) if call.options.vector else found
        return None, found if is_plain else None
    return _result(found, has_rank, is_full_rank), None


def _are_constants(given: tuple[Any, ...]) -> bool:
    """Tell whether the options are of types that cannot change while they are remembered."""
    numbers = given[0], *given[4:]
    return all(t is None or type(t) is float for t in numbers) and type(given[3]) is bool


def _has_compiled_gradients(
    A: Tensor, weights: Any, is_plain: bool, penalty: float, ridge: Any
) -> bool:
    if A.dtype in HALVES:
        return False
    suits = A.dtype in _REALS and (weights is None or A.shape[-2] >= A.shape[-1])
    return is_plain or (suits and (penalty > 0 or type(ridge) not in PLAIN_TYPES))


def on_device(A: Tensor, b: Tensor, weights: Any, ridge: Any, given: tuple[Any, ...]) -> Any:
    """Return the result if Triton's small solver gives it from the operands as they are.

    `given` has `rcond`, `driver`, `backend` and `check_errors`. The kernel declines bad values.
    """
    is_number, is_tracked = type(ridge) is float or type(ridge) is int, torch.is_grad_enabled()
    ridges = None if is_number else ridge
    if (is_number and not 0 <= ridge < math.inf) or ridge is None or routes.override:
        return None
    for t in (A, b, weights, ridges):
        if t is not None and (type(t) not in PLAIN_TYPES or (is_tracked and t.requires_grad)):
            return None
    try:
        key = queued.signature(A, b, weights, ridges), given
        known = _remembered.get(key)
        if known is None:
            if not _are_constants(given):
                return None
            options, has_rank = _read(A, b, *given[:3])
            suits = options and queued.can_answer(options) and _are_plain(A, weights, ridges)
            call = queued.kernel_call(A, b, weights, ridges, options) if options and suits else None
            known = _remember(key, call, has_rank)
    except _BAD_INPUT:
        return None
    call, has_rank = known
    is_captured = is_capturing(A)
    if call is None or (is_captured and given[3]):
        return None
    found = call.start(A, b, weights, float(ridge) if is_number else ridge, is_captured, has_rank)
    result = _result(found, has_rank, True)  # while the device works
    return result if is_captured or call.finish().is_solved else None


def _read(
    A: Tensor, b: Tensor, rcond: Any, driver: Any, backend: Any, tol: Any = None
) -> tuple[Options | None, bool]:
    """Check a call. The options are None unless it is one system or a plain stack of them."""
    _kernels.check(backend, A.device)
    _, _, vector = as_operands(A, b)
    options, driver = as_options(A, vector, rcond, driver, tol, backend)
    is_stack = A.dim() <= 3 and b.shape[: A.dim() - 1] == A.shape[:-1] and A.dtype == b.dtype
    return options if is_stack else None, driver != "gels"


def _are_plain(A: Tensor, weights: Tensor | None, ridges: Tensor | None) -> bool:
    fits = weights is None or weights.shape in (A.shape[:-1], A.shape[-2:-1])
    fits &= ridges is None or ridges.shape in ((), A.shape[:-2])
    others = (t for t in (weights, ridges) if t is not None)
    return fits and all(t.device == A.device and t.dtype in REAL.values() for t in others)


def _remember(key: Hashable, call: Any, has_rank: bool) -> tuple[Any, bool]:
    if len(_remembered) >= _MOST_REMEMBERED:
        _remembered.clear()
    _remembered[key] = call, has_rank
    return call, has_rank


def _result(found: Solved, has_rank: bool, is_full_rank: bool) -> Any:
    x, residuals, rank, values, _ = found
    empty = _REAL_MODELS[x.dtype].new if x.is_complex() else x.new
    # The drivers that give singular values give residuals only at full rank.
    if residuals is None or not (values is None or is_full_rank):
        residuals = empty()
    values = empty() if values is None else values
    return Result((x, residuals, rank if has_rank else x.new_empty(0, dtype=torch.int64), values))
