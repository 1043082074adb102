"""Taking out of a double-precision factor R the directions that only rounding put there.

The rank rule reads R, and expects it to be exact to a few eps. Two things can break that.

*Long sums.* A factorisation's rounding grows with the rows, up to `m eps` where values repeat, as
in dummies. So R only nominates its weak directions, and the data judges them: a row's product with
a vector has n terms, however many rows there are.

*Columns that were stored in single precision,* in a table that has others too. What they leave of
a dependency is their own rounding.

R changes by no more than those errors, so `Qᴴ Y` stays valid. It is then no longer a triangle, and
has less than full rank. Everything takes leading batch dimensions.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, epsilon, is_single, send
from .error_model import long_sum_level
from .rank import RankRule
from .scaling import reciprocal, safe_norms
from .spectrum import Spectrum, as_scales, svd
from .triangles import cap_rows

MOST_PASSES = 3
# Beside columns in single precision, the others count as this much finer. With the true ratio of
# the two eps, an SVD could not resolve the result.
_FINER = 1e6


class Rows(NamedTuple):
    """The matrix T that was factorised, for a reader who passes over it."""

    # This rank's rows, in double precision. A stream's are gone, and what R nominates is dropped.
    panels: Callable[[], Iterable[Tensor]] | None
    terms: int  # of the longest sum in the factorisation
    total: Callable[[Tensor], Tensor] = lambda part: part  # sums over the ranks
    agree: Callable[[Tensor], Tensor] = lambda own: own  # gives every rank the first one's

    def sum(self, term: Callable[[Tensor, Tensor], Tensor], V: Tensor) -> Tensor:
        """Add up `term(X, V)` over all panels X, in one pass. The sum is on V's device."""
        assert self.panels is not None
        zero = term(V.new_zeros(*V.shape[:-2], 0, V.shape[-2]), V)
        parts = (term(X, send(V, X.device, V.dtype)).to(V.device) for X in self.panels())
        return self.total(sum(parts, zero))


class Factors(NamedTuple):
    R: Tensor
    row_scaled: Tensor | None
    spectrum: Spectrum | None  # of R with unit columns, if that is known by now


class _Null(NamedTuple):
    vectors: Tensor  # in the caller's units; zeros where a matrix of a batch has fewer
    stretch: Tensor | float  # the most that T lengthens one of them by, with unit columns


def trusted_condition(rule: RankRule, rows: int) -> float:
    """Return the condition number up to which a factor's full rank needs no second look."""
    return 1 / long_sum_level(rows) if _may_mislead(rule, rows) else float("inf")


def _may_mislead(rule: RankRule, rows: int) -> bool:
    """A cut-off above the rounding drops it anyway, and one under the null level keeps it."""
    level = rule.null_level if rule.rcond is None else rule.rcond
    return not is_single(rule.dtype) and rule.null_level <= level < long_sum_level(rows)


def without_false_directions(
    R: Tensor, T: Rows, rule: RankRule, row_scaled: Tensor | None = None, cap: Tensor | None = None
) -> Factors:
    """`row_scaled` is the triangle of T with its rows scaled down to `cap`."""
    spectrum = None
    if _may_mislead(rule, T.terms):
        judged = R if row_scaled is None else row_scaled
        spectrum = svd(judged, as_scales(safe_norms(judged)))
        null = _null_in_data(spectrum, T, rule, cap)
        if null is not None and row_scaled is not None:
            row_scaled, null = _without(row_scaled, null), _measured(null.vectors, R, T)
        if null is not None:
            R, spectrum = _without(R, null), None
    if rule.single_columns is not None and rule.rcond is None and rule.rows >= rule.columns:
        null = _null_in_single_precision(R if row_scaled is None else row_scaled, T, rule)
        if null is not None:
            R, spectrum = _without(R, null), None
            row_scaled = None if row_scaled is None else _without(row_scaled, null)
    return Factors(R, row_scaled, spectrum if row_scaled is None else None)


def _measured(vectors: Tensor, R: Tensor, T: Rows) -> _Null:
    """Heavy rows stretch a null vector more than they did when they were scaled down."""
    sizes = safe_norms(as_scales(safe_norms(R))[..., None] * vectors)
    unit = vectors * reciprocal(sizes)[..., None, :]
    if T.panels is None:
        return _Null(vectors, epsilon(torch.float64))
    squares = T.sum(lambda X, V: abs2(X @ V).sum(-2), unit)
    return _Null(vectors, T.agree(squares).amax(-1).sqrt())


def _null_in_data(spectrum: Spectrum, T: Rows, rule: RankRule, cap: Tensor | None) -> _Null | None:
    """Return the vectors that are null in T, though they do not look it in R."""
    values = T.agree(spectrum.S)
    null_level = rule.null_level * values[..., :1]
    is_strong = values > long_sum_level(T.terms) * values[..., :1]
    # What looks null with the heavy rows scaled down may not look it otherwise.
    # The rule may also scale the columns otherwise, which takes the largest value as low as 1.
    is_suspect = ~is_strong & ((values > rule.null_level / 2) | (cap is not None))
    if not is_suspect.any():
        return None
    basis = T.agree(spectrum.V / spectrum.scales[..., None])
    in_some_matrix = is_suspect.reshape(-1, values.shape[-1]).any(0)
    V = (basis * is_suspect[..., None, :])[..., in_some_matrix]
    read = T.panels
    if read is None:
        return _Null(V, epsilon(torch.float64))

    if cap is not None:
        T = T._replace(panels=lambda: (cap_rows(X, cap) for X in read()))
    # One step of refinement takes the strong directions' share out of V.
    gradient = T.sum(lambda X, V: X.mH @ (X @ V), V)
    gains = reciprocal(values * is_strong).square()[..., None]
    V = V - basis @ (gains * (basis.mH @ gradient))
    squares = T.sum(lambda X, V: (E := X @ V).mH @ E, V)
    sizes, mixes = torch.linalg.eigh(squares)
    sizes = T.agree(sizes).clamp(min=0).sqrt()
    is_null = sizes <= null_level
    N = T.agree(V @ mixes) * is_null[..., None, :]
    return _Null(N, (sizes * is_null).amax(-1)) if N.any() else None


def _null_in_single_precision(R: Tensor, T: Rows, rule: RankRule) -> _Null | None:
    """Return the vectors that the columns' own rounding could make null."""
    is_coarse = send(torch.tensor(rule.single_columns, device="cpu"), R.device, torch.bool)
    scales = as_scales(safe_norms(R))
    sizes = torch.where(is_coarse, scales, scales / _FINER)
    _, values, V, _ = svd(R, sizes)
    is_null = T.agree(values) <= rule._replace(dtype=torch.float32).null_level
    return _Null(T.agree(V / sizes[..., None])[..., is_null], 0.0) if is_null.any() else None


def _without(R: Tensor, null: _Null) -> Tensor:
    """Return R, changed along the null vectors to stretch them no more than T does.

    What is left tells whether a long step along them would harm the fit.
    """
    norms = safe_norms(R)
    scales = as_scales(norms)
    scaled = scales[..., None] * null.vectors
    scaled = scaled / as_scales(safe_norms(scaled))[..., None, :]
    images = R / scales[..., None, :] @ scaled
    excess = (1 - null.stretch * reciprocal(safe_norms(images).amax(-1))).clamp(min=0)
    inverse = torch.linalg.pinv(scaled, rtol=epsilon(torch.float64) ** 0.5)
    return R - excess[..., None, None] * images @ (inverse * norms[..., None, :])
