"""Outliers: rows that dwarf the others, by their values or by their weights.

Summed with the others, they would round those away. So each one's weight is split in two. A share
that leaves it of the usual size joins the *bulk*, which then shows the rank. The rest stays apart,
and meets the bulk only in a QR that pivots rows and columns. That is stable row by row (Powell and
Reid, 1969; Cox and Higham, 1998).

Rows are `√w [1, X - origin, Y - origin]` here. Without an intercept, the 1 and the origin are 0.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import abs2, epsilon
from .rank import STIFF
from .scaling import largest, reciprocal, safe_norms

SAMPLE_ROWS = 33
# What is usual is read at one over this quantile, so most rows may hold fill values.
USUAL_QUANTILE = 8
# An entry is far if it is this many times its column's usual one. Heavy tails stay under that.
FAR = 1e4
# Beyond this, a far row's rounding in double precision costs the others digits of single.
HARMFUL = 1e8
# A target is far from here on, where single precision's rounding of it shows in the other rows.
FAR_TARGET = 1e3
# A column has a usual entry if the quartiles of its entries' sizes are within this factor. The
# tails of a narrow basis function have none, and its peak is not far.
QUARTILE_RATIO = 100
# Of two summaries, the one with smaller rows is the usual one, unless it is outnumbered so.
MINORITY = 16
# The other stays apart if its rows are this many times larger. A column of times stays under it.
DWARFING = 256
# A row that is so many times the bulk holds as an equation, to about the square of the inverse.
_SATURATED = 1e6
# Within one blocked round of QR: a pivot's least share of the largest entry left, of the first
# pivot, and of its column's norm.
_PIVOT_SHARE, _GRADE_SHARE, _ROW_SHARE = 1 / 256, 1e-8, 1e-4
_MOST_ROUNDS = 64
# Rows are brought down to this size, so that their norms cannot overflow.
_LARGEST = 1e300


class Usual(NamedTuple):
    """What most rows are like. It is on the host."""

    origin: Tensor  # (n,)
    units: Tensor  # (n,): an unweighted entry over `STIFF` of these makes an outlier
    root: float  # of the usual weight

    @staticmethod
    def of(sample: Tensor, weights: Tensor | None, centred: bool) -> "Usual":
        """Read it from a few rows that are on the host, and their positive weights."""
        rows, place = sample.resolve_conj().numpy(), len(sample) // USUAL_QUANTILE
        origin = np.take_along_axis(rows, abs(rows).argsort(0, "stable")[place : place + 1], 0)
        origin = origin[0] if centred else np.zeros_like(origin[0])
        with np.errstate(all="ignore"):
            sizes = abs(rows - origin)
            units = np.fmin(FAR / STIFF * usual_entries(sizes), _usual(sizes.max(1, initial=0)))
        root = 1.0 if weights is None else math.sqrt(_usual(weights.numpy()))
        return Usual(torch.from_numpy(origin), torch.from_numpy(units), root)

    def excess(self, norms: Tensor, count: int) -> float:
        """Return by how much weighted columns with these norms exceed so many usual rows."""
        return float((norms / self.units).nan_to_num(0).max()) / (self.root * math.sqrt(count))


def _usual(sizes: np.ndarray) -> float:
    """Return the usual one of the sizes that are not zero, or infinity."""
    present = np.sort(sizes[sizes > 0])
    return float(present[len(present) // USUAL_QUANTILE]) if len(present) else math.inf


def usual_entries(sizes: np.ndarray) -> np.ndarray:
    """Return each column's upper quartile among these few rows; infinity if it is not usual.

    Far entries do not count, so that many rows may hold fill values.
    """
    ordered = np.sort(np.where(sizes > 0, sizes, np.inf), 0)

    def quartile(which: int, count: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, (count[None] - 1).clip(0) * which // 4, 0)[0]

    count = (ordered / FAR < quartile(1, (sizes > 0).sum(0))).sum(0)
    low, high = quartile(1, count), quartile(3, count)
    return np.where((high / QUARTILE_RATIO < low) & (count > 2), high, np.inf)


def has_far_target(sample: Tensor, tops: Tensor, ratio: float = FAR_TARGET) -> np.ndarray:
    """Tell for each system whether an entry of `tops` is far beyond the usual one of its target.

    `sample` has a few rows of Y, and `tops` broadcasts to it.
    """
    sizes = abs(sample.numpy(force=True))
    is_present = sizes > 0
    is_light = is_present & (sizes < tops.numpy(force=True) / ratio)
    if not is_light.any():
        return np.zeros(sizes.shape[:-2], bool)
    return np.asarray((is_light.sum(-2) > is_present.sum(-2) // USUAL_QUANTILE).any(-1))


def far_targets(Y: Tensor) -> np.ndarray:
    """Return `has_far_target` for whole targets on the host.

    A batch is summed in double precision, and is not worth taking apart for less than harm.
    """
    sample, ratio = (
        Y[..., :: Y.shape[-2] // SAMPLE_ROWS | 1, :],
        HARMFUL if Y.dim() > 2 else FAR_TARGET,
    )
    # The largest of all takes far less time to find than each column's.
    found = has_far_target(sample, largest(Y, ()), ratio)
    return has_far_target(sample, largest(Y, -2)[..., None, :], ratio) if found.any() else found


def has_far_rows(row_norms: Tensor, column_norms: Tensor) -> Tensor:
    """Tell which tall matrices of a batch have rows that sorting alone does not make harmless.

    Those are `HARMFUL` times the usual row, and are several, or one that is far only in places.
    """
    sizes = row_norms.sort(-1, descending=True).values
    present = (sizes > 0).sum(-1, keepdim=True)
    usual = sizes.gather(-1, (present - 1 - present // USUAL_QUANTILE).clamp(min=0))[:, 0]
    is_even = column_norms.amin(-1) > column_norms.amax(-1) / HARMFUL
    return sizes[:, 1].where(is_even, sizes[:, 0]) / HARMFUL > usual


def split(rows: Tensor, units: Tensor, caps: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows' share in the bulk, and the rest of those that are outliers in these units.

    An outlier's share has no entry over `caps`, which are the sizes of the bulk's, or zero.
    """
    rows = rows / (largest(rows, 1) / _LARGEST).clamp(min=1)[:, None]
    sizes, caps = rows[:, 1 : 1 + len(units)].abs(), caps.minimum(units).where(caps > 0, units)
    is_far = (sizes > STIFF * units).any(1, keepdim=True)
    shares = (caps / sizes).amin(1, keepdim=True).where(is_far, 1)
    return rows * shares, (rows * (1 - shares * shares).sqrt())[is_far[:, 0]]


class Graded(NamedTuple):
    rows: Tensor  # one for each pivot at most, and then the norms of what is left of the targets
    order: Tensor  # of the columns, in which those rows are a triangle
    growth: float  # the most that cancellation has magnified a pivot's rounding


def graded(rows: Tensor, units: Tensor) -> Graded:
    """Factorise rows of any sizes. The first columns have these `units`, and the rest are targets.

    What has cancelled down to its rounding becomes zero, so that rows with the same far entries
    leave exactly their differences. Each round keeps the steps of LAPACK's unpivoted QR up to the
    first one that pivoting would not have taken.
    """
    left = torch.arange(len(units), device=rows.device)
    heads: list[Tensor] = []
    pivots, noise, growth = [], rows.abs(), 1.0
    rounding = epsilon(torch.float64) * (64 + len(rows) / 4)
    while len(rows) and len(left):
        left = left[(rows[:, left].abs() / units[left]).amax(0).argsort(descending=True)]
        sizes = (rows[:, left].abs() / units[left]).amax(1)
        if not sizes.max() > 0:
            break
        first = rows[:, left[0]].abs().argmax()[None]
        order = sizes.index_fill(0, first, math.inf).argsort(descending=True, stable=True)
        rows, noise = rows[order], noise[order]
        packed, tau = torch.geqrf(rows[:, left])
        R = packed[: len(tau)].triu().abs() / units[left]
        most = R.amax(1).flip(0).cummax(0).values.flip(0)
        is_pivot = (R.diagonal() >= _PIVOT_SHARE * most) & ((tau.real - 1).abs() >= _ROW_SHARE)
        is_pivot = (is_pivot | (most <= STIFF)) & (most >= _GRADE_SHARE * most[0])
        is_last = bool(most[0] <= STIFF) or len(heads) == _MOST_ROUNDS
        count = len(tau) if is_last else max(1, int(is_pivot.cumprod(0).sum()))
        done, left = left[:count], left[count:]
        own = noise[:count, done] / units[done]
        growth = max(growth, float((own.amax(1) / most[:count].clamp(min=1)).max()))
        rows = torch.ormqr(packed[:, :count], tau[:count], rows, transpose=True)
        rows[:, done] = packed[:, :count].triu()
        heads.append(rows[:count])
        pivots.append(done)
        mixed = packed[count:, :count].abs() @ rows[:count].abs()
        noise = noise[count:].maximum(mixed)
        has_cancelled = rows[count:].abs() <= rounding * noise
        rows, noise = (t.masked_fill(has_cancelled, 0) for t in (rows[count:], noise))
    last = safe_norms(torch.cat([rows, rows.new_zeros(1, rows.shape[1])])).to(rows.dtype)
    return Graded(torch.cat([*heads, last[None]]), torch.cat([*pivots, left]), growth)


def centred(rows: Tensor, weight: float) -> tuple[Tensor, Tensor]:
    """Take the intercept out of rows that join others of this weight, whose mean is the origin.

    Each is centred on the mean of those that are nearer (Helmert's contrasts), so no far row
    reaches a near one. Returns them without their first column, and the mean of all.
    """
    if not weight:
        return rows[:, 1:], rows.new_zeros(rows.shape[1] - 1)
    rows = rows[(largest(rows[:, 1:], 1) / rows[:, 0].abs()).argsort(stable=True)]
    ones, values = rows[:, :1], rows[:, 1:]
    weights = _running_sums(torch.cat([abs2(ones).new_full((1, 1), weight), abs2(ones)]))
    means = _running_sums(torch.cat([torch.zeros_like(values[:1]), ones.conj() * values])) / weights
    return (values - ones * means[:-1]) * (weights[:-1] / weights[1:]).sqrt(), means[-1]


def _running_sums(rows: Tensor) -> Tensor:
    """Sum by doubling, since `cumsum` on CUDA has no fixed order."""
    step = 1
    while step < len(rows):
        rows, step = torch.cat([rows[:step], rows[step:] + rows[:-step]]), 2 * step
    return rows


def saturated(rows: Tensor, norms: Tensor, pivots: int) -> Tensor:
    """Scale down graded rows that hold as equations beside a bulk with these column norms.

    A row's second largest entry counts, since a single large one is only a column's unit. If the
    rows have all the `pivots` there are, the last of them stands for the bulk.
    """
    sizes = (rows.abs() / norms).nan_to_num(0, 0).topk(2, 1).values
    least = max(1.0, float(sizes[pivots - 1, 0])) if len(rows) >= pivots else 1.0
    return rows * (_SATURATED * least / sizes[:, 1:]).clamp(max=1)


def residuals(rows: Tensor, coef: Tensor, norms: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the rows' residuals with no intercept, and the sizes that their rounding goes by.

    With the bulk's `norms`, a coefficient that is not zero is as uncertain as the largest.
    """
    n, sizes = len(coef), coef.abs()
    if norms is not None:
        sizes = reciprocal(norms[:n, None]) * safe_norms(norms[:n, None] * coef) * (coef != 0)
        sizes = sizes.maximum(coef.abs())
    X, Y = rows[:, 1 : 1 + n], rows[:, 1 + n :]
    return Y - X @ coef, Y.abs() + X.abs() @ sizes
