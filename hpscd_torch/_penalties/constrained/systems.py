"""The matrix A of a constrained fit, and Newton's step on its free columns. Vectors are rows."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._iterative.sparse.conjugate import MOST_STEPS
from ..._iterative.sparse.system import SparseSystem
from ..._numerics.conjugate import Conjugate
from ..._numerics.scaling import reciprocal
from ..._numerics.triangles import svd
from ..._support.devices import epsilon
from ..._support.extension import extension
from .terms import Terms

EPS = epsilon(torch.float64)
# A step along which the fit does not change is this long, so that some bound or kink ends it.
RAY = 1e30
# In a metric of ridges, a column without one has this share of the largest.
_LEAST_RIDGE = 1e-10
# Squaring a singular value of unit columns costs no digits from here up.
_STRONG = 0.5
# Picking columns out is quicker than a product with so many times as many.
_FEW_USED = 16
# Conjugate steps that leave the free region end once they have gained this much, or run so long.
_GAINED, _LONG_RUN = 1e-2, 100


class Newton(NamedTuple):
    step: Tensor
    residual: Tensor  # after the step. Its rounding has no part along the free columns.
    condition: Tensor  # of the free columns


class System(Protocol):
    rows: int
    null_level: float  # a combination of unit columns that is shorter counts as zero
    lightness: float  # the size of a typical row over that of the largest, if they are stiff
    is_graded: bool  # whether any row is far lighter than the largest

    @property
    def is_spent(self) -> bool:
        """Whether it may take no more passes."""

    def multiply(self, a: Tensor) -> Tensor: ...

    def dots(self, e: Tensor) -> Tensor: ...

    def newton(self, b: Tensor, terms: Terms, a: Tensor, free: Tensor, side: Tensor) -> Newton:
        """Step to the minimum over the `free` coefficients, each on its `side` of zero."""


def norms(t: Tensor) -> Tensor:
    return torch.linalg.vector_norm(t, dim=-1, keepdim=True)


def _without(t: Tensor, unit: Tensor | None) -> Tensor:
    """Return the vectors less their parts along the unit vectors."""
    return t if unit is None else t - unit * (unit * t).sum(1, keepdim=True)


class Dense:
    """`A * units` has unit columns. A is left as it is, since a wide one may be large."""

    is_spent = False

    def __init__(
        self, A: Tensor, units: Tensor, null_level: float, lightness: float, is_graded: bool
    ) -> None:
        self.A, self.units, self.rows = A, units, len(A)
        self.null_level, self.lightness, self.is_graded = null_level, lightness, is_graded

    def multiply(self, a: Tensor) -> Tensor:
        if a.shape[1] > _FEW_USED * self.rows:  # Most columns of a wide matrix are not in use.
            used = a.any(0).nonzero()[:, 0]
            if _FEW_USED * len(used) < a.shape[1]:
                return a[:, used] @ self.columns(used)
        return (a * self.units) @ self.A.mT

    def dots(self, e: Tensor) -> Tensor:
        return (e @ self.A).mul_(self.units)

    def columns(self, index: Tensor) -> Tensor:
        """Return these unit columns, as rows."""
        return self.A.mT[index].mul_(self.units[index][..., None])

    def newton(self, b: Tensor, terms: Terms, a: Tensor, free: Tensor, side: Tensor) -> Newton:
        # The free columns come first, and columns of zeros pad them to one number.
        index = (~free).argsort(dim=1, stable=True)[:, : max(1, int(free.sum(1).max()))]
        used = free.gather(1, index)
        ridge, slope = (t.gather(1, index) * used for t in (terms.ridge, terms.kink * side))
        has_ridge = bool(ridge.any())
        # Ridges become further rows, unless the columns are so many that they serve as a metric.
        is_metric = has_ridge and index.shape[1] > 2 * self.rows and bool(ridge.any(1).all())
        scale = used * (1 + ridge).rsqrt()  # to unit columns, with their ridges
        if is_metric:
            scale = used / ridge.maximum(_LEAST_RIDGE * ridge.amax(1, keepdim=True)).sqrt()
        M, unit = self.columns(index) * scale[..., None], None
        if has_ridge and not is_metric:
            M = torch.cat([M, (ridge.sqrt() * scale).diag_embed()], 2)
        if terms.total is not None:
            unit = terms.shares[index] * scale
            unit = unit * reciprocal(norms(unit))
        V, S, Uh = svd(_without(M, None if unit is None else unit[..., None]))
        # With more columns than rows, their roundings add up.
        is_kept = self.null_level * (used.sum(1, True) / self.rows).clamp(min=1).sqrt() < S
        inverse = 1 / (S.square() + 1) if is_metric else reciprocal(S.square() * is_kept)
        condition = (S[:, 0].square() + is_metric).sqrt() * inverse.amax(1).sqrt()
        condition = (S[:, 0].square() + 1).sqrt() if is_metric else condition.clamp(min=1)

        z = a.clone()
        for _ in range(2):  # The second step refines the first.
            e, own = b - self.multiply(z), z.gather(1, index)
            if has_ridge and not is_metric:
                e = torch.cat([e, -ridge.sqrt() * own], 1)
            linear = _without(scale * (slope + ridge * own * is_metric), unit)
            along = (linear[:, None] @ V)[:, 0]
            # U loses the small entries of a column with a heavy ridge, and M those of weak
            # directions.
            dots = (_without((M @ e[..., None])[..., 0], unit)[:, None] @ V)[:, 0]
            change = inverse * (dots.where(S > _STRONG, S * (Uh @ e[..., None])[..., 0]) - along)
            unseen = linear - (V @ (along * (is_kept | is_metric))[..., None])[..., 0]
            step = (V @ change[..., None])[..., 0] - unseen * is_metric
            z.scatter_add_(1, index, scale * _without(step, unit))
        e = e - ((S * change)[:, None] @ Uh)[:, 0]
        step = z - a
        if not is_metric:  # The kinks may pull along a direction that the fit does not see.
            is_ray = norms(unseen) > 100 * EPS * (10 + condition[:, None]) * norms(scale * slope)
            ray = torch.zeros_like(a).scatter_(
                1, index, -RAY * scale * unseen / norms(scale * unseen)
            )
            step = ray.where(is_ray, step)
        return Newton(step, e[:, : self.rows], condition)


class Iterated:
    """A sparse matrix, whose steps come from conjugate gradients."""

    lightness, is_graded = 1.0, False

    def __init__(self, system: SparseSystem) -> None:
        self._system, self._passes, self.rows = system, system.problem.passes, system.rows
        self.null_level = system.problem.rule.null_level
        self._steps_left = self._passes.limit or 10 * MOST_STEPS

    @property
    def is_spent(self) -> bool:
        return self._steps_left <= 0

    def swept(self, b: Tensor, terms: Terms, a: Tensor) -> Tensor | None:
        """Return what the extension's sweeps make of a, if there is no limit on the passes."""
        system, a = self._system, a.clone()
        if self._passes.limit or not system.is_compiled:
            return None
        matrix, e = (system.adjoint.arrays(), system.means, system.weight), b - self.multiply(a)
        return a if extension.sparse_sweeps(*matrix, torch.stack(terms[:4]), e, a) else None  # type: ignore[arg-type]

    def multiply(self, a: Tensor) -> Tensor:
        return self._system.multiply(a.mT).mT

    def dots(self, e: Tensor) -> Tensor:
        return self._system.multiply_adjoint(e.mT).mT

    def newton(self, b: Tensor, terms: Terms, a: Tensor, free: Tensor, side: Tensor) -> Newton:
        unit = None if terms.total is None else terms.shares * free
        unit = None if unit is None else unit * reciprocal(norms(unit))
        (low, high), z = terms.segments(side), a.clone()
        enough, has_kink = EPS * (norms(b) + norms(a))[:, 0], terms.kink.any(1)
        # The largest curvature, and a sum of step lengths, estimate the extreme eigenvalues.
        top, lengths = torch.ones_like(enough), torch.ones_like(enough)
        is_inside, flat = torch.ones_like(has_kink), max(self.null_level**2, 10 * EPS)

        def multiply(p: Tensor) -> Tensor:
            return self._system.multiply_normal(p) + terms.ridge.mT * p

        def mask(g: Tensor) -> Tensor:
            return _without(g.mT * free, unit).mT

        for _ in range(2):  # The second run starts from the true residual.
            slope = self.dots(b - self.multiply(z)) - terms.ridge * z - terms.kink * side
            # The total's price may dwarf the rest, so that one projection leaves too much of it.
            search = Conjugate(mask(slope.mT), mask=mask)
            size = first = search.squares.sqrt()
            moves, count = is_inside & (size > enough), 0
            while moves.any() and not self.is_spent:
                self._steps_left, count = self._steps_left - 1, count + 1
                self._passes.count()
                length, direction, curvature = search.step(multiply, z.mT, moves, flat)
                is_ray = moves & (length == 0) & (size > math.sqrt(EPS) * first) & has_kink
                z.mT.addcmul_(direction, is_ray, value=RAY)
                top, lengths, size = top.fmax(curvature), lengths + length, search.squares.sqrt()
                if count % 10 == 0:
                    may_end = (size < _GAINED * first) | (count >= _LONG_RUN)
                    is_inside &= ~(may_end & ((z < low) | (z > high)).any(1))
                moves &= is_inside & (length > 0) & (size > enough)
            is_inside &= ~((z < low) | (z > high)).any(1)
        return Newton(z - a, b - self.multiply(z), (top * lengths).sqrt())
