"""Ridge solutions from a regression's moments, for warm starts and selection."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from .._numerics.decision import WideTargets
from .._numerics.false_directions import Rows
from .._numerics.far_rows import with_error_of_usual_rows
from .._numerics.rank import RankRule
from .._numerics.reduced import ByGram, ByQR
from .._numerics.triangles import Householder, Triangle
from .._numerics.verdict import Accuracy
from .._support.devices import is_single
from .._support.errors import warn
from .moments import Moments

# Up to this ratio of the mean eigenvalue to the ridge, a Gram matrix is good enough for a trial.
_CHOLESKY_CONDITION = 1e8


class Regression:
    """The centred problem. With fewer rows than columns, it is posed in a basis of their span."""

    def __init__(self, moments: Moments, single_columns: tuple[bool, ...] | None = None) -> None:
        n, summary = moments.n, moments.summary()
        self.count, self.dtype, self.centre = moments.count, moments.dtype, moments.centre
        self._rule = RankRule(
            self.dtype,
            self.count,
            n,
            single_columns=None if is_single(self.dtype) else single_columns,
        )
        mean = summary.mean if summary.pull is None else summary.mean + summary.pull
        self.weight, (self.x_mean, self.y_mean) = summary.weight, mean.tensor_split([n])
        self.intercept = summary.intercept
        self.typical, self.typical_y = summary.mean.tensor_split([n])  # the means, but for far rows
        self._error_of_usual_rows = summary.error_of_usual_rows
        self.x_squares, self._y_squares = summary.squares().tensor_split([n])
        self._varies = (self.x_squares > 0)[:, None]
        # Rounding goes by the size of the values, so a column's offset counts. See `solve`.
        # A row that holds most of the weight is the mean itself, so its rounding does not.
        counts, totals = summary.weight_levels()
        spare = (totals * (1 - totals / counts.clamp(min=1) / totals.sum())).sum()
        self._uncentred = (self.x_squares + spare * self.typical.square()) * self._varies[:, 0]
        self._basis: Tensor | None = None
        self._reduced: ByGram | ByQR
        if self.count < n:
            qr = Householder(summary.rows[:, :n].T)
            identity = torch.eye(self.count, dtype=qr.R.dtype, device=qr.R.device)
            self._basis = qr.expand(identity)
            self._reduced = ByQR(qr.R.T, summary.rows[:, n:], summary.outside, Rows(None, n))
        else:
            self._reduced = (summary.compressed(False) if self.count == n else summary).reduced()
        self._normal = self._reduced
        if isinstance(self._reduced, ByQR):
            R, C = self._reduced.R, self._reduced.C
            self._normal = ByGram(R.T @ R, R.T @ C, self._y_squares)
        self.width = len(self._normal.column_squares())  # of the coordinates that it is posed in

    @property
    def deviation(self) -> float:
        """The root mean square of the targets, about their means if they are centred."""
        return float(self._y_squares.mean() / self.weight) ** 0.5

    def centred(self, X: Tensor) -> Tensor:
        """Return `(m, n)` rows, centred and in the problem's coordinates."""
        return X - self.typical if self._basis is None else (X - self.typical) @ self._basis

    def normal_equations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the centred `XᵀX` and `XᵀY` in X's own coordinates, and Y's sums of squares."""
        assert isinstance(self._normal, ByGram)
        G, cross, basis = self._normal.G, self._normal.C, self._basis
        if basis is not None:
            basis = basis * self._varies
            G, cross = basis @ G @ basis.T, basis @ cross
        return G, cross, self._y_squares

    def mixed(self, mixing: Tensor) -> "Regression":
        """Return the problem with the targets `Y @ mixing`. It only serves to `factorise`."""
        other = copy.copy(self)
        other._reduced, other._normal = (
            replace(problem, C=problem.C @ mixing)
            if isinstance(problem, ByGram)
            else replace(problem, C=problem.C @ mixing, outside=torch.zeros_like(mixing[0]))
            for problem in (self._reduced, self._normal)
        )
        return other

    def factorise(self, ridge: float) -> tuple[Triangle, Tensor]:
        """Return the triangle for a positive ridge, and the solution in those coordinates."""
        is_damped = ridge > float(self.x_squares.mean()) / _CHOLESKY_CONDITION
        penalised = (self._normal if is_damped else self._reduced).with_ridge(ridge)
        return penalised.triangle, penalised.at_full_rank().solve(penalised.C)

    def solve(self, ridge: float) -> Tensor:
        """Return `(n, k)` coefficients, under the default rank rule.

        What varies only in the last bits of a large offset may be rounding, or may be exact, as a
        counter is. It is fitted if the targets show that it matters.
        """
        rule, reduced = self._rule._replace(penalised=ridge > 0), self._reduced.with_ridge(ridge)
        if self._basis is None:
            offsets = (self._uncentred / (self.x_squares + ridge)).nan_to_num(1).clamp(min=1)
            rule = rule._replace(offsets=offsets.sqrt())
        elif ridge:
            rule = rule._replace(single_columns=None)
        else:  # R is the transpose of the wide system's triangle.
            rows = reduced.as_rows()
            wide = replace(rows, R=rows.R.T, C=rows.C[:, :0])
            factor = wide.factorise(rule, wide=WideTargets(rows.C, wide.adjoint_fit))
            return self._expand(factor.solve_adjoint(rows.C))
        factor = reduced.factorise(rule)
        found = factor.findings(reduced.arithmetic, rule.rows)
        rounding = found.arithmetic.eps * float(found.condition) ** 2  # of a Gram matrix
        error = self._error_of_usual_rows(self.dtype, factor.rank, rounding, float(found.bias))
        if reason := with_error_of_usual_rows(Accuracy(0.0), error).unfinished:
            warn(reason)
        return self._expand(factor.solve(reduced.C))

    def solve_independent(self) -> Tensor:
        """Return the least-squares solution for columns that are known to be independent."""
        return self._reduced.at_full_rank().solve(self._reduced.C)

    def _expand(self, z: Tensor) -> Tensor:
        return (z if self._basis is None else self._basis @ z) * self._varies

    def squared_error(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return the weighted sum of squared errors of `X coef + intercept`."""
        offset = (self.x_mean @ coef + intercept - self.y_mean).square().sum()
        if not coef.any():  # as for a layer that a refit has not changed yet
            return self._y_squares.sum() + self.weight * offset
        z = coef if self._basis is None else self._basis.T @ coef
        return self._reduced.squared_errors(z)[0].sum() + self.weight * offset
