"""The normal equations, by Cholesky's factorisation: the cheapest route, on any device."""

from ..._problem.problem import Outcome, Problem
from ..._problem.step import Step
from ..tall_form import TallForm
from . import any_rank, refined
from .any_rank import reduce

__all__ = ["reduce", "solve"]


def solve(problem: Problem, step: Step) -> Outcome | None:
    form = TallForm(problem)
    return any_rank.solve(form) if step.any_rank else refined.solve(form, step)
