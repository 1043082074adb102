"""The passes that the routes may ask of a matrix, wherever its rows are."""

import copy
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels import Kernels
from .._numerics import products
from .._numerics.centring import typical_places
from .._numerics.scaling import in_range, largest, unit_scale
from .._support.devices import abs2, double, double_device, put, send, to_double, widest, working
from .._support.errors import NonFiniteError
from . import streaming
from .group import ALONE, Group
from .sparse import Sparse

# Rows that are picked out or converted on their way to a kernel should still be in cache there.
# On a GPU, fewer panels mean fewer launches. The key tells whether the device is the host.
_COPIED_PANEL_BYTES = {True: 1 << 23, False: 1 << 29}
# Elements of a panel that is widened to double precision, likewise.
_WIDENED_ELEMENTS = {True: 1 << 17, False: 1 << 25}
# A product with fewer rows takes less time than adding its result to the others.
_LEAST_ROWS = 64
# Rows whose mean stands in for that of all.
_ORIGIN_ROWS = 256


class GramSums(NamedTuple):
    G: Tensor  # Xᴴ W X
    cross: Tensor  # Xᴴ W Y
    squares: Tensor  # the diagonal of Yᴴ W Y

    @staticmethod
    def of(sums: Tensor) -> "GramSums":
        n = sums.shape[-2] - 1
        return GramSums(sums[..., :n, :n], sums[..., :n, n:], sums[..., n, n:].real)


class Centre(NamedTuple):
    """The columns' means in double, as a part that working precision holds and the rest."""

    high: Tensor
    low: Tensor
    weight: float | None = None  # the rows' total, if a Gram matrix may be centred afterwards


class Matrix:
    """`scale * data`, computed on in `dtype` on `device`, with optional row weights.

    `kept` is a dimension of the data and the indices along it that count; the rest is never read.
    `centre` is a dimension and the means that are subtracted along it, panel by panel. With
    `sparse`, panels are written out from that, and `data` gives only its shape and dtype.
    `scales` are factors on the columns, in double precision. `penalty` is the root of a ridge: the
    Gram matrix and the QR factorisation are those of the matrix above `penalty * scale * I`.

    Results are summed over the group's ranks, in double precision on `double_device`. A
    right-hand side Y has this rank's rows, and may live with the data or on the device.

    The data and Y may have a leading batch dimension. A batch is always read as one panel, and its
    only option is a penalty, which may be `(*, 1, 1)`.
    """

    def __init__(
        self,
        data: Tensor,
        dtype: torch.dtype,
        kernels: Kernels,
        *,
        weights: Tensor | None = None,
        scales: Tensor | None = None,
        penalty: float | Tensor | None = None,
        kept: tuple[int, Tensor] | None = None,
        centre: tuple[int, Centre] | None = None,
        sparse: Sparse | None = None,
        device: torch.device | None = None,
        mapped: bool = False,
        group: Group = ALONE,
        rows: int | None = None,
    ) -> None:
        self.data, self.dtype, self.kernels, self.weights = data, dtype, kernels, weights
        self.group, self.scale, self._kept = group, 1.0, kept
        self._centre, self._sparse, self.penalty = centre, sparse, penalty
        shape = list(data.shape[-2:])
        if kept is not None:
            shape[kept[0]] = len(kept[1])
        self.own_rows, self.columns = shape
        self.rows = self.own_rows if rows is None else rows
        self._staged = device is not None
        self.streamed = self._staged or mapped
        self.device = device or data.device
        self.double_device = double_device(self.device)
        self.scales = None if scales is None else scales.to(self.double_device)

    @property
    def ridge(self) -> float | Tensor:
        """What the penalty adds to the diagonal of the Gram matrix."""
        root = 0.0 if self.penalty is None else self.penalty * self.scale
        return root * root

    def scaled(self, Z: Tensor) -> Tensor:
        """Return `(n, k)` values, each times the scale of its column of the matrix."""
        return Z if self.scales is None else self.scales[:, None] * Z.to(self.scales.device)

    def of_rows(self, X: Tensor, weights: Tensor | None = None) -> "Matrix":
        """Return the matrix of other rows that have been centred, with its scales and penalty."""
        same: dict[str, Any] = {"scales": self.scales, "group": self.group, "weights": weights}
        penalty = None if self.penalty is None else self.penalty * self.scale
        return Matrix(X, self.dtype, self.kernels, penalty=penalty, **same)

    @property
    def is_whole(self) -> bool:
        """Whether the kernels can take the data in one piece, as it is."""
        ready = working(self.data.dtype) == self.dtype and self.scale == 1 and self._kept is None
        ready &= self._centre is None and self._sparse is None
        return ready and not self.streamed and not self.data.is_neg()

    def read(self, rows: slice | Tensor) -> Tensor:
        """Return some rows as they are stored: not yet centred, scaled or weighted."""
        dim, index = self._kept or (None, None)
        rows = rows if isinstance(rows, slice) else rows.to(self.data.device)
        rows = index[rows] if index is not None and dim == 0 else rows
        if self._sparse is not None:
            part = self._sparse.panel(rows)
        else:
            part = (
                self.data[..., rows, :]
                if isinstance(rows, slice)
                else self.data.index_select(0, rows)
            )
        return part[:, index] if dim == 1 else part

    def _centred(self, part: Tensor, rows: slice | Tensor, in_float64: bool) -> Tensor:
        """In two steps, of which the first is exact where a mean is large."""
        if self._centre is None:
            return part
        dim, (high, low, _) = self._centre
        device, dtype = (
            (self.double_device, double(self.dtype)) if in_float64 else (part.device, self.dtype)
        )
        high, low = (send(t if dim == 0 else t[rows, None], device, dtype) for t in (high, low))
        part = part.to(device)
        # The host converts and subtracts faster in two steps, and a GPU in one launch.
        return (part.to(dtype, copy=True).sub_(high) if part.is_cpu else part - high).sub_(low)

    def _spans(self, multiple: int = 1) -> list[slice]:
        m, size = self.own_rows, streaming.PANEL_BYTES
        if self.is_whole or self.data.dim() > 2:
            return list(products.slices(m, max(1, m)))
        if not self.streamed:
            size = _COPIED_PANEL_BYTES[self.device.type == "cpu"]
        # Centring widens and copies, which a cache or a stream's buffers have no room for.
        size //= 4 if self._centre is not None and (self.streamed or self.data.is_cpu) else 1
        height = size // (self.columns * max(self.data.itemsize, self.dtype.itemsize))
        return list(products.slices(m, multiple * max(1, height // multiple)))

    def copied_once(self) -> "Matrix":
        """Return it ready for several passes. What a GPU would copy whole for each is kept."""
        if self.is_whole or self.streamed or self.data.is_cpu or len(self._spans()) != 1:
            return self
        return self.of_rows(next(self.panels())[1], self.weights)

    def panel_height(self, width: int) -> int:
        """Return how many rows of so many columns to hold in double precision at a time."""
        if self.data.dim() > 2:
            return self.own_rows
        return max(1, _WIDENED_ELEMENTS[self.double_device.type == "cpu"] // max(1, width))

    def panels(
        self, order: Tensor | None = None, multiple: int = 1, in_float64: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield ranges of rows, of `order` if given, each with its rows ready for the kernels.

        All but the last are a `multiple` high. With `in_float64`, centred rows are in double
        precision, so that centring rounds nothing.
        """
        data, spans = self.data, self._spans(multiple)
        parts: Iterator[Tensor] = (self.read(s if order is None else order[s]) for s in spans)
        if working(data.dtype) != self.dtype:
            parts = (part.to(self.dtype) for part in parts)
        if self._staged:
            parts = streaming.stream(parts, self.device)
        for part, span in zip(parts, spans):
            part = self._centred(
                part.resolve_neg(), span if order is None else order[span], in_float64
            )
            yield span, part if self.scale == 1 else part.to(working(part.dtype)) * self.scale

    @functools.cached_property
    def _narrow_weights(self) -> Tensor | None:
        """Weights for a pass in working precision, which loses those that are far too small."""
        return None if self.weights is None else self.weights.to(self.dtype.to_real())

    def beside(
        self, Y: Tensor, in_float64: bool = False, multiple: int = 1
    ) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Yield panels of X, Y and the weights. With `in_float64` the weights are not narrowed."""
        w = self.weights if in_float64 else self._narrow_weights
        device, spans = self.double_device if in_float64 else self.device, self._spans(multiple)
        if in_float64 and Y.dtype == double(self.dtype):  # as centred targets are
            targets = self._alongside(Y, spans, self.double_device, Y.dtype)
        else:
            targets = self._alongside(Y, spans, self.device, self.dtype)
        weights = None if w is None else self._alongside(w[:, None], spans, device, w.dtype)
        for (_, X), y in zip(self.panels(None, multiple, in_float64), targets):
            yield X, y.resolve_neg(), None if weights is None else next(weights)[:, 0]

    def _alongside(
        self, t: Tensor, spans: list[slice], device: torch.device, dtype: torch.dtype
    ) -> Iterator[Tensor]:
        """Yield the rows of `t` for each panel. A plain upload would hold up the main stream."""
        parts = (t[..., rows, :].to(dtype) for rows in spans)
        if self._staged and t.is_cpu and device.type != "cpu":
            return streaming.stream(parts, device)
        return (send(part, device, dtype) for part in parts)

    @property
    def no_targets(self) -> Tensor:
        """A right-hand side with no columns."""
        shape = (*self.data.shape[:-2], self.own_rows, 0)
        return torch.empty(shape, dtype=self.dtype, device=self.device)

    def sample(self, count: int) -> Tensor:
        """About so many of this rank's weighted and scaled rows.

        They are spread over a resident matrix, and the first of one that is slow to read.
        """
        # An odd step, so as not to keep time with data that alternates.
        step = 1 if self.streamed else max(1, self.own_rows // count) | 1
        rows = slice(0, step * count, step)
        X = self.read(rows).to(self.dtype).resolve_conj().resolve_neg()
        X = self._centred(send(X, self.device, self.dtype), rows, False)
        X = X if self.scale == 1 else X * self.scale
        if self.scales is not None:
            return self.scaled(X.mT).mT
        if self.weights is None:
            return X
        return X * send(self.weights[rows].sqrt(), self.device, self.dtype.to_real())[:, None]

    def typical_rows(self) -> Tensor:
        """Return a few rows as they are stored, in double precision. With no rows, one of zeros."""
        if not self.own_rows:
            return torch.zeros(1, self.columns, dtype=double(self.dtype), device=self.double_device)
        rows = self.read(typical_places(self.own_rows, self.weights))
        return rows.to(self.double_device).to(double(self.dtype))

    def fused_pass(
        self, P: Tensor, Y: Tensor, write_back: bool = False, statistics: bool = False
    ) -> Tensor:
        """See `Kernels.fused_pass`; it has no ridge. With `write_back`, Y must be on the device."""
        P = send(self.scaled(P), self.device, self.dtype)
        run = self.kernels.fused_pass
        parts = (run(X, P, y, w, write_back, statistics) for X, y, w in self.beside(Y))
        shape = (self.columns + 1, P.shape[-1] + 2 * statistics)
        sums = self._total(parts, shape, self.device)
        if self.scales is not None:
            sums[:-1].mul_(self.scales[:, None])
            if statistics:
                sums[:-1, -1].mul_(self.scales)
        return sums

    def gram(self, Y: Tensor, in_float64: bool) -> GramSums:
        """With `in_float64`, from products in double precision."""
        return GramSums.of(self.joint_gram(Y, in_float64))

    def joint_gram(self, Y: Tensor, in_float64: bool) -> Tensor:
        """Return them in one tensor, as `Kernels.gram` does, which a GPU sends in one piece."""
        n, k = self.columns, Y.shape[-1]
        if in_float64 and (late := self._uncentred()):  # Y is centred, so its products are right.
            raw, means, weight = late
            sums = raw.joint_gram(Y, in_float64)
            sums[:n, :n].addr_(means.conj(), means, alpha=-weight)
            return sums
        # A panel with fewer rows would take less time than adding its sums to the others.
        panels = self.beside(Y, in_float64, 1 if self.streamed or not self.data.is_cpu else 4 * n)
        parts = (self.kernels.gram(X, y, w, in_float64) for X, y, w in panels)
        total = self._total(
            parts, (n + 1, n + k), self.double_device if in_float64 else self.device
        )
        self._completed(total[..., :n, :n])
        return total

    def _uncentred(self) -> "tuple[Matrix, Tensor, float] | None":
        """Return it as stored, its means and its weight, if sums may be centred afterwards."""
        if self._centre is None or self._centre[0] or self.scale != 1:
            return None
        high, low, weight = self._centre[1]
        raw = copy.copy(self)
        raw._centre = None
        return None if weight is None else (raw, high + low, weight)

    def dots(self, V: Tensor, columns: Tensor) -> Tensor:
        """Return `[V X_columns]ᵀ W X` above the columns' squares, for a real, centred V."""
        raw, means, weight = self._uncentred() or (self, V.new_zeros(self.columns), 0.0)
        # The Gram kernel also multiplies V by itself, which must not outweigh the rest.
        most, found = max(_LEAST_ROWS, self.columns), []
        for start in range(0, V.shape[1], most) or [0]:
            own = columns if start + most >= V.shape[1] else columns[:0]
            found.append(
                self._total(raw._dots(V[:, start : start + most], own, means), (1, 0), V.device)
            )
        squares = found[-1][-1:] - weight * abs2(means)
        return torch.cat([*(part[:-1] for part in found), squares])

    def _dots(self, V: Tensor, columns: Tensor, means: Tensor) -> Iterator[Tensor]:
        width = V.shape[1] + len(columns)
        for X, v, w in self.beside(V, True, _LEAST_ROWS):
            for rows in products.slices(len(X), max(_LEAST_ROWS, 8 * self.panel_height(width))):
                picked = to_double(X[rows].index_select(1, columns.to(X.device))) - means[columns]
                left, own = torch.cat([v[rows], picked], 1), None if w is None else w[rows]
                yield self.kernels.gram(left, X[rows], own, True)[:, width:]

    def _completed(self, G: Tensor) -> Tensor:
        """Give the data's Gram matrix the scales and the ridge, in place."""
        if self.scales is not None:
            G.mul_(self.scales * self.scales[:, None])
        if self.penalty is not None:
            G.diagonal(0, -2, -1)[..., None].add_(self.ridge)
        return G

    def rough_gram(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return `G` and `cross` of real single-precision data, with a G that only preconditions.

        The columns are multiplied about their means, which are put back in double precision. So
        the rounding goes by the columns' spread, however large their means are.
        """
        n, rows = self.columns, slice(0, None, max(1, self.own_rows // _ORIGIN_ROWS) | 1)
        origin = self._centred(self.read(rows), rows, False).mean(0, dtype=self.dtype)

        def part(X: Tensor, y: Tensor, w: Tensor | None) -> Tensor:
            """A last target of ones gives the columns' sums. The last row gets the targets'."""
            y = torch.nn.functional.pad(y, (0, 1), value=1)
            found = self.kernels.centred_gram(X, origin, y, w)
            found[n, n:].copy_((y if w is None else y * w[:, None]).sum(0, dtype=found.dtype))
            return found

        parts = (part(*panel) for panel in self.beside(Y))
        total, means = self._total(parts, (n + 1, 0), self.device), origin.double()
        G, cross, sums, weight = total[:n, :n], total[:n, n:-1], total[:n, -1], total[n, -1]
        half = torch.addcmul(sums, means, weight, value=0.5)
        G.addr_(half, means).addr_(means, half)
        return self._completed(G), cross.addr_(means, total[n, n:-1])

    def _total(
        self, parts: Iterator[Tensor], shape: tuple[int, int], device: torch.device
    ) -> Tensor:
        dtype = widest(self.dtype, device)
        first = next(parts, None)
        if first is None:
            first = torch.zeros(shape, dtype=dtype, device=device)
        return self.group.sum(to_double(products.total(itertools.chain([first], parts), dtype)))

    def rescale(self, at_least: float = 0.0) -> None:
        """Set `scale` to bring the largest entry, or `at_least`, near 1 if it is far. One pass."""
        self.scale = 1.0
        size = torch.zeros((), dtype=self.dtype.to_real(), device=self.device)
        for _, X in self.panels():
            size = torch.maximum(size, largest(X, (0, 1)))
        top = float(self.group.gather(size).max())
        if not math.isfinite(top):
            raise NonFiniteError
        top = max(top, at_least)
        # A column's norm is larger than its entries, by up to the root of their number.
        usual = in_range(top, self.dtype) and in_range(top * self.rows**0.5, self.dtype)
        self.scale = 1.0 if usual else unit_scale(top, self.dtype)

    def weighted(
        self, Y: Tensor, height: int, dtype: torch.dtype | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Yield `√W X`, Y as it is, and `√W`, by at most `height` rows and on `double_device`.

        X is in `dtype`, which is double precision by default.
        """
        for X, y, w in self.beside(Y, True, 1 if self.streamed else height):
            for rows in products.slices(X.shape[-2], height):
                root = None if w is None else w[rows].sqrt()[:, None]
                part = X[..., rows, :].to(self.double_device).to(dtype or double(self.dtype))
                part = self.scaled(part.mT).mT
                yield part if root is None else root * part, y[..., rows, :].to(part.device), root

    def written_out(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return `√W X` and `√W Y` whole, in double precision."""
        parts = [
            (X, y.to(X.dtype) if root is None else root * y.to(X.dtype))
            for X, y, root in self.weighted(Y, self.own_rows)
        ]
        A, B = (torch.cat(panels, -2) if len(parts) > 1 else panels[0] for panels in zip(*parts))
        return A, B

    def row_norms(self) -> Tensor:
        """Return the norms of this rank's weighted and scaled rows, in one pass."""
        panels = self.weighted(self.no_targets, self.panel_height(self.columns))
        norms = [torch.linalg.vector_norm(X, dim=-1) for X, _, _ in panels]
        none = torch.empty(0, dtype=torch.float64, device=self.double_device)
        return norms[0] if len(norms) == 1 else torch.cat([none, *norms])

    def residual_norms(self, Y: Tensor, z: Tensor) -> Tensor:
        """Return `|√W (Y - X z)|` for each target, from one pass in double precision."""
        z = send(z, self.double_device, z.dtype)
        total = z.real.new_zeros(*z.shape[:-2], z.shape[-1])
        for X, y, root in self.weighted(
            Y, max(_LEAST_ROWS, self.panel_height(sum(z.shape[-2:]) // 2))
        ):
            y = y.to(z.dtype) if root is None else root * y
            total += abs2(y - (z.mT @ X.mT).mT).sum(-2)
        return self.group.sum(total).sqrt()

    def adjoint_product(self, Y: Tensor) -> Tensor:
        """Return `Xᴴ Y`, from one pass in double precision. There must be no weights."""
        panels = self.weighted(Y, max(_LEAST_ROWS, self.panel_height(self.columns)))
        return functools.reduce(torch.add, (X.mH @ y.to(X.dtype) for X, y, _ in panels))

    def product(self, Z: Tensor) -> Tensor:
        """Return `X Z` in working precision on the device, from products in double precision."""
        Z = self.scaled(send(Z, self.double_device, Z.dtype))
        out = self.no_targets.new_empty(*Z.shape[:-2], self.own_rows, Z.shape[-1])
        for span, X in self.panels(in_float64=True):
            for rows in products.slices(
                X.shape[-2], max(_LEAST_ROWS, self.panel_height(self.columns // 2))
            ):
                part = (Z.mT @ to_double(X[..., rows, :]).mT).mT
                put(out[..., span, :][..., rows, :], part)
        return out
