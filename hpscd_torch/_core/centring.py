"""The intercept. It drops out once X and y are centred, so no route ever sees or penalises it."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._matrix import Group
from .._matrix.matrix import Centre
from .._matrix.sparse import Sparse
from .._numerics import outliers
from .._numerics.centring import MODERATE, Intercept, centre_, typical_places, typical_row
from .._numerics.rank import STIFF
from .._numerics.scaling import largest, unit_scales
from .._problem.problem import Problem
from .._support.devices import abs2, double, double_device, is_single, to_double, to_host

# The root of a weight that is so many times the usual one magnifies the rounding of a mean.
_HEAVY = 1e12


class Centred(NamedTuple):
    problem: Problem
    intercept: Intercept | None
    is_dragged: bool = False  # whether far or heavy rows leave the others no digits in a mean


def centre(problem: Problem) -> Centred:
    """Centre a copy of Y, and have X centred as it is read. Collective."""
    if not (problem.has_intercept and problem.rule.rows and problem.Y.shape[1]):
        return Centred(problem, None)
    group, dtype = problem.group, double(problem.dtype)
    Y = problem.Y.to(double_device(problem.Y.device)).to(dtype, copy=True)
    weights = None if problem.weights is None else problem.weights.to(Y.device)
    own = Y.real.new_full((), len(Y)) if weights is None else weights.sum()
    total, means = group.sum(own), (Y[:0, 0], Y[:0, 0])
    of_X, reach, is_dragged = None, 0.0, False
    if problem.X.shape[1]:
        sample = problem.matrix(tall=True).typical_rows()
        origin = _of_heaviest_rank(typical_row(sample), own, group)
        of_X = _means(problem, origin, total)
        means = origin, (of_X.high - origin) + of_X.low
        some = (
            None if weights is None else group.concatenate(weights[typical_places(len(Y), weights)])
        )
        sample, *rest = to_host(group.concatenate(sample[: len(Y)]), some, total, *means)
        usual, (weight, origin, shift) = outliers.Usual.of(sample, rest[0], True), rest[1:]
        distance, reach = (origin - usual.origin + shift).abs(), origin.norm(1) + shift.norm(1)
        is_far = usual._replace(root=1.0).excess(distance, 1) > STIFF
        is_dragged = group.agreed(is_far or weight > (_HEAVY * usual.root) ** 2 * problem.rule.rows)
    is_empty = not len(Y) or (group.shared and not own)
    origin, shift = Y.new_zeros(2, Y.shape[1]) if is_empty else centre_(Y, weights)
    if group.shared:  # Each rank has centred its rows on their own mean.
        common = _of_heaviest_rank(origin, own, group)
        own_shift = (origin - common) + shift
        origin, shift = common, group.sum(own * own_shift) / total
        Y += own_shift - shift
    intercept = Intercept(*means, origin + shift, total, reach=float(reach))
    return Centred(replace(problem, Y=Y, centre=of_X), intercept, is_dragged)


def centre_apart(problem: Problem) -> Centred:
    """Centre a copy of all rows in double precision, so that no far row reaches a near one."""
    matrix, n = problem.matrix(tall=True), problem.X.shape[1]
    rows = torch.cat(
        [to_double(t.to(problem.dtype)) for t in (matrix.read(slice(None)), problem.Y)], 1
    )
    weights = rows.real.new_ones(len(rows)) if problem.weights is None else problem.weights
    rows, roots = rows[weights > 0], weights[weights > 0, None].sqrt()
    first = int(largest(rows[:, :n] - problem.usual().origin.to(rows.device), 1).argmin())
    origin, weight, roots[first] = rows[first], float(roots[first]) ** 2, 0
    rows = roots * torch.cat([torch.ones_like(rows[:, :1]), rows - origin], 1)
    X, Y = outliers.centred(rows, weight)[0].tensor_split([n], 1)
    plain: dict[str, Any] = dict.fromkeys(("weights", "kept", "sparse", "device"))
    centred = replace(problem, X=X, Y=Y, dtype=X.dtype, mapped=False, has_intercept=False, **plain)
    return Centred(centred, Intercept(origin[:n], 0 * origin[:n], origin[n:], weight, rows), True)


def _of_heaviest_rank(row: Tensor, weight: Tensor, group: Group) -> Tensor:
    return group.gather(row)[int(group.gather(weight).argmax())] if group.shared else row


def _means(problem: Problem, origin: Tensor, total: Tensor) -> Centre:
    """Return the columns' means, from their deviations from a typical row."""
    group, total, wide = problem.group, total.to(origin.device), origin.dtype
    if total.is_cpu and is_single(problem.dtype):
        # The plain sums may do, which spares centring each panel. A GPU would wait to learn that.
        sums, squares = _column_moments(problem)
        mean = (sums / total).to(problem.dtype).to(wide)  # It is exact for a narrow constant.
        spreads = squares - abs2(sums) / total
        if group.agreed(((squares <= MODERATE * spreads) & (spreads.isfinite())).all()):
            return Centre(mean, sums / total - mean, float(total))
        origin = mean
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
