"""The origin from which columns are centred, and with it the only test for a constant column.

Every mean is taken of deviations from a typical row, whose entries are values of their columns.
Those deviations are exact where an offset is large. A column is constant if and only if they are
all zero, so a constant column centres to exact zeros, and needs no tolerance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, epsilon
from .outliers import SAMPLE_ROWS, centred, residuals
from .products import long_product

# Up to this ratio of a column's squares to their centred part, a Gram matrix in double precision
# may be centred afterwards.
MODERATE = 10
# A residual under so many roundings of its terms is zero.
_ROUNDINGS = 8


def typical_places(count: int, weights: Tensor | None) -> slice | Tensor:
    """Return a few of `count` rows that are evenly spread over those with any weight."""
    # Off the host, rows of weight zero have been taken out, and looking would be a wait.
    if weights is not None and weights.is_cpu and 0 < weights.count_nonzero() < count:
        places = weights.nonzero()[:, 0]
        return places[typical_places(len(places), None)]
    # An odd step does not keep time with data that alternates.
    return slice(0, count, count // SAMPLE_ROWS | 1)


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


class Intercept(NamedTuple):
    """What gives the intercept once the coefficients are known. Tensors are in double precision.

    The bulk's mean of X is `origin + shift`. The two are kept apart, since it may be far from zero.
    """

    origin: Tensor  # a typical row
    shift: Tensor
    y_mean: Tensor
    weight: Tensor | float  # of the bulk
    outliers: Tensor | None = None  # as in `outliers.py`, about the bulk's means
    norms: Tensor | None = None  # of the bulk's columns of `[X Y]`, if there are outliers
    reach: float = math.inf  # a bound on the sum of the means' sizes, if the host has one

    def means(self, reach: float = math.inf) -> tuple[Tensor, Tensor]:
        """Return those of X and of Y over all rows.

        They are the bulk's if outliers would move one by more than `reach` deviations.
        """
        n, mean = len(self.origin), torch.cat([self.origin + self.shift, self.y_mean])
        if self.outliers is not None and self.norms is not None:
            shift = centred(self.outliers, float(self.weight))[1]
            is_dragged = (shift.abs() * self.weight**0.5 > reach * self.norms).any()
            mean = mean + shift * ~is_dragged
        return mean[:n], mean[n:]

    def __call__(self, exact: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return it, making up at the origin for the coefficients' rounding to `dtype`."""
        origin, coef = self.origin, exact.to(dtype or exact.dtype)
        coef, exact = (t.to(origin.device).to(origin.dtype) for t in (coef, exact))
        found = self.y_mean.to(origin.device).addmv(coef.mT, origin, alpha=-1)
        found = found.addmv(exact.mT, self.shift, alpha=-1)
        if self.outliers is None:
            return found
        # A far row's residual is a difference of huge terms. Where it is only their rounding, the
        # coefficients fit that row whatever the intercept is, so it has no say.
        misses, terms = residuals(self.outliers, exact, self.norms)
        has_say = misses.abs() > _ROUNDINGS * len(coef) * epsilon(exact.dtype) * terms
        ones = self.outliers[:, :1] * has_say
        return found + (ones.conj() * misses).sum(0) / (self.weight + abs2(ones).sum(0))

    def fits(self, dtype: torch.dtype, largest: float | None) -> bool:
        """Tell whether coefficients of up to that size are sure to give a finite intercept."""
        info = torch.finfo(dtype)
        return largest is not None and largest * self.reach < info.max * info.eps / 4
