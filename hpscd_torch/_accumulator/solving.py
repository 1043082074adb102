"""From an accumulator's summary to coefficients."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.estimate import underflow_sensitivity
from .._numerics.rank import RankRule
from .._numerics.scaling import in_range, largest, unit_scale, unit_scales
from .._problem.constraints import Constraints
from .._problem.problem import Outcome
from .._regression.held_out import generalised_divisors
from .._regression.penalised import solve_penalised
from .._regression.ridge_path import RidgePath
from .._regression.statistics import statistics_of
from .._regression.summary import Summary
from .._routes.constrained.path import lassos, walk
from .._routes.constrained.posing import pose_reduced, solve_reduced
from .._routes.constrained.solver import Posed
from .._solve.options import Wanted
from .._support.devices import CPU
from .._support.errors import too_large_error
from .form import DTYPES, Form


def solve_summary(
    summary: Summary, form: Form, centred: bool, wanted: Wanted
) -> tuple[Outcome, list[float], Tensor | None]:
    """Solve a compressed summary, and return each target's ridge and lasso too."""
    ridges, given, _ = wanted
    summary, x_scale, y_scale = _in_range(summary, 0.0 if given else max(ridges or [0.0]))
    reduced, freedom, path = summary.reduced(), summary.count - centred, None
    rule = RankRule(DTYPES[form.data], summary.count, form.columns, single_columns=form.single)
    if ridges is None:
        path = RidgePath(reduced.as_rows(), freedom)
        scaled = path.best(path.generalised_errors(summary.weight_levels()))
        ridges = (scaled / x_scale / x_scale).tolist()
    own = torch.tensor(ridges, dtype=torch.float64, device=CPU).expand(len(y_scale))
    backend = _kernels.preferred("auto", summary.rows.device, summary.rows.dtype)
    if given is not None:
        given = given._replace(ridge=own)
        posed = pose_reduced(reduced, rule, x_scale, y_scale.cpu(), "auto", summary.rows.device)
        if given.lasso is None:
            given = given._replace(lasso=_chosen_lassos(posed, given, summary, freedom))
        outcome = solve_reduced(posed, given)
    else:
        fit = solve_penalised(reduced, rule, own * x_scale * x_scale, path)
        coef, residual = fit.z * x_scale / y_scale, reduced.squared_errors(fit.z)[0].sqrt()
        sensitivity = underflow_sensitivity(coef, reduced.column_squares().sqrt() / x_scale)
        method = "svd" if fit.is_truncated else "qr" if summary.gram is None else "cholesky"
        accuracy = fit.accuracy._replace(underflow_sensitivity=sensitivity)
        outcome = Outcome(coef, fit.rank, method, accuracy, residual / y_scale)
        if wanted.statistics:
            mean = summary.mean if summary.pull is None else summary.mean + summary.pull
            centre = (mean[: summary.n], float(summary.weight)) if centred else None
            norms = residual / y_scale, summary.squares()[summary.n :].sqrt() / y_scale
            outcome.statistics = statistics_of(reduced, rule, fit.rank, *norms, centre, x_scale)
    outcome.backend = "torch" if summary.gram is None else backend
    return outcome, ridges, None if given is None else given.lasso


def _chosen_lassos(posed: Posed, given: Constraints, summary: Summary, freedom: int) -> Tensor:
    """Return the best on a path, where each free coefficient costs a degree of freedom."""
    penalties, errors = lassos(posed, given), []
    for found in walk(posed, given, penalties):
        coef = found.coef.mT
        used = ((coef != 0) & (coef > given.low) & (coef < given.high)).sum(1)
        divisors = generalised_divisors((freedom - used).double(), summary.weight_levels())
        errors.append(2 * found.residual.log() - divisors[:, 0])
    return penalties.gather(0, torch.stack(errors).argmin(0, keepdim=True))[0]


def _in_range(summary: Summary, ridge: float) -> tuple[Summary, float, Tensor]:
    """Return it scaled so that it can be squared, with the factors on X and on each target."""
    n, held = summary.n, summary.rows if summary.gram is None else summary.gram
    tops = largest(held, 0)
    if not math.isfinite(float(tops.max() + summary.outside.max())):
        raise too_large_error(["X", "y"])
    if summary.gram is not None:  # Single-precision data is always in range.
        return summary, 1.0, torch.ones_like(summary.outside)
    top = max(float(tops[:n].max()), math.sqrt(ridge))
    x_scale = 1.0 if in_range(top, torch.float64) else unit_scale(top, torch.float64)
    y_scale = unit_scales(tops[n:].maximum(summary.outside))
    rows = torch.cat([held[:, :n] * x_scale, held[:, n:] * y_scale], 1)
    return replace(summary, rows=rows, outside=summary.outside * y_scale), x_scale, y_scale
