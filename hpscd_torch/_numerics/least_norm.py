"""The solution of least norm, from a second triangle: a complete orthogonal decomposition.

At rank r, the pivoted triangle is `[R11 R12] = R11 M`, where `M = [I W]` says how the other
columns depend on the pivots. Every x with the same `M x` has the same fit.
"""

import math

import torch
from torch import Tensor

from .._support.devices import abs2, column_norms
from .pivoting import Pivots, leading, padded
from .rank import RankRule

# An entry that is over this share of its null vector is never taken for noise.
NOISE_SHARE = 2.0**-7


def dependencies(pivots: Pivots, rank: Tensor, rule: RankRule) -> Tensor:
    """Return M for unit columns, `(*, r, n)`. In a batch, rows of zeros pad the lower ranks."""
    n, r = pivots.R.shape[-1], max(1, int(rank.max()))
    R, kept = pivots.R[..., :r, :], leading(rank, n)
    R11 = padded(R[..., :r], rank)
    R12 = R * (kept[..., :r, None] & ~kept[..., None, :])
    W = torch.linalg.solve_triangular(R11, R12, upper=True)

    if rule.rcond is None:  # A cut-off goes by the caller's units, where no noise is magnified.
        W.masked_fill_(_is_noise(W, R11, pivots, kept, rule), 0)
    W.diagonal(0, -2, -1).add_(kept[..., :r])
    return W


def _is_noise(W: Tensor, R11: Tensor, pivots: Pivots, kept: Tensor, rule: RankRule) -> Tensor:
    """Return which entries of W are rounding noise.

    A pivot that takes no part in a dependency still has some. In the caller's units it would swamp
    the other entries if its column is small. Weak directions magnify it, so larger entries are
    noise too if those explain them, and the dependency holds without them.
    """
    r, n = W.shape[-2:]
    level = rule.null_level / 2 * pivots.largest[..., None, None]
    lengths = (1 + abs2(W).sum(-2, keepdim=True)).sqrt()
    gains = column_norms((pivots.inverse * kept[..., None, :]).mT)[..., :r, None]
    shares = W.abs() / lengths
    is_noise = shares <= (level * gains).clamp(max=NOISE_SHARE)
    holds = column_norms(R11 @ (W * is_noise))[..., None, :] <= level * lengths
    return is_noise & (holds | (shares <= level / math.sqrt(n)))


def right_inverse(M: Tensor, rank: Tensor) -> Tensor:
    """Return `M⁺`, of shape `(*, n, r)`.

    With the identity on top of `Mᴴ`, a pivot that no column depends on mixes with no other. One
    step of refinement restores `M M⁺ = I` where W is large.
    """
    Z, L = torch.linalg.qr(M.mH)
    kept = leading(rank, L.shape[-1])
    V = torch.linalg.solve_triangular(
        padded(L, rank).mH, Z * kept[..., None, :], upper=False, left=False
    )
    return V + V @ (torch.diag_embed(kept).to(M.dtype) - M @ V)


def spread(M: Tensor, lengths: Tensor, scales: Tensor, rank: Tensor) -> Tensor:
    """Return how much the step to the least norm magnifies an error in the null vectors.

    That is their greatest scaled length, over the smallest scale of a column that takes part. It
    is about 1 if those columns are of like size, and 0 at full rank.
    """
    is_trailing = ~leading(rank, M.shape[-1])
    W = M * is_trailing[..., None, :]
    depends, serves = W.any(-2), torch.nn.functional.pad(W.any(-1), (0, M.shape[-1] - M.shape[-2]))
    ratio = lengths.where(depends, 0).amax(-1) / scales.where(depends | serves, math.inf).amin(-1)
    return ratio.clamp(min=1) * is_trailing.any(-1)
