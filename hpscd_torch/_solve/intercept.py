"""The intercept. It drops out once X and y are centred, so no route ever sees or penalises it."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from .._matrix import Group
from .._matrix.matrix import Centre
from .._matrix.sparse import Sparse
from .._numerics.centring import (
    FAR,
    Intercept,
    centre_,
    far_rows,
    typical_distance,
    typical_places,
    typical_row,
)
from .._numerics.far_rows import usual_sizes
from .._numerics.scaling import largest, unit_scales
from .._problem.problem import Problem
from .._support.devices import abs2, double, double_device, epsilon, is_single, to_double, to_host

# Up to this ratio of a column's squares to their centred part, centring a Gram matrix in double
# precision afterwards costs single-precision data nothing.
_MODERATE = 10


def centre(problem: Problem) -> Intercept | None:
    """Centre a copy of Y, and have X centred as it is read. Collective."""
    if not (problem.rule.rows and problem.Y.shape[1]):
        return None
    group, dtype = problem.group, double(problem.dtype)
    Y = problem.Y.to(double_device(problem.Y.device)).to(dtype, copy=True)
    weights = None if problem.weights is None else problem.weights.to(Y.device)
    own = Y.real.new_full((), len(Y)) if weights is None else weights.sum()
    total, means = group.sum(own), (Y[:0, 0], Y[:0, 0])
    reach = cancelled = drag = 0.0
    y_sample = problem.Y[typical_places(len(Y), problem.weights) if len(Y) else slice(0)]
    if problem.X.shape[1]:
        sample = problem.matrix(tall=True).typical_rows()
        origin = _of_heaviest_rank(typical_row(sample), own, group)
        problem.centre = _means(problem, origin, total)
        means = origin, (problem.centre.high - origin) + problem.centre.low
        *distances, reach = _distances_of_mean(*to_host(sample, *means))
        distance, drag = map(max, zip(*group.exchange(distances)))
        is_resident = not (problem.mapped or problem.device or problem.sparse or group.shared)
        if distance > FAR and is_resident:
            return _centre_apart(problem, Y)._replace(is_dragged=True, y_sample=y_sample)
        cancelled = distance * epsilon(dtype) if distance > FAR else 0.0
    is_empty = not len(Y) or (group.shared and not own)
    origin, shift = Y.new_zeros(2, Y.shape[1]) if is_empty else centre_(Y, weights)
    if group.shared:  # Each rank has centred its rows on their own mean.
        common = _of_heaviest_rank(origin, own, group)
        own_shift = (origin - common) + shift
        origin, shift = common, group.sum(own * own_shift) / total
        Y += own_shift - shift
    problem.Y = Y
    return Intercept(*means, origin + shift, None, reach, cancelled, drag > FAR, y_sample)


def _centre_apart(problem: Problem, Y: Tensor) -> Intercept:
    """Replace X and Y by centred copies, in which far rows have not moved the others.

    Each kind is centred on its own mean, and one more row carries the distance between the two.
    That has the same sums of squares and products as centring all on one mean. If each far row
    carried it, what they have in common would not cancel exactly.
    """
    n, weights = problem.X.shape[1], problem.weights
    X = problem.matrix(tall=True).read(slice(None)).to(Y.device)
    rows = torch.cat([X.to(Y.dtype), Y], 1)
    weights = None if weights is None else weights.to(Y.device)
    is_far = far_rows(rows[:, :n], weights)
    weights = Y.real.new_ones(len(Y)) if weights is None else weights
    is_far &= weights > 0
    near, far = rows[~is_far], rows[is_far]
    origin, shift = centre_(near, weights[~is_far])
    far_origin, far_shift = centre_(far, weights[is_far])
    distance = (far_origin - origin) + (far_shift - shift)
    near_share, far_share = (weights[part].sum() / weights.sum() for part in (~is_far, is_far))
    rows[~is_far], rows[is_far] = near, far
    between, far_weight = distance * near_share.sqrt(), weights[is_far].sum()
    if problem.weights is None:
        between = between * far_weight.sqrt()
    else:
        problem.weights = torch.cat([weights, far_weight[None]])
    rows = torch.cat([rows, between[None]])
    problem.X, problem.Y, problem.kept = rows[:, :n], rows[:, n:], None
    problem.dtype, problem.centre = Y.dtype, Centre(*rows.new_zeros(2, n))
    return Intercept(origin[:n], shift[:n], (origin + shift)[n:], distance * far_share)


def _of_heaviest_rank(row: Tensor, weight: Tensor, group: Group) -> Tensor:
    return group.gather(row)[int(group.gather(weight).argmax())] if group.shared else row


def _distances_of_mean(sample: Tensor, origin: Tensor, shift: Tensor) -> list[float]:
    """Return how far it is from a typical row, and then its 1-norm.

    The distance is first in units of most rows', and then in those of each column's usual entry.
    """
    typical = typical_row(sample)
    units = typical_distance(sample, typical), usual_sizes(sample - typical)
    distances = (largest((origin + shift - typical) / unit, 0).nan_to_num(0, 0) for unit in units)
    return [*map(float, distances), float(origin.abs().sum() + shift.abs().sum())]


def _means(problem: Problem, origin: Tensor, total: Tensor) -> Centre:
    """Return the columns' means, from their deviations from a typical row."""
    group, total, wide = problem.group, total.to(origin.device), origin.dtype
    # A constrained fit refines whatever its Gram matrix gives.
    if total.is_cpu and (is_single(problem.dtype) or problem.constraints is not None):
        # The plain sums may do, which spares centring each panel. A GPU would wait to learn that.
        sums, squares = _column_moments(problem)
        mean = (sums / total).to(problem.dtype).to(wide)  # It is exact for a narrow constant.
        spreads = squares - abs2(sums) / total
        if group.agreed(((squares <= _MODERATE * spreads) & (spreads.isfinite())).all()):
            return Centre(mean, sums / total - mean, float(total))
        origin = mean if is_single(problem.dtype) else origin
    # Double precision has nothing wider to sum in, so it sums again from the first mean.
    for _ in range(1 if is_single(problem.dtype) else 2):
        about = Centre(origin, torch.zeros_like(origin))
        shift = _centred_sums(replace(problem, centre=about)) / total
        high = (origin + shift).to(problem.dtype).to(wide)
        origin, low = high, (origin - high) + shift
    return Centre(high, low)


def _centred_sums(problem: Problem) -> Tensor:
    """Return the first of `_column_moments`, which takes a GPU fewer launches."""
    matrix = problem.matrix(tall=True)
    if (
        problem.sparse is not None
        or matrix.double_device.type == "cpu"
        or not is_single(problem.dtype)
    ):
        return _column_moments(problem)[0]
    panels = matrix.beside(matrix.no_targets, in_float64=True)
    parts = [X.sum(0) if w is None else w.to(X.dtype) @ X for X, _, w in panels]
    assert problem.centre is not None
    return problem.group.sum(functools.reduce(torch.add, parts or [0 * problem.centre.high]))


def _column_moments(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the weighted sums and sums of squares of the columns of X, as centred so far.

    The sums must be good to a few eps of the data. If dummies' means were off by more, their
    centred columns would no longer add up to zero.
    """
    X, n = problem.sparse, problem.X.shape[1]
    if X is None:
        matrix = problem.matrix(tall=True)
        if not is_single(problem.dtype):  # unlike the Gram matrix's, a pass's sums are compensated
            zero = problem.Y.new_zeros(n, 1, dtype=problem.dtype)
            sums = matrix.fused_pass(zero, problem.Y[:, :0], statistics=True)
            return sums[:n, 1].conj(), sums[:n, 2].real
        total = torch.zeros(2, n + 1, dtype=double(problem.dtype), device=matrix.double_device)
        for panel, _, w in matrix.beside(problem.Y[:, :0], in_float64=True):
            panel = panel if panel.itemsize > 2 else panel.float()
            total += matrix.kernels.gram(panel.new_ones(len(panel), 1), panel, w, True)
        total = problem.group.sum(total)
        return total[0, 1:], total[1, 1:].real
    values = to_double(X.values.to(problem.dtype))
    X = X.with_values(values)
    weights = values.real.new_ones(X.shape[0]) if problem.weights is None else problem.weights
    weights = weights.to(values.device)
    w = weights[X.rows]
    shift = values.new_zeros(n) if problem.centre is None else problem.centre.high
    is_full = X.columns.bincount(minlength=n) == len(weights)
    absent = (weights.sum() - _column_sums(X, w)) * ~is_full  # the weight of each column's zeros
    values = values - shift[X.columns]
    sums = _column_sums(X, w * values) - absent * shift
    squares = X.column_sums(w * abs2(values)) + absent * abs2(shift)
    return problem.group.sum(sums), problem.group.sum(squares)


def _column_sums(X: Sparse, entries: Tensor) -> Tensor:
    """Add up each column's entries, whose leading bits are split off, as those add exactly."""
    sizes = X.column_sums(largest(entries[None], 0))
    unit = (unit_scales(sizes) * 2.0**48).clamp(max=2.0**1000)[X.columns]
    scaled = entries * unit
    leading = (
        torch.complex(scaled.real.round(), scaled.imag.round())
        if scaled.is_complex()
        else scaled.round()
    ) / unit
    return X.column_sums(leading) + X.column_sums(entries - leading)
