"""A system cut down to n rows, from which follow fits with any ridges, and standard errors."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._numerics.estimate import Findings, estimate, solution_size, underflow_sensitivity
from .._numerics.factor import Factor
from .._numerics.rank import RankRule
from .._numerics.reduced import Reduced
from .._numerics.verdict import Accuracy, worst
from .._problem.problem import Outcome, by_value
from .._problem.statistics import Statistics
from .._support.devices import on_host
from .ridge_path import RidgePath
from .statistics import spreads_of

# With more distinct penalties than this, one SVD costs less than a factorisation for each.
_MOST_FACTORISATIONS = 8


@dataclass
class Reduction:
    """It is that of X, Y and the weights after each was multiplied by its scale.

    The methods take and give the caller's units. Ridges are `(k,)`, in float64 on the host.
    """

    reduced: Reduced
    rule: RankRule
    levels: Tensor  # see `weight_levels`
    mean: Tensor | None  # of X, if there is an intercept
    x_scale: float
    y_scale: Tensor  # (k,)
    weight_scale: float
    method: str
    backend: str

    @functools.cached_property
    def path(self) -> RidgePath:
        return RidgePath(self.reduced, self.rule.rows - (self.mean is not None))

    @functools.cached_property
    def factor(self) -> Factor:
        """That of the problem with no ridge."""
        return self.reduced.factorise(self.rule)

    def scaled(self, ridges: Tensor) -> Tensor:
        return ridges.to(self.y_scale.device) * self.weight_scale * self.x_scale * self.x_scale

    def best_ridges(self) -> Tensor:
        best = self.path.best(self._held_out_errors()).cpu()
        ridges = best / self.x_scale / self.x_scale / self.weight_scale
        if not (ridges.isfinite() & ((ridges > 0) == (best > 0))).all():
            raise ValueError('ridge="auto" found a penalty that is out of range. Rescale X.')
        return ridges

    def _held_out_errors(self) -> Tensor:
        return self.path.generalised_errors(self.levels)

    def solve(self, ridges: Tensor) -> Outcome:
        ridges, parts = self.scaled(ridges), []
        is_easy = torch.zeros_like(ridges, dtype=torch.bool)
        if "path" in vars(self) or len(ridges.unique()) > _MOST_FACTORISATIONS:
            is_easy = self.path.is_easy(ridges)
        easy, hard = is_easy.nonzero()[:, 0], (~is_easy).nonzero()[:, 0]
        if len(easy):
            parts.append((easy, self._by_path(ridges[easy], easy)))
        for ridge, own in by_value(ridges[hard]):
            parts.append((hard[own], self._by_factor(ridge, hard[own])))
        places, fits = zip(*parts)
        coef, residual = self._finish(
            torch.cat([fit.coef for fit in fits], 1)[:, torch.cat(places).argsort()]
        )
        norms = self.reduced.column_squares().sqrt() / self.x_scale
        sensitivity = underflow_sensitivity(coef, norms, len(coef) == len(norms))
        return Outcome(
            coef,
            min(fit.rank for fit in fits),
            "svd" if any(fit.method == "svd" for fit in fits) else self.method,
            worst([fit.accuracy for fit in fits])._replace(underflow_sensitivity=sensitivity),
            self._norms_in_units(residual),
            backend=self.backend,
        )

    def _finish(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the caller's coefficients, and the scaled residual norms."""
        return z * self.x_scale / self.y_scale, self.reduced.squared_errors(z)[0].sqrt()

    def _norms_in_units(self, norms: Tensor) -> Tensor:
        return norms / self.y_scale / math.sqrt(self.weight_scale)

    def _by_path(self, ridges: Tensor, targets: Tensor) -> Outcome:
        reduced, z = self.reduced.of_targets(targets), self.path.solve(ridges, targets)
        # Each target is judged as a matrix of its own would be in a batch.
        norms = (reduced.column_squares() + ridges[:, None]).sqrt()
        condition = on_host(self.path.condition(ridges))
        findings = Findings(reduced.arithmetic, self.rule.rows, norms, condition)
        accuracy = _accuracy(findings, z.mT[..., None], reduced.squared_errors(z)[0][:, None])
        return Outcome(z, len(z) if ridges.all() else self.path.rank, self.method, accuracy)

    def _by_factor(self, ridge: float, targets: Tensor) -> Outcome:
        reduced, rule = self.reduced.of_targets(targets).with_ridge(ridge), self.rule
        is_plain = not ridge and len(targets) == len(self.y_scale)
        factor = self.factor if is_plain else reduced.factorise(rule._replace(penalised=ridge > 0))
        z, findings = factor.solve(reduced.C), factor.findings(reduced.arithmetic, rule.rows)
        accuracy = _accuracy(findings, z, reduced.squared_errors(z)[0])
        return Outcome(z, int(factor.rank), "svd" if factor.is_pivoted else self.method, accuracy)

    def statistics(self, outcome: Outcome, rows: float | None = None) -> Statistics:
        """Return those of a fit with no penalty, with a last dimension for the targets.

        `rows` counts each row by the share of its weight that decay has left it.
        """
        assert outcome.residual_norm is not None
        (m, n), mean, device = self.rule[1:3], self.mean, self.y_scale.device
        rank = min(m, n) if outcome.rank is None else int(outcome.rank)
        freedom = max(0, (m if rows is None else rows) - rank - (mean is not None))
        residual, weight = outcome.residual_norm.to(device), float(self.levels[1].sum())
        deviation = residual * math.sqrt(self.weight_scale / freedom if freedom else math.nan)
        spreads = self.y_scale.new_full((n + 1,), math.inf)
        if len(self.reduced.C) == n:  # A wide system determines no error.
            at = spreads.new_zeros(n) if mean is None else mean.to(device) * self.x_scale
            spreads = spreads_of(self.reduced, self.factor, at, weight)
        of_intercept = (spreads[n] ** 2 + 1 / weight).sqrt()
        total = self.reduced.squared_errors(torch.zeros_like(self.reduced.C))[0].sqrt()
        return Statistics(
            spreads[:n, None] * self.x_scale * deviation,
            torch.zeros_like(deviation) if mean is None else of_intercept * deviation,
            1 - (residual / self._norms_in_units(total)).square(),
            round(freedom),
        )


def _accuracy(findings: Findings, z: Tensor, squared_errors: Tensor) -> Accuracy:
    return estimate(findings, solution_size(z, findings.norms, True), squared_errors.sqrt(), True)
