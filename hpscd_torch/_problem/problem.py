"""What every route takes, and what it gives back."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .. import _kernels
from .._matrix import ALONE, Group, Matrix
from .._matrix.matrix import Centre
from .._matrix.sparse import Sparse
from .._numerics.centring import typical_places
from .._numerics.outliers import Usual
from .._numerics.rank import RankRule
from .._numerics.scaling import largest, safe_range, unit_scale
from .._numerics.verdict import Accuracy
from .._support.devices import CPU, FLOATS, all_finite, to_double, to_host, working
from .._support.errors import NonFiniteError


class Again(Protocol):
    def __call__(
        self, A: Tensor, B: Tensor, is_tall: bool, decision: Tensor, is_decided: bool, /
    ) -> Tensor | None:
        """Solve `A x = B` with a kept factor, or return None if that cannot.

        A is the matrix that was factorised or its adjoint, and `is_tall` tells whether it is T.
        Unless it `is_decided`, the targets may overwrite `decision`; see `RankRule.decided`.
        """


def by_value(ridges: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Yield each distinct penalty, with the places of the targets that have it."""
    for value in sorted(set(ridges.tolist())):
        yield value, (ridges == value).nonzero()[:, 0]


_REALS = frozenset(dtype for dtype in FLOATS if not dtype.is_complex)


class Passes:
    """Counts the passes over X, whichever routes take them, and keeps the residual at each."""

    def __init__(
        self, limit: int | None = None, on_pass: Callable[[str], None] | None = None
    ) -> None:
        self.limit, self.on_pass = limit, on_pass
        self.history: list[float] = []

    def can_afford(self, passes: int) -> bool:
        return self.limit is None or len(self.history) + passes <= self.limit

    def count(self) -> None:
        """A pass that finds no residual takes the last one, or failing that the next."""
        self.record(self.history[-1] if self.history else math.nan)

    def record(self, residual: float) -> None:
        if self.history and math.isnan(self.history[-1]) and not math.isnan(residual):
            self.history[:] = [residual] * len(self.history)
        self.history.append(residual)
        if self.on_pass:
            self.on_pass(f"residual {residual:.3e}")


class Schedule(NamedTuple):
    """How one of the paper's methods takes the columns."""

    method: str
    block_size: int | None
    order: str
    generator: torch.Generator | None


@dataclass(slots=True)
class Problem:
    """Minimise `|√weights (Y - X a)|² + ridge |a|²`. The input is checked and not empty.

    X and Y may have one leading batch dimension, and `ridge` and `rule.decided` then have it too.
    """

    X: Tensor
    Y: Tensor
    rule: RankRule
    dtype: torch.dtype  # that a pass computes in
    is_tall: bool  # whether X, and not its adjoint, is the matrix T that routes factorise
    backend: str = "auto"
    tol: float | None = None
    ridge: float | Tensor = 0.0
    want_error: bool = False
    want_residual: bool = False
    want_spectrum: bool = False
    want_factor: bool = False
    needs_factor: bool = False  # for new targets, even if a route that keeps none is quicker
    tried: tuple[str, ...] = ()  # routes that gave up on it before it was posed
    # The rest are for one system only.
    weights: Tensor | None = None  # in double precision, at most about 1
    weight_scale: float = 1.0  # what the caller's weights and ridge were multiplied by
    kept: Tensor | None = None  # the rows of X that Y and the weights belong to, if not all
    centre: Centre | None = None  # to subtract from the rows of X. Y is centred already.
    sparse: Sparse | None = None  # if set, X is only its outline
    has_intercept: bool = False  # routes get it centred, and never see the intercept
    result: torch.dtype | None = None  # that the coefficients will be rounded to, if not `dtype`
    initial: Tensor | None = None
    schedule: Schedule | None = None  # set for the paper's methods
    device: torch.device | None = None  # set to stream X through it
    mapped: bool = False
    group: Group = ALONE
    passes: Passes = field(default_factory=Passes)

    @property
    def is_empty(self) -> bool:
        return not (self.rule.rows and self.rule.columns and self.Y.shape[-1])

    @property
    def may_have_outliers(self) -> bool:
        """Whether it is one tall system under the default rank rule, which `reduce` can take."""
        return self.X.dim() == 2 and self.is_tall and self.rule.is_tall and self.rule.rcond is None

    @property
    def is_read_in_place(self) -> bool:
        """Whether the extension can weight and centre the rows as they are stored."""
        is_real = self.X.dtype in _REALS and self.Y.dtype in _REALS
        return is_real and self.sparse is None and self.kept is None

    @property
    def suits_extension(self) -> bool:
        """Whether one call of it may see all rows."""
        is_here = self.X.is_cpu and self.device is None and not self.group.shared
        return (
            is_here
            and _kernels.preferred(self.backend, CPU, self.dtype) == "native"
            and self.is_read_in_place
        )

    def with_ridge(self, ridge: float) -> "Problem":
        """Return it with a ridge that is in the caller's units."""
        if not ridge and not self.rule.penalised:
            return self
        rule = self.rule._replace(penalised=ridge > 0)
        return replace(self, ridge=ridge * self.weight_scale, rule=rule)

    def take(self, rows: Tensor, weights: Tensor | None) -> "Problem":
        """Return the problem of some of this rank's rows, with these weights. X is not copied."""
        part = replace(self, rule=self.rule._replace(rows=sum(self.group.exchange(len(rows)))))
        part.keep(rows, weights)
        return part

    def keep(self, rows: Tensor, weights: Tensor | None) -> None:
        """Do `take` in place, for rows that the rank rule has counted already."""
        self.Y, self.weights = self.Y[rows.to(self.Y.device)], weights
        if self.sparse is None:
            rows = rows.to(self.X.device)
            self.kept = rows if self.kept is None else self.kept[rows]
        else:
            self.sparse = self.sparse.take(rows)
            self.X = self.sparse.outline()

    def with_columns(self, index: Tensor) -> "Problem":
        """Return the problem of a copy of these columns."""
        rule = self.rule._replace(columns=len(index), single_columns=None)
        part = replace(self, rule=rule, is_tall=rule.rows >= len(index))
        if self.sparse is None:
            part.X = self.X.index_select(1, index.to(self.X.device))
        else:
            part.sparse = self.sparse.transposed.take(index).transposed
            part.X = part.sparse.outline()
        if (centre := self.centre) is not None:
            part.centre = centre._replace(high=centre.high[index], low=centre.low[index])
        return part

    def sample(self) -> tuple[Tensor, Tensor | None]:
        """Return a few rows of X, and their weights. Collective."""
        rows, weights = self.matrix(tall=True).typical_rows(), self.weights
        if weights is not None:
            weights = weights[typical_places(len(weights), weights)]
            rows, weights = rows[: len(weights)], self.group.concatenate(weights)
        return self.group.concatenate(rows[: len(self.Y)]), weights

    def usual(self, sample: Sequence[Any] | None = None) -> Usual:
        """Return what most rows are like, from their `sample`. Collective."""
        rows, weights = to_host(*(sample or self.sample()))
        return Usual.of(rows, weights, self.has_intercept)

    @property
    def stored_dtype(self) -> torch.dtype:
        """Of X, as the kernels get it."""
        return self.X.dtype if working(self.X.dtype) == self.dtype else self.dtype

    @property
    def kernels(self) -> _kernels.Kernels:
        device = self.device or self.X.device
        return _kernels.choose(self.backend, device, self.stored_dtype, self.X.numel())

    def _matrix(self, data: Tensor, dim: int, conjugated: bool = False, **rest: Any) -> Matrix:
        """`data` has the rows of X along `dim`, and may have them `conjugated`."""
        sparse, centre = self.sparse, self.centre
        if dim and sparse is not None:
            sparse = sparse.transposed
            if conjugated:
                sparse = sparse.with_values(sparse.values.conj().resolve_conj())
        if centre is not None and conjugated:
            centre = Centre(centre.high.conj(), centre.low.conj())
        rest |= {"device": self.device, "mapped": self.mapped, "group": self.group}
        rest |= {"kept": None if self.kept is None else (dim, self.kept), "sparse": sparse}
        # The extension's passes take one matrix at a time.
        is_host_batch = data.dim() > 2 and data.is_cpu and self.backend != "triton"
        kernels = _kernels.plain if is_host_batch else self.kernels
        return Matrix(data, self.dtype, kernels, centre=centre and (dim, centre), **rest)

    def matrix(self, tall: bool | None = None) -> Matrix:
        """Return `√W X`, or else its adjoint, with the ridge; by default whichever is T."""
        weights, ridge, penalty = self.weights, self.ridge, None
        if self.rule.penalised:
            penalty = ridge.sqrt()[..., None, None] if isinstance(ridge, Tensor) else ridge**0.5
        if self.is_tall if tall is None else tall:
            rows = self.rule.rows if self.group.shared else None
            return self._matrix(self.X, 0, weights=weights, penalty=penalty, rows=rows)
        scales = None if weights is None else weights.sqrt()
        return self._matrix(self.X.mH, 1, self.dtype.is_complex, scales=scales, penalty=penalty)

    def columns(self) -> Matrix:
        """The transpose of X, whose panels are runs of X's columns."""
        return self._matrix(self.X.mT, 1)

    def scaled_targets(self) -> tuple[Tensor, Tensor]:
        """Y with any extreme column rescaled, and the scales, in float64 on the host."""
        Y = self.Y
        Y = Y if Y.is_floating_point() or Y.is_complex() else Y.to(self.dtype)
        local = largest(Y if len(Y) else Y.new_zeros(1, Y.shape[1]), 0)
        sizes = self.group.gather(to_double(local)).amax(0).cpu()
        if not math.isfinite(float(sizes.max()) if len(sizes) else 0.0):
            raise NonFiniteError
        low, high = safe_range(self.dtype)
        scale = torch.ones_like(sizes)
        for place in ((sizes < low) | (sizes > high)).nonzero()[:, 0].tolist():
            scale[place] = unit_scale(float(sizes[place]), self.dtype)
        if (scale != 1).any():
            Y = Y.to(torch.promote_types(Y.dtype, self.dtype.to_real()))
            Y = Y * scale.to(Y.dtype.to_real()).to(Y.device)
        return Y.resolve_neg(), scale

    def record(self, residual_norm: Tensor | None) -> None:
        """Count a pass that gave these residual norms."""
        if residual_norm is None:
            self.passes.count()
        else:
            self.passes.record(math.hypot(*residual_norm.tolist()))

    def record_last(self, residual_norm: Tensor) -> None:
        """Give the residual to passes that were counted without one."""
        del self.passes.history[-1:]
        self.record(residual_norm)


@dataclass(slots=True)
class Outcome:
    """Tensors have the problem's batch dimension. What was not wanted may be None."""

    coef: Tensor  # (n, k), in at least working precision
    rank: Tensor | int | None
    method: str
    accuracy: Accuracy | None = None  # of the worst target of the worst matrix that was solved
    residual_norm: Tensor | None = None  # (k,), in the caller's units
    singular_values: Tensor | None = None
    least_norm: Tensor | bool = True  # see `Factor`
    backend: str = "torch"
    norms: Tensor | None = None  # of T's columns, in the units of `Problem.matrix`, if known
    intercept: Tensor | None = None  # (k,)
    largest: float | None = (
        None  # a bound on their sizes and the coefficients', if the host has one
    )
    unsolved: np.ndarray | None = None  # the matrices of a batch that the route gave up on
    sample: Sequence[Any] | None = None  # `Problem.sample`, if it came to the host with a factor
    again: Again | None = None  # if a factor was wanted, and the route has one of every matrix

    def is_finite_as(self, stored: Tensor) -> bool:
        """Whether `coef` is finite as it was `stored`. Asking a device costs a wait."""
        if self.largest is not None and self.largest < torch.finfo(stored.dtype).max:
            return True
        return all_finite(stored)
