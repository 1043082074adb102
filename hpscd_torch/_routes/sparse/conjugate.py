"""The default for a large sparse matrix: the paper's update for all columns, with conjugate steps.

A probe rides along, as in the dense iteration. It starts at random and solves `A w = 0`, so what
is left of it is a null direction. The columns' scaling then gives the wrong least norm, and the
steps are taken again without it.
"""

import math

import torch
from torch import Tensor

from ..._numerics.estimate import reach
from ..._numerics.scaling import safe_norms
from ..._numerics.verdict import Accuracy
from ..._support.devices import column_norms, epsilon, send
from ..._support.randomness import probe
from ..conjugate.probe import LOOSEST_GOAL
from ..problem import Outcome, Problem, Step
from .refinement import Refined, Refinement
from .system import SparseSystem

# With no other route to turn to, and no `max_sweeps`.
MOST_STEPS = 20_000
# The probe's remainder is found only as well as the steps converge.
_NULL_MARGIN = 16
# A ridge that is this share of every column's norm leaves no null direction to look for.
_DAMPED = 1e-6


def by_conjugate_steps(problem: Problem, step: Step) -> Outcome | None:
    system, k = SparseSystem(problem), problem.Y.shape[1]
    most = min(step.budget, problem.passes.limit or MOST_STEPS)
    goal, live = (problem.tol or epsilon(problem.dtype)) / 4, (~system.is_zero).double()[:, None]
    rank: int | None = int(live.sum())
    is_wide = rank is not None and rank > len(system.B) - (system.means is not None)
    is_deficient, unfinished, found = is_wide, None, None
    if not is_wide:
        found, left = _with_probe(system, live, goal, most)
        is_deficient = float(left.norm()) > LOOSEST_GOAL
        level = _NULL_MARGIN * problem.rule.null_level
        if not found.is_done.all() or (
            is_deficient and system.multiply(left).norm() > level * left.norm()
        ):
            unfinished = "X is too ill-conditioned. Add ridge, or raise max_sweeps."
    if is_deficient and not unfinished:
        unscaled = torch.where(system.inverse_norms > 0, 1 / system.inverse_norms, 0)
        refinement = Refinement(
            system, (unscaled / unscaled.max()).square(), most - len(problem.passes.history)
        )
        least = refinement.run(system.B, system.B.new_zeros(len(live), k), goal)
        if not (least.is_done.all() and _fits_as_well(system, least, found)):
            unfinished = (
                "X has dependent columns, and this solution is not that of least norm. Add ridge."
            )
            if found is None:
                unfinished = "X is too ill-conditioned. Add ridge, or raise max_sweeps."
        found = least if found is None or not unfinished else found
    assert found is not None
    if unfinished and math.isfinite(step.budget) and problem.passes.can_afford(2):
        return None
    error = float(found.error.max())
    if unfinished:
        error = max(error, float(is_deficient))
        unfinished = (
            f"The sparse solve stopped after {len(problem.passes.history)} sweeps: {unfinished}"
        )
    coef, residual = system.in_units(found.a)
    problem.record_last(residual)
    norms = torch.where(system.inverse_norms > 0, 1 / system.inverse_norms, 0)
    far = float(reach(norms[:, 0], safe_norms(norms * coef), True, system.rows))
    rank = None if is_deficient or unfinished else rank
    return Outcome(coef, rank, "cg-sparse", Accuracy(error, far, unfinished), residual)


def _with_probe(
    system: SparseSystem, live: Tensor, goal: float, most: float
) -> tuple[Refined, Tensor]:
    """The solution, and what is left of the probe."""
    if system.penalty is not None and system.penalty.min() > _DAMPED:
        zeros = system.B.new_zeros(len(live), system.B.shape[1])
        return Refinement(system, live, most).run(system.B, zeros, goal), zeros[:, :1]
    k, B = system.B.shape[1], torch.nn.functional.pad(system.B, (0, 1))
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
    allowed = max(system.problem.tol or 0, epsilon(system.problem.dtype), 1e-11)
    return bool((miss <= allowed * (column_norms(system.B) + column_norms(least.a))).all())
