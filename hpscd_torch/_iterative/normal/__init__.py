"""The normal equations of a tall or wide problem, as the iterations see them."""

from ..._problem.problem import Problem
from .system import ColumnStatistics, Evaluation, System
from .tall import TallSystem
from .wide import WideSystem

__all__ = ["ColumnStatistics", "Evaluation", "System", "TallSystem", "WideSystem", "system_of"]


def system_of(problem: Problem) -> System:
    return TallSystem(problem) if problem.is_tall else WideSystem(problem)
