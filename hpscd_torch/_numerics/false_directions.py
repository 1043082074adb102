"""Taking out of a double-precision factor the directions that only its long sums put there.

The rank rule expects a factor to be exact to a few eps. But a factorisation's rounding grows with
the rows, up to `m eps` where values repeat, as in dummies. So the factor only nominates its weak
directions, and the data judges them: a row's product with a vector has n terms, however many rows
there are.

The factor changes by no more than that rounding, so `Qᴴ Y` stays valid. Everything takes leading
batch dimensions.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import column_norms, is_single, send
from .error_model import long_sum_level
from .factor import at_rank
from .pivoting import Pivots, leading, pivot_factor
from .rank import RankRule
from .scaling import reciprocal

PASSES = 2


class Rows(NamedTuple):
    """The matrix T that was factorised, for a reader who passes over it."""

    # This rank's rows, in double precision. A stream's are gone, and what it nominates is dropped.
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


def trusted_condition(rule: RankRule, rows: int) -> float:
    """Return the condition number up to which a factor's full rank needs no second look."""
    # A cut-off above the rounding drops it anyway, and one under the null level keeps it.
    level = rule.null_level if rule.rcond is None else rule.rcond
    may_mislead = not is_single(rule.dtype) and rule.null_level <= level < long_sum_level(rows)
    return 1 / long_sum_level(rows) if may_mislead else float("inf")


def checked_pivots(F: Tensor, T: Rows, rule: RankRule) -> Pivots:
    """Pivot a square factor of T, without the directions that are null in T itself."""
    level = 1 / trusted_condition(rule, T.terms)
    if T.panels is None or not level:
        return pivot_factor(F, rule, level)
    pivots, n = pivot_factor(F, rule), F.shape[-1]
    is_weak = leading(pivots.most, n) & (pivots.strengths <= level)
    is_weak = T.agree(is_weak.double()) > 0
    if not is_weak.any():
        return pivots

    # For unit columns, F takes these directions to orthonormal vectors.
    factor = at_rank(pivots, pivots.most, rule, in_units=False)
    norms, r = factor.norms[..., None], factor.R.shape[-1]
    basis = norms * factor.unwhiten(torch.eye(r, dtype=F.dtype, device=F.device))
    basis = T.agree(torch.nn.functional.pad(basis, (0, n - r)))
    counts, width = is_weak.sum(-1), int(is_weak.sum(-1).max())
    weak_first = (~is_weak).argsort(stable=True, dim=-1)[..., None, :width]
    V = torch.linalg.qr(basis.take_along_dim(weak_first, -1)).Q
    V, scales = T.agree(V * leading(counts, width)[..., None, :]), T.agree(reciprocal(norms))

    # One step of refinement takes the strong directions' share out of V.
    gradient = scales * T.sum(lambda X, V: X.mH @ (X @ V), scales * V)
    V = V - basis @ (~is_weak[..., None] * (basis.mH @ gradient))
    squares, mixes = torch.linalg.eigh(T.sum(lambda X, V: (E := X @ V).mH @ E, scales * V))
    sizes = squares.clamp(min=0).sqrt()
    is_null = sizes <= rule.null_level * pivots.largest[..., None]
    N = V @ mixes * is_null[..., None, :]
    if not N.any():
        return pivots
    # F keeps as much along them as T has, which tells whether a long step there harms the fit.
    images = F @ (scales * N)
    excess = (1 - sizes * reciprocal(column_norms(images))).clamp(min=0)
    return pivot_factor(F - images * excess[..., None, :] @ (norms * N).mH, rule)
