"""How many features: by a test against chance, or by cross-validation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._numerics.products import slices
from .._support.devices import to_double
from .._support.randomness import private_rng
from .state import State
from .table import Table

# The chance that a step accepts a feature when none of the candidates matters.
_FALSE_ALARM = 0.05
# Cross-validation looks this many steps beyond its best count.
_PATIENCE = 8
_HELD_OUT_ROWS = 1 << 14


def beats_chance(state: State, gain: float) -> bool:
    """A likelihood-ratio test of the best candidate, corrected for the number of candidates."""
    error, freedom = state.error, state.freedom - 1
    if gain <= state.error_floor() or freedom < 1:
        return False
    if gain >= error:
        return True
    # Targets that are correlated, or unequal in size, count as fewer (Satterthwaite).
    targets = error**2 / float(state.y_gram.square().sum())
    statistic = -targets * (freedom - 0.5) * math.log1p(-gain / error)
    halves = torch.tensor([targets / 2, statistic / 2], dtype=torch.float64, device="cpu")
    candidates = max(1, int((state.gains() >= 0).sum()))
    return float(torch.special.gammaincc(*halves)) * candidates < _FALSE_ALARM


def cross_validate(
    X: Tensor,
    Y: Tensor,
    folds: int,
    centre: bool,
    most: int,
    begin: Callable[[Table], State],
    swap: Callable[[State], State],
    on_step: Callable[[str], None],
) -> list[float]:
    """Held-out squared error after the forced features, and after each further one.

    Each fold selects from its own training rows alone.
    """
    fold_of = torch.from_numpy(private_rng(5).permutation(len(X)) % folds)
    held = [(fold_of == f).nonzero()[:, 0].to(X.device) for f in range(folds)]
    kept = [(fold_of != f).nonzero()[:, 0].to(X.device) for f in range(folds)]
    states = [begin(Table(X, Y, centre, rows)) for rows in kept]
    errors: list[float] = []
    for _ in range(most + 1):
        errors.append(sum(_held_out_error(swap(s), X, Y, rows) for s, rows in zip(states, held)))
        on_step(f"held-out error {errors[-1]:.4g}")
        moves = [s.best() if s.error > s.error_floor() else None for s in states]
        if not any(moves) or len(errors) > errors.index(min(errors)) + _PATIENCE:
            break
        for state, move in zip(states, moves):
            if move:
                state.add(move[0])
                state.table.forget(state.chosen)
    return errors


def _held_out_error(state: State, X: Tensor, Y: Tensor, rows: Tensor) -> float:
    coef, intercept = state.table.in_units(state.chosen, state.coef)
    index, total = torch.tensor(state.chosen, dtype=torch.long, device=X.device), 0.0
    for span in slices(len(rows), _HELD_OUT_ROWS):
        fit = to_double(X[rows[span, None], index]) @ coef + intercept
        total += float((to_double(Y[rows[span]]) - fit).square().sum())
    return total
