"""Choosing each target's lasso, or its ridge under constraints, by folds along a path."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .. import _plan
from .._numerics.centring import Intercept
from .._numerics.products import slices
from .._problem.constraints import Constraints
from .._problem.problem import Passes, Problem
from .._regression.held_out import RowLimits
from .._routes.constrained import posing
from .._routes.constrained.path import Path, Walk
from .._support.devices import double_device, to_double
from .held_out import FOLDS, deal, times, without_copies
from .intercept import centre

# Held-out predictions are made so many at a time.
_PANEL_ELEMENTS = 1 << 21


def choose_penalties(
    problem: Problem, centred: bool, advance: Callable[[str], None]
) -> Constraints:
    """Return the problem's constraints with the penalty that they lack. Collective.

    The problem is not centred yet.
    """
    problem, asked = without_copies(problem), problem.constraints
    assert asked is not None
    group, scale, device = problem.group, problem.weight_scale, double_device(problem.Y.device)
    given, Y = asked.times(scale), to_double(problem.Y.to(device))
    weights = Y.new_ones(len(Y)) if problem.weights is None else problem.weights
    folds, count = deal(problem, Y, weights), min(FOLDS, problem.rule.rows)
    if count < 2:
        return asked.chosen(torch.zeros(Y.shape[1], dtype=torch.float64, device="cpu"))
    parts: list[tuple[Walk, Intercept | None, Tensor, float]] = []
    for fold in range(count):
        own = weights * (folds != fold)
        rule = problem.rule._replace(rows=sum(group.exchange(int(own.count_nonzero()))))
        part = replace(problem, weights=own, rule=rule, passes=Passes())
        intercept = centre(part) if centred else None
        # A fold has a share of the squared error, and so takes that share of the penalties.
        share = float(group.sum(own.sum()) / group.sum(weights.sum()))
        walk = Walk(posing.pose(part, _plan.first_step(part), True)[0], given.times(share))
        parts.append((walk, intercept, ((folds == fold) & (weights > 0)).nonzero()[:, 0], share))
    none = RowLimits(Y.new_zeros(Y.shape[1]), 1.0)  # for a rank with no rows
    limits = RowLimits.of(Y, weights, centred) if weights.any() else none
    counted = weights.clamp(max=limits.weight)

    def held_out_errors(penalties: Tensor) -> Tensor:
        total = Y.new_zeros(penalties.shape)
        for walk, intercept, held, share in parts:
            coef = torch.stack([walk.to(own * share).coef for own in penalties], 1).to(device)
            constants = [intercept(own).to(device) for own in coef.unbind(1)] if intercept else None
            for span in slices(len(held), max(1, _PANEL_ELEMENTS // total.numel())):
                rows = held[span]
                fit = times(problem, rows, coef.flatten(1)).unflatten(1, coef.shape[1:])
                fit = fit if constants is None else fit.add_(torch.stack(constants))
                misses = fit.sub_(Y[rows, None]).square_().fmin(limits.error)
                total += torch.tensordot(counted[rows], misses, 1)
        advance(f"penalty {float(penalties[-1, 0]) / scale:.2e}")
        return group.agree(group.sum(total)).cpu()

    path = Path(*map(group.agree, Path.of(parts[0][0])))
    path = path._replace(penalties=path.penalties / parts[0][3])
    return asked.chosen(path.best(held_out_errors) / scale)
