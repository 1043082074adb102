"""The accumulator of centred moments: a stream of rows, in memory that does not grow with it."""

import copy
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from .._matrix.group import Group
from .._support.devices import is_single
from .summary import PANEL_ROWS, Summary


class Moments:
    """Rows of `[X Y]` are held back until there are enough to add to a `Summary`.

    Args:
        n: the columns of X.
        dtype: the precision that the data was held in.
        centre: whether to take the moments about the mean.
        rough: keep a Gram matrix with products in `dtype`, which is enough for a preconditioner.
    """

    def __init__(self, n: int, dtype: torch.dtype, centre: bool, rough: bool = False) -> None:
        self.n, self.dtype, self.centre, self._rough = n, dtype, centre, rough
        self.count = 0
        self._summary: Summary | None = None
        self._held: list[tuple[Tensor, Tensor | None]] = []

    def copy(self) -> "Moments":
        """Return an accumulator that can go on by itself. No tensor is ever written to."""
        other = copy.copy(self)
        other._held = list(self._held)
        return other

    def add(self, rows: Tensor, weights: Tensor | None = None) -> None:
        """Take over `(m, n + k)` rows, and their positive `(m,)` weights, in double precision."""
        if not len(rows):
            return
        self._held.append((rows, weights))
        self.count += len(rows)
        held = self.count - (self._summary.count if self._summary else 0)
        # A QR costs n³ however few rows it adds, so it waits for n of them.
        enough = PANEL_ROWS if is_single(self.dtype) or self._rough else max(PANEL_ROWS, self.n)
        if held >= enough and not self.holds_all_rows:
            self._flush()

    def merge(self, other: "Moments", device: torch.device) -> None:
        """Add the rows of another accumulator, and keep them on `device`."""
        summary, held = other._summary, list(other._held)
        if summary is not None:
            self._absorb(_each_tensor(summary, lambda t: t.to(device)))
            self.count += summary.count
        for rows, weights in held:
            self.add(rows.to(device), None if weights is None else weights.to(device))

    @property
    def holds_all_rows(self) -> bool:
        """Whether the rows are so few that they take less room than their summary would."""
        return self.count <= self.n and not self._rough

    def held_rows(self) -> tuple[Tensor, Tensor | None]:
        """Return a copy of the rows that are held back, of which there must be some."""
        rows = torch.cat([rows for rows, _ in self._held])
        if all(weights is None for _, weights in self._held):
            return rows, None
        ones = rows.real.new_ones(len(rows))
        return rows, torch.cat([ones[: len(part)] if w is None else w for part, w in self._held])

    def summary(self) -> Summary:
        """Return the summary of all rows so far. It is compressed unless `holds_all_rows`."""
        if self.holds_all_rows:
            return Summary.of(*self.held_rows(), self.n, self.centre)
        flushed = self.copy()
        flushed._flush()
        assert flushed._summary is not None
        return flushed._summary

    def of_targets(self, span: slice) -> "Moments":
        """Return an accumulator of X and these columns of Y, which can go on by itself."""
        n, other = self.n, self.with_state({})
        if self.holds_all_rows:
            for rows, weights in self._held:
                other.add(torch.cat([rows[:, :n], rows[:, n:][:, span]], 1), weights)
        else:
            self._flush()
            other._summary, other.count = self.summary().of_targets(span), self.count
        return other

    def _flush(self) -> None:
        if self._held:
            self._absorb(Summary.of(*self.held_rows(), self.n, self.centre))
            self._held = []

    def _absorb(self, part: Summary) -> None:
        whole = part if self._summary is None else self._summary.merged(part, not self._rough)
        self._summary = (
            whole.in_gram_matrix(self.dtype)
            if self._rough
            else whole.compressed(is_single(self.dtype))
        )

    def state(self) -> dict[str, Any]:
        """Return all that it has gathered, as tensors and numbers. Its size is O(n (n + k))."""
        if self.holds_all_rows:
            return dict(zip(("held", "weights"), self.held_rows())) if self.count else {}
        if not self.count:
            return {}
        summary = self.summary()
        return {field.name: getattr(summary, field.name) for field in fields(summary)}

    def with_state(self, state: dict[str, Any]) -> "Moments":
        """Return an accumulator like this one that has gathered `state`, and nothing else."""
        other = Moments(self.n, self.dtype, self.centre, self._rough)
        if "held" in state:
            other.add(state["held"], state["weights"])
        elif state:
            other._summary, other.count = Summary(**state), state["count"]
        return other

    def over(self, group: Group, device: torch.device) -> "Moments":
        """Return the accumulator of all ranks' rows. Collective."""
        if not group.shared:
            return self
        state, total = self.state(), self.with_state({})
        # One rank's state at a time, so that the memory does not grow with the ranks.
        for rank in range(group.size):
            theirs = self.with_state(group.broadcast(state, rank, device))
            total.merge(theirs, device)
        return total


def _each_tensor(summary: Summary, change: Any) -> Summary:
    tensors = {name: change(t) for name, t in vars(summary).items() if isinstance(t, Tensor)}
    return replace(summary, **tensors)
