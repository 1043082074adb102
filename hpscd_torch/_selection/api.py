"""`select_features`: checks the request, runs the steps, and builds the `Selection`."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._penalties.folds import as_folds
from .._support import checks, tables
from .._support.devices import double_device, plain_arithmetic, to_double, working
from .._support.errors import NonFiniteError, find_non_finite, too_large_error, warn
from .._support.progress import progress_bar
from . import compiled
from .forward import Forward, swap_until_stable
from .pursuit import Pursuit
from .result import Selection
from .state import State
from .stopping import beats_chance, cross_validate
from .table import Chosen, Table

# A first run on a sample takes every so many rows, if that gives at least and at most these.
_SAMPLE_STEP, _LEAST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS = 16, 500, 3000
_MOST_GUESSES = 64


def select_features(
    X: Any,
    y: Any,
    n_features: int | None = None,
    *,
    refit: bool = True,
    swap: bool = False,
    cv: Any = None,
    keep: Iterable[int | str] = (),
    weights: Any = None,
    fit_intercept: bool = True,
    progress: bool = False,
) -> Selection:
    """Choose columns of `X`, one at a time, that predict `y`. No autograd graph is recorded.

    Args:
        X: `(m, n)`, real: a tensor, an array, which may be masked, a data frame or a list.
        y: `(m,)`, or `(m, k)` for targets that share one selection. Their squared errors are
            added, so put them in comparable units.
        n_features: how many, `keep` included; with `cv`, at most how many. None stops when the
            error falls by no more than chance would give among the candidates.
        refit: each step adds the feature that lowers the refitted error most. False is the
            paper's HPSCDF, which takes one column's step and leaves the other coefficients.
        swap: then exchange chosen features for better ones until no exchange helps.
        cv: choose the count by cross-validation over this many shuffled folds; or over a
            scikit-learn splitter's, or over `(train, test)` pairs of row indices.
        keep: columns that are forced in first, and never exchanged; by place, or by a text label.
        weights: `(m,)` row weights, at least 0. A row of weight 0 may hold anything.
        fit_intercept: fit a constant, which does not count as a feature.
        progress: show a tqdm bar.

    Warns:
        RuntimeWarning: if the independent columns run out before `n_features`.
    """
    given, labels = {"X": X, "y": y}, tables.labels_of(X)
    single_columns = tables.single_columns(X)
    X, y, weights = checks.as_system(X, y, weights)
    keep = _check(X, y, n_features, _by_place(keep, labels))
    weights, unit = _scaled(weights, X.device)
    Y = y if y.dim() == 2 else y[:, None]
    is_forward = refit and cv is None and not (swap or progress)
    request = weights, bool(fit_intercept), keep, n_features or 0, single_columns
    if is_forward and (found := compiled.select(X, Y, *request)):
        return _result(found, None, X, y, labels, unit)
    counted = torch.ones(len(X), dtype=torch.bool, device="cpu")
    if weights is not None:
        counted = weights.cpu() > 0
    rows = None if counted.all() else counted.nonzero()[:, 0].to(X.device)
    folds = None
    if cv is not None:
        folds = as_folds(cv, given["X"], given["y"], counted, fit_intercept + len(keep))
    if swap and not refit:
        raise ValueError("swap=True compares refitted errors, so it needs refit=True")

    def begin(rows: Tensor | None, likely: Sequence[int] = (), strict: bool = False) -> State:
        table = Table(X, Y, fit_intercept, rows, weights, likely, single_columns)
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
    total = None if folds or count is None else count - len(keep)
    with plain_arithmetic(X.device), progress_bar(progress, "select", " steps", total) as advance:
        try:
            likely = _likely_choices(
                counted, None if folds else count, lambda few: begin(few.to(X.device))
            )
            state = begin(rows, likely, strict=True)
        except NonFiniteError:
            with tables.naming_columns(given):
                error = find_non_finite({"X": X, "y": y}, counted)
                raise error or too_large_error(["X", "y"]) from None
        if folds:
            most = (X.shape[1] if count is None else count) - len(keep)
            held_out = cross_validate(X, Y, weights, folds, most, begin, improve, advance)
            count = len(keep) + held_out.index(min(held_out))
        _grow(state, count, advance)
        if cv is None and count is not None and len(state.chosen) < count:
            warn(
                f"Only {len(state.chosen)} of the {count} features asked for were chosen: the rank "
                "ran out, as every other column is constant or a combination of them.",
                RuntimeWarning,
            )
        return _result(_finished(improve(state)), held_out, X, y, labels, unit)


def _by_place(keep: Any, labels: list[Any] | None) -> Any:
    if labels is None or not isinstance(keep, list | tuple):
        return keep
    for name in keep:
        if isinstance(name, str) and labels.count(name) != 1:
            raise ValueError(f"keep names {name!r}, but X has {labels.count(name)} such columns")
    return [labels.index(j) if isinstance(j, str) else j for j in keep]


def _scaled(weights: Tensor | None, device: torch.device) -> tuple[Tensor | None, float]:
    """In float64 with the largest 1, and what that was."""
    if weights is None:
        return None, 1.0
    top, count = checks.weight_range(weights)
    if error := find_non_finite({"weights": weights}):
        raise error
    weights = to_double(weights).to(double_device(device))
    if not count:
        raise ValueError("There is nothing to select from: every row is masked or has no weight")
    return weights / top, top


def _check(X: Tensor, y: Tensor, n_features: Any, keep: Any) -> list[int]:
    """Returns `keep` as a list of non-negative indices."""
    n = X.shape[1]
    if X.is_complex() or y.is_complex():
        raise TypeError("select_features takes real X and y, but got a complex dtype")
    checks.require_one_device(X, y)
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
    return indices


class _OutOfRangeError(IndexError, ValueError):
    """A bad index, and like every other bad request a ValueError."""


def _grow(state: State, count: int | None, advance: Callable[[str], None]) -> None:
    while count is None or len(state.chosen) < count:
        move = state.best()
        if move is None or (count is None and not beats_chance(state, *move)):
            break
        state.add(move[0])
        state.table.forget(state.chosen)
        scale = float(state.table.y_scale)
        advance(f"error {state.error / scale / scale:.4g}")


def _likely_choices(
    counted: Tensor, count: int | None, begin: Callable[[Tensor], State]
) -> list[int]:
    """What a sample of the rows would choose. A right guess saves a pass; none alters a choice."""
    rows = counted.nonzero()[:, 0]
    if len(rows) < _SAMPLE_STEP * _LEAST_SAMPLE_ROWS:
        return []
    state = begin(rows[:: max(_SAMPLE_STEP, len(rows) // _MOST_SAMPLE_ROWS)])
    _grow(state, count and min(count, _MOST_GUESSES), lambda remark: None)
    return state.chosen[:_MOST_GUESSES]


def _finished(state: State) -> Chosen:
    table, coef, scale = state.table, state.coef, float(state.table.y_scale)
    if isinstance(state, Forward) and table.dtype == torch.float64 and state.chosen:
        # The Gram matrix holds only half the digits of float64 data.
        coef = table.exact_fit(state.chosen)
    indices = torch.tensor(state.chosen, dtype=torch.long, device="cpu")
    errors = [error / scale / scale for error in state.errors]
    return Chosen(indices, *table.in_units(state.chosen, coef), errors)


def _result(
    found: Chosen,
    held_out: list[float] | None,
    X: Tensor,
    y: Tensor,
    labels: list[Any] | None,
    unit: float,
) -> Selection:
    exact = (
        (found.coef, found.intercept) if y.dim() == 2 else (found.coef[:, 0], found.intercept[0])
    )
    dtype, device = working(checks.result_dtype(X, y, X.device)), X.device
    coef, intercept = exact[0].to(dtype), exact[1].to(dtype)
    return Selection(
        found.indices.to(device),
        coef.to(device),
        intercept.to(device),
        [error * unit for error in found.errors],
        held_out and [error * unit for error in held_out],
        X.shape[1],
        None if labels is None else [labels[j] for j in found.indices.tolist()],
        None if coef is exact[0] else ((exact[0] - coef).cpu(), (exact[1] - intercept).cpu()),
    )
