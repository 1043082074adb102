"""The centred moments of some rows of `[X Y]`, which can be merged with those of other rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _kernels
from .._numerics.centring import FAR, SAMPLE_ROWS, Intercept, centre_, typical_places
from .._numerics.false_directions import Rows
from .._numerics.far_rows import error_of_usual_rows, usual_sizes
from .._numerics.rank import STIFF
from .._numerics.reduced import ByGram, ByQR
from .._numerics.scaling import in_range, largest, unit_scales
from .._numerics.triangles import Householder, at_least_square, cap_rows
from .._numerics.verdict import meets
from .._support.devices import abs2
from .held_out import equal_levels, weight_levels

# Rows are factorised this many at a time. That is enough for an efficient product, and it bounds
# the rounding of a sum, which matters because a stream cannot be asked again about its rank.
PANEL_ROWS = 1024
# Fading takes no weight under this, so that sums of weights can be divided by.
LEAST_WEIGHT = torch.finfo(torch.float64).tiny


@dataclass(frozen=True)
class Summary:
    """It is held in double precision, and never changes.

    The weighted, centred rows are summed up in three parts: `rows`, `gram` and `outside`. Any
    solution has the same squared error on these together as on the data.
    """

    n: int  # the columns of X; the other k are targets
    count: int
    weight: Tensor
    origin: Tensor  # (n + k,): a typical row, or zeros without an intercept
    shift: Tensor  # (n + k,): the mean of the rows, less the origin
    rows: Tensor  # (any number, n + k)
    outside: Tensor  # (k,): the norms of what no column explains
    # Of the sizes of X's rows that are not zero: their number, the sum of their logarithms, and
    # the logarithm of the sum of their squares.
    sizes: Tensor
    gram: Tensor | None = None  # (n + 1, n + k), as `Kernels.gram` gives it
    row_scaled: Tensor | None = None  # of stiff rows: their triangle with the sizes capped
    panels: int = 0  # that have been factorised
    levels: Tensor | None = None  # see `weight_levels`; None if no row had a weight
    pull: Tensor | None = None  # (n + k,): what far rows add to `mean`, which leaves them out
    usual: Tensor | None = None  # (n + k,): see `usual_sizes`; release 0.3 stored none

    @staticmethod
    def of(rows: Tensor, weights: Tensor | None, n: int, centre: bool) -> "Summary":
        """Summarise at least one row, which is overwritten. The weights are positive."""
        weight = rows.real.new_full((), len(rows)) if weights is None else weights.sum()
        sample = rows[typical_places(len(rows), weights)].clone()
        origin, shift = centre_(rows, weights) if centre else rows.new_zeros(2, rows.shape[1])
        if weights is not None:
            rows *= weights.sqrt()[:, None]
        outside = rows.real.new_zeros(rows.shape[1] - n)
        sizes, levels = _sizes(rows[:, :n]), None if weights is None else weight_levels(weights)
        parts = n, len(rows), weight, origin, shift, rows, outside, sizes
        return Summary(*parts, levels=levels, usual=usual_sizes(sample - origin))

    @property
    def mean(self) -> Tensor:
        return self.origin + self.shift

    def weight_levels(self) -> Tensor:
        return equal_levels(self.count, self.outside) if self.levels is None else self.levels

    @property
    def intercept(self) -> Intercept:
        n = self.n
        return Intercept(self.origin[:n], self.shift[:n], self.mean[n:], self.pull)

    def is_far(self, X: Tensor) -> Tensor:
        """Tell which of these rows are far from its own."""
        usual = ((self.sizes[2] - self.weight.log()) / 2).exp()
        return (largest(X - self.origin[: self.n], 1) > FAR * usual) & (self.sizes[0] > 1)

    def with_far_rows(self, far: "Summary") -> "Summary":
        """Return the summary of both, to which no more can be added."""
        both = self.merged(far, True)
        distance = (far.origin - self.origin) + (far.shift - self.shift)
        pull = distance * (far.weight / both.weight)
        return replace(both, origin=self.origin, shift=self.shift, pull=pull, usual=self.usual)

    def error_of_usual_rows(
        self, dtype: torch.dtype, rank: Tensor | int | None, rounding: float, bias: float = 0.0
    ) -> float:
        """`rounding` and `bias` are the errors of the scaled coefficients."""
        if self.usual is None or self.count <= self.n:
            return 0.0
        excess = (self.squares() / self.weight).sqrt() / self.usual
        unsorted = 0.0 if self.gram is None else rounding
        return error_of_usual_rows(
            excess, self.n, dtype, rank, False, unsorted, not meets(bias, None)
        )

    def squares(self) -> Tensor:
        """Return the weighted, centred sums of squares of all `n + k` columns."""
        total = abs2(self.rows).sum(0)
        total[self.n :] += self.outside.square()
        if self.gram is not None:
            total += torch.cat([self.gram.diagonal()[: self.n], self.gram[-1, self.n :]]).real
        return total

    def of_targets(self, span: slice) -> "Summary":
        """Return the summary of X and these columns of Y."""

        def narrowed(t: Tensor) -> Tensor:
            return torch.cat([t[..., : self.n], t[..., self.n :][..., span]], -1)

        if len(self.outside[span]) == len(self.outside):
            return self
        return self._each_with_targets(narrowed, self.outside[span])

    def faded(self, factor: float) -> "Summary":
        """Return it with every weight multiplied by a positive factor."""
        root, log = math.sqrt(factor), math.log(factor)
        # Faded rows count for less in what is typical too.
        count, logs, log_squares = self.sizes
        sizes = torch.stack([count * factor, (logs + count * log / 2) * factor, log_squares + log])
        counts, totals = self.weight_levels()
        means = (totals / counts.clamp(min=1) * factor).clamp(min=LEAST_WEIGHT)
        return replace(
            self,
            weight=(self.weight * factor).clamp(min=LEAST_WEIGHT),
            rows=self.rows * root,
            outside=self.outside * root,
            sizes=sizes,
            gram=None if self.gram is None else self.gram * factor,
            row_scaled=None if self.row_scaled is None else self.row_scaled * root,
            levels=weight_levels(means, counts),
        )

    def with_more_targets(self, count: int) -> "Summary":
        """Return it with further targets, which are zero in every row."""
        more = self._each_with_targets(lambda t: pad(t, (0, count)), pad(self.outside, (0, count)))
        usual = None if self.usual is None else pad(self.usual, (0, count), value=math.inf)
        return replace(more, usual=usual)

    def _each_with_targets(self, change: Callable[[Tensor], Tensor], outside: Tensor) -> "Summary":
        """Return it with a change to every part whose last dimension is that of `[X Y]`."""
        origin, shift, rows = map(change, (self.origin, self.shift, self.rows))
        gram, usual = (None if t is None else change(t) for t in (self.gram, self.usual))
        return replace(
            self, origin=origin, shift=shift, rows=rows, outside=outside, gram=gram, usual=usual
        )

    def merged(self, other: "Summary", minds_stiffness: bool) -> "Summary":
        """Return the summary of both (Chan, Golub and LeVeque, 1979)."""
        a, b, weight = self, other, self.weight + other.weight
        # Each was centred on its own mean, which leaves out the spread between the means.
        distance = (b.origin - a.origin) + (b.shift - a.shift)
        between = (distance * (a.weight * (b.weight / weight)).sqrt())[None]
        log_squares = torch.stack([a.sizes, b.sizes, _sizes(between[:, : a.n])])[:, 2:].logsumexp(0)
        sizes = torch.cat([a.sizes[:2] + b.sizes[:2], log_squares])
        is_weighted = a.levels is not None or b.levels is not None
        # The heavier one's origin is the nearer to the mean.
        is_a = a.weight >= b.weight
        towards = distance * (torch.where(is_a, b.weight, -a.weight) / weight)
        gram = b.gram if a.gram is None else a.gram if b.gram is None else a.gram + b.gram
        both = Summary(
            a.n,
            a.count + b.count,
            weight,
            torch.where(is_a, a.origin, b.origin),
            torch.where(is_a, a.shift, b.shift) + towards,
            torch.cat([a.rows, between, b.rows]),
            a.outside.hypot(b.outside),
            sizes,
            gram,
            panels=a.panels + b.panels,
            levels=a.weight_levels() + b.weight_levels() if is_weighted else None,
            usual=_usual_of_both(a, b),
        )
        was_stiff = a.row_scaled is not None or b.row_scaled is not None
        if not (minds_stiffness and (was_stiff or both._is_stiff())):
            return both
        cap = both._typical_size()
        parts = [
            a._row_scaled(),
            cap_rows(between[:, : a.n] / cap, torch.ones_like(cap)),
            b._row_scaled(),
        ]
        return replace(both, row_scaled=_triangle(torch.cat(parts)))

    def without(self, part: "Summary") -> "Summary":
        """Return the summary of the other rows. Both must be all in their Gram matrices."""
        assert self.gram is not None and part.gram is not None
        weight = self.weight - part.weight
        distance = (part.origin - self.origin) + (part.shift - self.shift)
        gram = self.gram - part.gram
        gram[: self.n].addr_(distance[: self.n], distance * (-self.weight * part.weight / weight))
        shift = self.shift - distance * (part.weight / weight)
        return replace(self, count=self.count - part.count, weight=weight, shift=shift, gram=gram)

    def compressed(self, is_single: bool) -> "Summary":
        """Return it with at most n rows.

        Single-precision data goes into the Gram matrix, which loses nothing at twice its precision
        unless the rows are stiff. All else goes into a triangle.
        """
        is_stiff = self.row_scaled is not None or self._is_stiff()
        typical = float(self._typical_size())
        if is_single and not is_stiff and not self.panels and in_range(typical, torch.float64):
            return self.in_gram_matrix(self.rows.dtype)
        n, rows, outside, panels = self.n, self.rows, self.outside, self.panels
        if self.gram is not None:
            earlier = self._normal_equations().as_rows()
            rows = torch.cat([torch.cat([earlier.R, earlier.C], 1), rows])
            outside = outside.hypot(earlier.outside.sqrt())
        done = rows[:0]
        for panel in rows.split(max(PANEL_ROWS, n) + n + 1):
            panel = at_least_square(torch.cat([done, panel]), n)
            # A cap of zero sorts all the rows by size.
            qr = Householder(panel[:, :n], outside.new_zeros(()) if is_stiff else None)
            scale = unit_scales(largest(panel[:, n:], 0))
            C, rest = qr.split(panel[:, n:] * scale)
            done, outside = torch.cat([qr.R, C / scale], 1), outside.hypot(rest.sqrt() / scale)
            panels += 1
        row_scaled = self._row_scaled() if is_stiff else None
        return replace(
            self, rows=done, outside=outside, gram=None, row_scaled=row_scaled, panels=panels
        )

    def hides_residual(self) -> bool:
        return self.gram is not None and self._normal_equations().hides_residual()

    def in_gram_matrix(self, dtype: torch.dtype) -> "Summary":
        """Return it with all rows added to the Gram matrix, by products in `dtype`."""
        n, rows, scale = self.n, self.rows, None
        if not len(rows):
            return self
        if dtype != rows.dtype:
            scale = unit_scales(largest(rows, (0, 1)))
            rows = (rows * scale).to(dtype)
        # A long stream repays compiling a GPU kernel, though no single panel does.
        kernels = _kernels.choose("auto", rows.device, dtype, self.count * n)
        gram = kernels.gram(rows[:, :n], rows[:, n:], None, False)
        gram = gram if scale is None else gram.div_(scale * scale)
        gram = gram if self.gram is None else gram.add_(self.gram)
        return replace(self, rows=self.rows[:0].clone(), gram=gram)

    def reduced(self) -> ByGram | ByQR:
        """Return the problem of a compressed summary."""
        if self.gram is not None:
            return self._normal_equations()
        n, terms = self.n, min(self.count, PANEL_ROWS) + self.panels
        R, C = self.rows[:, :n], self.rows[:, n:]
        return ByQR(R, C, self.outside.square(), Rows(None, terms), self.row_scaled)

    def _normal_equations(self) -> ByGram:
        assert self.gram is not None
        n = self.n
        return ByGram(self.gram[:n, :n], self.gram[:n, n:], self.gram[n, n:].real)

    def _typical_size(self) -> Tensor:
        """Return the geometric mean of the rows' sizes, which unlike a median can be merged."""
        return (self.sizes[1] / self.sizes[0].clamp(min=LEAST_WEIGHT)).exp()

    def _is_stiff(self) -> bool:
        count, logs, log_squares = self.sizes.tolist()
        return count > 0 and (log_squares - math.log(count)) / 2 - logs / count > math.log(STIFF)

    def _row_scaled(self) -> Tensor:
        """Return a triangle of X with its heavy rows scaled down, and the typical size near 1."""
        if self.row_scaled is not None:
            return self.row_scaled
        cap = self._typical_size()
        rows = self.rows[:, : self.n] / cap
        # Rows that were compressed were not stiff, so they need no cap.
        rows = rows if self.panels else cap_rows(rows, torch.ones_like(cap))
        if self.gram is not None:
            rows = torch.cat([rows, self._normal_equations().as_rows().R / cap])
        return _triangle(rows)


def _usual_of_both(a: Summary, b: Summary) -> Tensor | None:
    if min(a.count, b.count) < SAMPLE_ROWS:  # Those few may be the far ones.
        return max(a, b, key=lambda part: part.count).usual
    if a.usual is None or b.usual is None:
        return None
    return a.usual.maximum(b.usual).maximum((a.origin - b.origin).abs())


def _sizes(X: Tensor) -> Tensor:
    tops = largest(X, 1) if X.shape[1] else X.real.new_zeros(len(X))
    logs, present = tops.log(), tops > 0
    return torch.stack([present.sum(), logs.where(present, 0).sum(), (2 * logs).logsumexp(0)])


def _triangle(rows: Tensor) -> Tensor:
    return Householder(at_least_square(rows, rows.shape[1])).R
