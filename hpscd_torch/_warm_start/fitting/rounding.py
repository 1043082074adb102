"""Rounding a refitted weight to its layer's grid, so that the outputs change the least.

As in GPTQ (Frantar et al., arXiv 2210.17323), the inputs are rounded in turn, and each one's error
is passed on to the later ones through a Cholesky factor of the Gram matrix. The paper's column
updates, each rounded, then take up what is left.
"""

import torch
from torch import Tensor

from ..._numerics.products import slices
from .grid import Grid

# This share of each input's squares is added to them, so that small errors are passed on.
_DAMPING = 0.01
_BLOCK, _SWEEPS = 128, 2


def rounded(
    wanted: Tensor, old: Tensor, is_free: Tensor, grid: Grid, G: Tensor, ridge: float
) -> Tensor:
    """Return the `(n, k)` weight on the grid that is nearest to `wanted`, by `G + ridge`.

    Entries that are not free, or pinned, keep their `old` values.
    """
    squares = G.diagonal()
    order = squares.argsort(descending=True, stable=True)  # The largest have the most help.
    H = G[order[:, None], order]
    H.diagonal().mul_(1 + _DAMPING).add_(ridge).masked_fill_(squares[order] <= 0, 1)
    is_fixed = ~is_free | grid.is_pinned
    low, step, top = grid.low.where(~is_fixed, old), grid.step, grid.top * ~is_fixed
    wanted, old, low, step, top = (t[order] for t in (wanted, old, low, step, top))

    def nearest(j: int, value: Tensor) -> Tensor:
        level = (value - low[j]).div_(step[j]).round_().clamp_(min=0).minimum(top[j])
        return level.mul_(step[j]).add_(low[j])

    # With `H = U Uᵀ` and U upper triangular, the error is a sum of squares, one for each turn.
    U = torch.linalg.cholesky(H.flip(0, 1)).flip(0, 1)
    U, found, missed = U / U.diagonal(), torch.empty_like(old), torch.empty_like(old)
    for block in slices(len(H), _BLOCK):
        aims = wanted[block].addmm(U[: block.start, block].mT, missed[: block.start])
        for j in range(block.start, block.stop):
            own = slice(block.start, j)
            found[j] = nearest(j, aims[j - block.start].addmv(missed[own].mT, U[own, j]))
            missed[j] = wanted[j] - found[j]
    del U
    # Where the grid is too narrow for what is passed on, the old weights are the better start.
    errors = [((H @ (wanted - t)) * (wanted - t)).sum(0) for t in (found, old)]
    found = found.where(errors[0] < errors[1], old)
    missed = wanted - found
    for block in [*slices(len(H), _BLOCK)] * _SWEEPS:
        slopes = H[block] @ missed
        for j in range(block.start, block.stop):
            new = nearest(j, found[j] + slopes[j - block.start] / H[j, j])
            slopes.addr_(H[block, j], found[j] - new)
            found[j], missed[j] = new, wanted[j] - new
    return found[order.argsort()]
