"""The rank rule: which directions of a matrix count. Every route on every device asks it.

Routes factorise T, the matrix turned tall, so "columns" here are the rows of a wide matrix.

The rule gives each column two levels of noise. A direction is a combination of columns, and
`pivoting.py` compares what is left of it with the same combination of their noise.

- *Null:* rounding the data alone could have made it. It is dropped.
- *Doubtful:* it is weak enough to be what preprocessing left behind, or a basis function that
  the rows barely touch. The targets decide, in `decision.py`.
- *Sure:* all the others.

A wide or square system has no residual to tell signal from noise by. So there all that is weak
with unit columns counts as null, and only small columns of a wide one are doubtful.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, epsilon, is_single
from .scaling import reciprocal

# Centring or a change of units leaves errors of many eps. torch allows for max(m, n) of them,
# which at a million float32 rows removes real columns; this is where we stop growing.
_WIDEST_BAND = 128
# A square system has no residual to speak for a doubtful direction, and each that it drops is lost
# from the fit. So its band is narrower, and takes none that torch would keep.
_WIDEST_BAND_IF_SQUARE = 32
# Times n², the condition number that a random n x n matrix exceeds about once in a hundred times,
# also with correlated columns. A dependency leaves a far larger one: in a square matrix the other
# columns absorb all but 1 / √n of its noise.
_SQUARE_CONDITION = 32
# A column under this share of the typical one is not scaled up: it is divided by this multiple of
# the typical norm, whatever its own.
SMALL_COLUMN, SMALL_COLUMN_SCALE = 0.25, 2
# d directions of pure noise lower the squared residual by d variances on average. They exceed
# `SIGNIFICANT + 2 d` about once in 5,000 times. NIST's Filip problem is lost from 25 up.
SIGNIFICANT = 12
# Rows are stiff if their root mean square exceeds the typical one's size by this factor. A square
# matrix has no side that deserves scaling more than the other, so there it takes far less.
STIFF, STIFF_IF_SQUARE = 30.0, 2.0
# Columns within this factor are of like size.
LIKE_SIZE = 16
# Under a cut-off, pivoting goes on to this share of the null level, and of the cut-off.
UNDER_NULL, UNDER_CUTOFF = 1 / 4, 1 / 8
# Levels of noise lie between these, so that they can be squared. Above 1, all act alike.
LEAST_NOISE, MOST_NOISE = 1e-100, 2.0
# Unit columns tie for the first pivot. Lowering their noise by up to this share breaks the tie.
PREFERENCE = 2.0**-10


def chance_gain(directions: Any, draws: int) -> Any:
    """Return the variances by which so many directions of noise seldom lower a squared residual.

    Each target or candidate is one more draw, which the logarithm makes up for.
    """
    return SIGNIFICANT + 2 * directions + 2 * math.log(draws)


def _median(values: Tensor, counts: Tensor) -> Tensor:
    """Return the lower median of the `(*, n)` values that count, as `(*, 1)`; NaN if none does.

    torch's own median along a dimension raises on CUDA in deterministic mode.
    """
    middle = (counts.sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.where(counts, torch.nan).sort(-1).values.gather(-1, middle)


class Noise(NamedTuple):
    """The `(*, n)` levels under which a unit column is doubtful, and null."""

    doubt: Tensor
    null: Tensor
    scales: Tensor  # see `RankRule.scales`
    largest: Tensor  # a lower estimate of the largest singular value, with unit columns


class RankRule(NamedTuple):
    """The rule for one problem.

    Attributes:
        dtype: the precision that the data was held in.
        rows, columns: of the caller's matrix. Rows of weight zero do not count.
        rcond: if given, the only rule: drop singular values up to it, times the largest.
        penalised: a ridge already damps the weak directions, so none is doubtful.
        decided: `(*, 2)`: an earlier solve's rank, and whether it took the step to the least norm.
            A derivative repeats both.
        single_columns: which columns were stored in single precision, if only some were. The
            band of doubt is then that of single precision.
        offsets: by how much each column's norm was larger before it was centred, if its rounding
            goes by that.
        compiled: whether the extension may find the pivots.
    """

    dtype: torch.dtype
    rows: int
    columns: int
    rcond: float | None = None
    penalised: bool = False
    decided: Tensor | None = None
    single_columns: tuple[bool, ...] | None = None
    offsets: Tensor | None = None
    compiled: bool = True

    @property
    def is_tall(self) -> bool:
        """Return whether there are more rows than columns."""
        return self.rows > self.columns

    @property
    def null_level(self) -> float:
        """The singular value, with unit columns, that rounding alone can produce.

        In single precision that is the data's rounding, and absolute. In double the
        factorisation's own is larger, and goes by the largest singular value.
        """
        short = min(self.rows, self.columns)
        return epsilon(self.dtype) * (2 if is_single(self.dtype) else 16 + math.sqrt(short))

    @property
    def level(self) -> float:
        """In the scaling of `scales`, singular values above this times the largest are sure."""
        if self.rcond is not None:
            return self.rcond
        coarsest = self.dtype if self.single_columns is None else torch.float32
        widest = _WIDEST_BAND_IF_SQUARE if self.rows == self.columns else _WIDEST_BAND
        band = epsilon(coarsest) * min(max(self.rows, self.columns), widest)
        return self.null_level if self.penalised else max(band, self.null_level)

    @property
    def full_rank_level(self) -> float:
        """Every direction is sure if the smallest singular value is above this, in that scaling.

        It is under `level` only for large matrices with few columns to spare, which are
        ill-conditioned by chance. In a tall one the targets decide.
        """
        if self.is_tall or self.rcond is not None:
            return self.level
        by_chance = (self.columns - self.rows + 1) / (_SQUARE_CONDITION * max(1, self.rows) ** 2)
        return min(self.level, max(2 * self.null_level, by_chance))

    @property
    def clear_below(self) -> float:
        """Every direction is sure if `max(diag G) * trace(G⁻¹)` is under this, for the Gram matrix.

        Scaled by `scales`, the largest singular value is at most √n, and the inverse of the
        smallest at most twice the root of that product. Their ratio with no scaling is no larger.
        """
        return 1 / (4 * min(self.rows, self.columns) * max(self.level**2, 1e-300))

    def scales(self, norms: Tensor) -> Tensor:
        """Return what to divide the columns by, to look for doubtful directions.

        In a tall matrix, large columns get unit norm, so that one in large units casts no doubt on
        the others, and small ones stay small. No scale is more than twice the largest norm.
        """
        if self.rcond is not None or (self.rows < self.columns and not self.penalised):
            return norms.amax(-1, keepdim=True).expand_as(norms)
        norms = norms if self.offsets is None else norms * self.offsets.to(norms.device)
        if self.penalised or not self.is_tall:
            return norms
        visible = norms > self.level * norms.amax(-1, keepdim=True)
        # Negated for the upper median: of two columns, the smaller is the one in doubt.
        typical = -_median(-norms, visible)
        return torch.where(norms < SMALL_COLUMN * typical, SMALL_COLUMN_SCALE * typical, norms)

    def noise(self, G: Tensor, norms: Tensor, rounding: float = 0.0) -> Noise:
        """Return the levels for the Gram matrix G of unit columns, which had these norms.

        `rounding` is that of the factorisation, over the largest singular value.
        """
        # Row j of G² over that of G is a Rayleigh quotient, and so at most the largest eigenvalue.
        squares, scales = abs2(G), self.scales(norms)
        shrink = (norms / scales).nan_to_num(0)
        quotients = squares.sum(-1)
        largest = quotients.amax(-1, keepdim=True).clamp(min=1).sqrt()
        stretch = (squares @ shrink.square()[..., None]).amax(-2).sqrt()
        null = torch.full_like(norms, self.null_level)
        doubt = self.level * stretch / shrink
        if self.rcond is not None:
            null = (UNDER_NULL * null).fmin(UNDER_CUTOFF * doubt)
        elif self.is_tall or self.penalised:
            null = null if is_single(self.dtype) else largest * null
            doubt = null / shrink if self.penalised else doubt
        else:
            null = (self.full_rank_level * largest).expand_as(norms)
        if self.single_columns is not None and self.rcond is None and self.rows >= self.columns:
            coarse = self._replace(dtype=torch.float32).null_level
            null = null.maximum(coarse * norms.new_tensor(self.single_columns))
        null = null.maximum(rounding * largest)
        # Large columns go first, which keeps the step to the least norm short.
        merit = norms * reciprocal(norms.amax(-1, keepdim=True)) * quotients / largest.square()
        doubt, null = (
            (t / (1 + PREFERENCE * merit)).clamp(LEAST_NOISE, MOST_NOISE)
            for t in (doubt.fmax(null), null)
        )
        return Noise(doubt, null, scales, largest[..., 0])

    def counts(self, above: Callable[[Tensor], Tensor], noise: Noise) -> tuple[Tensor, Tensor]:
        """Return how many directions are sure, and how many are not null.

        `above` counts the pivots before the first whose direction is under the given noise.
        """
        sure, most = above(noise.doubt), above(noise.null)
        if self.rcond is None and not (self.is_tall or self.penalised):
            is_regular = most == noise.null.shape[-1]
            band = (self.level * noise.largest[..., None]).expand_as(noise.null)
            most = most.where(is_regular, most.minimum(above(band)))
            sure = most.where(is_regular, sure) if self.rows == self.columns else sure
        return sure.minimum(most), most

    def variance(self, residual: Tensor, total: Tensor, rank: Tensor) -> Tensor:
        """Of each target's noise, from its squared residual and norm; at least its rounding."""
        freedom = (self.rows - rank[..., None]).clamp(min=1)
        return torch.maximum(residual / freedom, epsilon(self.dtype) ** 2 * total / self.rows)

    def is_significant(self, gain: Tensor, variance: Tensor, count: Tensor) -> Tensor:
        """Tell whether `count` doubtful directions help some target beyond chance."""
        return (gain > chance_gain(count[..., None], gain.shape[-1]) * variance).any(-1)

    def row_cap(self, sizes: Tensor, mean_square: Tensor | None = None) -> Tensor:
        """The typical norm of T's rows if a few of them dwarf the rest, else infinity.

        Such *stiff* rows are heavy weights in a tall system, and columns in large units in a wide
        one. Beside them the other rows look like rounding, so the rank is judged with them scaled
        down to this cap. `sizes` may be a sample, if `mean_square` is that of all the rows.
        """
        is_square = self.rows == self.columns
        if not self.is_tall:  # most columns of a wide matrix may well be negligible
            sizes = sizes.topk(min(self.rows, sizes.shape[-1])).values
        present = torch.where(sizes > 0, sizes, torch.nan)
        if is_square:
            typical = present.nan_to_num(math.inf).amin(-1)
        else:
            typical = _median(sizes, sizes > 0)[..., 0]
        if mean_square is None:
            spread = (present / typical[..., None]).square().nanmean(-1)
        else:
            spread = mean_square / typical.square()
        stiff = spread > (STIFF_IF_SQUARE if is_square else STIFF) ** 2
        return torch.where(stiff & (self.rcond is None), typical, math.inf)
