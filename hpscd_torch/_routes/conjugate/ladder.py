"""The ladder: iterate in the cheapest metric, and buy a better one when that is quicker."""

import itertools
import math

import torch
from torch import Tensor

from ..._numerics.factor import Factor, RankRule
from ..._support.devices import column_norms, epsilon, is_single, send
from ..._support.randomness import isotropic
from ..direct import factorisation_error
from ..problem import Outcome, Problem
from .costs import Costs, Rung
from .factoring import Factored, by_cholesky, precisely
from .iteration import Iteration
from .metrics import ColumnMetric, FactorMetric, Metric
from .stopping import LOOSEST_PROBE, Monitor, probe_goal
from .survey import draw_probe, first_pass
from .system import Evaluation, System
from .tall import TallSystem
from .wide import WideSystem

# No rung goes on beyond this, whatever its forecast.
_MOST_PASSES = 100
# The probe sees the extreme singular values only roughly.
_CUTOFF_MARGIN = 1.5
# A refinement multiplies the error by about eps * cond, so it helps only where that is small.
_REFINEMENTS, _REFINABLE = 2, 0.1


class Ladder:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.system: System = TallSystem(problem) if problem.is_tall else WideSystem(problem)
        self.matrix = self.system.matrix
        self.costs = Costs(self.system)
        self.history: list[float] = []
        self._rounding_rule = RankRule(problem.dtype)
        self._only_exact = problem.want_spectrum

    def climb(self) -> Outcome:
        found, survey, guess = first_pass(self.system)
        rungs = self.costs.rungs()
        self._opening = found
        outcome = None
        if not self._only_exact:
            outcome = self._by_columns(found, ColumnMetric(survey), guess, rungs[0])
        for rung, following in itertools.pairwise(rungs):
            if outcome is None and not self._only_exact and self._can_afford(3):
                outcome = self._by_factor(rung, following)
        return outcome or self._exactly()

    def _record(self, residual: float | None = None) -> None:
        """Count a pass. One that builds a metric leaves the residual as it was."""
        if residual is None:
            opening = self.system.total_residual(self._opening.residual)
            residual = self.history[-1] if self.history else float(opening)
        self.history.append(residual)
        self.problem.on_sweep(f"residual {residual:.3e}")

    def _can_afford(self, passes: int) -> bool:
        limit = self.problem.max_sweeps
        return limit is None or len(self.history) + passes <= limit

    def _by_columns(
        self, found: Evaluation, metric: ColumnMetric, guess: ColumnMetric, following: Rung
    ) -> Outcome | None:
        k = self.system.k
        # The probe's start came from a sample's norms. If they were far off, it was not even.
        ratio = metric.spread / guess.spread
        uneven = ~((ratio > 0.25) & (ratio < 4) | self.system.is_dead[:, None])
        if self.matrix.group.agreed(uneven.any()) and self._can_afford(2):
            self._record()
            return self._iterate(metric, found.point[:, :k], following)
        probe = found.point[:, k:]
        return self._follow(
            metric, Iteration(self.system, metric, found, metric.root(probe)), following
        )

    def _by_factor(self, rung: Rung, following: Rung) -> Outcome | None:
        built, goal = self._build(rung), None
        self._record()
        if built is None or not self._null_space_holds(built.factor):
            return None
        if rung.name == "sketch":  # it cannot stretch a direction by much, so its rank is safe
            goal = LOOSEST_PROBE
        metric = FactorMetric(f"cg-{rung.name}", built.factor)
        return self._iterate(metric, built.solution, following, goal, int(built.factor.rank))

    def _build(self, rung: Rung) -> Factored | None:
        system = self.system
        if rung.name == "gram":
            return by_cholesky(system, *system.gram((self.matrix, system.Y), precise=False))
        sketch = self.matrix.sketch(system.Y, rung.sketch_rows)
        return precisely(system, sketch, self._rounding_rule, lambda: None, rough=True)

    def _null_space_holds(self, factor: Factor) -> bool:
        """Whether what a sketch found null is null in X: rows that matter may have cancelled."""
        if not factor.deficient:
            return True
        if not self._can_afford(3):
            return False
        N = factor.null[0, :, int(factor.rank) :]
        N = N @ send(isotropic(N.shape[1]), N.device, N.dtype)
        found = self.system.evaluate(torch.cat([self.system.start(), N], 1))
        self._record()
        stretch = found.residual[self.system.k :].sqrt() / column_norms(factor.norms[:, None] * N)
        return self.matrix.group.agreed((stretch <= factor.cutoff).all())

    def _iterate(
        self,
        metric: Metric,
        start: Tensor,
        following: Rung,
        goal: float | None = None,
        rank: int | None = None,
    ) -> Outcome | None:
        w = metric.reachable(draw_probe(self.system))
        found = self.system.evaluate(torch.cat([start, metric.unwhiten(w)], 1))
        return self._follow(metric, Iteration(self.system, metric, found, w), following, goal, rank)

    def _follow(
        self,
        metric: Metric,
        iteration: Iteration,
        following: Rung,
        goal: float | None = None,
        rank: int | None = None,
    ) -> Outcome | None:
        """Run an iteration to its end, or return None once the next rung looks cheaper."""
        problem, system, n = self.problem, self.system, self.matrix.columns
        rank = (n if rank is None else rank) - system.dead
        goal = goal or probe_goal(problem.tol, problem.dtype, n)
        shape = (self.matrix.rows, n)
        monitor = Monitor(shape, system.k, problem.dtype, system.is_tall, problem.tol, goal)
        exhaustive = problem.tol == 0 and problem.max_sweeps is not None
        first = len(self.history)
        while True:
            reading = iteration.read()
            monitor.update(reading)
            self._record(reading.total_residual)
            done = bool(monitor.done.all())
            if not self._can_afford(1) or (done and not exhaustive):
                break
            passes = len(self.history) - first
            slow = monitor.passes_left() * self.costs.one_pass > following.cost
            overdue = passes >= _MOST_PASSES or passes * self.costs.one_pass > 2 * following.cost
            if (slow or overdue) and not done and self._can_afford(3):
                system.pin(None)
                return None
            if monitor.wants_pin():
                iteration.pin()
            if monitor.certified:
                iteration.drop_probe()
            if monitor.done.any():
                iteration.freeze(monitor.done)
            iteration.advance(longest=max(8, 2 / monitor.weakest))

        system.pin(None)
        error, shortfall = float(monitor.error.max()), None
        if not done:
            shortfall = (
                f"max_sweeps={problem.max_sweeps} ran out at an estimated error of {error:.1e}. "
                "Raise it, or leave it unset."
            )
        if not self._cutoff_is_clear(metric, monitor, rank):
            self._only_exact = not isinstance(metric, ColumnMetric)
            if self._can_afford(3):
                return None
            shortfall = f"max_sweeps={problem.max_sweeps} is too few to apply rcond. Raise it."
        elif done and problem.tol and error > problem.tol and self._exact_is_better():
            self._only_exact = True
            return None
        # The last step lowers |e|² by its own square, which is mostly far below rounding.
        settled = (reading.gradient**2 <= epsilon(problem.dtype) * reading.residual**2).all()
        residual = iteration.found.residual[: system.k] if settled and not system.ridge else None
        known_rank = rank if monitor.certified else None
        return self._outcome(iteration.answer, residual, error, known_rank, metric.name, shortfall)

    def _exact_is_better(self) -> bool:
        return is_single(self.problem.dtype) and self._can_afford(2)

    def _cutoff_is_clear(self, metric: Metric, monitor: Monitor, rank: int) -> bool:
        """Whether `rcond` certainly keeps what the iteration kept, and drops what it dropped."""
        rcond, n = self.problem.rule.rcond, self.matrix.columns
        if rcond is None:
            return True
        if rank < n and rcond < self._rounding_rule.null_level(n) * math.sqrt(n):
            return False
        bound = metric.unscaled_condition() * math.sqrt(monitor.strongest / monitor.weakest)
        clear = _CUTOFF_MARGIN * bound * rcond < 1
        return bool(self.matrix.group.exchange(clear)[0])

    def _exactly(self) -> Outcome:
        """The last rung: a factorisation in double precision, streamed over row panels."""
        problem, system = self.problem, self.system
        if problem.rule.rcond is not None:
            system.revive()
        factor, z, method = precisely(system, (self.matrix, system.Y), problem.rule, self._record)

        residual, misfit = None, torch.zeros_like(factor.condition)
        if isinstance(system, WideSystem) and is_single(problem.dtype):
            system.anchor(z)
        elif not is_single(problem.dtype):
            z = self._refine(factor, z)
        if system.is_tall:
            size = column_norms(factor.norms[:, None] * z)
            residual = system.evaluate(z).residual if problem.want_residual else None
            squares = self._opening.residual[: system.k] if residual is None else residual
            misfit = torch.where(size > 0, squares.sqrt() / size, 0).max()
        shape, squared = (self.matrix.rows, self.matrix.columns), is_single(problem.dtype)
        bound = factorisation_error(factor.condition, misfit, shape, squared, epsilon(z.dtype))
        error = epsilon(problem.dtype) / 2 + float(self.matrix.group.agree(bound))
        rank = int(factor.rank) - system.dead
        outcome = self._outcome(z, residual, error, rank, "svd" if factor.deficient else method)
        if problem.want_spectrum:
            outcome.singular_values = system.unscale(torch.linalg.svdvals(factor.R))
        return outcome

    def _refine(self, factor: Factor, z: Tensor) -> Tensor:
        """Takes out the rounding of the factor, and for a wide system a residual of eps * cond."""
        contracts = factor.condition * epsilon(z.dtype) < _REFINABLE
        for _ in range(_REFINEMENTS * self.matrix.group.agreed(contracts)):
            if self._can_afford(1):
                found = self.system.evaluate(z)
                self._record(float(self.system.total_residual(found.residual)))
                z = z + factor.solve(factor.solve_adjoint(found.gradient))
        return z

    def _outcome(
        self,
        z: Tensor,
        residual: Tensor | None,
        error: float,
        rank: int | None,
        method: str,
        shortfall: str | None = None,
    ) -> Outcome:
        coef, norms = self.system.finish(self.system.without_dead(z), residual)
        backend = self.matrix.kernels.name
        return Outcome(coef, norms, error, rank, method, backend, self.history, shortfall=shortfall)
