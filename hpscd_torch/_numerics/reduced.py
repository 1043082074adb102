"""A least-squares problem reduced to n rows, and the one way to solve it from there.

A tall matrix T and its targets Y are reduced by a Gram matrix or by Householder's QR. `finish`
then assesses the triangle, and applies the rank rule if the rank is in doubt. Tensors are in
double precision, and may have a leading batch dimension.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import abs2
from . import error_model, false_directions
from .conditioning import Conditioning
from .estimate import Findings
from .evidence import Evidence
from .pseudoinverse import Pseudoinverse, pseudoinverse
from .rank import RankRule
from .spectrum import GramRoot
from .triangles import Householder, Triangle, at_least_square, cholesky, with_ridge

# A difference of sums in double precision has five digits left at this share of their size.
_RESOLVED = 1e-10


class Finished(NamedTuple):
    """`T = Q R`, with R inverted at the rank that the rule chose."""

    inverse: Triangle | Pseudoinverse
    C: Tensor  # `Qᴴ Y`, of shape (n, k)
    arithmetic: error_model.Arithmetic
    condition: np.ndarray  # of a triangle
    root: GramRoot | None = None  # R, if it came from a singular Gram matrix

    @property
    def is_truncated(self) -> bool:
        """Whether the rank was in doubt. It may still have come out full."""
        return isinstance(self.inverse, Pseudoinverse)

    @property
    def rank(self) -> Tensor | int:
        return self.inverse.rank if isinstance(self.inverse, Pseudoinverse) else self.C.shape[-2]

    @property
    def least_norm(self) -> Tensor | bool:
        return self.inverse.least_norm if isinstance(self.inverse, Pseudoinverse) else True

    def solve(self) -> Tensor:
        """Return the `(n, k)` solution of `T z = Y`."""
        return self.inverse.solve(self.C)

    def solve_adjoint(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return w and z, both `(n, k)`, such that `Q w = T z` solves `Tᴴ a = y`."""
        w = self.inverse.solve_adjoint(y)
        return w, self.inverse.solve(w) if self.root is None else self.root.expand(w)

    def findings(self, rows: int) -> Findings:
        """Return what the error estimate needs, for a T with so many rows."""
        if isinstance(self.inverse, Pseudoinverse):
            return self.inverse.findings(self.arithmetic, rows)
        norms = self.inverse.norms
        condition = np.fmin(self.condition, self.inverse.condition(norms))
        return Findings(self.arithmetic, rows, norms, condition)


@dataclass(kw_only=True)
class Reduced(ABC):
    # The sizes that the columns' rounding goes by, where those exceed their norms.
    sizes: Tensor | None = None

    @property
    @abstractmethod
    def arithmetic(self) -> error_model.Arithmetic: ...

    @abstractmethod
    def column_squares(self) -> Tensor:
        """Return the squared norms of T's columns."""

    @abstractmethod
    def with_ridge(self, ridge: float) -> "Reduced":
        """Return the problem whose T has `√ridge I` as further rows."""

    @abstractmethod
    def of_targets(self, index: Tensor) -> "Reduced":
        """Return the problem of some of the targets."""

    @abstractmethod
    def squared_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return `|Y - T z|²` for each target, and the value under which that is unreliable."""

    @abstractmethod
    def as_rows(self) -> "ByQR":
        """Return the problem as n rows. R is a triangle only if it came from QR."""

    @abstractmethod
    def _factorise(self, squares: Tensor) -> Triangle: ...

    @abstractmethod
    def _rotated(self) -> Tensor:
        """Return `Qᴴ Y`, at full rank."""

    @abstractmethod
    def _trusted_condition(self, rule: RankRule) -> float: ...

    @abstractmethod
    def _truncate(self, rule: RankRule, sizes: Tensor | None) -> tuple[Any, Tensor, Any]:
        """Return the `inverse`, `C` and `root` of `Finished`."""

    def _sizes(self) -> Tensor | None:
        return None if self.sizes is None else self.column_squares().sqrt().maximum(self.sizes)

    @functools.cached_property
    def triangle(self) -> Triangle:
        sizes = self._sizes()
        return self._factorise(self.column_squares() if sizes is None else sizes.square())

    def assess(self, rule: RankRule) -> Conditioning:
        return self.triangle.assess(rule, self._trusted_condition(rule))

    def at_full_rank(self, condition: np.ndarray | float = np.inf) -> Finished:
        """Solve by substitution, without asking the rank rule."""
        return Finished(self.triangle, self._rotated(), self.arithmetic, np.asarray(condition))

    def finish(
        self,
        rule: RankRule,
        found: Conditioning | None = None,
        agreed: Callable[[Any], bool] = bool,
    ) -> Finished:
        """Invert R at the rank that the rule chooses.

        `found` is the result of `assess`, if the caller has it. `agreed` makes a flag the same on
        all ranks of a process group.
        """
        found = found or self.assess(rule)
        if agreed(found.clear.all()):
            return self.at_full_rank(found.condition)
        vars(self).pop("triangle", None)  # This makes room.
        inverse, C, root = self._truncate(rule, self._sizes())
        return Finished(inverse, C, self.arithmetic, found.condition, root)


@dataclass
class ByGram(Reduced):
    """The normal equations. They hold half the digits, which is all of single-precision data."""

    G: Tensor  # `Tᴴ T`
    cross: Tensor  # `Tᴴ Y`
    squares: Tensor  # `|Y|²`

    @property
    def arithmetic(self) -> error_model.Arithmetic:
        return error_model.gram_arithmetic(self.G.dtype)

    def column_squares(self) -> Tensor:
        return self.G.diagonal(0, -2, -1).real

    def with_ridge(self, ridge: float) -> "ByGram":
        if not ridge:
            return self
        G = self.G.clone()
        G.diagonal(0, -2, -1).add_(ridge)
        return replace(self, G=G)

    def of_targets(self, index: Tensor) -> "ByGram":
        return replace(self, cross=self.cross[:, index], squares=self.squares[index])

    def squared_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        fitted = (z.conj() * (2 * self.cross - self.G @ z)).real.sum(-2)
        # The difference loses its digits where the fit is close, or the coefficients cancel.
        terms = self.squares + (self.column_squares()[..., None] * abs2(z)).sum(-2)
        return (self.squares - fitted).clamp(min=0), _RESOLVED * terms

    def as_rows(self) -> "ByQR":
        if self.triangle.amplification() <= error_model.GRAM_CONDITION:
            R, C = self.triangle.R, self._rotated()
        else:
            root = GramRoot(self.G)
            R, C = root.spectrum.matrix() * (root.norms > 0), root.reduce(self.cross)
        return ByQR(R, C, self._outside(C), false_directions.Rows(None, len(R)))

    def _outside(self, C: Tensor) -> Tensor:
        return (self.squares - abs2(C).sum(-2)).clamp(min=0)

    def _factorise(self, squares: Tensor) -> Triangle:
        return cholesky(self.G, squares=squares)

    def _rotated(self) -> Tensor:
        return self.triangle.solve_adjoint(self.cross)

    def _trusted_condition(self, rule: RankRule) -> float:
        return error_model.GRAM_CONDITION

    def _truncate(self, rule: RankRule, sizes: Tensor | None) -> tuple[Any, Tensor, Any]:
        root = GramRoot(self.G, sizes, has_cutoff=rule.rcond is not None)
        C = root.reduce(self.cross)
        # A Gram matrix rounds the squares themselves.
        evidence = Evidence(C, self._outside(C), error_model.long_sum_level(rule.rows))
        return pseudoinverse(root, rule, evidence, sizes=sizes), C, root


@dataclass
class ByQR(Reduced):
    """`T = Q R`, so that `|Y - T z|² = |C - R z|² + outside`."""

    R: Tensor
    C: Tensor
    outside: Tensor
    rows: false_directions.Rows  # T itself
    # For stiff rows: the triangle of T with its rows scaled down to `cap`.
    row_scaled: Tensor | None = None
    cap: Tensor | None = None
    checks_rank: bool = True  # whether `rows` may be asked about R's weak directions

    @property
    def arithmetic(self) -> error_model.Arithmetic:
        return error_model.householder_arithmetic(self.R.dtype, self.rows.terms)

    def column_squares(self) -> Tensor:
        return abs2(self.R).sum(-2)

    def with_ridge(self, ridge: float) -> "ByQR":
        if not ridge:
            return self
        R = with_ridge(self.R, ridge, is_tall=True)
        # The rows that could be read again are no longer all of T.
        return replace(self, R=R, rows=self.rows._replace(panels=None)).triangularised()

    def triangularised(self) -> "ByQR":
        """Return the problem with a triangle, where R is any matrix. Heavy rows go first."""
        R = at_least_square(self.R, self.R.shape[-1])
        qr = Householder(R, cap=R.real.new_zeros(()))
        C, rest = qr.split(at_least_square(self.C, len(R)))
        return replace(self, R=qr.R, C=C, outside=self.outside + rest)

    def of_targets(self, index: Tensor) -> "ByQR":
        return replace(self, C=self.C[:, index], outside=self.outside[index])

    def squared_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        left = self.outside + abs2(self.C - self.R @ z).sum(-2)
        return left, torch.zeros_like(left)

    def as_rows(self) -> "ByQR":
        return self

    def _factorise(self, squares: Tensor) -> Triangle:
        return Triangle(self.R, squares)

    def _rotated(self) -> Tensor:
        return self.C

    def _trusted_condition(self, rule: RankRule) -> float:
        return false_directions.trusted_condition(rule, self.rows.terms)

    def without_false_directions(self, rule: RankRule) -> false_directions.Factors:
        if not self.checks_rank:
            return false_directions.Factors(self.R, self.row_scaled, None)
        return false_directions.without_false_directions(
            self.R, self.rows, rule, self.row_scaled, self.cap
        )

    def _truncate(self, rule: RankRule, sizes: Tensor | None) -> tuple[Any, Tensor, Any]:
        R, row_scaled, spectrum = self.without_false_directions(rule)
        inverse = pseudoinverse(
            R,
            rule,
            Evidence(self.C, self.outside),
            row_scaled=row_scaled,
            sizes=sizes,
            spectrum=spectrum if sizes is None else None,
        )
        return inverse, self.C, None
