"""The centred rows, as selection sees them: norms, dots with the targets, rows of the Gram matrix.

All of it is taken in float64 after centring, so no choice depends on a column's units or offset.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.centring import centre
from .._core.plan import is_factorisable
from .._core.reduce import reduce
from .._iterative.sparse.system import SparseSystem
from .._numerics.outliers import FAR
from .._numerics.products import slices
from .._numerics.rank import RankRule
from .._numerics.scaling import largest, unit_scales
from .._problem.problem import Problem
from .._support.devices import abs2, double_device, epsilon, to_double
from .._support.errors import NonFiniteError

# A pass is bound by memory up to about this many candidates, so they cost little more.
_CANDIDATES = 24


class Chosen(NamedTuple):
    """A finished selection, in float64 and in the units of X and Y."""

    indices: Tensor
    coef: Tensor
    intercept: Tensor
    errors: list[float]


def table_of(rows: Problem, likely: Sequence[int] = ()) -> "Table":
    """Return the table of the rows, or of their summary if far ones would round the others away."""
    table = Table(rows, likely)
    if not (rows.may_have_outliers and is_factorisable(table.m, table.n)):
        return table
    is_far = table.rows.usual().excess(table.squares.sqrt().cpu(), table.m) > FAR
    return _OfSummary(rows, table) if is_far else table


class Table:
    """Values are weighted, and scaled by `x_scale` and `y_scale`.

    The first pass fetches the Gram rows of `likely`.
    """

    has_examples = True  # whether its rows are the caller's

    def __init__(self, rows: Problem, likely: Sequence[int] = ()) -> None:
        if rows.weights is not None and rows.rule.rows < len(rows.weights):
            places = rows.weights.nonzero()[:, 0]
            rows = rows.take(places, rows.weights[places])
        self.dtype, self.m, self.n = rows.rule[:3]
        self.centre, self.device = rows.has_intercept, double_device(rows.X.device)
        Y = to_double(rows.Y)
        self.y_scale = unit_scales(largest(Y, (0, 1)))
        self.unit = float(self.y_scale) * rows.weight_scale**0.5  # of a residual
        self.rows, self.x_scale = _in_range(replace(rows, Y=Y * self.y_scale))
        self._centred, self._intercept, _ = centre(self.rows)
        self._sparse = None if rows.sparse is None else SparseSystem(self._centred)
        self.ones = Y.new_ones(len(Y), 1) if rows.weights is None else rows.weights.sqrt()[:, None]
        self.Y = self.ones * self._centred.Y
        self.y_squares = abs2(self.Y).sum(0)
        sums, k = self.dots(self.Y, list(likely)), Y.shape[1]
        if not (sums.sum() + self.y_squares.sum()).isfinite():
            raise NonFiniteError
        self.cross, self.squares = sums[:k].T.contiguous(), sums[-1].clamp(min=0)
        self._gram = dict(zip(likely, sums[k:]))
        means = torch.cat(self._intercept.means()) if self._intercept else Y.new_zeros(self.n + k)
        # The heaviest row may be the mean itself, and then its rounding reaches no other.
        spare = self.ones.index_fill(0, self.ones.argmax(), 0).norm()
        self._set_noise(rows, torch.cat([self.squares, self.y_squares]).sqrt(), means * spare)

    def _set_noise(self, rows: Problem, norms: Tensor, offsets: Tensor) -> None:
        """Take those of the columns of `[X Y]`."""
        n, eps, single = (
            self.n,
            torch.full_like(norms, epsilon(rows.rule.dtype)),
            rows.rule.single_columns,
        )
        eps[n:] = epsilon(rows.Y.dtype if rows.Y.is_floating_point() else torch.float64)
        if single is not None:
            eps[:n].masked_fill_(eps.new_tensor(single) > 0, epsilon(torch.float32))
        # Rounding goes by the size of the values, so a column's offset counts. But the last bits of
        # a counter are exact, and then only the least noise is there.
        self.noise, self.y_noise = (eps * norms.hypot(offsets)).tensor_split([n])
        self.least_noise = (eps * norms)[:n]

    def _index(self, indices: list[int]) -> Tensor:
        return torch.tensor(indices, dtype=torch.long, device=self.device)

    def columns(self, indices: list[int]) -> Tensor:
        if not indices:
            return self.Y[:, :0]
        matrix = self._centred.with_columns(self._index(indices)).matrix(tall=True)
        return matrix.written_out(matrix.no_targets)[0]

    def combination(self, indices: list[int], coef: Tensor) -> Tensor:
        """`X_indices coef`."""
        parts = (self.columns(indices[s]) @ coef[s] for s in slices(len(indices), _CANDIDATES))
        return functools.reduce(torch.add, parts, self.Y[:, :0] @ coef[:0])

    def dots(self, V: Tensor, wanted: list[int]) -> Tensor:
        """`[V X_wanted]ᵀ X` above the columns' squares, in one pass."""
        if self._sparse is None:
            return self._centred.matrix(tall=True).dots(V / self.ones, self._index(wanted))
        found = self._sparse.multiply_adjoint(torch.cat([V, self.columns(wanted)], 1)).T
        return torch.cat([found, self._sparse.norms[None]]) * self._sparse.norms

    def gram_row(self, j: int, likely: Callable[[int], list[int]] | None = None) -> Tensor:
        """Column j's dots with every column. A pass for it also fetches the `likely` next ones."""
        if j not in self._gram:
            others = likely(min(self.n, 2 * _CANDIDATES)) if likely else []
            wanted = [j, *(i for i in others if i != j and i not in self._gram)][:_CANDIDATES]
            total = self.dots(self.Y[:, :0], wanted)
            self._gram.update(zip(wanted, (row.clone() for row in total)))
        return self._gram[j]

    def forget(self, needed: list[int]) -> None:
        """Drop the oldest wrong guesses, so that the rows never add up to n x n."""
        spare = [j for j in self._gram if j not in set(needed)]
        for j in spare[: -4 * _CANDIDATES]:
            del self._gram[j]

    def in_units(self, indices: list[int], coef: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the caller's coefficients and intercept, for those of the table.

        With None, it fits the columns to the data's full precision. They must be independent.
        """
        index, intercept = self._index(indices), self._intercept
        if coef is None:
            summary = reduce(self.rows.with_columns(index))
            (reduced, x_scale, y_scale), intercept = summary.reduced(), summary.intercept()
            coef = every = reduced.solve_independent() * x_scale / y_scale
        else:
            every = torch.zeros_like(self.cross).index_copy_(0, index, coef)
        constant = torch.zeros_like(self.y_squares) if intercept is None else intercept(every)
        coef = coef if self.x_scale is None else coef * self.x_scale[index, None]
        return coef / self.y_scale, constant / self.y_scale


class _OfSummary(Table):
    """Its rows are the summary's, in which far rows are only as heavy as an equation needs."""

    has_examples = False

    def __init__(self, given: Problem, whole: Table) -> None:
        summary = reduce(whole.rows)
        reduced, x_scale, y_scale = summary.saturated().reduced()
        own, n = reduced.as_rows(), whole.n
        X, Y = pad(own.R, (0, 0, 0, 1)), torch.cat([own.C, own.outside.sqrt()[None]])
        rule = RankRule(torch.float64, n + 1, n)
        super().__init__(Problem(X / x_scale, Y / y_scale, rule, torch.float64, True))
        scales = pad(self.y_scale.expand(Y.shape[1]), (n, 0), value=1)
        offsets = summary.data[-2:].sum(0) * summary.weight**0.5
        self._set_noise(given, summary.norms() * scales, offsets * scales)
        self.m, self.unit = whole.m - whole.centre, self.unit * whole.unit
        self._whole, whole._intercept = whole, summary.intercept()

    def in_units(self, indices: list[int], coef: Tensor | None) -> tuple[Tensor, Tensor]:
        return self._whole.in_units(indices, None if coef is None else coef / self.y_scale)


def _in_range(rows: Problem) -> tuple[Problem, Tensor | None]:
    """Scale a copy of X if a column cannot be squared in float64, and return the scales."""
    if rows.X.dtype != torch.float64:
        return rows, None
    if (X := rows.sparse) is None:
        parts = (largest(panel, 0) for _, panel in rows.matrix(tall=True).panels())
        scales = unit_scales(functools.reduce(torch.maximum, parts))
    else:
        tops = X.values.new_zeros(X.shape[1])
        scales = unit_scales(tops.scatter_reduce_(0, X.columns.long(), X.values.abs(), "amax"))
    if not (scales.log2().abs() > 100).any():
        return rows, None
    if X is None:
        return replace(rows, X=rows.X * scales), scales
    return replace(rows, sparse=X.with_values(X.values * scales[X.columns])), scales
