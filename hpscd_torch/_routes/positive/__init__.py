"""Least squares with no negative coefficient."""

from ..._problem.problem import Outcome, Problem
from ..step import Step
from . import dense, sparse

__all__ = ["solve"]


def solve(problem: Problem, step: Step) -> Outcome:
    return sparse.solve(problem) if step.variant == "sparse" else dense.solve(problem)
