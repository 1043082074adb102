"""A sparse problem as `A a = B`, where A is `√W (X - means)` above `√ridge I`."""

import functools
import math

import torch
from torch import Tensor

from ..._matrix.sparse import Sparse
from ..._numerics.products import HAS_MKL
from ..._numerics.scaling import largest, reciprocal, unit_scales
from ..._problem.problem import Problem
from ..._support.devices import abs2, column_norms, to_double

# The Gram matrix is formed if its size, and the products that it takes, are within these
# multiples of the non-zeros. Many columns then share rows, and it is far smaller than X.
_GRAM_SIZE, _GRAM_PRODUCTS = 16, 64
# With fewer non-zeros than this, hundreds of steps take less time than forming it.
_GRAM_FROM = 1 << 17
# The share of the rows from which a column is centred entry by entry.
_NEARLY_FULL = 0.9


class SparseSystem:
    """With the columns of A scaled to unit norm, and those of B by powers of two.

    A mean is subtracted only within products, which keeps the zeros.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.sparse is not None
        self.problem, X = problem, problem.sparse
        X = X.with_values(to_double(X.values.to(problem.dtype)))
        Y = to_double(problem.Y).to(X.values.device, X.values.dtype)
        self.rows, n = X.shape
        weights = (
            Y.real.new_ones(len(Y)) if problem.weights is None else problem.weights.to(Y.device)
        )
        self.root = weights.sqrt()[:, None]
        means = X.values.new_zeros(n)
        if problem.centre is not None:
            X, means = _without_large_means(X, problem.centre.high, problem.centre.low, weights)
        values = X.values if problem.weights is None else X.values * self.root[X.rows, 0]
        # Scaled in two steps, since the squares may be out of range.
        ridge = math.sqrt(problem.ridge)
        top = values.real.new_full((n,), ridge).scatter_reduce_(
            0, X.columns.long(), values.abs(), "amax"
        )
        coarse = unit_scales(top)
        values = values * coarse.index_select(0, X.columns)
        means = means * coarse
        squares = X.column_sums(abs2(values)) - weights.sum() * abs2(means) + (ridge * coarse) ** 2
        self.is_zero = squares <= 0
        fine = torch.where(self.is_zero, 0, squares.rsqrt())
        self.X = X.with_values(values.mul_(fine.index_select(0, X.columns)))
        self.inverse_norms = (coarse * fine)[:, None]
        self.weight = float(weights.sum())
        self.means = None if problem.centre is None else (means * fine)[:, None]
        self.penalty = ridge * self.inverse_norms if ridge else None
        Y = self.root * Y
        self.y_scale = unit_scales(largest(Y, 0))
        self.B = torch.nn.functional.pad(Y * self.y_scale, (0, 0, 0, n if ridge else 0))

    @property
    def is_compiled(self) -> bool:
        """Whether the extension can read it."""
        is_readable = self.B.dtype == torch.float64 and self.X.starts.dtype == torch.int32
        return is_readable and self.problem.kernels.name == "native"

    @property
    def norms(self) -> Tensor:
        """Of A's columns, before they were scaled."""
        return reciprocal(self.inverse_norms[:, 0])

    @functools.cached_property
    def adjoint(self) -> Sparse:
        """Of the sparse part."""
        T = self.X.transposed
        return T.with_values(T.values.conj())

    def multiply(self, a: Tensor) -> Tensor:
        fit = self.X.times(a)
        if self.means is not None:
            fit -= self.root * (self.means.mT @ a)
        return fit if self.penalty is None else torch.cat([fit, self.penalty * a])

    def multiply_adjoint(self, E: Tensor) -> Tensor:
        e = E[: self.rows]
        g = self.adjoint.times(e)
        if self.means is not None:
            g -= self.means.conj() * (self.root * e).sum(0)
        return g if self.penalty is None else g + self.penalty * E[self.rows :]

    @functools.cached_property
    def gram(self) -> Sparse | None:
        X, count = self.X, len(self.X.values)
        products = float(X.starts.diff().double().square().sum())
        pays = X.shape[1] ** 2 <= _GRAM_SIZE * count and products <= _GRAM_PRODUCTS * count
        # Only MKL is sure to have this product. cuSPARSE's may fail for lack of resources.
        if not (pays and count >= _GRAM_FROM and HAS_MKL and X.values.is_cpu):
            return None
        G = self.adjoint.tensor @ X.tensor
        return Sparse(G.crow_indices(), G.col_indices(), G.values(), X.shape[1])

    def multiply_normal(self, a: Tensor) -> Tensor:
        """`Aᴴ A a`."""
        if self.gram is None:
            return self.multiply_adjoint(self.multiply(a))
        product = self.gram.times(a)
        if self.means is not None:
            product -= self.means.conj() * (self.weight * self.means.mT @ a)
        return product if self.penalty is None else product.addcmul_(self.penalty.square(), a)

    def in_units(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """The caller's coefficients and residual norms."""
        residual = column_norms((self.B - self.multiply(a))[: self.rows])
        unit = self.y_scale * math.sqrt(self.problem.weight_scale)
        return a * self.inverse_norms / self.y_scale, residual / unit


def _without_large_means(
    X: Sparse, high: Tensor, low: Tensor, weights: Tensor
) -> tuple[Sparse, Tensor]:
    """Centre the columns that are nearly full, where a later subtraction would cancel digits.

    Gives the means that are left.
    """
    (m, n), means = X.shape, (high + low).to(X.values.device)
    is_full = X.column_sums(weights[X.rows]) > _NEARLY_FULL * weights.sum()
    if not is_full.any():
        return X, means
    full = is_full.nonzero()[:, 0]
    others = ~is_full[X.columns]
    centred = X.transposed.panel(full) - high[full, None] - low[full, None]
    rows = torch.cat([X.rows[others], torch.arange(m, device=full.device).repeat(len(full))])
    columns = torch.cat([X.columns[others], full.repeat_interleave(m)])
    values = torch.cat([X.values[others], centred.flatten()])
    order = columns.argsort(stable=True)
    return Sparse.from_entries(rows[order], columns[order], values[order], (m, n)), means * ~is_full
