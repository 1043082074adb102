"""`select_features`: checks the request, runs the steps, and builds the `Selection`."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks
from .._support.devices import plain_arithmetic, working
from .._support.errors import NonFiniteError, name_non_finite, warn
from .._support.progress import progress_bar
from .forward import Forward, swap_until_stable
from .pursuit import Pursuit
from .result import Selection
from .state import State
from .stopping import beats_chance, cross_validate
from .table import Table

_REHEARSAL_STEP, _LEAST_REHEARSAL_ROWS, _MOST_REHEARSAL_ROWS = 16, 500, 3000
_MOST_GUESSES = 64


def select_features(
    X: Tensor | np.ndarray,
    y: Tensor | np.ndarray,
    n_features: int | None = None,
    *,
    refit: bool = True,
    swap: bool = False,
    cv: int | None = None,
    keep: Iterable[int] = (),
    fit_intercept: bool = True,
    progress: bool = False,
) -> Selection:
    """Choose columns of `X`, one at a time, that predict `y`. No autograd graph is recorded.

    Args:
        X: `(m, n)`, real.
        y: `(m,)`, or `(m, k)` for targets that share one selection. Their squared errors are
            added, so put them in comparable units.
        n_features: how many, `keep` included; with `cv`, at most how many. None stops when the
            error falls by no more than chance would give among the candidates.
        refit: each step adds the feature that lowers the refitted error most. False is the
            paper's HPSCDF, which takes one column's step and leaves the other coefficients.
        swap: then exchange chosen features for better ones until no exchange helps.
        cv: choose the count by cross-validation over this many shuffled folds.
        keep: columns that are forced in first, and never exchanged.
        fit_intercept: fit a constant, which does not count as a feature.
        progress: show a tqdm bar.

    Warns:
        RuntimeWarning: if the independent columns run out before `n_features`.
    """
    X, y = checks.as_system(X, y)
    keep = _check(X, y, n_features, cv, keep, fit_intercept)
    if swap and not refit:
        raise ValueError("swap=True compares refitted errors, so it needs refit=True")
    Y = y if y.dim() == 2 else y[:, None]

    def begin(table: Table, strict: bool = False) -> State:
        state = Forward(table) if refit else Pursuit(table)
        for j in keep:
            if state.gains()[j] >= 0:
                state.add(j)
            elif strict:
                raise ValueError(
                    f"keep has column {j}, which is constant or a combination of those before it"
                )
        return state

    def improve(state: State) -> State:
        fixed = sum(j in keep for j in state.chosen)
        return swap_until_stable(state, fixed) if swap and isinstance(state, Forward) else state

    count, held_out = n_features, None
    total = None if cv or count is None else count - len(keep)
    with plain_arithmetic(X.device), progress_bar(progress, "select", " steps", total) as advance:
        try:
            likely = _rehearse(X, Y, fit_intercept, None if cv else count, begin)
            state = begin(Table(X, Y, fit_intercept, likely=likely), strict=True)
        except NonFiniteError:
            raise name_non_finite({"X": X, "y": y}) from None
        if cv is not None:
            most = (X.shape[1] if count is None else count) - len(keep)
            held_out = cross_validate(X, Y, cv, fit_intercept, most, begin, improve, advance)
            count = len(keep) + held_out.index(min(held_out))
        _grow(state, count, advance)
        if cv is None and count is not None and len(state.chosen) < count:
            warn(
                f"Only {len(state.chosen)} of the {count} features asked for were chosen: the rank "
                "ran out, as every other column is constant or a combination of them.",
                RuntimeWarning,
            )
        return _result(improve(state), held_out, X, y)


def _check(X: Tensor, y: Tensor, n_features: Any, cv: Any, keep: Any, centre: bool) -> list[int]:
    """Returns `keep` as a list of non-negative indices."""
    m, n = X.shape
    if X.is_complex() or y.is_complex():
        raise TypeError("select_features takes real X and y, but got a complex dtype")
    if X.device != y.device:
        raise ValueError(
            f"X and y must be on one device, but X is on {X.device} and y on {y.device}"
        )
    if not (X.numel() and y.numel()):
        raise ValueError(
            f"There is nothing to select from: X is {tuple(X.shape)}, y {tuple(y.shape)}"
        )
    try:
        items = keep.tolist() if isinstance(keep, Tensor | np.ndarray) else list(keep)
        if any(isinstance(j, bool) for j in items):
            raise TypeError
        indices = [operator.index(j) for j in items]
    except TypeError:
        raise TypeError(f"keep must be a sequence of column indices, but got {keep!r}") from None
    for j in indices:
        if not -n <= j < n:
            raise _OutOfRangeError(f"keep has the index {j}, which is out of range for {n} columns")
    indices = [j % n for j in indices]
    if len(set(indices)) < len(indices):
        raise ValueError(f"keep names a column twice: {indices}")
    if n_features is not None:
        if checks.whole_number(n_features, "n_features", 0) > n:
            raise ValueError(f"n_features is {n_features}, but X has only {n} columns")
        if n_features < len(indices):
            raise ValueError(f"n_features is {n_features}, but keep already has {len(indices)}")
    if cv is not None and (
        checks.whole_number(cv, "cv", 2) > m or m + -m // cv <= centre + len(indices)
    ):
        raise ValueError(f"{m} rows are too few for cv={cv} folds")
    return indices


class _OutOfRangeError(IndexError, ValueError):
    """A bad index, and like every other bad request a ValueError."""


def _grow(state: State, count: int | None, advance: Callable[[str], None]) -> None:
    while count is None or len(state.chosen) < count:
        move = state.best()
        if move is None or (count is None and not beats_chance(state, move[1])):
            break
        state.add(move[0])
        state.table.forget(state.chosen)
        scale = float(state.table.y_scale)
        advance(f"error {state.error / scale / scale:.4g}")


def _rehearse(
    X: Tensor, Y: Tensor, centre: bool, count: int | None, begin: Callable[[Table], State]
) -> list[int]:
    """What a sample of the rows would choose. A right guess saves a pass; none alters a choice."""
    if len(X) < _REHEARSAL_STEP * _LEAST_REHEARSAL_ROWS:
        return []
    step = max(_REHEARSAL_STEP, len(X) // _MOST_REHEARSAL_ROWS)
    state = begin(Table(X[::step], Y[::step], centre))
    _grow(state, count and min(count, _MOST_GUESSES), lambda remark: None)
    return state.chosen[:_MOST_GUESSES]


def _result(state: State, held_out: list[float] | None, X: Tensor, y: Tensor) -> Selection:
    table, coef, errors = state.table, state.coef, state.errors
    if isinstance(state, Forward) and table.dtype == torch.float64 and state.chosen:
        # The Gram matrix holds only half the digits of float64 data.
        coef = table.regression(state.chosen).solve_independent()
    coef, intercept = table.in_units(state.chosen, coef)
    dtype = working(checks.result_dtype(X, y, X.device))
    coef, intercept = (t.to(dtype).to(X.device) for t in (coef, intercept))
    if y.dim() == 1:
        coef, intercept = coef[:, 0], intercept[0]
    scale = float(table.y_scale)
    indices = torch.tensor(state.chosen, dtype=torch.long, device=X.device)
    return Selection(
        indices, coef, intercept, [e / scale / scale for e in errors], held_out, X.shape[1]
    )
