"""The default for a large sparse matrix: the paper's update for all columns, with conjugate steps.

A probe is carried along, as in the dense iteration. It starts at random and solves `A w = 0`, so
what is left of it is a null direction. The columns' scaling then gives the wrong least norm, and
the steps are taken again without it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.estimate import underflow_sensitivity
from ..._numerics.verdict import Accuracy
from ..._problem.problem import Outcome, Problem
from ..._problem.step import Step
from ..._support.devices import column_norms, epsilon, send
from ..._support.randomness import probe
from ..cg.probe import LOOSEST_GOAL
from .refinement import Refined, Refinement
from .system import SparseSystem

# With no other route to turn to, and no `max_sweeps`.
MOST_STEPS = 20_000
# The probe's remainder is found only as well as the steps converge.
_NULL_MARGIN = 16
# A ridge that is this share of every column's norm leaves no null direction to look for.
_DAMPED = 1e-6
# Two runs of steps agree no better than this, even in double precision.
_AGREEMENT = 1e-11
_ILL_CONDITIONED = "X is too ill-conditioned. Add ridge, or raise max_sweeps."
_NOT_LEAST_NORM = "X has dependent columns, and this solution is not that of least norm. Add ridge."


class _Attempt(NamedTuple):
    found: Refined
    is_deficient: bool
    trouble: str | None = None


def solve(problem: Problem, step: Step) -> Outcome | None:
    system = SparseSystem(problem)
    most = min(step.budget, problem.passes.limit or MOST_STEPS)
    goal = (problem.tol or epsilon(problem.dtype)) / 4
    columns = int((~system.is_zero).sum())
    independent_rows = len(system.B) - (system.means is not None)
    hands_over = step.independent_only and not problem.passes.limit
    if columns > independent_rows and hands_over:
        return None
    if columns > independent_rows:
        attempt = _least_norm(system, goal, most, None)
    else:
        attempt = _with_unit_columns(system, goal, most)
        if attempt.is_deficient and hands_over:
            return None
        if attempt.is_deficient and not attempt.trouble:
            attempt = _least_norm(system, goal, most, attempt.found)
    found, is_deficient, trouble = attempt
    if trouble and math.isfinite(step.budget) and problem.passes.can_afford(2):
        return None
    error, unfinished = float(found.error.max()), None
    if trouble:
        error = max(error, 1.0) if is_deficient else error
        sweeps = len(problem.passes.history)
        unfinished = f"The sparse solve stopped after {sweeps} sweeps: {trouble}"
    coef, residual = system.in_units(found.a)
    problem.record_last(residual)
    accuracy = Accuracy(error, underflow_sensitivity(coef, system.norms), unfinished)
    rank = None if is_deficient or trouble else columns
    return Outcome(coef, rank, "cg-sparse", accuracy, residual, norms=system.norms)


def _with_unit_columns(system: SparseSystem, goal: float, most: float) -> _Attempt:
    found, left = _with_probe(system, (~system.is_zero).double()[:, None], goal, most)
    is_deficient = float(left.norm()) > LOOSEST_GOAL
    level = _NULL_MARGIN * system.problem.rule.null_level
    is_only_weak = is_deficient and system.multiply(left).norm() > level * left.norm()
    failed = is_only_weak or not found.is_done.all()
    return _Attempt(found, is_deficient, _ILL_CONDITIONED if failed else None)


def _least_norm(system: SparseSystem, goal: float, most: float, scaled: Refined | None) -> _Attempt:
    """Steps in the caller's units. If they fail, the `scaled` solution stands."""
    norms = system.norms[:, None]
    spent = len(system.problem.passes.history)
    refinement = Refinement(system, (norms / norms.max()).square(), most - spent)
    least = refinement.run(system.B, system.B.new_zeros(len(norms), system.B.shape[1]), goal)
    if least.is_done.all() and _fits_as_well(system, least, scaled):
        return _Attempt(least, True)
    if scaled is None:
        return _Attempt(least, True, _ILL_CONDITIONED)
    return _Attempt(scaled, True, _NOT_LEAST_NORM)


def _with_probe(
    system: SparseSystem, live: Tensor, goal: float, most: float
) -> tuple[Refined, Tensor]:
    """The solution, and what is left of the probe."""
    if system.penalty is not None and system.penalty.min() > _DAMPED:
        zeros = system.B.new_zeros(len(live), system.B.shape[1])
        return Refinement(system, live, most).run(system.B, zeros, goal), zeros[:, :1]
    k = system.B.shape[1]
    B = torch.nn.functional.pad(system.B, (0, 1))
    start = torch.nn.functional.pad(live * send(probe(len(live)), B.device, B.dtype), (k, 0))
    a, error, is_done = Refinement(system, live, most).run(B, start, goal, probes=1)
    left = a[:, k:]
    if left.norm() > LOOSEST_GOAL:  # once more by itself, which tells null from weak
        budget = most - len(system.problem.passes.history)
        left = Refinement(system, live, budget).run(B[:, k:], left, math.inf).a
    return Refined(a[:, :k], error[:k], is_done[:k]), left


def _fits_as_well(system: SparseSystem, least: Refined, scaled: Refined | None) -> bool:
    """Without scaling, the steps may overlook a column in small units."""
    E = system.B - system.multiply(least.a)
    if scaled is None:
        miss = column_norms(system.multiply_adjoint(E))
    else:
        miss = column_norms(E - (system.B - system.multiply(scaled.a)))
    allowed = max(system.problem.tol or 0, epsilon(system.problem.dtype), _AGREEMENT)
    return bool((miss <= allowed * (column_norms(system.B) + column_norms(least.a))).all())
