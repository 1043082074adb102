"""How many features: by a test against chance, or by cross-validation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.examples import Fold, split, times
from .._penalties.folds import Folds
from .._problem.problem import Problem
from .._support.devices import to_double
from .state import State
from .tails import discount

# The chance that a step accepts a feature when none of the candidates matters.
_FALSE_ALARM = 0.05
# Cross-validation looks this many steps beyond its best count.
_PATIENCE = 8
_SATTERTHWAITE_ROWS = 1024
# A column that leaves under this share of the error is no accident, however few rows it has.
_EXACT_FIT = 1e-9


def beats_chance(state: State, j: int, gain: float) -> bool:
    """A likelihood-ratio test of the best candidate, corrected for the number of candidates."""
    counted, freedom = state.unexplained(), state.freedom - 1
    if not counted.any() or gain <= float(state.error_floors()[counted].min()) or freedom < 1:
        return False
    error = float(state.left[counted].sum())
    if gain >= (1 - _EXACT_FIT) * error:
        return True
    E = state.residuals()[:, counted]
    z, targets = state.direction(j), _effective_count(E)
    statistic = -targets * (freedom - 0.5) * math.log1p(-gain / error)
    statistic *= discount(z, E @ (E.T @ z)) if state.table.has_examples else 1
    halves = torch.tensor([targets / 2, statistic / 2], dtype=torch.float64, device="cpu")
    candidates = max(1, int((state.gains() >= 0).sum()))
    return float(torch.special.gammaincc(*halves)) * candidates < _FALSE_ALARM


def _effective_count(E: Tensor) -> float:
    """Targets that are correlated, or unequal in size, count as fewer (Satterthwaite)."""
    if min(E.shape) > _SATTERTHWAITE_ROWS:
        E = E[:: len(E) // _SATTERTHWAITE_ROWS]
    G = E.T @ E if len(E) >= E.shape[1] else E @ E.T
    return float(G.trace().square() / G.square().sum())


def cross_validate(
    rows: Problem,
    folds: Folds,
    most: int,
    begin: Callable[[Problem], State],
    swap: Callable[[State], State],
    on_step: Callable[[str], None],
) -> list[float]:
    """Held-out squared error after the forced features, and after each further one.

    Each fold selects from its own training rows alone.
    """
    parts = split(rows, folds)
    states = [begin(part.fitted) for part in parts]
    errors: list[float] = []
    for _ in range(most + 1):
        errors.append(sum(_held_out_error(swap(s), part) for s, part in zip(states, parts)))
        on_step(f"held-out error {errors[-1]:.4g}")
        moves = [s.best() if s.unexplained().any() else None for s in states]
        if not any(moves) or len(errors) > errors.index(min(errors)) + _PATIENCE:
            break
        for state, move in zip(states, moves):
            if move:
                state.add(move[0])
                state.table.forget(state.chosen)
    return errors


def _held_out_error(state: State, fold: Fold) -> float:
    (coef, intercept), rows = state.table.in_units(state.chosen, state.coef), fold.whole
    misses = to_double(rows.Y[fold.held.to(rows.Y.device)]) - intercept
    if state.chosen:
        misses -= times(rows.with_columns(fold.held.new_tensor(state.chosen)), fold.held, coef)
    squares = misses.square().sum(1)
    total = squares.sum() if rows.weights is None else rows.weights[fold.held] @ squares
    return float(total) / rows.weight_scale
