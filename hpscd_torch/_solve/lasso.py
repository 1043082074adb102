"""`lasso="auto"`: each target's penalty, by cross-validation along a path."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .. import _plan
from .._numerics.products import slices
from .._problem.problem import Passes, Problem
from .._regression.held_out import RowLimits
from .._routes.constrained import path, posing
from .._support.devices import double_device, to_double
from .._support.randomness import probe
from .intercept import centre

FOLDS = 5
# The folds go down the path together, and stop once so many penalties have done no better.
_PATIENCE = 12


def choose_lassos(problem: Problem, centred: bool, advance: Callable[[str], None]) -> Tensor:
    """Return the penalties in the caller's units. The problem is not centred yet. Collective."""
    given, group = problem.constraints, problem.group
    assert given is not None
    given, device = given.times(problem.weight_scale), double_device(problem.Y.device)
    Y = to_double(problem.Y.to(device))
    weights = Y.new_ones(len(Y)) if problem.weights is None else problem.weights
    folds, count = _folds(problem, Y, weights), min(FOLDS, problem.rule.rows)
    if count < 2:
        return torch.zeros(Y.shape[1], dtype=torch.float64, device="cpu")
    parts = []
    for fold in range(count):
        own = weights * (folds != fold)
        rule = problem.rule._replace(rows=sum(group.exchange(int(own.count_nonzero()))))
        part = replace(problem, weights=own, rule=rule, passes=Passes())
        intercept = centre(part) if centred else None
        share = float(group.sum(own.sum()) / group.sum(weights.sum()))
        parts.append((posing.pose(part, _plan.first_step(part), True)[0], intercept, share))
    # A fold has a share of the squared error, and so takes that share of the penalties.
    penalties = path.lassos(parts[0][0], given) / parts[0][2]
    penalties = group.agree(penalties)
    walks = [path.walk(posed, given.times(share), penalties * share) for posed, _, share in parts]

    none = RowLimits(Y.new_zeros(Y.shape[1]), 1.0)  # for a rank with no rows
    limits = RowLimits.of(Y, weights, centred) if weights.any() else none
    counted, errors = weights.clamp(max=limits.weight), Y.new_empty(0, Y.shape[1])
    for span in slices(len(penalties), _PATIENCE):
        steps = span.stop - span.start
        total = Y.new_zeros(steps, Y.shape[1])
        for fold, (walk, (_, intercept, _)) in enumerate(zip(walks, parts)):
            coef = torch.stack([next(walk).coef for _ in range(steps)], 1).to(device)
            held = ((folds == fold) & (weights > 0)).nonzero()[:, 0]
            fit = _times(problem, held, coef.flatten(1)).unflatten(1, coef.shape[1:])
            if intercept is not None:
                fit += torch.stack([intercept(own).to(device) for own in coef.unbind(1)])
            misses = (Y[held, None] - fit).square().fmin(limits.error)
            total += torch.tensordot(counted[held], misses, 1)
        errors = torch.cat([errors, group.sum(total)])
        advance(f"lasso {float(penalties[span.stop - 1, 0]) / problem.weight_scale:.2e}")
        # A plateau may be a column in large units, with the others still to come.
        if group.agreed((errors[-_PATIENCE:].amin(0) > 1.01 * errors.amin(0)).all()):
            break
    best = group.agree(errors.argmin(0)).cpu()
    return penalties.gather(0, best[None])[0] / problem.weight_scale


def _times(problem: Problem, rows: Tensor, coef: Tensor) -> Tensor:
    """Return these rows of X times the coefficients, in double precision."""
    if problem.sparse is not None:
        X = problem.sparse.take(rows)
        X = X.with_values(to_double(X.values.to(problem.dtype)))
        return X.times(coef.to(X.values.device)).to(coef.device)
    used, matrix = coef.any(1).nonzero()[:, 0], problem.matrix(tall=True)
    used = used if 2 * len(used) < len(coef) else slice(None)  # type: ignore[assignment]
    spans = slices(len(rows), matrix.panel_height(matrix.columns))
    parts = [matrix.read(rows[s]).to(coef.device)[:, used].double() @ coef[used] for s in spans]
    return torch.cat([coef[:0], *parts])


def _folds(problem: Problem, Y: Tensor, weights: Tensor) -> Tensor:
    """Return each row's fold. It goes by the row's values, so that their order does not matter."""
    every = torch.arange(len(Y), device=Y.device)
    mixed = _times(problem, every, probe(problem.X.shape[1])[:, :1].to(Y.device).double())[:, 0]
    order = mixed.argsort(stable=True)
    # Dealing them out by their targets gives every fold a like share of the extremes.
    order = order[Y[order, 0].masked_fill(weights[order] == 0, math.inf).argsort(stable=True)]
    return torch.empty_like(order).scatter_(0, order, (every + problem.group.rank) % FOLDS)
