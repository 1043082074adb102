"""`reduce`: from rows that are dense, sparse, streamed or sharded to their summary."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._direct import gram, qr
from .._direct.tall_form import TallForm
from .._matrix.matrix import GramSums
from .._numerics import error_model, outliers
from .._numerics.false_directions import Rows
from .._numerics.products import slices
from .._numerics.rank import STIFF
from .._numerics.reduced import ByGram, pivot_units
from .._penalties.held_out import weight_levels
from .._problem.problem import Problem
from .._support.devices import double, is_single
from .._support.errors import NonFiniteError
from . import compiled
from .centring import Centred, centre
from .summary import Summary, as_triangle, merge, triangle_of

# Outliers are factorised so many at a time, which bounds the rounding of their sums.
_PANEL_ROWS = 1024


def reduce(rows: Problem, into: Summary | None = None) -> Summary:
    """Return the summary of a tall problem's rows, and of those that went `into` another.

    The ridge has no part in it. Collective.
    """
    # More rows never make a fit closer, so only a stream's first ones may hide a residual.
    rows, keeps_residual = rows.with_ridge(0.0), rows.want_residual and into is None
    n, group = rows.rule.columns, rows.group
    if into is not None and into.weight_scale >= rows.weight_scale:
        into = into.in_scale(rows.weight_scale)
    has_scale = into is None or into.weight_scale == rows.weight_scale
    if n and has_scale and rows.suits_extension:
        how = rows.rule, rows.dtype, rows.has_intercept, keeps_residual
        if found := compiled.reduce(rows.X, rows.Y, rows.weights, *how, into):
            if rows.weights is None and (into is None or into.levels is None):
                return found
            own = _counted(found.data, False, 0.0, 0, rows)
            levels = own.levels if into is None else into.counting(own).levels
            return replace(found, weight_scale=rows.weight_scale, levels=levels)
    summary = _of_bulk(centre(rows), keeps_residual)
    device = summary.data.device
    if not n:
        return summary if into is None else merge(into, summary, minds_outliers=False)
    # The rows may be too few to show what is usual, or most of them may be far.
    is_few = summary.count < outliers.SAMPLE_ROWS
    if into and has_scale and (size := into.row_size()) and (is_few or into.is_dwarfed_by(summary)):
        return _with_rows(into.counting(summary), rows, summary.data.real.new_full((n,), size))

    usual = rows.usual()
    origin, units = usual.origin.to(device), usual.root * usual.units.to(device)
    if group.agreed(usual.excess(summary.norms_about(origin).cpu(), summary.count) > STIFF):
        sizes = [(t[:, 1 : 1 + n].abs() / units).amax(1) for t in _panels(rows, origin)]
        is_far = torch.cat([units[:0], *sizes]) > STIFF
        counts = torch.ones_like(is_far) if rows.weights is None else rows.weights.to(device) > 0
        near, far = (_some(rows, mask & counts) for mask in (~is_far, is_far))
        if near.rule.rows:
            bulk = _of_bulk(centre(near), keeps_residual)
            counted = {key: getattr(summary, key) for key in ("count", "remembered", "levels")}
            summary = _with_rows(replace(bulk, **counted), far, units)
    return summary if into is None else merge(into, summary)


def reduce_wide(centred: Centred) -> tuple[Summary, Callable[[Tensor], Tensor]]:
    """Return the square problem of a wide one, and the map from its solutions to X's.

    X is `Rᴴ Qᴴ`, so its solutions of least norm are `Q u`, where u solves the problem of `Rᴴ`.
    """
    rows = centred.problem
    form = TallForm(rows.with_ridge(0.0), rescale=True)
    expand: Callable[[Tensor], Tensor]
    if found := gram.reduce(form) if is_single(rows.dtype) else None:
        R, U = found[0].root()
        expand = lambda u: form.matrix.product(U @ u)  # noqa: E731
    else:
        reduced, panels = qr.reduce(form)
        R, expand = reduced.R, panels.expand
    y, _, x_scale, y_scale, _ = form.short
    data = pad(torch.cat([R.mH / x_scale, y / y_scale], 1), (0, 0, 0, 3))
    return _counted(data, False, 0.0, len(R), rows), expand


def _counted(data: Tensor, is_gram: bool, weight: float, terms: int, rows: Problem) -> Summary:
    count, weights = rows.rule.rows, rows.weights
    levels = None if weights is None else rows.group.sum(weight_levels(weights)).to(data.device)
    return Summary(data, is_gram, count, weight, terms, count, rows.weight_scale, levels)


def _of_bulk(centred: Centred, keeps_residual: bool) -> Summary:
    """Summarise all rows as if none were far."""
    rows, intercept, _ = centred
    n, group = rows.X.shape[1], rows.group
    if not n:  # A column of zeros lets the same code find the targets' norms.
        padded = replace(rows, X=rows.X.new_zeros(len(rows.X), 1), sparse=None)
        own = _of_bulk(Centred(replace(padded, rule=rows.rule._replace(columns=1)), None), False)
        data = pad(own.norms()[None, 1:].to(own.data.dtype), (0, 0, 0, 2))
        data[1] += 0 if intercept is None else intercept.y_mean
        return _counted(data, False, float(intercept.weight) if intercept else 0.0, 0, rows)
    form = TallForm(rows, rescale=True)
    is_gram, source = is_single(rows.dtype) and error_model.gram_resolves(rows.rule), None
    if is_gram:
        bulk = form.matrix.joint_gram(form.Y, in_float64=True)
        normal = ByGram(*GramSums.of(bulk))
        if not math.isfinite(group.agree(normal.column_squares().sum() + normal.squares.sum())):
            raise NonFiniteError
        is_gram = not (keeps_residual and group.agreed(normal.hides_residual()))
    if not is_gram:
        reduced, (_, _, x_scale, y_scale, _) = qr.reduce(form, minds_stiffness=False)[0], form.short
        outside = (reduced.outside.sqrt()[None] / y_scale)[0]
        bulk = as_triangle(reduced.R / x_scale, reduced.C / y_scale, outside)
        # Ranks may branch differently from here on, so none may read rows.
        can_read = reduced.checks_rank and x_scale == 1 and not group.shared
        source = reduced.rows if can_read else Rows(None, reduced.rows.terms)
    means, weight = bulk.new_zeros(2, bulk.shape[1]), 0.0
    if intercept is not None:
        means[0, :n], means[1, :n], means[0, n:] = intercept[:3]
        weight = float(intercept.weight)
    data = group.agree(torch.cat([bulk, means])).to(form.matrix.double_device)
    summary = _counted(data, is_gram, weight, source.terms if source else 0, rows)
    return replace(summary, source=source)


def _some(rows: Problem, mask: Tensor) -> Problem:
    places, weights = mask.nonzero()[:, 0], rows.weights
    return rows.take(places, None if weights is None else weights[places.to(weights.device)])


def _panels(rows: Problem, origin: Tensor) -> Iterator[Tensor]:
    """Yield this rank's rows in the form of `outliers.py`. Columns that `origin` lacks stay."""
    matrix, device, dtype = rows.matrix(tall=True), origin.device, double(rows.dtype)
    for span in slices(len(rows.Y), max(_PANEL_ROWS, matrix.columns)):
        parts = (t.to(device).to(dtype) for t in (matrix.read(span), rows.Y[span]))
        panel = pad(torch.cat(list(parts), 1), (1, 0), value=rows.has_intercept)
        panel[:, 1 : 1 + len(origin)] -= origin
        yield panel if rows.weights is None else panel * rows.weights[span, None].sqrt().to(device)


def _with_rows(summary: Summary, rows: Problem, units: Tensor) -> Summary:
    """Add rows one by one, of which those beyond these `units` are outliers. Collective."""
    n, data = summary.n, summary.data
    usual = far = data.new_zeros(0, 1 + data.shape[1])
    scales = pad(pivot_units(summary.norms()[:n]), (1, 0), value=math.sqrt(summary.weight) or 1)
    growth, caps = summary.growth, summary.norms()[:n] / math.sqrt(max(1.0, summary.remembered))
    for panel in _panels(rows, data[-2]):
        share, rest = outliers.split(panel, units, caps)
        usual = triangle_of(torch.cat([usual, share]), 1 + n)
        far, _, own = outliers.graded(torch.cat([far, rest]), scales)
        growth = max(growth, own)
    summary = replace(summary, growth=max(rows.group.exchange(growth)))
    return summary.with_rows(*map(rows.group.concatenate, (usual, far)))
