"""Tall and wide problems as one square system, `H z = b`, that need never be formed.

With T the matrix turned tall, `H = Tᴴ T + diag(ridge)`.

- Tall: T is `√W X`, z is the coefficients, and `b = Xᴴ W y`.
- Wide: T is `Xᴴ √W`, `b = √W y`, and the coefficients are `T z`, which has the minimum norm.

Columns of zeros get a ridge of their own, which keeps H regular and their coefficients zero.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..._matrix import Matrix
from ..._matrix.sample import SAMPLE_ROWS
from ..._numerics.scaling import in_range, safe_range
from ..._problem.problem import Problem
from ..._support.devices import abs2, double, epsilon, to_double
from ..._support.errors import NonFiniteError


class Evaluation(NamedTuple):
    """A pass at `point`: k columns for the right-hand sides, then any that solve `H z = 0`."""

    point: Tensor
    gradient: Tensor  # b - H z
    residual: Tensor  # |√W (y - X a)|², or for the other columns zᴴ H z without the ridge


class ColumnStatistics(NamedTuple):
    squares: Tensor  # the diagonal of H
    means: Tensor  # H ≈ diag(squares - |means|²) + means meansᴴ


class System(ABC):
    Y: Tensor  # the targets that have T's rows; it has no columns in a wide system
    is_tall: bool
    norms: Tensor  # the roots of H's diagonal, once `set_columns` has been called
    is_zero: Tensor
    is_tiny: Tensor  # too small to square in working precision
    _y_scale: Tensor

    def __init__(self, problem: Problem, matrix: Matrix) -> None:
        self.problem, self.matrix, self.k = problem, matrix, problem.Y.shape[1]
        self._filler = self._zeros(matrix.columns).real
        self.zero_columns = 0
        self.is_finite, self.is_in_range = True, True
        self.has_tiny_column = False

    @property
    def penalty(self) -> Tensor:
        return self._filler + self.matrix.ridge

    @abstractmethod
    def start(self) -> Tensor:
        """The first point, which `first_pass` must be given."""

    @abstractmethod
    def _pass(self, point: Tensor, statistics: bool) -> tuple[Evaluation, Tensor]:
        """The evaluation without its ridge term, and the kernels' raw sums."""

    @abstractmethod
    def fit(self, found: Evaluation) -> Tensor:
        """`|T z|` where errors are measured against it, as in a wide system; else zeros."""

    @abstractmethod
    def right_hand_side(self, cross: Tensor) -> Tensor:
        """b, given `Tᴴ W Y`."""

    @abstractmethod
    def finish(self, z: Tensor, residual: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Coefficients and residual norms in the caller's units; `residual` if already known."""

    def move_origin(self, found: Evaluation | None) -> None:  # noqa: B027
        """Only a tall system needs this."""

    def _zeros(self, *shape: int) -> Tensor:
        matrix = self.matrix
        return torch.zeros(shape, dtype=double(matrix.dtype), device=matrix.double_device)

    def set_columns(self, squares: Tensor, traces: Tensor) -> None:
        """Take the diagonal of H.

        A square that is zero may have underflowed. `traces` tell: they are sums that are linear
        in each column.
        """
        is_zero = (squares == 0) & (traces == 0)
        dtype = self.matrix.dtype
        self.is_tiny = ~is_zero & (squares < (safe_range(dtype)[0] * epsilon(dtype)) ** 2)
        facts = torch.stack([squares.max(), self.is_tiny.sum(), is_zero.sum(), traces.sum()])
        top, tiny, count, check = self.matrix.group.agree(facts).tolist()
        self.zero_columns, self.is_zero = int(count), is_zero
        self._filler = is_zero.to(squares.dtype) * (top or 1.0)
        self.norms = (squares + self._filler).sqrt()
        self.has_tiny_column = tiny > 0
        self.is_finite = math.isfinite(top + check)
        self.is_in_range = self.is_finite and (top == 0 == check or in_range(top**0.5, dtype))

    @property
    def is_faithful(self) -> bool:
        """Whether a pass in working precision sees every column."""
        # Narrowing may have turned the only weights that touch a column to zero.
        maybe_hidden = self.zero_columns > 0 and self.matrix.weights is not None
        return self.is_in_range and not (self.has_tiny_column or maybe_hidden)

    @property
    def rank(self) -> int:
        """If only the columns of zeros are null."""
        return self.matrix.columns - self.zero_columns

    def _statistics(self, sums: Tensor, squares: Tensor, weight: Tensor) -> ColumnStatistics:
        means = torch.where(weight > 0, sums * weight.rsqrt(), 0)
        return ColumnStatistics(squares + self.penalty, means)

    def guess_statistics(self) -> ColumnStatistics:
        """From a few rows. Weighted rows stand in for the weighted sums, which is near enough."""
        matrix = self.matrix
        X = to_double(matrix.sample(SAMPLE_ROWS))
        X = torch.cat([X, X.new_ones(len(X), 1)], 1)
        share = matrix.own_rows / max(1, len(X))
        sums, squares = matrix.group.sum(share * torch.stack([X.conj().sum(0), abs2(X).sum(0)]))
        return self._statistics(sums[:-1], squares[:-1].real, sums[-1].real)

    def first_pass(
        self, point: Tensor, rescaled: bool
    ) -> tuple[Evaluation, ColumnStatistics] | None:
        """Also finds the columns' statistics. None if X had to be rescaled: then call it again."""
        found, sums = self._pass(point, statistics=True)
        self.set_columns(sums[:-1, -1].real + self.matrix.ridge, sums[:-1, :-1].abs().sum(1))
        if not (self.is_in_range or rescaled):
            self.zero_columns, self._filler = 0, torch.zeros_like(self._filler)
            self.matrix.rescale(math.sqrt(self.problem.ridge))
            return None
        if not self.is_finite:
            raise NonFiniteError
        if self.zero_columns:
            point, gradient = map(self.without_zero_columns, found[:2])
            found = Evaluation(point, gradient, found.residual)
        statistics = self._statistics(sums[:-1, -2], sums[:-1, -1].real, sums[-1, -2].real)
        return self._penalised(found), statistics

    def without_zero_columns(self, z: Tensor) -> Tensor:
        return z * ~self.is_zero[:, None] if self.zero_columns else z

    def evaluate(self, point: Tensor) -> Evaluation:
        return self._penalised(self._pass(point, statistics=False)[0])

    def _penalised(self, found: Evaluation) -> Evaluation:
        if not (self.matrix.ridge or self.zero_columns):
            return found
        return found._replace(gradient=found.gradient - self.penalty[:, None] * found.point)

    def as_normal(self, G: Tensor) -> Tensor:
        """Turn the Gram matrix into H, in place."""
        G.diagonal().add_(self._filler)
        return G

    def _residual_norm(self, squares: Tensor) -> Tensor:
        return squares.sqrt() / self._y_scale / math.sqrt(self.problem.weight_scale)

    def total_residual(self, squares: Tensor) -> Tensor:
        """The norm over all right-hand sides, in the caller's units."""
        norms = self._residual_norm(squares[: self.k])
        top = norms.max()
        return torch.where(top > 0, top * (norms / top).norm(), 0)
