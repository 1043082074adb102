"""A summary: a short least-squares problem with the same solution as all the rows.

It never changes, and summaries are merged but never subtracted.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._matrix.matrix import GramSums
from .._numerics import outliers
from .._numerics.centring import Intercept
from .._numerics.false_directions import Rows
from .._numerics.reduced import ByGram, ByQR, WithOutliers, pivot_units
from .._numerics.scaling import in_range, largest, safe_norms, unit_scale, unit_scales
from .._numerics.triangles import Householder, at_least_square
from .._penalties.held_out import equal_levels, weight_levels
from .._support.devices import abs2
from .._support.errors import NonFiniteError

# An equation is met up to this share of its terms.
_MET = 1e-9


@dataclass
class Summary:
    """Of the weighted rows of `[X Y]`, in double precision.

    `data` is `(n + 3, n + k)`. Its last two rows add up to the bulk's mean: a typical row, and the
    mean less that. Without an intercept both are zero. The others hold the bulk about its mean,

    - as a triangle `[R C]`, above the norms of what no column explains; or
    - as the Gram matrix `Xᴴ [X Y]`, above the targets' squares. That loses nothing of data in
      single precision.
    """

    data: Tensor
    is_gram: bool
    count: int
    weight: float  # of the bulk; 0 without an intercept
    terms: int  # of the longest sum that went into a triangle
    remembered: float  # the rows, each counted by the share of its weight that decay has left it
    weight_scale: float = 1.0  # what the caller's weights were multiplied by
    levels: Tensor | None = None  # see `weight_levels`; None if every weight is 1
    outliers: Tensor | None = None  # graded, and about the typical row; see `outliers.py`
    growth: float = 1.0  # of their rounding; see `Graded`
    source: Rows | None = None  # the bulk's rows, while they can still be read

    @property
    def n(self) -> int:
        return self.data.shape[0] - 3

    def weight_levels(self) -> Tensor:
        return equal_levels(self.count, self.data.real) if self.levels is None else self.levels

    def intercept(self) -> Intercept | None:
        if not self.weight:
            return None
        n, (origin, shift), far = self.n, self.data[-2:], self._far()
        norms = None if far is None else self.norms()
        return Intercept(origin[:n], shift[:n], (origin + shift)[n:], self.weight, far, norms)

    def offset(self, ridge: float) -> Tensor:
        """Return how far outliers move a ridge fit's value at the bulk's mean.

        A large ridge leaves a far row a residual that counts here, though it is under the rounding
        of that row's terms. So the intercept is solved for beside the coefficients.
        """
        n, far, root = self.n, self._far(), math.sqrt(ridge * self.weight_scale)
        assert far is not None
        own = pad(self.norms()[:n].hypot(far.real.new_full((), root)), (1, 0))
        own[0] = math.sqrt(self.weight)
        prior = torch.zeros_like(far[:1]).repeat(1 + n, 1).fill_diagonal_(root)
        prior[0, 0] = own[0]
        rows, order, _ = outliers.graded(torch.cat([far, pad(self.triangle(), (1, 0)), prior]), own)
        R, C = rows[: 1 + n].tensor_split([1 + n], 1)
        return torch.linalg.solve_triangular(R[:, order], C, upper=True)[order.argmin()]

    def _far(self) -> Tensor | None:
        """Return the outliers about the bulk's mean."""
        return None if self.outliers is None else _moved(self.outliers, self.data[-1])

    def norms(self) -> Tensor:
        """Return those of the bulk's `n + k` columns, about their means."""
        n, data = self.n, self.data
        if self.is_gram:
            return torch.cat([data.diagonal()[:n], data[n, n:]]).real.clamp(min=0).sqrt()
        return safe_norms(data[:-2])

    def norms_about(self, origin: Tensor) -> Tensor:
        """Return those of X's columns in the bulk, about another row."""
        n = self.n
        distance = ((self.data[-2, :n] - origin) + self.data[-1, :n]).abs()
        return self.norms()[:n].hypot(math.sqrt(self.weight) * distance)

    def row_size(self) -> float:
        """Return the largest root mean square of X's columns in the bulk."""
        largest_norm = float(self.norms()[: self.n].max()) if self.n else 0.0
        return largest_norm / math.sqrt(max(1.0, self.remembered))

    def is_dwarfed_by(self, other: "Summary") -> bool:
        """Tell whether the other's rows are outliers beside these. Both have one `weight_scale`."""
        limit = outliers.DWARFING * self.row_size() * math.sqrt(self.remembered + other.remembered)
        if not limit or outliers.MINORITY * self.remembered < other.remembered:
            return False
        return bool(other.norms_about(self.data[-2, : self.n]).max() > limit)

    def in_scale(self, weight_scale: float) -> "Summary":
        """Return it with another `weight_scale`, which stands for the same weights."""
        if (factor := weight_scale / self.weight_scale) == 1:
            return self
        root, (counts, totals) = math.sqrt(factor), self.weight_levels()
        bulk = self.data[:-2] * (factor if self.is_gram else root)
        # No weight falls to zero, so that sums of weights can be divided by.
        least = torch.finfo(torch.float64).tiny
        return replace(
            self,
            data=torch.cat([bulk, self.data[-2:]]),
            weight=self.weight and max(self.weight * factor, least),
            weight_scale=weight_scale,
            levels=weight_levels((totals / counts.clamp(min=1) * factor).clamp(min=least), counts),
            outliers=None if self.outliers is None else self.outliers * root,
            source=None,
        )

    def with_targets(self, span: slice, zeros: int = 0) -> "Summary":
        """Return the summary of X, these columns of Y, and so many further ones that are zero."""

        def changed(t: Tensor, n: int) -> Tensor:
            return pad(torch.cat([t[:, :n], t[:, n:][:, span]], 1), (0, zeros))

        far = None if self.outliers is None else changed(self.outliers, 1 + self.n)
        return replace(self, data=changed(self.data, self.n), outliers=far)

    def to(self, device: torch.device) -> "Summary":
        levels, far = (t if t is None else t.to(device) for t in (self.levels, self.outliers))
        return replace(self, data=self.data.to(device), levels=levels, outliers=far)

    def saturated(self) -> "Summary":
        """Return it with outliers that an SVD or an active set can resolve beside the bulk."""
        if (far := self._far()) is None:
            return self
        norms = torch.cat([far.real.new_full((1,), math.sqrt(self.weight)), self.norms()])
        far = outliers.saturated(far, norms, self.n + bool(self.weight))
        return replace(self, outliers=_moved(far, -self.data[-1]))

    def saturating(self) -> Tensor:
        """Tell which outliers `saturated` scales."""
        weaker = self.saturated().outliers
        if self.outliers is None or weaker is None:
            return self.data.new_zeros(0, dtype=torch.bool)
        return largest(weaker, 1) < largest(self.outliers, 1) * (1 - _MET)

    def holds_outliers(self, coef: Tensor) -> bool:
        """Tell whether a fit to `saturated` meets the scaled rows, and so fits this too."""
        far, weaker = self._far(), self.saturated()
        if far is None:
            return True
        coef, intercept = coef.to(far), weaker.intercept()
        misses, terms = outliers.residuals(far, coef, self.norms())
        if intercept is not None:
            misses = misses - far[:, :1] * (
                intercept(coef) - intercept._replace(outliers=None)(coef)
            )
        return bool((misses.abs() <= _MET * terms)[self.saturating()].all())

    def triangle(self) -> Tensor:
        """Return the bulk as `(n + 1, n + k)` rows. From a Gram matrix they may be in any order."""
        data = self.data
        if not self.is_gram:
            return data[:-2]
        root = ByGram(*GramSums.of(data[:-2])).as_rows()
        return as_triangle(root.R, root.C, root.outside.sqrt())

    def reduced(self, ridge: float = 0.0) -> tuple[ByGram | ByQR, float, Tensor]:
        """Return the centred problem, and the factors on X and Y that let it be squared.

        There is room for a ridge of up to this size.
        """
        n, data, tops = self.n, self.data, largest(self.data[:-2], 0)
        if not math.isfinite(float(tops.max())):
            raise NonFiniteError
        x_scale, y_scale = 1.0, torch.ones_like(tops[n:])
        if self.is_gram and self.outliers is None and in_range(float(tops.max()), torch.float64):
            return ByGram(*GramSums.of(data[:-2])), x_scale, y_scale
        rows = self.triangle()
        tops = largest(rows, 0)
        top = max(float(tops[:n].max()), math.sqrt(ridge))
        x_scale = 1.0 if in_range(top, torch.float64) else unit_scale(top, torch.float64)
        scales = torch.cat([torch.full_like(tops[:n], x_scale), y_scale := unit_scales(tops[n:])])
        rows, source = rows * scales, self.source if x_scale == 1 else None
        bulk = ByQR(rows[:n, :n], rows[:n, n:], abs2(rows[n, n:]), source or Rows(None, self.terms))
        if self.is_gram:
            bulk = replace(bulk.triangularised(), squares_condition=True)
        if (far := self._far()) is None:
            return bulk, x_scale, y_scale
        far = outliers.centred(far, self.weight)[0] * scales
        return WithOutliers.of(bulk, torch.cat([rows[:n], far]), self.growth), x_scale, y_scale

    def as_rows(self, origin: Tensor) -> Tensor:
        """Return the bulk in the form of `outliers.py`, about another typical row."""
        mean = pad((self.data[-2] - origin) + self.data[-1], (1, 0), value=1)
        return torch.cat([math.sqrt(self.weight) * mean[None], pad(self.triangle(), (1, 0))])

    def with_rows(self, usual: Tensor, far: Tensor) -> "Summary":
        """Return it with more rows in the bulk and more outliers, both about its typical row."""
        n, data, weight, growth = self.n, self.data, self.weight, self.growth
        far = far if self.outliers is None else torch.cat([self.outliers, far])
        if len(far):
            units = pad(pivot_units(self.norms()[:n]), (1, 0), value=math.sqrt(weight) or 1)
            far, _, own = outliers.graded(far, units)
            # What is left of rows that have cancelled, or faded, may be of the usual size.
            sizes = (far[:, : 1 + n].abs() / units).amax(1)
            is_usual = (sizes <= 1) & (
                (sizes > 0) | (far[:, 1 + n :].abs() <= self.norms()[n:]).all(1)
            )
            usual, far, growth = torch.cat([usual, far[is_usual]]), far[~is_usual], max(growth, own)
        rows, shift = outliers.centred(_moved(usual, data[-1]), weight)
        if self.is_gram:
            squares = pad(abs2(rows[:, n:]).sum(0, keepdim=True), (n, 0))
            bulk = data[:-2] + torch.cat([rows[:, :n].mH @ rows, squares])
        else:
            bulk = triangle_of(torch.cat([data[:-2], rows]), n)
        return replace(
            self,
            data=torch.cat([bulk, data[-2:-1], data[-1:] + shift]),
            weight=weight + float(abs2(usual[:, 0]).sum()),
            terms=self.terms + 1,
            outliers=far if len(far) else None,
            growth=growth if len(far) else 1.0,
            source=None,
        )

    def counting(self, other: "Summary") -> "Summary":
        """Return it with the other's rows added to its counts, though not to its sums."""
        is_weighted = self.levels is not None or other.levels is not None
        return replace(
            self,
            count=self.count + other.count,
            remembered=self.remembered + other.remembered,
            terms=max(self.terms, other.terms),
            levels=self.weight_levels() + other.weight_levels() if is_weighted else None,
        )


def merge(a: Summary, b: Summary, minds_outliers: bool = True) -> Summary:
    """Return the summary of the rows of both (Chan, Golub and LeVeque, 1979)."""
    scale = min(a.weight_scale, b.weight_scale)
    a, b = a.in_scale(scale), b.in_scale(scale)
    if minds_outliers and b.is_dwarfed_by(a) and not 0 < a.row_size() <= b.row_size():
        a, b = b, a
    if minds_outliers and a.is_dwarfed_by(b):
        rows = b.as_rows(a.data[-2])
        caps = a.norms()[: a.n] * math.sqrt(
            max(1.0, b.remembered / len(rows)) / max(1.0, a.remembered)
        )
        usual, far = outliers.split(rows[:-1], caps.max().expand(a.n), caps)
        far = torch.cat([far, rows[-1:]])
    else:
        a, b = (a, b) if a.weight >= b.weight else (b, a)  # Its typical row is nearer to the mean.
        if a.is_gram and b.is_gram:
            mean = pad((b.data[-2:-1] - a.data[-2:-1]) + b.data[-1:], (1, 0), value=1)
            usual = math.sqrt(b.weight) * mean
            a = replace(a, data=a.data + pad(b.data[:-2], (0, 0, 0, 2)))
        else:
            usual = b.as_rows(a.data[-2])
            a = replace(a, data=torch.cat([a.triangle(), a.data[-2:]]), is_gram=False)
        far = usual[:0]
    if b.outliers is not None:
        far = torch.cat([far, _moved(b.outliers, a.data[-2] - b.data[-2])])
    return replace(a, growth=max(a.growth, b.growth)).counting(b).with_rows(usual, far)


def _moved(rows: Tensor, step: Tensor) -> Tensor:
    """Return rows in the form of `outliers.py` about an origin that is a step further on."""
    return rows - rows[:, :1] * pad(step, (1, 0))


def as_triangle(R: Tensor, C: Tensor, outside: Tensor) -> Tensor:
    """Return `[R C]` above the norms of what R does not reach."""
    return torch.cat([torch.cat([R, C], 1), pad(outside, (len(R), 0))[None]])


def triangle_of(rows: Tensor, n: int) -> Tensor:
    """Return n + 1 rows on which any solution has the same squared errors as on these."""
    rows = at_least_square(rows, n)
    # A cap of zero sorts all the rows by size.
    qr, scale = (
        Householder(rows[:, :n], rows.real.new_zeros(())),
        unit_scales(largest(rows[:, n:], 0)),
    )
    C, rest = qr.split(rows[:, n:] * scale)
    return as_triangle(qr.R, C / scale, rest.sqrt() / scale)
