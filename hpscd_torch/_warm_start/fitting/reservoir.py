"""A uniform sample of bounded size from a stream of rows: those with the smallest keys.

A row's key is its place times the golden ratio, modulo one. Any range of keys is then spread evenly
over the stream, and over each phase of any period that the rows may have.
"""

import copy

import numpy as np
import torch
from torch import Tensor

from ..._matrix import Group
from ..reading.rows import Rows, dense

KEY_STEP = 0x9E3779B97F4A7C15


def _keys(start: int, stop: int) -> np.ndarray:
    return np.arange(start + 1, stop + 1, dtype=np.uint64) * np.uint64(KEY_STEP)


def _smallest(keys: np.ndarray, count: int) -> np.ndarray:
    """Return their places, in no order."""
    return keys.argpartition(count)[:count] if count < len(keys) else np.arange(len(keys))


def _index(places: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(places).to(device)


class Reservoir:
    """`empty` has no rows, and shows their shapes and dtypes."""

    def __init__(self, capacity: int, empty: Rows) -> None:
        self._capacity, self._seen, self._keys = capacity, 0, _keys(0, 0)
        self._rows = empty.each(lambda t: t.new_empty(capacity, *t.shape[1:]))

    def add(self, rows: Rows) -> None:
        self._seen += len(rows.X)
        self._offer(rows, _keys(self._seen - len(rows.X), self._seen))

    def _offer(self, rows: Rows, keys: np.ndarray) -> None:
        held, both = len(self._keys), np.concatenate([self._keys, keys])
        stays = np.zeros(len(both), bool)
        stays[_smallest(both, self._capacity)] = True
        size = min(len(both), self._capacity)
        places = np.concatenate([np.flatnonzero(~stays[:held]), np.arange(held, size)])
        sources = np.flatnonzero(stays[held:])
        self._keys = both[:size].copy()
        self._keys[places] = keys[sources]
        if len(places):
            place, source = _index(places, rows.X.device), _index(sources, rows.X.device)
            for whole, part in zip(self._rows, rows.take(source)):
                if whole is not None and part is not None:
                    whole[place] = part

    def with_dense_targets(self, capacity: int, outputs: int) -> "Reservoir":
        """For a stream whose class indices give way to probabilities."""
        rows, keys = self._first(capacity)
        rows = rows._replace(targets=dense(rows.targets, outputs, rows.X.dtype))
        smaller = Reservoir(capacity, rows)
        smaller._offer(rows, keys)
        smaller._seen = self._seen
        return smaller

    def of_targets(self, span: slice) -> "Reservoir":
        """Return a view with these columns of the targets, which is only to be closed."""
        view = copy.copy(self)
        view._rows = self._rows._replace(targets=self._rows.targets[:, span])
        return view

    def _first(self, count: int) -> tuple[Rows, np.ndarray]:
        places = _smallest(self._keys, count)
        return self._rows.take(_index(places, self._rows.X.device)), self._keys[places]

    def close(self, group: Group) -> tuple[Rows, Tensor]:
        """Return the sample over all ranks, and the order of its rows by their keys."""
        rows, keys = self._rows.take(slice(len(self._keys))), self._keys
        if group.shared:
            share = min(1.0, self._capacity / sum(group.exchange(self._seen)))
            rows, keys = self._first(int(np.ceil(share * self._seen)))
        halves = group.concatenate(_index((keys >> 1).astype(np.int64), rows.X.device))
        return rows.each(group.concatenate), halves.argsort(stable=True)


def thinned(total: int, count: int, device: torch.device) -> Tensor | slice:
    """Return at most `count` places out of `total`, spread evenly."""
    return slice(None) if total <= count else _index(_smallest(_keys(0, total), count), device)
