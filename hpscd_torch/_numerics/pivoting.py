"""The column-pivoted triangle that the rank is read from. `_cpp/small/pivoting.h` is its twin.

The next pivot is the column with the most left over, in units of its noise. It is found by
Cholesky's factorisation of a Gram matrix, which holds all of single-precision data. For double
precision that resolves only five digits at a time. So there Householder's QR takes out the pivots
so far, and the Gram matrix of what is left gives the next (Fukaya, Nakatsukasa and Yamamoto, 2024).

Everything is in double precision, and takes leading batch dimensions.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, column_norms
from .._support.extension import extension
from .rank import Noise, RankRule
from .scaling import reciprocal, safe_norms

# A column's squares have five digits left once this share of them remains.
ROUND_RESOLUTION = 1e-10
# A column's squares in a Gram matrix are rounding under this share.
GRAM_RESOLUTION = 2.0**-48
# Steps between two looks at whether all are done, on a device that must be waited for.
_STEPS_PER_WAIT = 64


class Pivots(NamedTuple):
    """`T[:, order] / norms = Q U R`, where `T = Q F` for the factor F that was given.

    For a Gram matrix, Q stands for T itself, so that `Uᴴ` applies to `Tᴴ Y`. Its R ends with the
    norms of what the pivots leave of the other columns, on the diagonal.
    """

    order: Tensor  # (*, n)
    norms: Tensor  # (*, n), in that order, with 1 for a column of zeros
    scales: Tensor  # likewise; see `RankRule.scales`
    null: Tensor  # likewise; see `Noise`
    U: Tensor
    R: Tensor
    inverse: Tensor  # of R's first `most` rows and columns, padded with zeros
    largest: Tensor  # an estimate of R's largest singular value
    sure: Tensor  # the number of sure directions
    most: Tensor  # the number of those that are not null

    @property
    def strengths(self) -> Tensor:
        """Return what R stretches each pivot's direction by, over `largest`; 0 if it is null."""
        return reciprocal(column_norms(self.inverse)) / self.largest[..., None]

    def unsorted(self, rows: Tensor) -> Tensor:
        """Return `(*, n, k)` rows, given in the pivots' order, in the order of T's columns."""
        return rows.take_along_dim(self.order.argsort(-1)[..., None], -2)


def leading(count: Tensor, n: int) -> Tensor:
    """Return a mask of the first `count` of n places."""
    return torch.arange(n, device=count.device) < count[..., None]


def count_leading(holds: Tensor) -> Tensor:
    """Count the places before the first one that does not hold."""
    return holds.cumprod(-1).sum(-1)


def padded(R: Tensor, rank: Tensor) -> Tensor:
    """Return a triangle's first `rank` rows and columns, continued by the identity."""
    kept = leading(rank, R.shape[-1])
    return R.where(kept[..., None, :], torch.diag_embed(~kept))


def inverted(R: Tensor, rank: Tensor) -> Tensor:
    """Return the inverse of a triangle's first `rank` rows and columns, continued by zeros."""
    n, r = R.shape[-1], max(1, int(rank.max()))
    identity = torch.diag_embed(leading(rank, r)).to(R.dtype)
    inverse = torch.linalg.solve_triangular(padded(R[..., :r, :r], rank), identity, upper=True)
    return torch.nn.functional.pad(inverse, (0, n - r, 0, n - r))


def pivot_gram(G: Tensor, rule: RankRule) -> Pivots:
    """Pivot `Tᴴ T`."""
    norms = G.diagonal(0, -2, -1).real.sqrt()
    G = (G * reciprocal(norms)[..., None]).mul_(reciprocal(norms)[..., None, :])
    noise = rule.noise(G, norms)
    order, R, count = _cholesky(G, noise, 0.0, rule.compiled)
    del G
    left = (norms > 0).gather(-1, order).double() - abs2(R).sum(-2)
    is_left = ~leading(count, R.shape[-1]) & (left > GRAM_RESOLUTION)
    R.diagonal(0, -2, -1).add_(left.where(is_left, 0).sqrt())
    found = _counted(order, norms, R, R, count, noise, rule)
    return found._replace(U=found.unsorted(found.inverse / found.norms[..., None]))


def pivot_factor(F: Tensor, rule: RankRule, rounding: float = 0.0) -> Pivots:
    """Pivot a square factor of T. Its own `rounding` is null too, as a share of its 2-norm."""
    norms, n = safe_norms(F), F.shape[-1]
    F = F * reciprocal(norms)[..., None, :]
    G = F.mH @ F
    noise = rule.noise(G, norms, rounding)
    order = torch.arange(n, device=F.device).expand(norms.shape)
    count, R = torch.zeros_like(order[..., 0]), F
    while True:
        in_order = noise._replace(
            doubt=noise.doubt.gather(-1, order), null=noise.null.gather(-1, order)
        )
        chosen, _, more = _cholesky(G, in_order, ROUND_RESOLUTION, rule.compiled)
        if R is not F and not more.any():
            break
        # The earlier pivots have no squares left, so they were not chosen again.
        turns = chosen.argsort(-1).masked_fill(leading(count, n), -1)
        order, count = order.gather(-1, turns.argsort(stable=True, dim=-1)), count + more
        packed, tau = torch.geqrf(F.take_along_dim(order[..., None, :], -1))
        R = packed.triu()
        rest = R * ~leading(count, n)[..., None]
        G = rest.mH @ rest
    return _counted(
        order, norms, torch.linalg.householder_product(packed, tau), R, count, noise, rule
    )


def in_order_of(other: Pivots, F: Tensor) -> Pivots:
    """Return F's triangle with the pivots and the counts of another matrix."""
    F = F.take_along_dim(other.order[..., None, :], -1)
    norms = safe_norms(F)
    norms = norms.masked_fill(norms == 0, 1)
    U, R = torch.linalg.qr(F / norms[..., None, :])
    largest = torch.linalg.matrix_norm(R)
    return other._replace(norms=norms, U=U, R=R, inverse=inverted(R, other.most), largest=largest)


def _counted(
    order: Tensor, norms: Tensor, U: Tensor, R: Tensor, count: Tensor, noise: Noise, rule: RankRule
) -> Pivots:
    """Judge each pivot's direction, which is its column of R's inverse.

    A bare pivot would overrate a column that needs a long combination of the earlier ones, since
    their noise is in what that leaves too.
    """
    n, inverse = R.shape[-1], inverted(R, count)

    def count_above(levels: Tensor) -> Tensor:
        noisy = column_norms(levels.gather(-1, order)[..., None] * inverse)
        return count_leading(noisy < 1).minimum(count)

    sure, most = rule.counts(count_above, noise)
    inverse = inverse.where(leading(most, n)[..., None, :], 0)
    norms, scales = (t.masked_fill(norms == 0, 1).gather(-1, order) for t in (norms, noise.scales))
    null = noise.null.gather(-1, order)
    return Pivots(order, norms, scales, null, U, R, inverse, noise.largest, sure, most)


def _cholesky(
    G: Tensor, noise: Noise, resolution: float, compiled: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the order of the columns, the rows of the triangle in it, and their number.

    Columns that are above their doubtful level go first, and then those above their null level.
    It also stops if the next pivot might be one that has under `resolution` of its squares left.
    """
    n, left = G.shape[-1], G.diagonal(0, -2, -1).real.clone()
    rows, count = torch.zeros_like(G), torch.zeros_like(left[..., :1], dtype=torch.long)
    turns = torch.full_like(left, n, dtype=torch.long)
    if compiled and extension and G.dim() == 2:
        found = extension.pivot(G, noise.doubt, noise.null, resolution, rows, turns)
        if found is not None:
            return turns, rows, count[0] + found
    doubt, null, floor = noise.doubt.square(), noise.null.square(), resolution * left
    going = torch.ones_like(count, dtype=torch.bool)
    for step in range(n):
        bound = left.maximum(floor).masked_fill_(turns < n, 0)
        score, pivot = torch.where(bound > doubt, bound / doubt, -null / bound).max(-1, True)
        square = left.gather(-1, pivot)
        going &= (score > -1) & (square > floor.gather(-1, pivot))
        if (G.is_cpu or step % _STEPS_PER_WAIT == 0) and not going.any():
            break
        earlier = rows[..., :step, :]
        row = G.take_along_dim(pivot[..., None], -2)
        row -= earlier.take_along_dim(pivot[..., None], -1).mH @ earlier
        rows[..., step, :] = row[..., 0, :] * square.rsqrt().where(going, 0)
        left -= abs2(rows[..., step, :])
        turns.scatter_(-1, pivot, turns.gather(-1, pivot).masked_fill_(going, step))
        count += going
    order = turns.argsort(stable=True, dim=-1)
    return order, rows.take_along_dim(order[..., None, :], -1).triu_(), count[..., 0]
