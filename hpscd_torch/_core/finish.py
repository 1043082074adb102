"""`finish`: from a summary to the fit with any penalty, and to its standard errors."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.estimate import Findings, estimate, solution_size, underflow_sensitivity
from .._numerics.factor import Factor
from .._numerics.rank import RankRule
from .._numerics.reduced import ByGram, ByQR
from .._numerics.verdict import Accuracy, worst
from .._penalties.constrained.path import Walk, best_by_criterion
from .._penalties.constrained.posing import pose_reduced
from .._penalties.constrained.solver import Posed, minimise, outcome_of
from .._penalties.held_out import AMPLE_ROWS, RowLimits, effective_rows
from .._penalties.ridge_path import RidgePath
from .._problem.constraints import Constraints, Wanted
from .._problem.problem import Outcome, Problem, by_value
from .._problem.statistics import Statistics
from .._support.devices import CPU, on_host, to_double
from . import compiled
from .centring import centre
from .statistics import spreads_of, without_columns
from .summary import Summary

# With more distinct penalties than this, one SVD costs less than a factorisation for each.
_MOST_FACTORISATIONS = 8


class Fit(NamedTuple):
    """Everything has a last dimension for the targets. A penalty that is None is zero."""

    outcome: Outcome
    ridges: Tensor | None
    lassos: Tensor | None = None
    statistics: Statistics | None = None


def finish(summary: Summary, wanted: Wanted, rule: RankRule, dtype: torch.dtype) -> Fit:
    """Return the fit, whose coefficients will be rounded to `dtype`.

    There are no rows to hold out, so a penalty is chosen by generalised cross-validation.
    """
    ridges, given, has_statistics = wanted
    if not summary.n:
        residual, intercept = summary.norms() / math.sqrt(summary.weight_scale), summary.intercept()
        outcome = Outcome(summary.data[:0], 0, "empty", Accuracy(0.0), residual)
        outcome.intercept = intercept and intercept(outcome.coef)
        weight = float(summary.weight_levels()[1].sum()) / summary.weight_scale
        of_mean = without_columns(outcome, summary.remembered, weight, intercept is not None)
        return Fit(outcome, ridges, None, of_mean if has_statistics else None)
    if given is None:
        fits = Ridges(summary, rule, wanted.largest_ridge)
        ridges = fits.best() if ridges is None else ridges
        outcome = fits.solve(ridges, dtype)
        return Fit(outcome, ridges, None, fits.statistics(outcome) if has_statistics else None)
    about, scale = ("auto", summary.data.device), summary.weight_scale
    if not given.is_complete:
        walk = Walk(pose(summary.saturated(), rule, *about), given.times(scale))
        freedom = rule.rows - bool(summary.weight)
        given = given.chosen(best_by_criterion(walk, freedom, summary.weight_levels()) / scale)
    return Fit(constrained(summary, given, rule, dtype, *about), given.ridge, given.lasso)


def constrained(
    summary: Summary,
    given: Constraints,
    rule: RankRule,
    dtype: torch.dtype,
    backend: str,
    device: torch.device,
) -> Outcome:
    """Return the fit under complete constraints. `device` is that of the rows."""
    for own in (summary.saturated(), summary):
        posed = pose(own, rule, backend, device)
        found = minimise(posed, given.times(own.weight_scale))
        if summary.holds_outliers(found.coef):
            break
    outcome, intercept = outcome_of(found, posed, _backend(own), own.weight_scale), own.intercept()
    outcome.intercept = intercept and intercept(outcome.coef, dtype)
    return outcome


def pose(summary: Summary, rule: RankRule, backend: str, device: torch.device) -> Posed:
    """Return it in the constrained solver's standard form."""
    reduced, x_scale, y_scale = summary.reduced()
    return pose_reduced(reduced, rule, x_scale, y_scale.cpu(), backend, device)


def _backend(summary: Summary) -> str:
    data = summary.data
    return _kernels.preferred("auto", data.device, data.dtype) if summary.is_gram else "torch"


class Ridges:
    """A summary's fits with any ridges, up to the `largest`.

    The methods take and give the caller's units. Ridges are `(k,)`, in float64 on the host. For a
    wide system's square problem, `expand` maps solutions to its own.
    """

    def __init__(
        self,
        summary: Summary,
        rule: RankRule,
        largest: float = 0.0,
        expand: Callable[[Tensor], Tensor] | None = None,
        has_intercept: bool = False,
    ) -> None:
        self.summary, self.rule, self.expand = summary, rule, expand
        self._has_intercept = has_intercept or bool(summary.weight)
        self._largest, self._is_in_range = largest, False  # as far as is known

    @functools.cached_property
    def _posed(self) -> tuple[ByGram | ByQR, float, Tensor]:
        return self.summary.reduced(self._largest * self.summary.weight_scale)

    reduced = property(lambda self: self._posed[0])
    x_scale = property(lambda self: self._posed[1])
    y_scale = property(lambda self: self._posed[2])

    @functools.cached_property
    def _saturated(self) -> "Ridges":
        """The fits for whatever takes an SVD or an inverse, which far rows would blind."""
        summary = self.summary
        return self if summary.outliers is None else Ridges(summary.saturated(), self.rule)

    @functools.cached_property
    def path(self) -> RidgePath:
        return RidgePath(self._saturated.reduced, self.rule.rows - self._has_intercept)

    @functools.cached_property
    def factor(self) -> Factor:
        """That of the problem with no ridge."""
        return self.reduced.factorise(self.rule)

    def scaled(self, ridges: Tensor) -> Tensor:
        scale = self.x_scale
        return ridges.to(self.y_scale.device) * self.summary.weight_scale * scale * scale

    def unscaled(self, ridges: Tensor) -> Tensor:
        return ridges.to(CPU) / self.x_scale / (self.x_scale * self.summary.weight_scale)

    @property
    def has_ample_rows(self) -> bool:
        """Whether leverages are so small that their mean stands for them all."""
        levels = self.summary.levels
        count = self.summary.count if levels is None else effective_rows(levels)
        return count >= AMPLE_ROWS * self.rule.columns

    def best(self, rows: Problem | None = None) -> Tensor:
        """Return each target's ridge of least held-out error. Wide `rows` are centred already."""
        summary = self.summary
        found = None if self.expand else compiled.best_ridges(summary, self.rule, rows)
        if found is not None:
            self._is_in_range = True
            return found
        if summary.outliers is not None and summary.saturating().any():
            # Such rows are met whatever the ridge, and say nothing of it.
            bulk = replace(summary, outliers=None, levels=None)
            return Ridges(bulk, self.rule).best()
        levels = summary.weight_levels()
        if rows is None:
            errors = self.path.generalised_errors(levels)
        else:
            rows = centre(rows).problem if self.expand is None else rows
            Y = to_double(rows.Y)
            limits = RowLimits.of(Y * self.y_scale.to(Y.device), rows.weights, self._has_intercept)
            of_intercept = self._has_intercept / float(levels[1].sum())
            errors = self.path.leave_one_out_errors(self._panels(rows), of_intercept, limits)
        best = self.path.best(errors).to(CPU)
        ridges = self.unscaled(best)
        if not all(
            0 < ridge < math.inf for ridge, own in zip(ridges.tolist(), best.tolist()) if own
        ):
            raise ValueError('ridge="auto" found a penalty that is out of range. Rescale X.')
        return ridges

    def _panels(self, rows: Problem) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the rows for `RidgePath.leave_one_out_errors`."""
        if self.expand is not None:
            own, weights = self.reduced.as_rows(), rows.weights
            weights = own.R.real.new_ones(len(own.R)) if weights is None else weights
            yield own.R, own.C, weights[:, None]
            return
        rows.passes.count()
        matrix = rows.matrix(tall=True)
        height = max(matrix.columns, matrix.panel_height(matrix.columns + rows.Y.shape[1]))
        for X, y, root in matrix.weighted(rows.Y, height):
            root = X.real.new_ones(len(X), 1) if root is None else root
            yield X * self.x_scale, root * y * self.y_scale.to(X.device), root.square()

    def serves(self, ridges: Tensor) -> bool:
        """Tell whether `solve` gives each target what a fit of its own would."""
        if not self._is_in_range and self.x_scale != 1 and ridges.any():
            return False  # The ridge would have changed the scale.
        # The square problem knows nothing of a wide one's rank rule, or of its rounding.
        return self.expand is None or bool(self.path.is_easy(self.scaled(ridges)).all())

    def along_path(self, ridges: Tensor) -> Tensor:
        """Return the coefficients for positive ridges, with no regard for the rank rule."""
        ridges = self.scaled(ridges)
        coef = self.path.solve(ridges, torch.arange(len(ridges), device=ridges.device))
        coef = coef * self.x_scale / self.y_scale
        return coef if self.expand is None else self.expand(coef)

    def solve(self, ridges: Tensor, dtype: torch.dtype) -> Outcome:
        """Return the fit, with the intercept for coefficients that are rounded to `dtype`."""
        if self.expand is None and (
            found := compiled.finish(self.summary, ridges, self.rule, dtype)
        ):
            return found
        given, ridges, parts = ridges, self.scaled(ridges), []
        is_easy = torch.zeros_like(ridges, dtype=torch.bool)
        has_path = "path" in vars(self) or len(ridges.unique()) > _MOST_FACTORISATIONS
        if has_path and self.summary.outliers is None:
            is_easy = self.path.is_easy(ridges)
        easy, hard = is_easy.nonzero()[:, 0], (~is_easy).nonzero()[:, 0]
        if len(easy):
            parts.append((easy, self._by_path(ridges[easy], easy)))
        for ridge, own in by_value(ridges[hard]):
            parts.append((hard[own], self._by_factor(ridge, hard[own])))
        places, fits = zip(*parts)
        z = torch.cat([fit.coef for fit in fits], 1)[:, torch.cat(places).argsort()]
        coef, rank = z * self.x_scale / self.y_scale, min(fit.rank for fit in fits)
        coef = coef if self.expand is None else self.expand(coef)
        norms = self.reduced.bulk.column_squares().sqrt() / self.x_scale
        sensitivity = underflow_sensitivity(coef, norms, self.expand is None)
        method = "cholesky" if self.summary.is_gram else "qr"
        return Outcome(
            coef,
            rank,
            "pivoted" if any(fit.method == "pivoted" for fit in fits) else method,
            worst([fit.accuracy for fit in fits])._replace(underflow_sensitivity=sensitivity),
            self._norms_in_units(self.reduced.squared_errors(z)[0].sqrt()),
            backend=_backend(self.summary),
            norms=norms,
            intercept=self._intercept(coef, given * (rank == len(z)), dtype),
        )

    def _intercept(self, coef: Tensor, ridges: Tensor, dtype: torch.dtype) -> Tensor | None:
        if (intercept := self.summary.intercept()) is None:
            return None
        found = intercept(coef, dtype)
        for ridge, own in by_value(ridges) if intercept.outliers is not None else ():
            if ridge:
                of_bulk = intercept._replace(outliers=None)(coef, dtype)
                found[own] = (of_bulk + self.summary.offset(ridge))[own]
        return found

    def _norms_in_units(self, norms: Tensor) -> Tensor:
        return norms / self.y_scale / math.sqrt(self.summary.weight_scale)

    def _by_path(self, ridges: Tensor, targets: Tensor) -> Outcome:
        reduced, z = self.reduced.of_targets(targets), self.path.solve(ridges, targets)
        # Each target is judged as a matrix of its own would be in a batch.
        norms = (reduced.column_squares() + ridges[:, None]).sqrt()
        condition = on_host(self.path.condition(ridges))
        findings = Findings(reduced.arithmetic, self.rule.rows, norms, condition)
        accuracy = _accuracy(findings, z.mT[..., None], reduced.squared_errors(z)[0][:, None])
        return Outcome(z, len(z) if ridges.all() else self.path.rank, "", accuracy)

    def _by_factor(self, ridge: float, targets: Tensor) -> Outcome:
        reduced, rule = self.reduced.of_targets(targets).with_ridge(ridge), self.rule
        is_plain = not ridge and len(targets) == len(self.y_scale)
        factor = self.factor if is_plain else reduced.factorise(rule._replace(penalised=ridge > 0))
        z, findings = factor.solve(reduced.C), factor.findings(reduced.arithmetic, rule.rows)
        accuracy = _accuracy(findings, z, reduced.bulk.squared_errors(z)[0])
        return Outcome(z, int(factor.rank), "pivoted" * factor.is_pivoted, accuracy)

    def statistics(self, outcome: Outcome) -> Statistics:
        """Return those of a fit with no penalty, with a last dimension for the targets."""
        assert outcome.residual_norm is not None
        (m, n), summary, fits = self.rule[1:3], self.summary, self._saturated
        rank = min(m, n) if outcome.rank is None else int(outcome.rank)
        freedom = max(0, summary.remembered - rank - self._has_intercept)
        residual = outcome.residual_norm.to(self.y_scale.device)
        deviation = residual * math.sqrt(summary.weight_scale / freedom if freedom else math.nan)
        spreads = self.y_scale.new_full((n + 1,), math.inf)
        weight = float(summary.weight_levels()[1].sum())
        if self.expand is None:  # A wide system determines no error.
            intercept = fits.summary.intercept()
            mean = spreads.new_zeros(n) if intercept is None else intercept.means()[0]
            spreads = spreads_of(fits.reduced, fits.factor, mean * self.x_scale, weight)
        of_intercept = (spreads[n] ** 2 + 1 / weight).sqrt()
        total = self.reduced.squared_errors(torch.zeros_like(self.reduced.C))[0].sqrt()
        return Statistics(
            spreads[:n, None] * self.x_scale * deviation,
            of_intercept * deviation if self._has_intercept else torch.zeros_like(deviation),
            1 - (residual / self._norms_in_units(total)).square(),
            round(freedom),
        )


def _accuracy(findings: Findings, z: Tensor, squared_errors: Tensor) -> Accuracy:
    return estimate(findings, solution_size(z, findings.norms, True), squared_errors.sqrt(), True)
