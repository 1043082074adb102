"""What the shortcuts share."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.rank import RankRule
from ..._support.devices import is_single

# Squared sizes of double-precision data, and of its solution, that leave no product out of range.
SMALLEST, LARGEST = 1e-120, 1e120
LARGEST_SINGLE = torch.finfo(torch.float32).max ** 2


class Shortcut(NamedTuple):
    """All that is the same for every call of one shape."""

    rule: RankRule
    is_tall: bool
    is_square: bool  # and with no ridge, so that it has an inverse of its own
    is_single: bool
    rank: int
    level: float
    benign: float  # an unscaled condition number, squared, that needs no closer look
    residuals: bool
    spectrum: bool


class Quick(NamedTuple):
    x: Tensor
    good: Any = True  # or for a batch, an array that says which matrices it solved
    rank: Tensor | None = None  # None if it is full
    residuals: Tensor | None = None
    singular_values: Tensor | None = None


def prepare(rule: RankRule, is_tall: bool, residuals: bool, spectrum: bool) -> Shortcut:
    n, is_square = min(rule.rows, rule.columns), rule.rows == rule.columns and not rule.penalised
    limit = error_model.INVERSE_CONDITION ** (4 if is_square else 2)
    benign = min(limit, rule.clear_below / n**0.5)
    single = is_single(rule.dtype)
    return Shortcut(rule, is_tall, is_square, single, n, rule.level, benign, residuals, spectrum)


def equilibrated(X: np.ndarray, H: np.ndarray, how: Shortcut) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the condition number of a square X with the inverse H, and its column scales.

    As in the rank rule, T's rows and then its columns are scaled alike, unless there is a cut-off.
    """
    entries, inverse = X * X, H * H
    if how.rule.rcond is not None:
        return (entries.sum((-2, -1)) * inverse.sum((-2, -1))) ** 0.5, np.ones_like(X[..., :1])
    T = entries if how.is_tall else entries.swapaxes(-1, -2)
    first = T.sum(-1, keepdims=True)
    second = T.swapaxes(-1, -2) @ (1 / first)
    rows, columns = (first, second) if how.is_tall else (second, first)
    return (how.rank * columns.swapaxes(-1, -2) @ (inverse @ rows))[..., 0, 0] ** 0.5, columns**0.5


def squares(t: np.ndarray) -> np.ndarray:
    """Each matrix's sum of squares. NumPy's BLAS would wake threads that fight torch's."""
    return np.einsum("...ij,...ij->...", t, t)


def is_finished(
    x: np.ndarray, dx: np.ndarray, scales: Any, condition: np.ndarray, how: Shortcut
) -> np.ndarray:
    """Whether a step of refinement was small enough, and the solution is in range."""
    size, step = squares(scales * x), squares(scales * dx)
    if how.is_single:
        slack = error_model.SINGLE_OVER_DOUBLE
        return error_model.is_refined(condition, step**0.5, slack * size**0.5) & (
            squares(x) < LARGEST_SINGLE
        )
    return (
        error_model.is_refined(condition, step**0.5, size**0.5)
        & (size > SMALLEST)
        & (size < LARGEST)
    )


def judge_gram(diagonal: np.ndarray, inverse: np.ndarray, how: Shortcut) -> tuple[np.ndarray, Any]:
    """`RankRule.judge_diagonals`, within the limits of the normal equations."""
    condition, clear = how.rule.judge_diagonals(diagonal, inverse)
    if how.is_single:
        return condition, clear & (condition <= error_model.GRAM_CONDITION)
    in_range = diagonal.min(-1) > SMALLEST
    return condition, clear & (condition <= error_model.REFINED_ONCE_CONDITION) & in_range


def needs_fine_sums(rows: int, condition: Any, how: Shortcut) -> bool:
    """For `Xᵀ r` in double precision. A batch always takes them, so that its items are alike."""
    magnifies = np.ndim(condition) > 0 or condition > error_model.MAGNIFYING * how.rank
    return not how.is_single and rows > error_model.FINE_FROM_ROWS and bool(magnifies)
