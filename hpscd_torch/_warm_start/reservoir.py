"""A uniform sample of bounded size from a stream of rows, whatever their order."""

import numpy as np
import torch
from torch import Tensor

from .._matrix import Group
from .._support.randomness import private_rng


class Reservoir:
    """Gives each row a random key, and keeps the rows with the smallest."""

    def __init__(self, capacity: int, empty: Tensor, group: Group) -> None:
        self._capacity, self._group = capacity, group
        self._rng = private_rng(4, group.rank)
        self._keys = np.full(capacity, np.inf)
        self._rows = empty.new_empty(capacity, empty.shape[1] + 1)

    def add(self, rows: Tensor, weights: Tensor | None) -> None:
        keys = self._rng.random(len(rows))
        new = np.argsort(keys)[: self._capacity]
        old = np.argsort(-self._keys)[: len(new)]
        better = keys[new] < self._keys[old]
        new, old = new[better], old[better]
        self._keys[old] = keys[new]
        source, place = (torch.from_numpy(index).to(rows.device) for index in (new, old))
        self._rows[place, :-1] = rows[source]
        self._rows[place, -1] = 1.0 if weights is None else weights[source]

    def close(self) -> tuple[Tensor, Tensor]:
        """The sample over all ranks, in random order, and its weights."""
        group, device = self._group, self._rows.device
        keys = torch.from_numpy(self._keys)
        cut = group.gather(keys).flatten().sort().values[self._capacity - 1]
        mine = (keys <= cut) & keys.isfinite()
        order = group.concatenate(keys[mine]).argsort()
        if group.shared:
            rows = group.concatenate(self._rows[mine.to(device)])[order.to(device)]
        else:
            rows = self._rows.index_select(0, mine.nonzero()[order, 0].to(device))
        return rows[:, :-1], rows[:, -1]
