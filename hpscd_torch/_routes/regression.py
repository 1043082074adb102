"""Ridge solutions from a regression's moments, for warm starts and selection."""

import torch
from torch import Tensor

from .._matrix.moments import Moments
from .._numerics.error_model import GRAM_CONDITION
from .._numerics.evidence import Evidence
from .._numerics.false_directions import Rows, trusted_condition, without_false_directions
from .._numerics.pseudoinverse import pseudoinverse
from .._numerics.rank import RankRule
from .._numerics.spectrum import GramRoot
from .._numerics.triangles import Householder, Triangle, at_least_square, cholesky, with_ridge
from .._support.devices import abs2, column_norms, is_single

# Up to this ratio of the mean eigenvalue to the ridge, a Gram matrix is precise enough for a trial.
_CHOLESKY_CONDITION = 1e8
# Up to this ratio of a column's norm to its centred norm, its offset hides no direction.
_MODERATE_OFFSET = 16


class Regression:
    """The centred problem. With fewer rows than columns, it is posed in a basis of their span."""

    def __init__(self, moments: Moments, single_columns: tuple[bool, ...] | None = None) -> None:
        n, self.moments = moments.n, moments
        self._single_columns = None if is_single(moments.dtype) else single_columns
        self.x_mean, self.y_mean = moments.mean[:n], moments.mean[n:]
        # Rounding goes by the size of the values, so a column's offset counts. See `solve`.
        raw = (moments.squares[:n] + moments.weight * self.x_mean.square()).sqrt()
        varies = moments.squares[:n] > 0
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
        """Return `(n, k)` coefficients, under the default rank rule.

        What varies only in the last bits of a large offset may be rounding, or may be exact, as a
        counter is. It is fitted if the targets show that it matters.
        """
        moments, n = self.moments, self.moments.n
        rule = RankRule(
            moments.dtype,
            moments.count,
            n,
            penalised=ridge > 0,
            single_columns=self._single_columns,
        )
        cautious, rank = self._solve(ridge, rule, self._norms)
        has_offset = (self._norms > _MODERATE_OFFSET * moments.squares[:n].sqrt()).any()
        if rank == n or self._basis is not None or not has_offset:
            return cautious
        generous, more = self._solve(ridge, rule, torch.zeros_like(self._norms))
        left = self._squared_errors(generous)
        variance = rule.variance(left, moments.squares[n:], more)
        gain = self._squared_errors(cautious) - left
        return (
            generous
            if more > rank and rule.is_significant(gain, variance, more - rank, len(left))
            else cautious
        )

    def _solve(self, ridge: float, rule: RankRule, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients and the rank, for columns that round as if they had `sizes`."""
        if self._rows is None:
            return self._from_gram(ridge, rule, sizes)
        A, B = self._rows
        if self._basis is not None and not ridge:  # A is the transpose of T's triangle
            inverse = pseudoinverse(A.T, rule)
            return self._basis @ inverse.solve_adjoint(B), inverse.rank
        if ridge:
            A, B = self._with_ridge(ridge)
        qr = Householder(A)
        C, outside = qr.split(B)
        norms = column_norms(qr.R)
        norms = norms.maximum(sizes) if self._basis is None else norms
        triangle, stream = Triangle(qr.R, norms.square()), Rows(None, self.moments.longest_sum)
        if triangle.assess(rule, trusted_condition(rule, stream.terms)).clear:
            return self._expand(triangle.solve(C)), C.new_full((), len(C))
        R = qr.R if self._basis is not None else without_false_directions(qr.R, stream, rule).R
        evidence = Evidence.whole(C, outside + self.moments.outside, rule)
        inverse = pseudoinverse(R, rule, evidence, sizes=norms)
        return self._expand(inverse.solve(C)), inverse.rank

    def _from_gram(self, ridge: float, rule: RankRule, sizes: Tensor) -> tuple[Tensor, Tensor]:
        norms = (self.G.diagonal() + ridge).sqrt().maximum(sizes)
        triangle = cholesky(self.penalised(ridge), overwrite=True, squares=norms.square())
        if triangle.assess(rule, GRAM_CONDITION).clear:
            return triangle.solve_normal(self.cross), norms.new_full((), len(norms))
        root = GramRoot(self.penalised(ridge), norms)
        C = root.reduce(self.cross)
        outside = (self.moments.squares[self.moments.n :] - abs2(C).sum(0)).clamp(min=0)
        inverse = pseudoinverse(root, rule, Evidence.whole(C, outside, rule), sizes=norms)
        return inverse.solve(C), inverse.rank

    def solve_independent(self) -> Tensor:
        """Least squares from the rows, for columns that are known to be independent."""
        assert self._rows is not None
        qr = Householder(self._rows[0])
        return self._expand(Triangle(qr.R).solve(qr.reduce(self._rows[1])))

    def _expand(self, z: Tensor) -> Tensor:
        return z if self._basis is None else self._basis @ z

    def squared_error(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """The weighted sum of squared errors of `X coef + intercept`."""
        offset = (self.x_mean @ coef + intercept - self.y_mean).square().sum()
        return self._squared_errors(coef).sum() + self.moments.weight * offset

    def _squared_errors(self, coef: Tensor) -> Tensor:
        """Return each target's weighted sum of squared errors, with the best intercept."""
        z = coef if self._basis is None else self._basis.T @ coef
        if self._rows is not None:  # no difference of squares, which would lose half the digits
            return abs2(self._rows[1] - self._rows[0] @ z).sum(0) + self.moments.outside
        fitted = (z * (2 * self.cross - self.G @ z)).sum(0)
        return (self.moments.squares[len(coef) :] - fitted).clamp(min=0)
