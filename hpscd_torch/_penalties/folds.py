"""The one builder of folds: the caller's own, or rows that are dealt out by their values."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import checks, tables


class Folds(NamedTuple):
    number: int
    pairs: list[tuple[Tensor, Tensor]] | None = None  # None if the rows are still to be dealt out
    counted: Tensor | None = None  # the mask that they were built with


def deal(
    count: int, strata: Tensor, mixed: Tensor, groups: Tensor | None = None, first: int = 0
) -> Tensor:
    """Return each row's fold, whatever the rows' order. Every fold gets a like share of `strata`.

    `mixed` is any function of the inputs, and breaks ties. Rows stay with their `groups`, which are
    numbered from 0 up.
    """
    if groups is not None:
        places = torch.arange(len(groups), device=groups.device)
        leaders = places.new_zeros(int(groups.max()) + 1)
        leaders.scatter_reduce_(0, groups, places, "amin", include_self=False)
        return deal(count, strata[leaders], mixed[leaders], None, first)[groups]
    order = mixed.argsort(stable=True)
    return (order[strata[order].argsort(stable=True)].argsort() + first) % count


def as_folds(cv: Any, X: Any, y: Any, counted: Tensor, least: int) -> Folds:
    """Read `cv` for the rows that are `counted`. Each fold must fit more than `least` of them."""
    if isinstance(cv, numbers.Number | str):
        return Folds(checks.whole_number(cv, "cv", 2))
    m = len(counted)
    if hasattr(cv, "split"):
        cv = cv.split(*(_on_host(t) for t in (X, y)))
    if not isinstance(cv, Iterable):
        raise TypeError(f"cv must be a number, (train, test) pairs or a splitter, but got {cv!r}")
    folds = []
    for place, pair in enumerate(cv):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"Fold {place} of cv must be a pair (train, test) of row indices")
        train, test = (_as_rows(rows, m, f"Fold {place} of cv") for rows in pair)
        train, test = train[counted[train]], test[counted[test]]
        if len(train) <= least or torch.isin(test, train).any():
            fault = (
                "too few rows to train on" if len(train) <= least else "rows in both train and test"
            )
            raise ValueError(f"Fold {place} of cv has {fault}")
        folds.append((train, test))
    if not sum(len(test) for _, test in folds):
        raise ValueError("cv holds out no rows. Was a generator used up?")
    return Folds(len(folds), folds, counted)


def _on_host(value: Any) -> Any:
    value = tables.unmasked(value)
    if not isinstance(value, Tensor):
        return value
    value = value.detach().cpu()
    # Not by `numpy()`, which would leave the caller's storage unresizable.
    return np.from_dlpack((value.float() if value.dtype == torch.bfloat16 else value).resolve_neg())


def _as_rows(value: Any, m: int, name: str) -> Tensor:
    rows = checks.as_tensor(value, name).cpu()
    if rows.dtype == torch.bool and rows.shape == (m,):
        return rows.nonzero()[:, 0]
    if rows.dim() != 1 or (len(rows) and (rows.is_floating_point() or rows.dtype == torch.bool)):
        raise TypeError(f"{name} must hold row indices, or masks of shape ({m},)")
    rows = rows.long()
    if ((rows < -m) | (rows >= m)).any():
        raise ValueError(f"{name} has an index that is out of range for {m} rows")
    return rows % m
