"""Ridge solutions from a regression's moments, for warm starts and selection."""

import torch
from torch import Tensor

from .._matrix.moments import Moments
from .._numerics.error_model import GRAM_CONDITION
from .._numerics.evidence import Evidence
from .._numerics.pseudoinverse import pseudoinverse
from .._numerics.rank import RankRule
from .._numerics.spectrum import GramRoot
from .._numerics.triangles import Householder, Triangle, at_least_square, cholesky, with_ridge
from .._support.devices import abs2, column_norms, epsilon

# Up to this ratio of the mean eigenvalue to the ridge, a Gram matrix is precise enough for a trial.
_CHOLESKY_CONDITION = 1e8


class Regression:
    """The centred problem. With fewer rows than columns, it is posed in a basis of their span."""

    def __init__(self, moments: Moments) -> None:
        n, self.moments = moments.n, moments
        self.x_mean, self.y_mean = moments.mean[:n], moments.mean[n:]
        # Rounding goes by the size of the values, so a column's offset counts.
        raw = (moments.squares[:n] + moments.weight * self.x_mean.square()).sqrt()
        varies = moments.squares[:n].sqrt() > epsilon(moments.dtype) * raw
        self._norms = raw * varies
        self.mean_eigenvalue = float((moments.squares[:n] * varies).mean())
        self._basis: Tensor | None = None
        self._rows: tuple[Tensor, Tensor] | None = None
        if moments.rows is not None:
            A, B = moments.rows[:, :n] * varies, moments.rows[:, n:]
            if len(A) < n:
                qr = Householder(A.T)
                identity = torch.eye(len(A), dtype=A.dtype, device=A.device)
                A = qr.R.T
                self._basis = qr.expand(identity) * varies[:, None]
            self._rows, self.G, self.cross = (A, B), A.T @ A, A.T @ B
        else:
            assert moments.gram is not None
            self.G = (moments.gram[:, :n] * varies).mul_(varies[:, None])
            self.cross = moments.gram[:, n:] * varies[:, None]

    def reduce(self, X: Tensor) -> Tensor:
        """Rows, centred and in the coordinates of `G`."""
        return X - self.x_mean if self._basis is None else (X - self.x_mean) @ self._basis

    def penalised(self, ridge: float) -> Tensor:
        G = self.G.clone()
        G.diagonal().add_(ridge)
        return G

    def factorise(self, ridge: float) -> tuple[Triangle, Tensor]:
        """For a positive ridge: the triangle, and the solution in the coordinates of `G`."""
        if self._rows is None or ridge > self.mean_eigenvalue / _CHOLESKY_CONDITION:
            triangle = cholesky(self.penalised(ridge), overwrite=True)
            return triangle, triangle.solve_normal(self.cross)
        A, B = self._with_ridge(ridge)
        qr = Householder(A)
        triangle = Triangle(qr.R)
        return triangle, triangle.solve(qr.reduce(B))

    def _with_ridge(self, ridge: float) -> tuple[Tensor, Tensor]:
        assert self._rows is not None
        A, B = self._rows
        A = with_ridge(A, ridge, is_tall=True)
        return A, at_least_square(B, len(A))

    def solve(self, ridge: float) -> Tensor:
        """`(n, k)` coefficients, under the default rank rule."""
        moments = self.moments
        rule = RankRule(moments.dtype, moments.count, moments.n, penalised=ridge > 0)
        if self._rows is None:
            return self._from_gram(ridge, rule)
        A, B = self._rows
        if self._basis is not None and not ridge:  # A is the transpose of T's triangle
            return self._basis @ pseudoinverse(A.T, rule).solve_adjoint(B)
        if ridge:
            A, B = self._with_ridge(ridge)
        qr = Householder(A)
        C, outside = qr.split(B)
        norms = column_norms(qr.R)
        norms = norms.maximum(self._norms) if self._basis is None else norms
        triangle = Triangle(qr.R, norms.square())
        if triangle.assess(rule).clear:
            return self._expand(triangle.solve(C))
        evidence = Evidence.whole(C, outside + moments.outside, rule)
        return self._expand(pseudoinverse(qr.R, rule, evidence, sizes=norms).solve(C))

    def _from_gram(self, ridge: float, rule: RankRule) -> Tensor:
        norms = (self.G.diagonal() + ridge).sqrt().maximum(self._norms)
        triangle = cholesky(self.penalised(ridge), overwrite=True, squares=norms.square())
        if triangle.assess(rule, GRAM_CONDITION).clear:
            return triangle.solve_normal(self.cross)
        root = GramRoot(self.penalised(ridge), norms)
        C = root.reduce(self.cross)
        outside = (self.moments.squares[self.moments.n :] - abs2(C).sum(0)).clamp(min=0)
        return pseudoinverse(root, rule, Evidence.whole(C, outside, rule), sizes=norms).solve(C)

    def solve_independent(self) -> Tensor:
        """Least squares from the rows, for columns that are known to be independent."""
        assert self._rows is not None
        qr = Householder(self._rows[0])
        return self._expand(Triangle(qr.R).solve(qr.reduce(self._rows[1])))

    def _expand(self, z: Tensor) -> Tensor:
        return z if self._basis is None else self._basis @ z

    def squared_error(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """The weighted sum of squared errors of `X coef + intercept`."""
        z = coef if self._basis is None else self._basis.T @ coef
        if self._rows is None:
            fitted = (z * (2 * self.cross - self.G @ z)).sum()
            spread = self.moments.squares[len(coef) :].sum() - fitted
        else:  # no difference of squares, which would lose half the digits
            spread = abs2(self._rows[1] - self._rows[0] @ z).sum() + self.moments.outside.sum()
        offset = (self.x_mean @ coef + intercept - self.y_mean).square().sum()
        return spread.clamp(min=0) + self.moments.weight * offset
