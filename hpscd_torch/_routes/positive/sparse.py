"""Posing the problem for `active_set` by a sparse X itself."""

from torch import Tensor

from ..._numerics.verdict import Accuracy
from ..._problem.problem import Outcome, Problem
from ..sparse.conjugate import MOST_STEPS
from ..sparse.refinement import Refinement
from ..sparse.system import SparseSystem
from .active_set import NOT_OPTIMAL, clipped_sweeps, finish


class _Iterated:
    def __init__(self, system: SparseSystem, most_steps: float) -> None:
        self._system, self._steps_left = system, most_steps
        self.null_level = system.problem.rule.null_level
        self.multiply, self.multiply_adjoint = system.multiply, system.multiply_adjoint
        self.error, self.is_done = 0.0, True  # of the last solve

    def solve(self, b: Tensor, free: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        z = start * free
        if self._steps_left > 0:
            refinement = Refinement(self._system, free.double(), self._steps_left)
            z, error, is_done = refinement.run(b, z, 0.0)
            self._steps_left = refinement.steps_left
            self.error, self.is_done = float(error[0]), bool(is_done[0])
        if self._steps_left <= 0:
            raise _OutOfSteps(start)
        return z, b - self.multiply(z)


class _OutOfSteps(Exception):
    """Carries the last feasible point."""


def solve(problem: Problem) -> Outcome:
    sparse = SparseSystem(problem)
    B, n, most = sparse.B, sparse.X.shape[1], problem.passes.limit or MOST_STEPS
    a = clipped_sweeps(_Iterated(sparse, 0), B, B.new_zeros(n, B.shape[1]))
    error, unfinished = 0.0, None
    for c in range(B.shape[1]):
        system = _Iterated(sparse, most // B.shape[1] if problem.passes.limit else most)
        try:
            a[:, c, None], holds = finish(system, B[:, c, None], a[:, c, None], len(B))
        except _OutOfSteps as stop:
            a[:, c, None], holds = stop.args[0], False
        error = max(error, system.error if holds else 1.0)
        if not (holds and system.is_done):
            unfinished = f"{NOT_OPTIMAL} Add ridge, or raise max_sweeps."
    coef, residual = sparse.in_units(a)
    problem.record_last(residual)
    return Outcome(coef, None, "active-set", Accuracy(error, 0.0, unfinished), residual)
