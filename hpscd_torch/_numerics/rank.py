"""The rank rule: which directions of a matrix count. Every route on every device asks it.

Routes factorise T, the matrix turned tall, so "columns" here are the rows of a wide matrix.

Without `rcond`, a direction is one of three kinds.

- *Null:* rounding the data alone could have made it. It is dropped.
- *Doubtful:* it is weak enough to be what preprocessing left behind, or a basis function that
  the rows barely touch. It is dropped unless the targets show that it matters.
- *Sure:* all the others.

A wide or square system has no residual to weigh the evidence by, so it keeps the sure ones only.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.devices import epsilon, is_single

# Centring or a change of units leaves errors of many eps. torch allows for max(m, n) of them,
# which at a million float32 rows removes real columns; this is where we stop growing.
_WIDEST_BAND = 128
# Times n², the condition number that a random n x n matrix exceeds about once in a hundred times,
# also with correlated columns. A dependency leaves a far larger one: in a square matrix the other
# columns absorb all but 1 / √n of its noise.
_SQUARE_CONDITION = 32
# A column under this share of the typical one is not scaled up: it is divided by this multiple of
# the typical norm, whatever its own.
SMALL_COLUMN, SMALL_COLUMN_SCALE = 0.25, 2
# d directions of pure noise lower the squared residual by d variances on average. They exceed
# `_SIGNIFICANT + 2 d` about once in 5,000 times. NIST's Filip problem is lost from 25 up.
_SIGNIFICANT = 12
# Rows are stiff if their root mean square exceeds the typical one's size by this factor. A square
# matrix has no side that deserves scaling more than the other, so there it takes far less.
STIFF, STIFF_IF_SQUARE = 30.0, 2.0
# Columns within this factor are of like size.
LIKE_SIZE = 16


def chance_gain(directions: Any, draws: int) -> Any:
    """Return the variances by which so many directions of noise seldom lower a squared residual.

    Each target or candidate is one more draw, which the logarithm makes up for.
    """
    return _SIGNIFICANT + 2 * directions + 2 * math.log(draws)


def _median(values: Tensor, counts: Tensor) -> Tensor:
    """Return the lower median of the `(*, n)` values that count, as `(*, 1)`; NaN if none does.

    torch's own median along a dimension raises on CUDA in deterministic mode.
    """
    middle = (counts.sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.where(counts, torch.nan).sort(-1).values.gather(-1, middle)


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
    """

    dtype: torch.dtype
    rows: int
    columns: int
    rcond: float | None = None
    penalised: bool = False
    decided: Tensor | None = None
    single_columns: tuple[bool, ...] | None = None

    @property
    def is_tall(self) -> bool:
        """Strictly: it has a residual."""
        return self.rows > self.columns

    @property
    def weighs_targets(self) -> bool:
        return self.rows >= self.columns and self.rcond is None and self.decided is None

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
        band = epsilon(coarsest) * min(max(self.rows, self.columns), _WIDEST_BAND)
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

    def is_harmless(self, norms: Tensor, largest_dropped: Tensor, largest: Tensor) -> bool:
        """Whether least-norm steps go along null directions of like columns, at no cost."""
        narrowest = norms.masked_fill(norms == 0, math.inf).amin(-1)
        is_null = largest_dropped <= self.null_level * (1 if is_single(self.dtype) else largest / 4)
        return bool((is_null & (norms.amax(-1) <= LIKE_SIZE * narrowest)).all())

    def count_not_null(self, values: Tensor) -> Tensor:
        """Of singular values with unit columns, in falling order."""
        largest = 1 if is_single(self.dtype) else values[..., :1]
        return (values > self.null_level * largest).sum(-1)

    def count_sure(self, values: Tensor) -> Tensor:
        """Of singular values in the scaling of `scales`, in falling order."""
        if self.penalised and self.rcond is None:
            return self.count_not_null(values)
        sure = values > self.level * values[..., :1]
        if self.full_rank_level < self.level:
            sure |= values[..., -1:] > self.full_rank_level * values[..., :1]
        return sure.sum(-1)

    def scales(self, norms: Tensor) -> Tensor:
        """What to divide the columns by, to look for doubtful directions.

        Large columns get unit norm, so that one in large units casts no doubt on the others.
        Small ones stay small. No scale is more than twice the largest norm.
        """
        if self.rcond is not None:
            return torch.ones_like(norms)
        if self.penalised or not self.is_tall:
            return norms
        visible = norms > self.level * norms.amax(-1, keepdim=True)
        # Negated for the upper median: of two columns, the smaller is the one in doubt.
        typical = -_median(-norms, visible)
        return torch.where(norms < SMALL_COLUMN * typical, SMALL_COLUMN_SCALE * typical, norms)

    def variance(self, residual: Tensor, total: Tensor, rank: Tensor) -> Tensor:
        """Of each target's noise, from its squared residual and norm; at least its rounding."""
        freedom = (self.rows - rank[..., None]).clamp(min=1)
        return torch.maximum(residual / freedom, epsilon(self.dtype) ** 2 * total / self.rows)

    def is_significant(self, gain: Tensor, variance: Tensor, count: Tensor, targets: int) -> Tensor:
        """Tell whether `count` doubtful directions help some target beyond chance."""
        return (gain > chance_gain(count[..., None], targets) * variance).any(-1)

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

    def trusts_row_scaled(self, values: Tensor, rank: Tensor) -> Tensor:
        """Whether to keep the `rank` directions that are sure once the stiff rows are capped.

        Heavy rows of X multiply the rounding of the solution too. If it cancels, as along weak
        directions, that ruins their fit. So it takes a wide gap, or a regular square system.
        """
        if self.rows < self.columns:
            return torch.ones_like(rank, dtype=torch.bool)
        healthy = (values > math.sqrt(self.level) * values[..., :1]).sum(-1)
        return (healthy == rank) | (rank == self.rows)
