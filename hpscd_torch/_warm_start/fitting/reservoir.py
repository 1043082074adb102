"""A uniform sample of bounded size from a stream of rows, whatever their order."""

import copy

import numpy as np
import torch
from torch import Tensor

from ..._matrix import Group
from ..._support.randomness import Stream, private_rng
from ..reading.rows import Rows, dense


class Reservoir:
    """Vitter's Algorithm R. `empty` has no rows, and shows their shapes and dtypes."""

    def __init__(self, capacity: int, empty: Rows) -> None:
        self._capacity = capacity
        self._seen = 0
        self._rng = private_rng(Stream.RESERVOIR)
        self._rows = empty.each(lambda t: t.new_empty(capacity, *t.shape[1:]))

    def add(self, rows: Rows) -> None:
        free = max(0, min(self._capacity - self._seen, len(rows.X)))
        count = len(rows.X)
        self._put(slice(self._seen, self._seen + free), rows.take(slice(free)))
        draws = self._rng.integers(self._seen + 1 + np.arange(free, count))
        self._seen += count
        # Of the rows that draw one place, the last stays.
        inside = np.flatnonzero(draws < self._capacity)[::-1]
        if len(inside):
            places, last = np.unique(draws[inside], return_index=True)
            place, source = (
                torch.from_numpy(index).to(rows.X.device) for index in (places, free + inside[last])
            )
            self._put(place, rows.take(source))

    def _put(self, place: slice | Tensor, rows: Rows) -> None:
        for whole, part in zip(self._rows, rows):
            if whole is not None and part is not None and len(part):
                whole[place] = part

    def with_dense_targets(self, capacity: int, outputs: int) -> "Reservoir":
        """For a stream whose class indices give way to probabilities."""
        rows = self._shuffled(capacity)
        rows = rows._replace(targets=dense(rows.targets, outputs, rows.X.dtype))
        smaller = Reservoir(capacity, rows)
        smaller.add(rows)
        smaller._seen = self._seen
        return smaller

    def of_targets(self, span: slice) -> "Reservoir":
        """Return a view with these columns of the targets, which is only to be closed."""
        view = copy.copy(self)
        view._rows = self._rows._replace(targets=self._rows.targets[:, span])
        return view

    def _shuffled(self, count: int) -> Rows:
        order = self._rng.permutation(min(self._seen, self._capacity))[:count]
        return self._rows.take(torch.from_numpy(order).to(self._rows.X.device))

    def close(self, group: Group) -> Rows:
        """The sample over all ranks. Its order is not random."""
        if not group.shared:
            return self._rows.take(slice(self._seen))
        share = min(1.0, self._capacity / sum(group.exchange(self._seen)))
        return self._shuffled(int(np.ceil(share * self._seen))).each(group.concatenate)


def thinned(total: int, count: int, device: torch.device) -> Tensor | slice:
    """Return at most `count` places out of `total`, drawn uniformly."""
    if total <= count:
        return slice(None)
    return torch.from_numpy(private_rng(Stream.THINNING).permutation(total)[:count]).to(device)
