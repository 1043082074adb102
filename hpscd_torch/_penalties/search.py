"""The search for a penalty, where each trial is a fit that is judged on held-out rows."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Generic, Protocol, TypeVar

from torch import Tensor
from torch.linalg import LinAlgError

# A search for a norm ends at this share of it, or after so many steps.
_NEAR, _MOST_STEPS = 0.9, 8


def penalty_unit(squares: Tensor) -> float:
    """Return a ridge's scale for columns with these squares. One large one must not set it."""
    squares = squares[squares > 0]
    if not squares.isfinite().all():
        raise LinAlgError("The layer's inputs are too large to square. Rescale them.")
    return float(squares.clamp(max=100 * squares.median()).mean()) if len(squares) else 1.0


def least_penalty(excess: Callable[[float], float], lowest: float) -> float:
    """Return about the least ridge from `lowest` up at which a norm's `excess` is at most 1.

    A ridge solution's norm falls no faster than the ridge rises, and seldom much slower than its
    root. So steps by the squared excess soon enclose the answer, and secants then close in.
    """
    low, high = (lowest, excess(lowest)), None
    if not low[1] > 1:
        return lowest
    for step in itertools.count():
        if high is None:
            ridge = low[0] * min(max(low[1] ** 2, 4.0 ** (step + 1)), 1e30)
        elif high[1] > _NEAR or step >= _MOST_STEPS:
            return high[0]
        else:
            share = 1 / (1 - math.log(max(high[1], 1e-300)) / math.log(low[1]))
            ridge = low[0] * (high[0] / low[0]) ** min(share + 0.05, 0.95)
        trial = ridge, excess(ridge)
        low, high = (trial, high) if trial[1] > 1 else (low, trial)
    raise AssertionError("a large enough ridge leaves any norm")


class _HasLoss(Protocol):
    @property
    def loss(self) -> float: ...


Trial = TypeVar("Trial", bound=_HasLoss)


class PenaltySearch(Generic[Trial]):
    """Penalties are named by their decade above `unit`, and each is tried at most once.

    `fit` returns None for a penalty that leaves the problem singular. The losses are its own.
    """

    def __init__(self, fit: Callable[[float], Trial | None], unit: float) -> None:
        self._fit, self.unit = fit, unit
        self._tried: dict[float, Trial | None] = {}

    @property
    def trials(self) -> dict[float, Trial]:
        """Those that succeeded, by their decades and in the order that they were made."""
        return {decade: trial for decade, trial in self._tried.items() if trial is not None}

    def at(self, decade: float) -> Trial | None:
        if decade not in self._tried:
            self._tried[decade] = self._fit(self.unit * 10**decade)
        return self._tried[decade]

    def at_least(self, penalty: float, floors: Iterable[float]) -> Trial:
        """Try the penalty, raised to each floor in turn until the problem is regular."""
        for floor in floors:
            if (trial := self._fit(max(penalty, floor))) is not None:
                return trial
        raise LinAlgError("The layer's inputs or targets are too large to square. Rescale them.")

    def walk(self, step: float, most: int, gain: float) -> float:
        """Go up to `most` steps from the unit, while each takes the share `gain` off the loss.

        Returns the decade that it reached.
        """
        for taken in range(most):
            here, there = self.at(taken * step), self.at((taken + 1) * step)
            if there is None or (here is not None and not there.loss < (1 - gain) * here.loss):
                return taken * step
        return most * step
