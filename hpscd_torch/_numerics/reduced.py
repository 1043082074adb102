"""A least-squares problem reduced to n rows, and the one way to solve it from there.

A tall matrix T and its targets Y are reduced by a Gram matrix or by Householder's QR. `factorise`
then assesses the triangle, and pivots it if the rank is in doubt. Tensors are in double precision,
and may have a leading batch dimension.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.devices import abs2, epsilon, on_host
from . import error_model
from .conditioning import Conditioning
from .decision import TallTargets, WideTargets, decide_tall, decide_wide, either, trusts
from .factor import Factor, at_cutoff
from .false_directions import Rows, checked_pivots, trusted_condition
from .outliers import FAR, Graded, graded
from .pivoting import in_order_of, leading, pivot_factor, pivot_gram
from .rank import STIFF, RankRule
from .scaling import safe_norms
from .triangles import Householder, Triangle, at_least_square, cap_rows, cholesky, with_ridge

# A difference of sums in double precision has five digits left at this share of their size.
RESOLVED = 1e-10
# Of an outlier's largest term, which stay in what is left when it cancels.
CANCELLED_ROUNDINGS = 64


class Reduced(ABC):
    C: Tensor  # `Qᴴ Y`, where Q stands for T itself in a Gram matrix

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
    def adjoint_fit(self, z: Tensor) -> Tensor:
        """Return `Tᴴ Q z`."""

    @abstractmethod
    def as_rows(self) -> "ByQR":
        """Return the problem as n rows. R is a triangle only if it came from QR."""

    @abstractmethod
    def _unpivoted(self) -> Triangle: ...

    @abstractmethod
    def _trusted_condition(self, rule: RankRule) -> float: ...

    @abstractmethod
    def _pivoted(self, rule: RankRule, wide: WideTargets | None) -> Factor: ...

    @property
    def bulk(self) -> "Reduced":
        """The problem with no row beyond the usual size, by which errors are measured."""
        return self

    @functools.cached_property
    def triangle(self) -> Triangle:
        return self._unpivoted()

    def assess(self, rule: RankRule) -> Conditioning:
        return self.triangle.assess(rule, self._trusted_condition(rule))

    def at_full_rank(self, condition: np.ndarray | float = np.inf) -> Factor:
        """Return the factor that solves by substitution, without asking the rank rule."""
        R, norms = self.triangle.R, self.triangle.norms
        bound = torch.from_numpy(np.asarray(condition))
        return Factor(R, norms, R.shape[-1], bound, isinstance(self, ByGram))

    def solve_independent(self) -> Tensor:
        """Return the solution for columns that are known to be independent."""
        return self.at_full_rank().solve(self.C)

    def factorise(
        self,
        rule: RankRule,
        found: Conditioning | None = None,
        agreed: Callable[[Any], bool] = bool,
        wide: WideTargets | None = None,
    ) -> Factor:
        """Return the factor at the rank that the rule chooses.

        Args:
            found: the result of `assess`, if the caller has it.
            agreed: makes a flag the same on all ranks of a process group.
            wide: the targets of a wide system, which are not in the reduced problem.
        """
        found = found or self.assess(rule)
        if agreed(found.clear.all()):
            return self.at_full_rank(found.condition)
        vars(self).pop("triangle", None)  # This makes room.
        return self._pivoted(rule, wide)


@dataclass
class ByGram(Reduced):
    """The normal equations. They hold half the digits, which is all of single-precision data."""

    G: Tensor  # `Tᴴ T`
    C: Tensor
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
        return replace(self, C=self.C[:, index], squares=self.squares[index])

    def squared_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        fitted = (z.conj() * (2 * self.C - self.G @ z)).real.sum(-2)
        # The difference loses its digits where the fit is close, or the coefficients cancel.
        terms = self.squares + (self.column_squares()[..., None] * abs2(z)).sum(-2)
        return (self.squares - fitted).clamp(min=0), RESOLVED * terms

    def adjoint_fit(self, z: Tensor) -> Tensor:
        return self.G @ z

    def root(self) -> tuple[Tensor, Tensor]:
        """Return a square R and U, such that `T = (T U) R` and `T U` has orthonormal columns.

        Both are padded with zeros if G is singular. It keeps all that single precision holds.
        """
        n = len(self.G)
        pivots = pivot_gram(self.G, RankRule(torch.float32, n, n, 4 * epsilon(torch.float32)))
        R = pivots.R * leading(pivots.most, n)[:, None] * pivots.norms
        return pivots.unsorted(R.mT).mT, pivots.U

    def as_rows(self) -> "ByQR":
        if self.triangle.amplification() <= error_model.GRAM_CONDITION:
            R, C = self.triangle.R, self.triangle.solve_adjoint(self.C)
        else:
            R, U = self.root()
            C = U.mH @ self.C
        return ByQR(R, C, self._outside(C), Rows(None, len(R)))

    def hides_residual(self) -> bool:
        """Tell whether some target is fitted so closely that the squares lose what is left."""
        return bool((self.as_rows().outside < RESOLVED * self.squares).any())

    def _outside(self, c: Tensor) -> Tensor:
        return (self.squares - abs2(c).sum(-2)).clamp(min=0)

    def _unpivoted(self) -> Triangle:
        return cholesky(self.G)

    def _trusted_condition(self, rule: RankRule) -> float:
        return error_model.GRAM_CONDITION

    def _pivoted(self, rule: RankRule, wide: WideTargets | None) -> Factor:
        pivots = pivot_gram(self.G, rule)
        if rule.rcond is not None:
            return at_cutoff(pivots, rule, of_gram=True)
        if rule.rows < rule.columns:
            return decide_wide(pivots, rule, wide, None, self.G)
        # A Gram matrix rounds the squares themselves.
        resolution = error_model.long_sum_level(rule.rows)
        return decide_tall(pivots, rule, TallTargets(self.C, self._outside, resolution))


@dataclass
class ByQR(Reduced):
    """`T = Q R`, so that `|Y - T z|² = |C - R z|² + outside`."""

    R: Tensor
    C: Tensor
    outside: Tensor
    rows: Rows  # T itself
    # For the stiff rows of a wide or square system, or of a batch: the triangle of T with its
    # rows scaled down to `cap`. A single tall system is `WithOutliers` instead.
    row_scaled: Tensor | None = None
    cap: Tensor | None = None
    checks_rank: bool = True  # whether `rows` may be asked about R's weak directions
    squares_condition: bool = False  # whether R came from a Gram matrix

    @property
    def arithmetic(self) -> error_model.Arithmetic:
        if self.squares_condition:
            return error_model.gram_arithmetic(self.R.dtype)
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

    def adjoint_fit(self, z: Tensor) -> Tensor:
        return self.R.mH @ z

    def as_rows(self) -> "ByQR":
        return self

    def without_null_directions(self, rule: RankRule) -> Tensor:
        """Return R less what only rounding has put there, which is a square matrix."""
        if not self.checks_rank or self.row_scaled is not None or self.assess(rule).clear:
            return self.R
        pivots = checked_pivots(self.R, self.rows, rule._replace(penalised=True))
        R = pivots.R * leading(pivots.most, len(self.R))[:, None] * pivots.norms
        return pivots.U @ pivots.unsorted(R.mT).mT

    def _unpivoted(self) -> Triangle:
        return Triangle(self.R, self.column_squares())

    def _trusted_condition(self, rule: RankRule) -> float:
        return trusted_condition(rule, self.rows.terms)

    def _pivoted(self, rule: RankRule, wide: WideTargets | None) -> Factor:
        def pivot(F: Tensor, rows: Rows) -> Any:
            return checked_pivots(F, rows, rule) if self.checks_rank else pivot_factor(F, rule)

        pivots, light = pivot(self.R, self.rows), None
        if self.row_scaled is not None:
            read, cap, rows = self.rows.panels, self.cap, self.rows
            if read is not None and cap is not None:
                rows = rows._replace(panels=lambda: (cap_rows(X, cap) for X in read()))
            light = pivot(self.row_scaled, rows)
        if rule.rcond is not None:
            factor = at_cutoff(pivots, rule, of_gram=False)
        elif rule.rows < rule.columns:
            factor = decide_wide(pivots, rule, wide, light, self.R)
        else:
            if light is not None:
                is_light = trusts(light, rule)
                light, own = either(is_light, light, pivots), in_order_of(light, self.R)
                pivots = either(is_light, own, pivots)
            factor = decide_tall(pivots, rule, TallTargets(self.C, lambda _: self.outside), light)
        # At full rank the first triangle rounds less, above all if its rows are graded.
        is_full = (self.R.diagonal(0, -2, -1) != 0).all(-1) & (factor.rank == self.R.shape[-1])
        if is_full.all():
            whole = self.at_full_rank(on_host(factor.condition))
            return replace(whole, by_targets=factor.by_targets)
        if is_full.any() and factor.U is not None and factor.V is not None:
            identity = torch.eye(self.R.shape[-1], dtype=self.R.dtype, device=self.R.device)
            pairs = (self.R, factor.R), (identity, factor.U), (identity, factor.V)
            factor.R, factor.U, factor.V = (
                torch.where(is_full[..., None, None], *p) for p in pairs
            )
        return factor


@dataclass(kw_only=True)
class WithOutliers(ByQR):
    """A tall system whose R has rows of very unlike sizes, and is a triangle in no fixed order."""

    usual: ByQR  # its bulk; see `outliers.py`
    order: Tensor  # see `Graded`, for both
    growth: float

    @staticmethod
    def of(bulk: ByQR, rows: Tensor, growth: float) -> "WithOutliers":
        """Return the problem of these `[X Y]` rows, among which are the bulk's."""
        n, found = len(bulk.R), graded(rows, pivot_units(safe_norms(bulk.R)))
        R, C = at_least_square(found.rows[:-1], n).tensor_split([n], 1)
        outside = bulk.outside + abs2(found.rows[-1, n:])
        parts = R, C, outside, bulk.rows, None, None, True, bulk.squares_condition
        return WithOutliers(*parts, usual=bulk, order=found.order, growth=max(growth, found.growth))

    @property
    def bulk(self) -> ByQR:
        return self.usual

    def with_ridge(self, ridge: float) -> "WithOutliers":
        if not ridge:
            return self
        R, bulk = with_ridge(self.R, ridge, is_tall=True), self.usual.with_ridge(ridge)
        found = self.of(bulk, torch.cat([R, at_least_square(self.C, len(R))], 1), self.growth)
        return replace(found, outside=found.outside - bulk.outside + self.outside)

    def of_targets(self, index: Tensor) -> "WithOutliers":
        usual = self.usual.of_targets(index)
        return replace(self, usual=usual, C=self.C[:, index], outside=self.outside[index])

    def squared_errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        misses, terms = self.C - self.R @ z, self.C.abs() + self.R.abs() @ z.abs()
        # Or the rounding of z would be all that a far row leaves of the others' residual.
        left = self.outside + abs2(misses * (misses.abs() > RESOLVED * terms)).sum(-2)
        return left, torch.zeros_like(left)

    def solve_independent(self) -> Tensor:
        return torch.linalg.solve_triangular(self.R[:, self.order], self.C, upper=True)[
            self.order.argsort()
        ]

    def stands_apart(self, rule: RankRule) -> bool:
        """Tell whether the bulk shows the rank: if it is well conditioned, or the outliers are far.

        Rows that grow by degrees and cancel, as a polynomial's do, have a rank of their own.
        """
        sizes = (self.R.abs() / pivot_units(safe_norms(self.usual.R))).amax(1)
        sizes = pad(sizes.clamp(min=1).sort().values, (1, 0), value=1)
        if (sizes[1:] > FAR * sizes[:-1]).any():
            return True
        pivots = pivot_factor(self.usual.R, rule)
        return self.growth <= STIFF and bool(trusts(pivots._replace(sure=pivots.most), rule))

    def factorise(self, rule: RankRule, *_: Any, **__: Any) -> Factor:
        """The bulk shows which columns are independent, and all rows fit those columns."""
        bulk, identity = self.usual, torch.eye(len(self.R), device=self.R.device)
        pivots = checked_pivots(bulk.R, bulk.rows, rule)
        if not self.stands_apart(rule):
            return decide_tall(
                pivot_factor(self.R, rule), rule, TallTargets(self.C, lambda _: self.outside)
            )

        def fitted(rank: int | Tensor, targets: Tensor) -> Graded:
            return graded(
                torch.cat([self.R[:, pivots.order[:rank]], targets], 1), pivots.norms[:rank]
            )

        if pivots.sure < pivots.most:  # An outlier may need a column that the bulk does not.
            without, left = (abs2(fitted(rank, self.C).rows[-1, rank:]) for rank in pivots[-2:])
            total = bulk.outside + abs2(bulk.C).sum(0)
            variance = rule.variance(bulk.outside + left, total, pivots.most)
            if rule.is_significant(without - left, variance, pivots.most - pivots.sure):
                pivots = pivots._replace(sure=pivots.most)
        factor = decide_tall(pivots, rule, TallTargets(bulk.C, lambda _: bulk.outside))
        assert factor.V is not None
        if not (rank := int(factor.rank)):
            return factor
        found = fitted(rank, identity)
        R, Uh = at_least_square(found.rows[:-1], rank).tensor_split([rank], 1)
        cancelled = CANCELLED_ROUNDINGS * epsilon(torch.float64) * self.growth * factor.condition
        R, V = R[:, found.order], factor.V[:, found.order]
        return replace(factor, R=R, U=Uh.mH, V=V, rejected=factor.rejected + cancelled)


def pivot_units(norms: Tensor) -> Tensor:
    """Return the units in which outliers are pivoted, from the bulk's column norms."""
    return norms.where(norms > 0, norms.max().clamp(min=1e-300))
