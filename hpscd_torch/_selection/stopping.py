"""How many features: by a test against chance, or by cross-validation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._numerics.products import slices
from .._support.devices import to_double
from .state import State
from .tails import discount

# The chance that a step accepts a feature when none of the candidates matters.
_FALSE_ALARM = 0.05
# Cross-validation looks this many steps beyond its best count.
_PATIENCE = 8
_HELD_OUT_ROWS, _SATTERTHWAITE_ROWS = 1 << 14, 1024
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
    z = state.direction(j)
    targets = _effective_count(E)
    statistic = -targets * (freedom - 0.5) * math.log1p(-gain / error) * discount(z, E @ (E.T @ z))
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
    X: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    folds: list[tuple[Tensor, Tensor]],
    most: int,
    begin: Callable[[Tensor], State],
    swap: Callable[[State], State],
    on_step: Callable[[str], None],
) -> list[float]:
    """Held-out squared error after the forced features, and after each further one.

    Each fold selects from its own training rows alone.
    """
    states = [begin(train.to(X.device)) for train, _ in folds]
    held = [test.to(X.device) for _, test in folds]
    errors: list[float] = []
    for _ in range(most + 1):
        errors.append(
            sum(_held_out_error(swap(s), X, Y, weights, rows) for s, rows in zip(states, held))
        )
        on_step(f"held-out error {errors[-1]:.4g}")
        moves = [s.best() if s.unexplained().any() else None for s in states]
        if not any(moves) or len(errors) > errors.index(min(errors)) + _PATIENCE:
            break
        for state, move in zip(states, moves):
            if move:
                state.add(move[0])
                state.table.forget(state.chosen)
    return errors


def _held_out_error(
    state: State, X: Tensor, Y: Tensor, weights: Tensor | None, rows: Tensor
) -> float:
    coef, intercept = state.table.in_units(state.chosen, state.coef)
    index = torch.tensor(state.chosen, dtype=torch.long, device=X.device)
    total = 0.0
    for span in slices(len(rows), _HELD_OUT_ROWS):
        fit = to_double(X[rows[span, None], index]) @ coef + intercept
        squares = (to_double(Y[rows[span]]) - fit).square().sum(1)
        total += float(
            squares.sum() if weights is None else weights[rows[span].to(weights.device)] @ squares
        )
    return total
