"""The one place that says whether a solution has the accuracy that was asked for."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .error_model import narrowing_error

# With no `tol`, a solution is held to have underflowed once that costs this many of its own eps.
_UNDERFLOW = 16
# From this relative error on, not even the first digit is right.
_NO_DIGIT = 0.5


class Accuracy(NamedTuple):
    """What a route knows of its solution, before that is rounded to the caller's dtype."""

    error: float
    underflow_sensitivity: float = 0.0  # see `narrowing_error`
    unfinished: str | None = None  # why it stopped early, and what to do
    bias: float = 0.0  # the part of `error` that the choice of rank causes, and not rounding
    closeness: float = math.inf  # the size of the fit over that of the residual, if it is known


class Verdict(NamedTuple):
    error: float
    shortfall: str | None  # None if it converged; else why not, and what to do
    warn: bool


def meets(error: float, tol: float | None) -> bool:
    """With `tol` None or 0 the result is as good as rounding allows, so one digit will do."""
    return error <= tol if tol else error < _NO_DIGIT


def judge(accuracy: Accuracy, tol: float | None, dtype: torch.dtype, is_finite: bool) -> Verdict:
    """For a solution as stored in `dtype`, where it is or is not finite."""
    if not is_finite:
        return Verdict(math.inf, f"The solution overflows {dtype}. Rescale X or y.", True)
    narrowing = narrowing_error(dtype, accuracy.underflow_sensitivity)
    error = accuracy.error + narrowing
    error = error if math.isfinite(error) else math.inf
    if accuracy.unfinished:
        # tol=0 asks for a number of sweeps, not for an accuracy.
        return Verdict(error, accuracy.unfinished, tol != 0)
    shortfall = None
    if error == math.inf:
        shortfall = (
            "The solution's error cannot be estimated: the data spans too wide a range for its "
            "precision. Rescale the columns, or add ridge."
        )
    elif narrowing > _UNDERFLOW * torch.finfo(dtype).eps and not (tol and meets(error, tol)):
        shortfall = (
            f"The solution underflows {dtype}, which leaves an estimated error of {error:.1e}. "
            "Rescale X or y, or use more precision."
        )
    elif not (tol or meets(error, tol)):
        shortfall = (
            f"The coefficients may have no correct digit in {dtype}: the estimated error is "
            f"{error:.1e}. Centre or drop dependent columns, add ridge, or use more precision."
        )
    elif not meets(error, tol):
        shortfall = (
            f"tol={tol:g} is out of reach in {dtype}: the estimated error is {error:.1e}. "
            "Raise tol, add ridge, or use more precision."
        )
    return Verdict(error, shortfall, shortfall is not None)


def worst(accuracies: list[Accuracy]) -> Accuracy:
    """Return what is known of several solutions together. A NaN stays NaN."""
    errors, sensitivities, reasons, biases, closenesses = zip(*accuracies)
    unfinished = next((reason for reason in reasons if reason), None)
    return Accuracy(
        float(np.max(errors)), max(sensitivities), unfinished, max(biases), max(closenesses)
    )
