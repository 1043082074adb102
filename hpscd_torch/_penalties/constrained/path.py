"""A penalty's path: from where it leaves the least downward, each fit starting the next."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.constraints import Constraints
from ..held_out import generalised_divisors
from .solver import Found, Posed, minimise
from .systems import Dense, norms
from .terms import Terms

# A ridge shrinks smoothly, so it needs fewer steps than a lasso.
_LASSOS_PER_DECADE, _RIDGES_PER_DECADE = 10, 4
# A path goes so many decades under a typical column's penalty: without rows to spare, and with.
_DECADES = {False: 2, True: 4}
# It is at most so long, and may go on for so many more while the error falls.
_MOST_DECADES, _SPARE_DECADES = 20, 14
# A ridge of this many times all the columns' squares leaves nothing.
_LARGEST_RIDGE = 100
# It is walked in runs of so many steps, and judged by the last few. Those are worse, or better, by
# at least these factors.
_RUN, _PATIENCE, _WORSE, _BETTER = 4, 12, 1.01, 0.99


class Walk:
    """Fits with the penalty that `given` lacks."""

    def __init__(self, posed: Posed, given: Constraints) -> None:
        self.posed, self.given = posed, given
        self._last: Tensor | None = None

    def to(self, penalties: Tensor) -> Found:
        found = minimise(self.posed, self.given.chosen(penalties), self._last)
        self._last = found.a
        return found


class Path(NamedTuple):
    penalties: Tensor  # (count, k), largest first, on the host
    usual: Tensor  # how many of them are tried unless the error has risen
    may_vanish: Tensor  # whether there are rows to spare, so that no penalty is a choice

    @staticmethod
    def of(walk: Walk) -> "Path":
        posed, given = walk.posed, walk.given
        is_tall = posed.rows > 2 * len(given.factor)
        if given.lasso is None:
            scales, per_decade = _slopes(walk), _LASSOS_PER_DECADE
            top = scales.amax(1, keepdim=True)
        else:
            scales = posed.units.cpu().pow(-2).expand(len(posed.b), -1)
            top, per_decade = _LARGEST_RIDGE * scales.sum(1, keepdim=True), _RIDGES_PER_DECADE
        # The end goes by a typical column, so that one in large units does not hide the others.
        typical = scales.masked_fill(scales == 0, math.inf).median(1, keepdim=True).values
        span = (top / typical.minimum(top)).log10().nan_to_num(0) + _DECADES[is_tall]
        usual = int(per_decade * span.max().clamp(max=_MOST_DECADES))
        steps = torch.arange(usual + per_decade * _SPARE_DECADES, dtype=top.dtype, device="cpu")
        penalties = top * 10 ** (-span * steps / usual)
        return Path(
            penalties.mT, *(torch.tensor(t, device="cpu") for t in (usual + 1, int(is_tall)))
        )

    def best(self, errors_at: Callable[[Tensor], Tensor]) -> Tensor:
        """Return each target's penalty of least error, given the errors of a run of penalties."""
        errors = self.penalties[:0]
        for run in self.penalties.split(_RUN):
            errors = torch.cat([errors, errors_at(run)])
            before = errors[:-_PATIENCE].amin(0) if len(errors) > _PATIENCE else math.inf
            latest = errors[-_PATIENCE:].amin(0)
            # A plateau may be a column in large units, with the others still to come.
            has_risen = latest > _WORSE * errors.amin(0)
            is_over = ~(latest < _BETTER * before) & bool(len(errors) >= self.usual)
            if (has_risen | is_over).all():
                break
        tried = self.penalties[: len(errors)]
        if self.may_vanish and not has_risen.all():
            none = torch.zeros_like(tried[:1])
            tried, errors = torch.cat([tried, none]), torch.cat([errors, errors_at(none)])
        return tried.gather(0, errors.nan_to_num(math.inf).argmin(0, keepdim=True))[0]


def _slopes(walk: Walk) -> Tensor:
    """Return the `(k, n)` lassos under which each column would leave the fit of the largest lasso.

    That fit is not zero if some columns have no penalty, or if the constraints exclude zero.
    """
    posed, given = walk.posed, walk.given
    system, b, zeros = posed.system, posed.b, posed.b.new_zeros(len(posed.b)).cpu()

    def as_lassos(slopes: Tensor) -> Tensor:
        lassos = (2 * slopes.abs() / posed.units / posed.y_scale[:, None]).cpu() / given.factor
        return lassos.masked_fill(given.factor == 0, 0)

    terms = Terms.of(given.chosen(zeros), posed.units, posed.y_scale)
    a = terms.start()
    if a.any() or terms.total is not None or not given.factor.all():
        # No unit column has a slope beyond the residual's norm.
        a = walk.to(2 * as_lassos(norms(b - system.multiply(a))).amax(1)).a
    return as_lassos(system.dots(b - system.multiply(a)) - terms.ridge * a)


def best_by_criterion(walk: Walk, freedom: int, levels: Tensor) -> Tensor:
    """Return the best penalties by generalised cross-validation, for rows with these weights."""
    posed, system = walk.posed, walk.posed.system
    assert isinstance(system, Dense)

    def error_at(penalties: Tensor) -> Tensor:
        found = walk.to(penalties)
        terms = Terms.of(walk.given.chosen(penalties), posed.units, posed.y_scale)
        is_free = terms.is_free(found.a) & (found.a != 0)
        # Each free coefficient costs a degree of freedom, less what a ridge takes off it.
        used = is_free.sum(1).double()
        for target in (terms.ridge * is_free).any(1).nonzero()[:, 0].tolist():
            index = is_free[target].nonzero()[:, 0]
            columns, ridge = system.columns(index), terms.ridge[target, index]
            L = torch.linalg.cholesky_ex(columns @ columns.mT + ridge.diag()).L
            used[target] -= (
                (ridge @ L.cholesky_inverse().diagonal()).nan_to_num(0).clamp(0, len(index))
            )
        used = (used - int(terms.total is not None)).clamp(min=0)
        divisors = generalised_divisors(freedom - used, levels)[:, 0]
        return (2 * (found.residual * posed.y_scale).log() - divisors - offset).exp()

    offset = -generalised_divisors(posed.b.new_full((1,), posed.rows), levels)[:, 0]
    return Path.of(walk).best(lambda run: torch.stack([error_at(own) for own in run]))
