"""A regression's rows, summarised in one pass and in memory that does not grow with them."""

import math

import torch
from torch import Tensor

from .._matrix import Group
from .._numerics.factor import Factor, RankRule, cholesky, gram_root, householder
from .._numerics.products import hermitian, self_product
from .._support.devices import column_norms, epsilon, is_single
from .direct import WIDENED_CONDITION

# Rows are held back until there are enough for an efficient product.
_FOLD_ROWS = 1024


class Moments:
    """Means and centred second moments of real `[X Y]`, in float64.

    Single-precision data goes into a Gram matrix, which loses nothing at twice its precision.
    Double-precision data goes into a triangle. Rows that are fewer than the columns are kept.
    """

    def __init__(
        self, n: int, k: int, dtype: torch.dtype, centre: bool, device: torch.device
    ) -> None:
        self.n, self.dtype, self.centre = n, dtype, centre
        self.count = 0
        self.weight = torch.zeros((), dtype=torch.float64, device=device)
        self.mean = self.weight.new_zeros(n + k)
        self.squares = self.weight.new_zeros(n + k)
        self._pending: list[Tensor] = []
        self._held = 0
        self._folded: Tensor | None = None

    def add(self, rows: Tensor, weights: Tensor | None = None) -> None:
        """Take over `rows`, a float64 `[X Y]`. `weights` are positive."""
        self.count += len(rows)
        weight = self.weight.new_full((), len(rows)) if weights is None else weights.sum()
        total = self.weight + weight
        if self.centre:
            mean = (rows.sum(0) if weights is None else weights @ rows) / weight
            rows -= mean
            # Centring each batch on its own mean leaves out the spread between the means.
            if self.count > len(rows):
                self._hold(((mean - self.mean) * (self.weight * weight / total).sqrt())[None])
            self.mean = self.mean + (mean - self.mean) * (weight / total)
        self.weight = total
        self._hold(rows if weights is None else rows.mul_(weights.sqrt()[:, None]))
        if self.count > self.n and self._held >= max(
            _FOLD_ROWS, 0 if is_single(self.dtype) else self.n
        ):
            self._fold()

    def _hold(self, rows: Tensor) -> None:
        self._pending.append(rows)
        self._held += len(rows)

    def _take(self) -> Tensor:
        rows = torch.cat([self.mean.new_zeros(0, len(self.mean)), *self._pending])
        self._pending, self._held = [], 0
        self.squares += rows.square().sum(0)
        return rows

    def _fold(self) -> None:
        rows, n = self._take(), self.n
        if is_single(self.dtype):
            X = rows[:, :n]
            update = torch.cat([self_product(X), (rows[:, n:].T @ X).T], 1)
            self._folded = update if self._folded is None else self._folded.add_(update)
        else:
            rows = rows if self._folded is None else torch.cat([self._folded, rows])
            self._folded = torch.cat(householder(rows[:, :n], rows[:, n:]), 1)

    def close(self, group: Group) -> "Regression":
        """Merge with the group's other ranks. Nothing may be added afterwards."""
        n, counts = self.n, group.exchange(self.count)
        if group.shared:
            weight = group.sum(self.weight)
            mean = group.sum(self.weight * self.mean) / weight
            self._hold(((self.mean - mean) * self.weight.sqrt())[None])
            self.weight, self.mean, self.count = weight, mean, sum(counts)
        if self.count <= n:
            rows = group.concatenate(self._take())
            self.squares = group.sum(self.squares)
            return Regression(self, rows=rows)
        self._fold()
        assert self._folded is not None
        self.squares = group.sum(self.squares)
        if is_single(self.dtype):
            return Regression(self, gram=group.sum(self._folded))
        return Regression(self, rows=group.concatenate(self._folded))


class Regression:
    """Ridge solutions of the centred problem, from `[XᵀX XᵀY]` or from any rows that give it."""

    def __init__(
        self, moments: Moments, gram: Tensor | None = None, rows: Tensor | None = None
    ) -> None:
        n, self.moments = moments.n, moments
        self.x_mean, self.y_mean = moments.mean[:n], moments.mean[n:]
        self._rule = RankRule(moments.dtype, drop_small=False)
        # Rounding goes by the size of the values, so a column's offset counts.
        raw = (moments.squares[:n] + moments.weight * self.x_mean.square()).sqrt()
        live = moments.squares[:n].sqrt() > epsilon(moments.dtype) * raw
        self._norms: Tensor | None = raw.masked_fill(raw == 0, 1)
        self.mean_eigenvalue = float((moments.squares[:n] * live).mean())
        self._basis: Tensor | None = None
        self._root: tuple[Tensor, Tensor] | None = None
        if rows is not None:
            A, B = rows[:, :n] * live, rows[:, n:]
            if len(A) < n:  # the solution lies in the span of the rows
                Q, R = torch.linalg.qr(A.T)
                A, self._basis = R.T, Q * live[:, None]
                self._rule, self._norms = RankRule(moments.dtype), None
            self._root, self.G, self.cross = (A, B), A.T @ A, A.T @ B
        else:
            assert gram is not None
            self.G = hermitian(gram[:, :n]).mul_(live).mul_(live[:, None])
            self.cross = gram[:, n:] * live[:, None]

    def reduce(self, X: Tensor) -> Tensor:
        """Rows, centred and in the coordinates of `G`."""
        return X - self.x_mean if self._basis is None else (X - self.x_mean) @ self._basis

    def penalised(self, ridge: float) -> Tensor:
        G = self.G.clone()
        G.diagonal().add_(ridge)
        return G

    def root(self) -> tuple[Tensor, Tensor]:
        """A and B with `AᵀA = XᵀX` and `AᵀB = XᵀY`."""
        if self._root is None:
            self._root = gram_root(self.G, self.cross)
        return self._root

    def solve(self, ridge: float) -> Tensor:
        """`(n, k)` coefficients, of minimum norm if `ridge` is 0 and columns are dependent."""
        if ridge and is_single(self.moments.dtype):
            R, found = cholesky(self.penalised(ridge), self._rule, WIDENED_CONDITION)
            if found.clear:
                factor = Factor(R, self._rule, found)
                return self._expand(factor.solve(factor.solve_adjoint(self.cross)))
        A, B = self.root()
        if ridge:
            penalty = math.sqrt(ridge) * torch.eye(A.shape[1], dtype=A.dtype, device=A.device)
            A, B = torch.cat([A, penalty]), torch.cat([B, B.new_zeros(len(penalty), B.shape[1])])
        R, C = householder(A, B)
        norms = None if self._norms is None else torch.maximum(self._norms, column_norms(R))
        return self._expand(Factor(R, self._rule, norms=norms).solve(C))

    def _expand(self, z: Tensor) -> Tensor:
        return z if self._basis is None else self._basis @ z

    def squared_error(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """The weighted sum of squared errors of `X coef + intercept`."""
        z = coef if self._basis is None else self._basis.T @ coef
        spread = self.moments.squares[len(coef) :].sum() + (z * (self.G @ z - 2 * self.cross)).sum()
        offset = (self.x_mean @ coef + intercept - self.y_mean).square().sum()
        return spread.clamp(min=0) + self.moments.weight * offset
