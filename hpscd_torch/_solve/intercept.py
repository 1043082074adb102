"""The intercept. It drops out once X and y are centred, so no route ever sees or penalises it."""

import math

import torch
from torch import Tensor

from .._matrix.matrix import Centre
from .._matrix.sparse import Sparse
from .._numerics.products import long_product
from .._numerics.scaling import largest, unit_scales
from .._routes.problem import Problem
from .._support.devices import abs2, double, double_device, is_single, to_double
from .._support.errors import NonFiniteError

# Up to this ratio of a column's squares to their centred part, centring a Gram matrix in double
# precision afterwards costs single-precision data nothing.
_MODERATE = 10
# Deviations from a rounded mean that are this nearly equal are those of a constant column.
_CONSTANT = 1e-12


def centre(problem: Problem) -> Tensor:
    """Centre a copy of Y, and have X centred as it is read. Gives Y's means. Collective."""
    group, dtype = problem.group, double(problem.dtype)
    Y = problem.Y.to(double_device(problem.Y.device)).to(dtype, copy=True)
    weights = Y.real.new_ones(len(Y)) if problem.weights is None else problem.weights.to(Y.device)
    total = float(group.sum(weights.sum()))
    shares = (weights / total)[None]

    def mean(t: Tensor) -> Tensor:
        return group.sum(long_product(shares.to(t.dtype), t)[0])

    high = mean(Y)
    squares = mean(abs2(Y.sub_(high)))
    low = mean(Y)  # what the first mean's rounding left
    # A constant target must become zero, or that rounding would be fitted.
    Y.sub_(low).masked_fill_(_is_constant(squares, low) & (squares > 0), 0)
    y_mean = high + low
    if not problem.X.shape[1]:
        problem.Y = Y
        return y_mean
    sums, squares = _column_moments(problem, weights)
    if not math.isfinite(abs(complex(group.agree(sums.sum()))) + abs(complex(y_mean.sum()))):
        raise NonFiniteError
    high = (sums / total).to(problem.dtype).to(dtype)
    is_moderate = (squares <= _MODERATE * (squares - abs2(sums) / total)).all()
    if is_single(problem.dtype) and group.agreed(is_moderate):
        problem.centre = Centre(high, sums / total - high, total)
    else:
        problem.centre = Centre(high, torch.zeros_like(high))
        sums, squares = _column_moments(problem, weights)
        low = sums / total
        is_constant = _is_constant(squares / total, low)
        exact = (high + low * is_constant).to(problem.dtype).to(dtype)
        problem.centre = Centre(exact, (low - (exact - high)) * ~(is_constant & (squares > 0)))
    problem.Y = Y
    return y_mean


def _is_constant(mean_square: Tensor, mean: Tensor) -> Tensor:
    """Tell from the deviations about a rounded mean whether they are all the same."""
    return (mean_square - abs2(mean) <= _CONSTANT * mean_square) & mean_square.isfinite()


def _column_moments(problem: Problem, weights: Tensor) -> tuple[Tensor, Tensor]:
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
        for panel, _, w in matrix.beside(problem.Y[:, :0], precise=True):
            panel = panel if panel.itemsize > 2 else panel.float()
            total += matrix.kernels.gram(panel.new_ones(len(panel), 1), panel, w, True)
        total = problem.group.sum(total)
        return total[0, 1:], total[1, 1:].real
    values = to_double(X.values.to(problem.dtype))
    X = X.with_values(values)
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


def intercept(problem: Problem, y_mean: Tensor, coef: Tensor) -> Tensor:
    """For the coefficients as they are stored, so that it makes up for their rounding."""
    if problem.centre is None:
        return y_mean
    high, low, _ = problem.centre
    coef = to_double(coef).to(high.device, high.dtype)
    return y_mean.to(high.device) - high @ coef - low @ coef
