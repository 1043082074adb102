"""What the operator does with tensors that have values."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import compiled
from .._core.solve import solve as solve_problem
from .._numerics.verdict import Accuracy, judge
from .._problem.problem import Problem
from .._support.devices import (
    HALVES,
    abs2,
    all_finite,
    double_device,
    is_capturing,
    is_quicker_on_host,
    send,
    to_host,
    working,
)
from .._support.errors import NonFiniteError, find_non_finite, too_large_error, warn
from . import queued
from .batching import Kept, Operands, Solved, solve_apart, solve_broadcast
from .direct import direct_call
from .options import Options


def compute(
    operands: Operands, options: Options, kept: Kept | None, partly: Solved | None = None
) -> Solved:
    """Solve any batch, with autograd and autocast off. The fields have the result's dtypes.

    With `kept`, the result has the decision that derivatives repeat, and a factor that is already
    there does the solving. `partly` is what a direct call has made of a stack so far.
    """
    A, B, ridge, _ = operands
    if is_capturing(A) and not (options.lenient and A.numel() and queued.can_answer(options)):
        raise RuntimeError(
            "lstsq waits for the device to check its answer, which a CUDA graph cannot capture. "
            "Pass check_errors=False, with no tol and no singular values: a system whose rank is "
            "in doubt then gives NaN. Or call it outside the graph."
        )

    def solve(stack: Operands) -> Solved:
        if partly is not None:
            return _solve_declined(stack, 0.0, options, partly)
        return _solve_stack(stack, options, kept)

    try:
        if A.numel() and B.numel():
            return solve_broadcast(operands, solve)
        return _solve_empty(operands, options, kept)
    except NonFiniteError:
        named = {"input": A, "b": B[..., 0] if options.vector else B}
        error = find_non_finite(named | {"ridge": None if ridge is None else ridge.flatten()})
        if error is None or not options.lenient:
            advice = " With check_errors=False, that system alone gives NaN."
            if error is not None:
                error.args = (error.args[0] + advice,)
            raise error or too_large_error([*named]) from None
    is_bad = ~A.isfinite().all(-1).all(-1)
    if ridge is not None:
        is_bad, ridge = is_bad | ~ridge.isfinite(), ridge.nan_to_num(0, 0, 0)
    is_spoilt = is_bad[..., None] | ~B.isfinite().all(-2)
    if is_bad.any():
        A, kept = A.masked_fill(is_bad[..., None, None], 0), kept and Kept(False)
    found = compute(Operands(A, B.nan_to_num(0, 0, 0), ridge, operands.decided), options, kept)
    x, residuals, _, values, _ = found
    return found._replace(
        x=x.masked_fill(is_spoilt[..., None, :], torch.nan),
        residuals=None if residuals is None else residuals.masked_fill(is_spoilt, torch.nan),
        singular_values=None
        if values is None
        else values.masked_fill(is_bad[..., None], torch.nan),
    )


def _solve_stack(operands: Operands, options: Options, kept: Kept | None) -> Solved:
    """Solve one matrix, or a stack of them."""
    A, B, _, decided = operands
    if kept and kept.again and kept.decision is not None:
        queued.load_libraries(A.device)  # A backward pass has its own thread.
        decision = (kept.decision if decided is None else decided).contiguous().clone()
        x = kept.again(A, B, options.is_tall(*A.shape[-2:]), decision, decided is not None)
        if x is not None and (options.lenient or all_finite(x)):
            return Solved(x, None, decision[..., 0].clone(), None, decision)
        kept = Kept(False)  # A fresh solve names a NaN, and takes targets that are out of range.
    is_on_host = A.is_cpu and options.backend != "triton"
    tried = (queued.solve_on_host if is_on_host else queued.solve)(operands, options, kept)
    if tried is None:
        return _by_rule(operands, options, kept)
    status, found = tried
    if status.is_solved:
        return found

    def solve(rest: Operands) -> Solved:
        is_whole = is_on_host and rest is operands
        return _by_rule(rest, options, kept if is_whole else kept and Kept(False))

    return _mended(found, found.x.isnan().any(-1).any(-1), operands, solve)


def _by_rule(operands: Operands, options: Options, kept: Kept | None) -> Solved:
    """Solve one matrix or a stack, of any rank."""
    A, B, ridges, decided = operands
    if is_quicker_on_host(A, B.shape[-1], options.backend) and not (kept and kept.is_needed):
        parts = _by_rule(Operands(*to_host(*operands)), options, kept and Kept(False))
        return Solved(*(t if t is None else send(t, A.device, t.dtype) for t in parts))  # type: ignore[arg-type]
    least, most = (0.0, 0.0) if ridges is None else _check_ridge(ridges, options.lenient)
    if ridges is not None and least == 0 < most:  # the rank rule differs between the two groups
        return solve_apart(
            operands, ridges > 0, lambda part: _by_rule(part, options, kept and Kept(False))
        )
    ridge = most if ridges is None or least == most else ridges
    call = direct_call(A.shape, B.shape, A.dtype, most > 0, options) if A.is_cpu else None
    lowest, found = (None, None) if call is None else call(A, B, ridge, decided, kept)
    if lowest is None or found is None:
        return _by_plan(operands, ridge, options, kept)
    return (
        _solve_declined(operands, ridge, options, found) if lowest == compiled.DECLINED else found
    )


def _solve_declined(
    operands: Operands, ridge: float | Tensor, options: Options, found: Solved
) -> Solved:
    """Hand the matrices that the compiled solver declined to the rest of the plan."""
    kept = None if found.decision is None else Kept(False)

    def solve(rest: Operands) -> Solved:
        own = rest.ridge if isinstance(ridge, Tensor) and rest.ridge is not None else ridge
        return _by_plan(rest, own, options, kept, tried=("small",))

    return _mended(found, found.rank == compiled.DECLINED, operands, solve)


def _mended(
    found: Solved, declined: Tensor, operands: Operands, solve: Callable[[Operands], Solved]
) -> Solved:
    """Return what was found, with the matrices that were declined solved anew."""
    if not declined.dim():
        return solve(operands)
    (places,) = declined.nonzero().T
    if len(places) == len(declined):
        return solve(operands)
    rest = solve(Operands(*(t if t is None else t[places] for t in operands)))  # type: ignore[arg-type]
    for whole, part in zip(found, rest):
        if whole is not None and part is not None:
            whole[places] = part
    return found


def _by_plan(
    operands: Operands,
    ridge: float | Tensor,
    options: Options,
    kept: Kept | None,
    tried: tuple[str, ...] = (),
) -> Solved:
    A, B, _, decided = operands
    is_derivative = options.lenient and decided is not None
    penalised = isinstance(ridge, Tensor) or ridge > 0
    if decided is not None:
        decided = decided.to(double_device(decided.device))
    (m, n), dtype = A.shape[-2:], working(A.dtype)
    problem = Problem(
        A,
        B,
        options.rule(m, n, dtype, penalised)._replace(decided=decided),
        dtype,
        is_tall=options.is_tall(m, n),
        backend=options.backend,
        tol=options.tol,
        ridge=ridge,
        want_error=bool(options.tol) or (A.dtype in HALVES and not is_derivative),
        want_residual=options.residuals,
        want_spectrum=options.spectrum,
        want_factor=kept is not None and kept.is_wanted,
        needs_factor=kept is not None and kept.is_needed,
        tried=tried,
    )
    outcome = solve_problem(problem)

    x = _like(outcome.coef, A, A.dtype)
    if not is_derivative:
        # Narrowing is the only way left for a solution to overflow.
        is_finite = outcome.is_finite_as(x)
        accuracy = outcome.accuracy if problem.want_error else None
        if accuracy or not is_finite:
            verdict = judge(accuracy or Accuracy(0.0), options.tol, A.dtype, is_finite)
            if verdict.warn and verdict.shortfall:
                warn(verdict.shortfall)

    norms, values = outcome.residual_norm, outcome.singular_values
    rank, decision = _for_each_matrix(outcome.rank, A), None
    if kept is not None:
        count, step = outcome.rank, outcome.least_norm
        if isinstance(count, Tensor) and isinstance(step, Tensor):  # One copy moves both.
            both = torch.stack([count.expand(rank.shape), step.expand(rank.shape)], -1)
            decision = _like(both, A, torch.long)
        else:
            decision = torch.stack([rank, _for_each_matrix(step, A)], -1)
        kept.again, kept.decision = outcome.again, decision
    real = A.dtype.to_real()
    return Solved(
        x,
        _like(norms.square(), A, real) if options.residuals and norms is not None else None,
        rank,
        None if values is None else _like(values, A, real),
        decision,
    )


def _for_each_matrix(count: Tensor | int | None, A: Tensor) -> Tensor:
    if isinstance(count, Tensor):
        return _like(count, A, torch.long).expand(A.shape[:-2]).contiguous()
    return A.new_full(A.shape[:-2], count or 0, dtype=torch.long)


def _like(t: Tensor, A: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast first, since a device may lack the dtype that `t` has."""
    if t.dtype != dtype:
        t = t.to(dtype)
    return t if A.is_cpu else t.to(A.device)


def _check_ridge(ridge: Tensor, lenient: bool) -> tuple[float, float]:
    least, most = torch.stack(ridge.aminmax()).tolist()
    if lenient and not most < math.inf:  # It may have been computed from what overflowed.
        raise NonFiniteError
    if not 0 <= least <= most < math.inf:
        raise ValueError(
            f"lstsq: ridge must be finite and at least 0, but got {most if least >= 0 else least}"
        )
    return least, most


def _solve_empty(operands: Operands, options: Options, kept: Kept | None) -> Solved:
    A, B = operands.A, operands.B
    own, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    batch = torch.broadcast_shapes(own, B.shape[:-2])
    real = A.dtype.to_real()
    if not B.isfinite().all():
        raise NonFiniteError
    if A.numel():  # it has a rank even with nothing to solve
        found = compute(operands._replace(B=A.new_zeros(*own, m, 1)), options, kept and Kept(False))
    else:
        rank = A.new_zeros(own, dtype=torch.long)
        values = A.new_zeros(*own, min(m, n), dtype=real) if options.spectrum else None
        found = Solved(A, None, rank, values, rank.new_zeros(*own, 2))
    squares = abs2(B.to(working(B.dtype))).sum(-2).to(real).expand(*batch, k)
    return found._replace(
        x=A.new_zeros(*batch, n, k), residuals=squares if options.residuals else None
    )
