"""What the operator does with tensors that have values."""

import math

import torch
from torch import Tensor

from .. import _plan
from .._numerics.verdict import Accuracy, judge
from .._routes.problem import Problem
from .._support.devices import HALVES, abs2, double_device, working
from .._support.errors import NonFiniteError, find_non_finite, too_large_error, warn
from .batching import Operands, Solved, solve_apart, solve_broadcast
from .options import Options
from .shortcuts import Tried, by_shortcuts


def compute(
    operands: Operands, options: Options, want_decision: bool, tried: Tried | None = None
) -> Solved:
    """Fields are contiguous, and in the dtypes of the result. Autograd and autocast must be off."""
    A, B = operands.A, operands.B

    def solve(stack: Operands) -> Solved:
        return _solve_stack(stack, options, want_decision, tried)

    try:
        if A.numel() and B.numel():
            return solve_broadcast(operands, solve)
        return _solve_empty(operands, options, want_decision)
    except NonFiniteError:
        if not options.lenient or find_non_finite({"input": A}) or B.isfinite().all():
            named = {"input": A, "b": B[..., 0] if options.vector else B}
            raise find_non_finite(named) or too_large_error([*named]) from None
    found = compute(operands._replace(B=B.nan_to_num(0, 0, 0)), options, want_decision)
    spoilt = ~B.isfinite().all(-2, keepdim=True)
    return found._replace(x=found.x.masked_fill(spoilt, torch.nan))


def _solve_stack(
    operands: Operands, options: Options, want_decision: bool, tried: Tried | None = None
) -> Solved:
    """One matrix, or a stack of them."""
    ridges, ridge = operands.ridge, 0.0
    if ridges is not None:
        least, ridge = _check_ridge(ridges)
        if least == 0 < ridge:  # the rank rule differs between the two groups
            return solve_apart(
                operands, ridges > 0, lambda part: _solve_stack(part, options, want_decision)
            )
        if least < ridge:
            return _by_plan(operands, ridges, options, want_decision)
    return by_shortcuts(
        operands,
        ridge,
        options,
        want_decision,
        lambda rest: _by_plan(rest, ridge, options, want_decision),
        tried,
    )


def _by_plan(
    operands: Operands, ridge: float | Tensor, options: Options, want_decision: bool
) -> Solved:
    A, B, _, decided = operands
    penalised = isinstance(ridge, Tensor) or ridge > 0
    if decided is not None:
        decided = decided.to(double_device(decided.device))
    (m, n), dtype = A.shape[-2:], working(A.dtype)
    rule, is_tall = options.rule(m, n, dtype, penalised)
    problem = Problem(
        A,
        B,
        rule._replace(decided=decided),
        dtype,
        is_tall=is_tall,
        backend=options.backend,
        tol=options.tol,
        ridge=ridge,
        want_error=bool(options.tol) or (A.dtype in HALVES and not options.lenient),
        want_residual=options.residuals,
        want_spectrum=options.spectrum,
    )
    outcome = _plan.run(problem)

    x = _like(outcome.coef, A, A.dtype)
    if not options.lenient:
        # Narrowing is the only way left for a solution to overflow.
        is_finite = outcome.is_finite_as(x)
        accuracy = outcome.accuracy if problem.want_error else None
        if accuracy or not is_finite:
            verdict = judge(accuracy or Accuracy(0.0), options.tol, A.dtype, is_finite)
            if verdict.warn and verdict.shortfall:
                warn(verdict.shortfall)

    rank, norms, values = outcome.rank, outcome.residual_norm, outcome.singular_values
    if isinstance(rank, Tensor):
        rank = _like(rank, A, torch.long)
    else:
        rank = A.new_full(A.shape[:-2], rank or 0, dtype=torch.long)
    decision = None
    if want_decision:
        least_norm = torch.as_tensor(outcome.least_norm).to(rank.device).expand_as(rank)
        decision = torch.stack([rank, least_norm.long()], -1)
    real = A.dtype.to_real()
    return Solved(
        x,
        _like(norms.square(), A, real) if options.residuals and norms is not None else None,
        rank,
        None if values is None else _like(values, A, real),
        decision,
    )


def _like(t: Tensor, A: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast first, since a device may lack the dtype that `t` has."""
    if t.dtype != dtype:
        t = t.to(dtype)
    return t if A.is_cpu else t.to(A.device)


def _check_ridge(ridge: Tensor) -> tuple[float, float]:
    least, most = torch.stack(ridge.aminmax()).tolist()
    if not 0 <= least <= most < math.inf:
        raise ValueError(
            f"lstsq: ridge must be finite and at least 0, but got {most if least >= 0 else least}"
        )
    return least, most


def _solve_empty(operands: Operands, options: Options, want_decision: bool) -> Solved:
    A, B = operands.A, operands.B
    own, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    batch = torch.broadcast_shapes(own, B.shape[:-2])
    real = A.dtype.to_real()
    if not B.isfinite().all():
        raise NonFiniteError
    if A.numel():  # it has a rank even with nothing to solve
        found = compute(operands._replace(B=A.new_zeros(*own, m, 1)), options, want_decision)
    else:
        rank = A.new_zeros(own, dtype=torch.long)
        values = A.new_zeros(*own, min(m, n), dtype=real) if options.spectrum else None
        found = Solved(A, None, rank, values, rank.new_zeros(*own, 2))
    squares = abs2(B.to(working(B.dtype))).sum(-2).to(real).expand(*batch, k)
    return found._replace(
        x=A.new_zeros(*batch, n, k), residuals=squares if options.residuals else None
    )
