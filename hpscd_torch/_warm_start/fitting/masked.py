"""A ridge regression in which each output has only some of the inputs.

Each output has a Gram matrix of its own: a principal submatrix of the shared one. Conjugate
gradients solve them all at once, by products with the shared matrix that are then masked. Its one
factor, masked likewise, is the preconditioner.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.conjugate import Conjugate
from ..._numerics.triangles import cholesky
from ..._penalties.search import PenaltySearch, penalty_unit
from ..._support.errors import warn
from ..options import Ridge
from ..reading.affine import Free
from ..reading.repeats import copies, dealt
from ..reading.rows import Estimate, Rows
from .regression import Regression
from .reservoir import thinned

# An output is solved when it can lose no more than this share of its squared error, or than the
# rounding of its sum of squares.
_TOLERANCE, _ROUNDING = 1e-2, 1e-13
_MOST_STEPS = 1000
# The preconditioner adds this share to the diagonal, so that dependent inputs have a factor too.
_SHIFT = 1e-8
# The ridge is chosen for so many outputs, on one in so many of the sampled rows.
_TUNING_OUTPUTS, _HELD_OUT = 32, 4
# Its search starts at this share of the mean eigenvalue, and goes by decades that gain this much.
_FIRST_RIDGE, _MOST_DECADES, _GAIN = 1e-2, 10, 1e-2


@dataclass(frozen=True)
class _System:
    """Centred moments of `n` inputs and `k` outputs.

    An output whose bias is fixed must also explain its mean. That adds one row to its problem: the
    means, times the root of the total weight.
    """

    G: Tensor  # (n, n)
    cross: Tensor  # (n, k)
    squares: Tensor  # (k,)
    x_row: Tensor  # (n,)
    y_row: Tensor  # (k,)
    free: Free

    def of_outputs(self, index: Tensor) -> "_System":
        cross, squares, y_row = self.cross[:, index], self.squares[index], self.y_row[index]
        free = Free(self.free.weight[:, index], self.free.bias[index])
        return _System(self.G, cross, squares, self.x_row, y_row, free)

    def solve(self, ridge: float, start: Tensor | None = None) -> tuple[Tensor, bool]:
        """Return the `(n, k)` weight, and whether every output is within the tolerance."""
        has_row, diagonal = ~self.free.bias, self.G.diagonal().clamp(min=0)
        sizes = diagonal + self.x_row.square() * has_row.any()
        mask = self.free.weight & (sizes > 0)[:, None]
        shifted = self.G.clone()
        shifted.diagonal().add_((_SHIFT * sizes).where(sizes > 0, 1) + ridge)
        triangle = cholesky(shifted, overwrite=True)

        def times(p: Tensor) -> Tensor:
            product = torch.addmm(p, self.G, p, beta=ridge)
            return product.addr_(self.x_row, self.x_row @ p * has_row)

        right = self.cross.addr(self.x_row, self.y_row * has_row).mul_(mask)
        total = self.squares + self.y_row.square() * has_row
        x = torch.zeros_like(right) if start is None else start * mask
        r = right if start is None else right - times(x)
        error = total - (x * (right + r)).sum(0)
        search = Conjugate(r, triangle.solve_normal, lambda t: t.mul_(mask))
        del right, r  # to make room
        for _ in range(_MOST_STEPS):
            # A block of the inverse exceeds the inverse of the block, so this bounds the gain left.
            bound = search.squares
            is_open = bound > _TOLERANCE * error.clamp(min=0) + _ROUNDING * total
            if not is_open.any():
                return x, bool(bound.isfinite().all())
            error = error - search.step(times, x, is_open).length * bound
        return x, False


class _Trial(NamedTuple):
    ridge: float
    loss: float


def fit(
    regression: Regression, sample: Rows, free: Free, ridge: Ridge, earlier: Estimate | None
) -> Estimate:
    """Fit the entries that are `free`, and leave the others at zero. See `Fit.part`."""
    root, x_mean, y_mean = regression.weight.sqrt(), regression.x_mean, regression.y_mean
    system = _System(*regression.normal_equations(), root * x_mean, root * y_mean, free)
    if earlier:
        trial = _Trial(earlier.ridge, earlier.held_out_loss)
    else:
        trial = _tune(system, regression, sample, ridge)
    weight, converged = system.solve(trial.ridge, earlier.weight if earlier else None)
    if not converged:
        warn("A fit that keeps a layer's zeros stopped short of its least error. Raise ridge.")
    return Estimate(weight, (y_mean - x_mean @ weight) * free.bias, trial.ridge, 1.0, trial.loss)


def _tune(system: _System, regression: Regression, sample: Rows, ridge: Ridge) -> _Trial:
    """Leverages differ by output, so unlike a dense fit this one has to set rows aside."""
    outputs = torch.arange(len(system.squares), device=system.G.device)
    # Outputs with no error, as those that lost no weight may have, say nothing about the ridge.
    outputs = outputs[system.squares > 0]
    outputs = outputs[thinned(len(outputs), _TUNING_OUTPUTS, outputs.device)]
    folds = dealt(sample, copies(sample), _HELD_OUT, torch.zeros_like(sample.ids))
    held = sample.take(folds == _HELD_OUT - 1)
    unit = penalty_unit(regression.x_squares)
    if not (len(outputs) and len(held.X)):
        return _Trial(unit if isinstance(ridge, str) else ridge, math.nan if len(outputs) else 0.0)
    roots, some = held.weights.sqrt()[:, None], system.of_outputs(outputs)
    X, Y = (
        roots * (held.X - regression.x_mean),
        roots * (held.targets - regression.y_mean)[:, outputs],
    )
    rest = replace(
        some,
        G=some.G.addmm(X.T, X, alpha=-1),
        cross=some.cross.addmm(X.T, Y, alpha=-1),
        squares=some.squares - Y.square().sum(0),
    )
    # This turns the errors of a few outputs into the mean of all.
    scale = float(system.squares.mean() / some.squares.sum() / held.weights.sum())

    def attempt(penalty: float) -> _Trial | None:
        weight, _ = rest.solve(penalty)
        offset = (regression.y_mean[outputs] - regression.x_mean @ weight) * ~some.free.bias
        loss = scale * float((Y - X @ weight + roots * offset).square().sum())
        return _Trial(penalty, loss) if math.isfinite(loss) else None

    search = PenaltySearch(attempt, _FIRST_RIDGE * unit)
    if not isinstance(ridge, str):
        return search.at_least(ridge, (_SHIFT * unit, unit))._replace(ridge=float(ridge))
    decade = search.walk(-1, _MOST_DECADES, _GAIN) or search.walk(1, _MOST_DECADES, 0)
    return search.at(decade) or search.at_least(unit, (unit,))
