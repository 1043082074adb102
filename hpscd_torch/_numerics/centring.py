"""The origin from which columns are centred, and with it the only test for a constant column.

Every mean is taken of deviations from a typical row, whose entries are values of their columns.
Those deviations are exact where an offset is large. A column is constant if and only if they are
all zero, so a constant column centres to exact zeros, and needs no tolerance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import epsilon
from .products import long_product
from .scaling import largest
from .verdict import Accuracy

SAMPLE_ROWS = 16
# A row is far if it lies this many times further from the typical row than most do. It would drag
# the mean with it, and centring on that would cancel the digits of all the others.
FAR = 1e4
# From this relative error in most rows on, the rank rule may take what they say for rounding.
_TOO_CANCELLED = 1e-10
_CANCELLED = (
    "A few rows of X lie so far from the others that centring cancels those. Drop or mask them if "
    "they hold fill values, or use an Accumulator, which centres them apart."
)


def typical_places(count: int, weights: Tensor | None) -> slice | Tensor:
    """Return a few of `count` rows: the heaviest, or else some that are evenly spread."""
    if weights is None:
        return slice(0, count, max(1, count // SAMPLE_ROWS))
    heaviest, places = weights.topk(min(count, SAMPLE_ROWS))
    return torch.where(heaviest > 0, places, places[:1])


def typical_row(sample: Tensor) -> Tensor:
    """Return each column's median over the rows at `typical_places`."""
    if sample.is_complex():
        return torch.complex(typical_row(sample.real), typical_row(sample.imag))
    return sample.sort(0).values[len(sample) // 2]


def centre_(rows: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Centre `(m, n)` rows in place. Return the origin, and the mean of the deviations from it."""
    origin = typical_row(rows[typical_places(len(rows), weights)])
    rows -= origin
    if weights is None:
        shift = rows.mean(0)
        rows -= shift
        return origin, shift
    shares, shift = (weights / weights.sum()).to(rows.dtype)[None], torch.zeros_like(origin)
    # A heavy row magnifies the rounding of the mean, so a second round takes that off.
    for _ in range(2):
        mean = long_product(shares, rows)[0]
        rows, shift = rows.sub_(mean), shift + mean
    return origin, shift


def typical_distance(sample: Tensor, origin: Tensor) -> Tensor:
    """Return how far most of these rows lie from the origin; infinity if all are on it."""
    distances = largest(sample - origin, 1)
    distances = distances.where(distances > 0, torch.inf).sort().values
    # One row that differs, among copies of the origin, says nothing of what is typical.
    return distances[min(max(1, len(sample) // 4), len(sample) - 1)]


def far_rows(X: Tensor, weights: Tensor | None) -> Tensor:
    """Return a mask of the rows that must not move the mean of the others."""
    sample = X[typical_places(len(X), weights)]
    origin = typical_row(sample)
    return largest(X - origin, 1) > FAR * typical_distance(sample, origin)


class Intercept(NamedTuple):
    """What gives the intercept once the coefficients are known. Tensors are in double precision.

    The mean of X is `origin + shift`. The two are kept apart, since it may be far from zero.
    """

    origin: Tensor  # a typical row
    shift: Tensor
    y_mean: Tensor
    pull: Tensor | None = None  # what far rows add to the means of `[X Y]`, which leave them out
    reach: float = math.inf  # a bound on the sum of the means' sizes, if the host has one
    cancelled: float = 0.0  # the relative error that centring has put into most rows
    is_dragged: bool = False  # whether far entries have moved the mean of some column
    y_sample: Tensor | None = None  # the targets at `typical_places`, before they were centred

    def mean(self) -> Tensor:
        """Return that of all the rows of X."""
        return self.origin + self.shift + (0 if self.pull is None else self.pull[: len(self.shift)])

    def __call__(self, exact: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return it, making up at the origin for the coefficients' rounding to `dtype`."""
        origin, coef = self.origin, exact.to(dtype or exact.dtype)
        eps = epsilon(coef.dtype)
        coef, exact = (t.to(origin.device).to(origin.dtype) for t in (coef, exact))
        found = self.y_mean.to(origin.device).addmv(coef.mT, origin, alpha=-1)
        found = found.addmv(exact.mT, self.shift, alpha=-1)
        if self.pull is None:
            return found
        # The far rows' residual is a difference of huge terms. Where that is only the rounding of
        # the coefficients, it is zero in truth, since a far row is fitted at no cost to the rest.
        of_X, of_Y = self.pull.tensor_split([len(coef)])
        added = of_Y - of_X @ coef
        return found + added * (added.abs() > 8 * eps * (of_Y.abs() + of_X.abs() @ coef.abs()))

    def fits(self, dtype: torch.dtype, largest: float | None) -> bool:
        """Tell whether coefficients of up to that size are sure to give a finite intercept."""
        info = torch.finfo(dtype)
        return largest is not None and largest * self.reach < info.max * info.eps / 4

    def with_cancellation(self, accuracy: Accuracy) -> Accuracy:
        """Return the accuracy of a fit whose far rows may have been centred with the others."""
        reason = _CANCELLED if self.cancelled > _TOO_CANCELLED else None
        error = accuracy.error + self.cancelled
        return accuracy._replace(error=error, unfinished=accuracy.unfinished or reason)
