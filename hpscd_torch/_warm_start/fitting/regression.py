"""A layer's regression, as the search for its ridge sees it."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.centring import centre
from ..._core.finish import Ridges
from ..._core.solve import apart_if_dragged, solve
from ..._core.stream import Stream
from ..._core.summary import Summary
from ..._numerics.centring import Intercept, typical_places
from ..._numerics.false_directions import Rows
from ..._numerics.outliers import FAR, Usual
from ..._numerics.rank import STIFF, RankRule
from ..._numerics.reduced import ByGram, ByQR, WithOutliers
from ..._numerics.triangles import Householder, Triangle
from ..._penalties.held_out import equal_levels, weight_levels
from ..._support.devices import is_single

# Up to this ratio of the mean eigenvalue to the ridge, a Gram matrix is good enough for a trial.
_CHOLESKY_CONDITION = 1e8


class Regression:
    """The centred problem. With fewer rows than columns, it is posed in a basis of their span."""

    def __init__(self, stream: Stream, single_columns: tuple[bool, ...] | None = None) -> None:
        n, self.dtype, self.centre = stream[:3]
        self.count, single = stream.samples, None if is_single(self.dtype) else single_columns
        self._rule = RankRule(self.dtype, self.count, n, single_columns=single)
        self._basis: Tensor | None = None
        self._reduced: ByGram | ByQR
        self._summary: Summary | None = None
        intercept, levels = self._of_rows(stream) if stream.is_wide else self._of_summary(stream)
        zeros = self.x_squares.new_zeros(n), self._reduced.C.new_zeros(self._reduced.C.shape[1])
        self.intercept = intercept or Intercept(zeros[0], *zeros, 0.0)
        # The means but for far rows, and with them.
        self.typical, self.typical_y = self.intercept.means(STIFF)
        self.x_mean, self.y_mean = self.intercept.means()
        self._varies, self.weight = (self.x_squares > 0)[:, None], levels[1].sum()
        self._y_squares = self._reduced.squared_errors(torch.zeros_like(self._reduced.C))[0]
        # Rounding goes by the size of the values, so a column's offset counts. See `solve`.
        # A row that holds most of the weight is the mean itself, so its rounding does not.
        counts, totals = levels
        self._spare = (totals * (1 - totals / counts.clamp(min=1) / totals.sum())).sum()
        self._normal = self._reduced
        if isinstance(self._reduced, ByQR):
            R, C = self._reduced.R, self._reduced.C
            self._normal = ByGram(R.T @ R, R.T @ C, self._y_squares)
        self.width = len(self._normal.column_squares())  # of the coordinates that it is posed in

    def _of_summary(self, stream: Stream) -> tuple[Intercept | None, Tensor]:
        self._summary = stream.whole()
        summary = self._summary.saturated().in_scale(1.0)
        reduced, x_scale, y_scale = summary.reduced()
        if isinstance(reduced, ByQR):
            R, C, outside = reduced.R / x_scale, reduced.C / y_scale, reduced.outside / y_scale**2
            plain = ByQR(R, C, outside, reduced.rows)
            reduced = plain.triangularised() if isinstance(reduced, WithOutliers) else plain
        self._reduced, self.x_squares = reduced, reduced.column_squares()
        return summary.intercept(), summary.weight_levels()

    def _of_rows(self, stream: Stream) -> tuple[Intercept | None, Tensor]:
        rows, weights, _ = stream.held_rows()
        self._problem = replace(
            stream.problem(rows[:, : stream.n], rows[:, stream.n :], weights), rule=self._rule
        )
        self._problem.is_tall, root = self.count == stream.n, self._problem.weight_scale**0.5
        centred, intercept, _ = apart_if_dragged(self._problem, centre(self._problem))
        X, Y = (t / root for t in centred.matrix(tall=True).written_out(centred.Y))
        qr, self.x_squares = Householder(X.T), X.square().sum(0)
        self._basis = qr.expand(torch.eye(len(X), dtype=X.dtype, device=X.device))
        self._reduced = ByQR(qr.R.T, Y, Y.new_zeros(Y.shape[1]), Rows(None, stream.n))
        return intercept, equal_levels(self.count, Y) if weights is None else weight_levels(weights)

    @property
    def deviation(self) -> float:
        """The root mean square of the targets, about their means if they are centred."""
        return float(self._y_squares.mean() / self.weight) ** 0.5

    def centred(self, X: Tensor) -> Tensor:
        """Return `(m, n)` rows, centred and in the problem's coordinates."""
        return X - self.typical if self._basis is None else (X - self.typical) @ self._basis

    def is_far(self, X: Tensor) -> Tensor | None:
        """Tell which rows the fit meets whatever the ridge, if it has any such."""
        summary = self._summary
        if summary is None or not summary.saturating().any():
            return None
        origin, units, _ = Usual.of(X[typical_places(len(X), None)].cpu(), None, self.centre)
        return ((X - origin.to(X.device)).abs() > FAR * units.to(X.device)).any(1)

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

    def solve(self, ridge: float) -> tuple[Tensor, Tensor]:
        """Return `(n, k)` coefficients and their intercept, under the default rank rule.

        What varies only in the last bits of a large offset may be rounding, or may be exact, as a
        counter is. It is fitted if the targets show that it matters.
        """
        if self._summary is None:
            outcome = solve(replace(self._problem, result=torch.float64).with_ridge(ridge))
        else:
            squares = self.x_squares
            uncentred = (squares + self._spare * self.typical.square()) * self._varies[:, 0]
            offsets = (uncentred / (squares + ridge)).nan_to_num(1).clamp(min=1).sqrt()
            ridges = torch.full(self.y_mean.shape, ridge, dtype=torch.float64, device="cpu")
            fits = Ridges(self._summary, self._rule._replace(offsets=offsets), ridge)
            outcome = fits.solve(ridges, torch.float64)
        coef = outcome.coef.to(self.y_mean) * self._varies
        return coef, self.y_mean if outcome.intercept is None else outcome.intercept.to(coef)

    def squared_error(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return the weighted sum of squared errors of `X coef + intercept`."""
        offset = (self.x_mean @ coef + intercept - self.y_mean).square().sum()
        if not coef.any():  # as for a layer that a refit has not changed yet
            return self._y_squares.sum() + self.weight * offset
        z = coef if self._basis is None else self._basis.T @ coef
        return self._reduced.squared_errors(z)[0].sum() + self.weight * offset
