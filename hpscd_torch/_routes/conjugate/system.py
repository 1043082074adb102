"""Tall and wide problems as one square system, `H z = b`, that is never formed.

With T the matrix turned tall, `H = C Tᴴ W T C + diag(ridge)`.

- Tall: T is X, z is the coefficients, and `b = Xᴴ W y`.
- Wide: T is Xᴴ, `b = C y`, and the coefficients are `T C z`, which has the minimum norm. The row
  weights are now on the short side, in C.

C also zeroes dead columns. They get a ridge of their own, which keeps H regular and them zero.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..._matrix import Matrix
from ..._numerics.factor import householder
from ..._numerics.scaling import in_range
from ..._support.devices import double
from ..._support.errors import NonFiniteError
from ..problem import Problem


class Evaluation(NamedTuple):
    """A pass at `point`: k columns for the right-hand sides, then any that solve `H z = 0`."""

    point: Tensor
    gradient: Tensor  # b - H z
    residual: Tensor  # |√W (y - X a)|², or for the other columns zᴴ H z without the ridge


class Survey(NamedTuple):
    squares: Tensor  # the diagonal of H
    means: Tensor  # H ≈ diag(squares - |means|²) + means meansᴴ


class System(ABC):
    matrix: Matrix
    Y: Tensor  # what rides along with T when it is sketched or factorised
    is_tall: bool
    _y_scale: Tensor
    _short_weights: Tensor | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem, self.k = problem, problem.Y.shape[1]
        self._weights, self._weight_scale = problem.weights, 1.0
        if problem.weights is not None:
            weights, scale = problem.in_range(problem.weights[:, None])
            self._weights, self._weight_scale = weights[:, 0], float(scale)
        self.dead = 0

    @property
    def ridge(self) -> float:
        return self.problem.ridge * self._weight_scale * self.matrix.scale * self.matrix.scale

    @abstractmethod
    def start(self) -> Tensor:
        """The first point, which `survey` must be given."""

    @abstractmethod
    def _pass(self, point: Tensor, survey: bool) -> tuple[Evaluation, Tensor]:
        """The evaluation without its ridge term, and the kernels' raw sums."""

    @abstractmethod
    def fit(self, found: Evaluation) -> Tensor:
        """`|T z|` where errors are measured against it, as in a wide system; else zeros."""

    @abstractmethod
    def right_hand_side(self, cross: Tensor) -> Tensor:
        """b, given `C Tᴴ W Y`."""

    @abstractmethod
    def finish(self, z: Tensor, residual: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Coefficients and residual norms in the caller's units; `residual` if already known."""

    def pin(self, found: Evaluation | None) -> None:  # noqa: B027
        """Only a tall system needs this."""

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=double(self.matrix.dtype), device=self.matrix.double_device)

    def revive(self) -> None:
        """Put every column in play."""
        ones = self._zeros(self.matrix.columns).real + 1
        self._C = ones if self._short_weights is None else self._short_weights.sqrt()
        self._penalty, self.dead = self.ridge * ones, 0

    def without_dead(self, z: Tensor) -> Tensor:
        return z * ~self.is_dead[:, None] if self.dead else z

    def _describe(self, sums: Tensor) -> Survey:
        total = sums[-1, 0].real
        means = torch.where(total > 0, sums[:-1, 0] * total.rsqrt(), 0)
        return Survey(self._C.square() * sums[:-1, 1].real + self._penalty, self._C * means)

    def estimate_survey(self) -> Survey:
        self.revive()
        return self._describe(self.matrix.estimate_survey())

    def survey(self, point: Tensor, rescaled: bool) -> tuple[Evaluation, Survey] | None:
        """The first pass. None if the matrix had to be rescaled: then survey again."""
        found, sums = self._pass(point, survey=True)
        squares = self._describe(sums[:, -2:]).squares
        dead = squares <= self.problem.rule.small_column**2 * squares.max()
        total = found.gradient[:, : self.k].sum().abs() + sums[:, -1].real.sum()
        facts = torch.stack([squares.max(), total, dead.sum()])
        top, check, count = self.matrix.group.agree(facts).tolist()
        usual = math.isfinite(check) and in_range(math.sqrt(top), self.matrix.dtype)
        if not usual and not rescaled:
            self.matrix.rescale(math.sqrt(self.problem.ridge * self._weight_scale))
            return None
        if not math.isfinite(check):
            raise NonFiniteError
        self.dead, self.is_dead = int(count), dead
        if self.dead:
            self._C = self._C * ~dead
            self._penalty = self._penalty.masked_fill(dead, top or 1.0)
            live = ~dead[:, None]
            found = Evaluation(found.point * live, found.gradient * live, found.residual)
        survey = self._describe(sums[:, -2:])
        self.norms = survey.squares.sqrt()
        return self._penalised(found), survey

    def evaluate(self, point: Tensor) -> Evaluation:
        return self._penalised(self._pass(point, survey=False)[0])

    def _penalised(self, found: Evaluation) -> Evaluation:
        if not (self.ridge or self.dead):
            return found
        return found._replace(gradient=found.gradient - self._penalty[:, None] * found.point)

    def gram(self, source: tuple[Matrix, Tensor], precise: bool) -> tuple[Tensor, Tensor]:
        """H and b, from the matrix or a sketch of it."""
        G, cross = source[0].gram(source[1], precise)
        G.mul_(self._C).mul_(self._C[:, None]).diagonal().add_(self._penalty)
        return G, self.right_hand_side(self._C[:, None] * cross)

    def householder(self, source: tuple[Matrix, Tensor]) -> tuple[Tensor, Tensor]:
        """R with `RᴴR = H`, and for a tall system the matching `Qᴴ y`."""
        R, C = source[0].householder(source[1])
        R = R * self._C
        if self.ridge or self.dead:
            penalty = torch.diag(self._penalty.sqrt())
            R, C = householder(torch.cat([R, penalty]), torch.cat([C, torch.zeros_like(C)]))
        return R, C

    def _residual_norm(self, squares: Tensor) -> Tensor:
        return squares.sqrt() / self._y_scale / math.sqrt(self._weight_scale)

    def total_residual(self, squares: Tensor) -> Tensor:
        """The norm over all right-hand sides, in the caller's units."""
        norms = self._residual_norm(squares[: self.k])
        top = norms.max()
        return torch.where(top > 0, top * (norms / top).norm(), 0)

    def unscale(self, singular_values: Tensor) -> Tensor:
        return singular_values / self.matrix.scale / math.sqrt(self._weight_scale)
