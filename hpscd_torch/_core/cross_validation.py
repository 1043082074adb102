"""Choosing each target's penalty by folds, along a path."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics.centring import Intercept
from .._numerics.products import slices
from .._penalties.constrained.path import Path, Walk
from .._penalties.folds import Folds
from .._penalties.held_out import RowLimits
from .._problem.constraints import Constraints
from .._problem.problem import Problem
from .._support.devices import abs2, double, double_device
from .examples import split, times
from .paths import constrained_form, ridge_fits
from .plan import require_small_factor

_FOLDS = 5
# Held-out predictions are made so many at a time.
_PANEL_ELEMENTS = 1 << 21


class _Fold(NamedTuple):
    coef_at: Callable[[Tensor], Tensor]  # `(n, k)`, given `(k,)` penalties
    intercept: Intercept | None
    held: Tensor
    share: float  # of the rows' weight, and so of the squared error and the penalties


def choose_penalties(
    problem: Problem, given: Constraints | None, folds: Folds | None, advance: Callable[[str], None]
) -> Tensor:
    """Return the ridges, or whichever penalties the constraints lack. Collective."""
    splits = split(problem, folds or Folds(_FOLDS))
    if (problem := splits[0].whole).rule.rows < 2:
        return torch.zeros(problem.Y.shape[1], dtype=torch.float64, device="cpu")
    group, scale, device = problem.group, problem.weight_scale, double_device(problem.Y.device)
    Y = problem.Y.to(device).to(double(problem.dtype))
    weights = Y.real.new_ones(len(Y)) if problem.weights is None else problem.weights
    parts, paths = [], []
    for _, part, held in splits:
        assert part.weights is not None
        share = float(group.sum(part.weights.sum()) / group.sum(weights.sum()))
        coef_at, intercept, path = _ridges(part) if given is None else _walk(part, given, share)
        parts.append(_Fold(coef_at, intercept, held, share))
        paths.append(path)
    none = RowLimits(weights.new_zeros(Y.shape[1]), 1.0)  # for a rank with no rows
    limits = RowLimits.of(Y, weights, problem.has_intercept) if weights.any() else none
    counted = weights.clamp(max=limits.weight)

    def held_out_errors(penalties: Tensor) -> Tensor:
        total = weights.new_zeros(penalties.shape)
        for coef_at, intercept, held, share in parts:
            coef = (
                torch.stack([coef_at(own * share) for own in penalties], 1).to(device).to(Y.dtype)
            )
            constants = [intercept(own).to(device) for own in coef.unbind(1)] if intercept else None
            for span in slices(len(held), max(1, _PANEL_ELEMENTS // total.numel())):
                rows = held[span]
                fit = times(problem, rows, coef.flatten(1)).unflatten(1, coef.shape[1:])
                fit = fit if constants is None else fit.add_(torch.stack(constants))
                misses = abs2(fit.sub_(Y[rows, None])).fmin(limits.error)
                total += torch.tensordot(counted[rows], misses, 1)
        advance(f"penalty {float(penalties[-1, 0]) / scale:.2e}")
        return group.agree(group.sum(total)).cpu()

    # The largest fold is the most like the whole.
    largest = max(range(len(parts)), key=lambda place: parts[place].share)
    whole = Path(*map(group.agree, paths[largest]()))
    return (
        whole._replace(penalties=whole.penalties / parts[largest].share).best(held_out_errors)
        / scale
    )


_Fits = tuple[Callable[[Tensor], Tensor], Intercept | None, Callable[[], Path]]


def _walk(part: Problem, given: Constraints, share: float) -> _Fits:
    """Return a constrained fold's fit at any penalty, its intercept, and the way to its path."""
    posed, intercept = constrained_form(part)
    walk = Walk(posed, given.times(part.weight_scale * share))
    return lambda penalties: walk.to(penalties).coef, intercept, lambda: Path.of(walk)


def _ridges(part: Problem) -> _Fits:
    """Return the same for plain ridges, which one SVD serves."""
    require_small_factor(min(part.rule.rows, part.rule.columns), 'ridge="auto"')
    (fits, intercept, _), k, scale = ridge_fits(part, 0.0), part.Y.shape[1], part.weight_scale

    def path() -> Path:
        ridges = fits.unscaled(fits.path.candidates[0]) * scale
        sizes = (torch.tensor(size, device="cpu") for size in (len(ridges), 0))
        return Path(ridges[:, None].expand(-1, k).contiguous(), *sizes)

    return lambda ridges: fits.along_path(ridges / scale), intercept, path
