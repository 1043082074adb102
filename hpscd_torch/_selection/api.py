"""`select_features`: checks the request, runs the steps, and builds the `Selection`."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.options import Layout
from .._inputs.request import Request, name_fault, pose, read
from .._penalties.folds import Folds
from .._problem.problem import Problem
from .._support import checks
from .._support.devices import double_device, plain_arithmetic, working
from .._support.errors import NonFiniteError, warn
from .._support.progress import progress_bar
from . import compiled
from .forward import Forward, swap_until_stable
from .pursuit import Pursuit
from .result import Selection
from .state import State
from .stopping import beats_chance, cross_validate
from .table import Chosen, table_of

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
        X: `(m, n)`, real: in any container that `solve` takes.
        y: `(m,)`, or `(m, k)` for targets that share one selection. Their squared errors are
            added, so put them in comparable units.
        n_features: how many, `keep` included; with `cv`, at most how many. None stops when the
            error falls by no more than chance would give among the candidates.
        refit: each step adds the feature that lowers the refitted error most. False is the
            paper's HPSCDF, which takes one column's step and leaves the other coefficients.
        swap: then exchange chosen features for better ones until no exchange helps.
        cv: choose the count by cross-validation over this many folds; or over a
            scikit-learn splitter's, or over `(train, test)` pairs of row indices.
        keep: columns that are forced in first, and never exchanged; by place, or by a text label.
        weights: `(m,)` row weights, at least 0. A row of weight 0 may hold anything.
        fit_intercept: fit a constant, which does not count as a feature.
        progress: show a tqdm bar.

    Warns:
        RuntimeWarning: if the independent columns run out before `n_features`.
    """
    request = read(X, y, weights, fit_intercept)
    keep = _check(request, n_features, _by_place(keep, request.layout.names))
    folds = None if cv is None else _folds(request, cv, request.has_intercept + len(keep))
    if swap and not refit:
        raise ValueError("swap=True compares refitted errors, so it needs refit=True")
    total = None if folds or n_features is None else n_features - len(keep)
    with (
        plain_arithmetic(request.device),
        progress_bar(progress, "select", " steps", total) as advance,
    ):
        try:
            rows, found, held_out = pose(request), None, None
            if refit and not (folds or swap) and n_features:
                found = compiled.select(rows, keep, n_features, advance)
            if found is None:
                steps = _Steps(keep, refit, swap, advance)
                found, held_out = steps.run(rows, n_features, folds)
        except NonFiniteError:
            name_fault(request)
        return _result(found, held_out, request.layout)


class _Steps(NamedTuple):
    keep: list[int]
    refit: bool
    swap: bool
    advance: Callable[[str], None]

    def run(
        self, rows: Problem, count: int | None, folds: Folds | None
    ) -> tuple[Chosen, list[float] | None]:
        # Triton's Gram kernel is made for few targets, and X takes their place.
        rows = rows if rows.X.is_cpu else replace(rows, backend="torch")
        likely, held_out = _likely_choices(rows, None if folds else count, self._begin), None
        state = self._begin(rows, likely)
        if missing := [j for j in self.keep if j not in state.chosen]:
            raise ValueError(
                f"keep has column {missing[0]}, which is constant or a combination of those "
                "before it"
            )
        if folds:
            most = (rows.rule.columns if count is None else count) - len(self.keep)
            held_out = cross_validate(rows, folds, most, self._begin, self._improve, self.advance)
            count = len(self.keep) + held_out.index(min(held_out))
        _grow(state, count, self.advance)
        if not folds and count is not None and len(state.chosen) < count:
            warn(
                f"Only {len(state.chosen)} of the {count} features asked for were chosen: the rank "
                "ran out, as every other column is constant or a combination of them.",
                RuntimeWarning,
            )
        return _finished(self._improve(state)), held_out

    def _begin(self, rows: Problem, likely: Sequence[int] = ()) -> State:
        state = (Forward if self.refit else Pursuit)(table_of(rows, likely))
        for j in self.keep:
            if state.gains()[j] >= 0:
                state.add(j)
        return state

    def _improve(self, state: State) -> State:
        if not (self.swap and isinstance(state, Forward)):
            return state
        return swap_until_stable(state, sum(j in self.keep for j in state.chosen))


def _folds(request: Request, cv: Any, least: int) -> Folds:
    folds, seen = request.given.folds(cv, least), request.weight_range
    m = len(request.given.y) if seen is None else seen.nonzero
    if folds.pairs is None and (folds.number > m or m - math.ceil(m / folds.number) <= least):
        raise ValueError(f"{m} rows are too few for cv={cv} folds")
    return folds


def _by_place(keep: Any, labels: list[Any] | None) -> Any:
    if labels is None or not isinstance(keep, list | tuple):
        return keep
    for name in keep:
        if isinstance(name, str) and labels.count(name) != 1:
            raise ValueError(f"keep names {name!r}, but X has {labels.count(name)} such columns")
    return [labels.index(j) if isinstance(j, str) else j for j in keep]


def _check(request: Request, n_features: Any, keep: Any) -> list[int]:
    """Returns `keep` as a list of non-negative indices."""
    (X, y, *_), n, seen = request.given, request.layout.columns, request.weight_range
    if request.layout.dtype.is_complex:
        raise TypeError("select_features takes real X and y, but got a complex dtype")
    if not (X.numel() and y.numel()):
        raise ValueError(
            f"There is nothing to select from: X is {tuple(X.shape)}, y {tuple(y.shape)}"
        )
    if seen is not None and not seen.nonzero:
        raise ValueError("There is nothing to select from: every row is masked or has no weight")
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
        advance(f"error {state.error / state.table.unit / state.table.unit:.4g}")


def _likely_choices(
    rows: Problem, count: int | None, begin: Callable[[Problem], State]
) -> list[int]:
    """What a sample of the rows would choose. A right guess saves a pass; none alters a choice."""
    m, weights = rows.rule.rows, rows.weights
    if m < _SAMPLE_STEP * _LEAST_SAMPLE_ROWS or rows.sparse is not None:
        return []
    places = torch.arange(m, device=double_device(rows.X.device))
    places = places if weights is None else weights.nonzero()[:, 0]
    few = places[:: max(_SAMPLE_STEP, m // _MOST_SAMPLE_ROWS)]
    state = begin(rows.take(few, None if weights is None else weights[few]))
    _grow(state, count and min(count, _MOST_GUESSES), lambda remark: None)
    return state.chosen[:_MOST_GUESSES]


def _finished(state: State) -> Chosen:
    table, chosen = state.table, state.chosen
    # The Gram matrix holds only half the digits of float64 data.
    is_rough = isinstance(state, Forward) and table.dtype == torch.float64 and chosen
    fit = table.in_units(chosen, None if is_rough else state.coef)
    errors = [error / table.unit / table.unit for error in state.errors]
    return Chosen(torch.tensor(chosen, dtype=torch.long, device="cpu"), *fit, errors)


def _result(found: Chosen, held_out: list[float] | None, layout: Layout) -> Selection:
    exact = found[1:3] if layout.targets else (found.coef[:, 0], found.intercept[0])
    dtype, device, labels = working(layout.dtype), layout.device, layout.names
    coef, intercept = exact[0].to(dtype), exact[1].to(dtype)
    return Selection(
        found.indices.to(device),
        coef.to(device),
        intercept.to(device),
        found.errors,
        held_out,
        layout.columns,
        None if labels is None else [labels[j] for j in found.indices.tolist()],
        None if coef is exact[0] else ((exact[0] - coef).cpu(), (exact[1] - intercept).cpu()),
    )
