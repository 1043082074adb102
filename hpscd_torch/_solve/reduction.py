"""A `Reduction` whose rows are still at hand, and may be sharded or wide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._numerics.centring import Intercept
from .._numerics.false_directions import Rows
from .._numerics.reduced import ByQR, Reduced
from .._numerics.verdict import Accuracy
from .._problem.problem import Outcome, Problem
from .._problem.tall_form import TallForm
from .._regression.held_out import RowLimits, effective_rows, equal_levels, weight_levels
from .._regression.reduction import Reduction
from .._routes import gram, qr
from .._support.devices import is_single, to_double
from .held_out import AMPLE_ROWS


def reduce(problem: Problem, intercept: Intercept | None) -> "OfRows":
    """Collective. A wide X is `Rᴴ Qᴴ`, so its solutions are `Q u`, where u solves that of `Rᴴ`."""
    form, group, weights = TallForm(problem, rescale=True), problem.group, problem.weights
    reduced: Reduced
    expand: Callable[[Tensor], Tensor]
    found = gram.reduce(form) if is_single(problem.dtype) else None
    if found and form.is_tall and group.agreed(found[0].hides_residual()):
        found = None  # A penalty is chosen by the residual.
    if found:
        reduced = found[0]
        if not form.is_tall:
            R, U = found[0].root()
            expand = lambda u: form.matrix.product(U @ u)  # noqa: E731
    else:
        reduced, panels = qr.reduce(form)
        R, expand = reduced.R, panels.expand
        if group.shared:  # Its ranks may branch differently from here on, so none may read rows.
            reduced = replace(reduced, rows=Rows(None, reduced.rows.terms))
    if not form.is_tall:
        y = form.short.y
        reduced = ByQR(R.mH, y, y.real.new_zeros(y.shape[1]), Rows(None, len(R)), checks_rank=False)
    squares = reduced.column_squares()
    levels = equal_levels(problem.rule.rows, squares)
    levels = levels if weights is None else group.sum(weight_levels(weights))
    return OfRows(
        reduced,
        problem.rule,
        levels,
        None if intercept is None else intercept.mean(),
        float(form.short.x_scale),
        squares.new_ones(problem.Y.shape[1])
        * torch.as_tensor(form.short.y_scale, device=squares.device).flatten(),
        problem.weight_scale,
        "cholesky" if found else "qr",
        problem.kernels.name,
        form,
        None if form.is_tall else expand,
    )


@dataclass
class OfRows(Reduction):
    form: TallForm
    expand: Callable[[Tensor], Tensor] | None  # from a solution of the square problem to X's

    def serves(self, ridges: Tensor) -> bool:
        """Tell whether `solve` gives each target what the plan would. Collective."""
        if self.x_scale != 1 and ridges.any():  # The ridge would have changed the scale.
            return False
        # The square problem knows nothing of a wide one's rank rule, or of its rounding.
        return self.expand is None or bool(self.path.is_easy(self.scaled(ridges)).all())

    def best_ridges(self) -> Tensor:
        return self.form.problem.group.agree(super().best_ridges())

    def along_path(self, ridges: Tensor) -> Tensor:
        """Return the coefficients for positive ridges, with no regard for the rank rule."""
        ridges = self.scaled(ridges)
        z = self.path.solve(ridges, torch.arange(len(ridges), device=ridges.device))
        coef = z * self.x_scale / self.y_scale
        return coef if self.expand is None else self.expand(coef)

    def solve(self, ridges: Tensor) -> Outcome:
        problem, outcome = self.form.problem, super().solve(ridges)
        outcome.rank, outcome.method, figures = problem.group.first(
            (outcome.rank, outcome.method, outcome.accuracy)
        )
        outcome.accuracy = Accuracy(*figures)
        problem.record(outcome.residual_norm)
        return outcome

    def _finish(self, z: Tensor) -> tuple[Tensor, Tensor]:
        z = self.form.problem.group.agree(z)
        coef, residual = super()._finish(z)
        if self.expand is not None:
            return self.expand(coef), residual
        return coef, self.form.tall_residual(self.reduced, z)

    def _held_out_errors(self) -> Tensor:
        problem = self.form.problem
        is_long = effective_rows(self.levels) >= AMPLE_ROWS * self.rule.columns
        # Leverages are then so small that their mean stands for them all.
        if is_long or problem.group.shared:
            return super()._held_out_errors()
        Y = to_double(problem.Y)
        limits = RowLimits.of(Y * self.y_scale.to(Y.device), problem.weights, self.mean is not None)
        of_intercept = (self.mean is not None) / float(self.levels[1].sum())
        return self.path.leave_one_out_errors(self._panels(), of_intercept, limits)

    def _panels(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the rows for `RidgePath.leave_one_out_errors`."""
        form, matrix, weights = self.form, self.form.matrix, self.form.problem.weights
        if not form.is_tall:
            rows = self.reduced.as_rows()
            ones = rows.R.real.new_ones(len(rows.R))
            yield rows.R, rows.C, (ones if weights is None else weights)[:, None]
            return
        form.problem.passes.count()
        height = max(matrix.columns, matrix.panel_height(matrix.columns + form.Y.shape[1]))
        for X, y, root in matrix.weighted(form.Y, height):
            root = X.real.new_ones(len(X), 1) if root is None else root
            yield X, root * y.to(X.dtype), root.square()
