"""Running an iteration to its end, or until the plan's next step looks cheaper."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._numerics import error_model
from ..._numerics.estimate import closeness, underflow_sensitivity
from ..._numerics.verdict import Accuracy
from ..._problem.problem import Outcome
from ..._support.devices import column_norms, epsilon
from ..normal import WideSystem
from .iteration import LONGEST_TRIAL, Iteration, Reading
from .probe import Probe
from .stopping import StoppingRule

# No iteration goes on beyond this, whatever its forecast.
_MOST_PASSES = 100
# The probe sees the extreme eigenvalues only roughly.
_RANK_MARGIN = 1.2
# Passes that must remain under `max_sweeps` for it to be worth starting on another route.
PASSES_TO_START = 3
# Further steps that a wide system may take for its residual's sake.
_MOST_POLISHES = 2


class Run(NamedTuple):
    iteration: Iteration
    method: str
    budget: float  # passes that cost as much as the plan's next step
    probe: Probe


def converge(run: Run) -> Outcome | None:
    iteration, system = run.iteration, run.iteration.system
    problem, passes = system.problem, system.problem.passes
    rule = StoppingRule(system, run.probe)
    # tol=0 asks for every sweep.
    exhaustive = problem.tol == 0 and passes.limit is not None
    first = len(passes.history)
    while True:
        reading = iteration.read()
        rule.update(reading)
        passes.record(reading.total_residual)
        done = bool(rule.done.all())
        if not passes.can_afford(1) or (done and not exhaustive):
            break
        spent = len(passes.history) - first
        too_slow = rule.passes_left() > run.budget or spent > min(_MOST_PASSES, 2 * run.budget)
        if too_slow and not done and passes.can_afford(PASSES_TO_START):
            return None
        if rule.should_move_origin():
            iteration.move_origin()
        if run.probe.has_died_out:
            iteration.drop_probe()
        if rule.done.any():
            iteration.freeze(rule.done)
        # The exact step along the weakest direction is the inverse of its eigenvalue.
        iteration.advance(longest=max(LONGEST_TRIAL, 2 / run.probe.weakest))
    system.move_origin(None)

    error, unfinished = float(rule.error.max()), None
    if not done:
        unfinished = (
            f"max_sweeps={passes.limit} ran out at an estimated error of {error:.1e}. "
            "Raise it, or leave it unset."
        )
    z = system.without_zero_columns(iteration.answer)
    residual = _last_residual(iteration, reading)
    rank_is_clear, fits = _rank_is_clear(run), True
    if isinstance(system, WideSystem) and done and rank_is_clear:
        residual, fits = _polish(system, run)
    if not (rank_is_clear and fits):
        if passes.can_afford(PASSES_TO_START):
            return None
        unfinished = unfinished or f"max_sweeps={passes.limit} is too few to finish. Raise it."

    coef, norms = system.finish(z, residual)
    rank = system.rank if run.probe.has_died_out and rank_is_clear else None
    reach = 0.0
    if problem.want_error:
        reach = underflow_sensitivity(coef, system.norms / system.matrix.scale, system.is_tall)
    accuracy = Accuracy(
        error, reach, unfinished, closeness=closeness(reading.size, reading.residual)
    )
    known = system.matrix.kernels.name, system.norms * ~system.is_zero / system.matrix.scale
    return Outcome(coef, rank, run.method, accuracy, norms, backend=known[0], norms=known[1])


def _last_residual(iteration: Iteration, reading: Reading) -> Tensor | None:
    """The last pass's, if it still holds: the step after it lowers |e|² by its own square."""
    system = iteration.system
    if not system.is_tall or system.matrix.ridge:
        return None
    unchanged = (reading.gradient**2 <= epsilon(system.matrix.dtype) * reading.residual**2).all()
    return iteration.found.residual[: system.k] if unchanged else None


def _rank_is_clear(run: Run) -> bool:
    """Whether the rank rule certainly keeps every column that is not zero."""
    system, probe, rule = run.iteration.system, run.probe, run.iteration.system.problem.rule
    if not system.is_faithful:
        return False
    if rule.decided is not None and int(rule.decided[0]) != system.rank:
        return False
    scales = rule.scales(system.norms)
    condition = run.iteration.preconditioner.condition(scales)
    distortion = _RANK_MARGIN * math.sqrt(probe.strongest / probe.weakest)
    return system.matrix.group.agreed(distortion * condition * rule.level < 1) or not system.rank


def _polish(system: WideSystem, run: Run) -> tuple[Tensor, bool]:
    """The last pass of a wide system, and more until its residual is as small as QR's.

    Returns the squared residuals, and whether they are. An answer can be as accurate as QR's
    and still fit far worse, if its error lies in the strong directions.
    """
    preconditioner, matrix, z = run.iteration.preconditioner, system.matrix, run.iteration.answer
    problem, polishes = system.problem, 0
    found = system.evaluate(z)
    while True:
        left = column_norms(found.gradient / system.norms[:, None])
        size = error_model.wide_residual(
            epsilon(matrix.dtype),
            math.sqrt(matrix.columns / matrix.rows),
            system.fit(found),
            column_norms(system.scaled_targets()),
        )
        fits = bool(problem.tol) or bool((left <= size).all())
        if fits or polishes == _MOST_POLISHES or not problem.passes.can_afford(1):
            return found.residual, fits
        problem.passes.record(float(system.total_residual(found.residual)))
        found = system.step_beyond(preconditioner.unwhiten(preconditioner.whiten(found.gradient)))
        polishes += 1
