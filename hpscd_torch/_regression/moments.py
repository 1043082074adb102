"""The accumulator of centred moments: a stream of rows, in memory that does not grow with it."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._matrix.group import Group
from .._numerics.centring import far_rows
from .._support.devices import is_single
from .summary import LEAST_WEIGHT, PANEL_ROWS, Summary

_FAR = "far."  # what the keys of the far rows' summary start with, in a state
_MOST_FADING = 1e-100


class Moments:
    """Rows of `[X Y]` are held back until there are enough to add to a `Summary`.

    Args:
        n: the columns of X.
        dtype: the precision that the data was held in.
        centre: whether to take the moments about the mean.
        rough: keep a Gram matrix with products in `dtype`, which is enough for a preconditioner.
    """

    # These defaults also serve pickles of release 0.3.
    minds_residual = False  # whether a close fit's residual is worth a slower summary
    _far: Summary | None = None  # of the far rows, which are centred among themselves
    _owed = 1.0  # a factor on the summaries' weights that is yet to be applied
    _idle = 1.0  # the product of the factors since the last row came
    _forgotten: float | None = None  # see `remembered`; releases to 0.4 did not store it

    def __init__(self, n: int, dtype: torch.dtype, centre: bool, rough: bool = False) -> None:
        self.n, self.dtype, self.centre, self._rough = n, dtype, centre, rough
        self.count, self._forgotten = 0, 0.0
        self._summary: Summary | None = None
        self._held: list[tuple[Tensor, Tensor | None]] = []

    @property
    def remembered(self) -> float:
        """The number of rows, each counted by the share of its weight that decay has left it."""
        if self._forgotten is not None:
            return self.count - self._forgotten
        # An old summary has that count too, of the rows that are not zero.
        parts = [part for part in (self._summary, self._far) if part]
        counts = (part.count if part.levels is None else float(part.sizes[0]) for part in parts)
        return self._owed * sum(counts) + self.count - sum(part.count for part in parts)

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
        self.count, self._idle = self.count + len(rows), 1.0
        held = self.count - sum(part.count for part in (self._summary, self._far) if part)
        # A QR costs n³ however few rows it adds, so it waits for n of them.
        enough = PANEL_ROWS if is_single(self.dtype) or self._rough else max(PANEL_ROWS, self.n)
        if held >= enough and not self.holds_all_rows:
            self._flush()

    def decay(self, factor: float) -> None:
        """Multiply every weight so far by a positive factor. The summaries wait for a flush."""
        # With no new rows only a ridge sees the weights fall, and by now they are nothing to it.
        factor = min(1.0, max(factor, _MOST_FADING / self._idle))
        self._forgotten = self.count - factor * self.remembered
        self._owed, self._idle = max(self._owed * factor, _MOST_FADING**2), self._idle * factor
        if self._held:
            rows, weights = self._held[0] if len(self._held) == 1 else self.held_rows()
            weights = rows.real.new_ones(len(rows)) if weights is None else weights
            self._held = [(rows, (weights * factor).clamp(min=LEAST_WEIGHT))]

    def add_targets(self, count: int) -> None:
        self._held = [(torch.nn.functional.pad(rows, (0, count)), w) for rows, w in self._held]
        parts = (part and part.with_more_targets(count) for part in (self._summary, self._far))
        self._summary, self._far = parts

    def _settle(self) -> None:
        if self._owed != 1:
            parts = (part and part.faded(self._owed) for part in (self._summary, self._far))
            self._summary, self._far = parts
            self._owed = 1.0

    def merge(self, other: "Moments", device: torch.device) -> None:
        """Add the rows of another accumulator, and keep them on `device`."""
        other, remembered = other.copy(), self.remembered + other.remembered
        self._forgotten = self.count + other.count - remembered
        other._settle()
        self._settle()
        for part, is_far in (other._summary, False), (other._far, True):
            if part is not None:
                self._absorb(_each_tensor(part, lambda t: t.to(device)), is_far)
                self.count += part.count
        for rows, weights in other._held:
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
        near, far = flushed._summary, flushed._far
        assert near is not None
        return near if far is None else near.with_far_rows(far).compressed(False)

    def of_targets(self, span: slice) -> "Moments":
        """Return an accumulator of X and these columns of Y, which can go on by itself."""
        n, other = self.n, self.with_state({})
        if self.holds_all_rows:
            for rows, weights in self._held:
                other.add(torch.cat([rows[:, :n], rows[:, n:][:, span]], 1), weights)
        else:
            self._flush()
            parts = (part and part.of_targets(span) for part in (self._summary, self._far))
            (other._summary, other._far), other.count = parts, self.count
        return other

    def _flush(self) -> None:
        self._settle()
        if not self._held:
            return
        (rows, weights), self._held = self.held_rows(), []
        is_far = self._far_rows(rows[:, : self.n], weights)
        for part in [slice(None)] if is_far is None else [~is_far, is_far]:
            if len(own := rows[part]):
                own_weights = None if weights is None else weights[part]
                self._absorb(Summary.of(own, own_weights, self.n, self.centre), part is is_far)
        near, far = self._summary, self._far
        if near is not None and far is not None and far.sizes[0] > near.sizes[0]:
            self._far = None  # The data has moved, and the far rows are now the typical ones.
            self._absorb(far, False)

    def _far_rows(self, X: Tensor, weights: Tensor | None) -> Tensor | None:
        """Return a mask of the rows that must not move the mean of the others, if there are any."""
        if not self.centre or self._rough or not self.n:
            return None
        if self._summary is None:
            is_far = far_rows(X, weights)
            return is_far if 0 < is_far.sum() < len(X) else None
        is_far = self._summary.is_far(X)
        return is_far if is_far.any() else None

    def _absorb(self, part: Summary, is_far: bool) -> None:
        old = self._far if is_far else self._summary
        whole = part if old is None else old.merged(part, not self._rough)
        if self._rough:
            self._summary = whole.in_gram_matrix(self.dtype)
        elif is_far:
            self._far = whole.compressed(False)
        else:
            self._summary = whole.compressed(is_single(self.dtype))
            # More rows never make a fit closer, so the first ones tell.
            if old is None and self.minds_residual and self._summary.hides_residual():
                self._summary = whole.compressed(False)

    def state(self) -> dict[str, Any]:
        """Return all that it has gathered, as tensors and numbers. Its size is O(n (n + k))."""
        if not self.count:
            return {}
        own = {"forgotten": float(self.count - self.remembered)}
        if self.holds_all_rows:
            return own | dict(zip(("held", "weights"), self.held_rows()))
        flushed = self.copy()
        flushed._flush()
        parts = {"": flushed._summary, _FAR: flushed._far}
        return own | {
            prefix + name: value
            for prefix, part in parts.items()
            for name, value in (vars(part) if part else {}).items()
        }

    def with_state(self, state: dict[str, Any]) -> "Moments":
        """Return an accumulator like this one that has gathered `state`, and nothing else."""
        other = copy.copy(self)
        other.count, other._summary, other._far, other._held = 0, None, None, []
        other._owed = other._idle = 1.0
        state = dict(state)
        other._forgotten = state.pop("forgotten", None if state else 0.0)
        if "held" in state:
            other.add(state["held"], state["weights"])
        elif state:
            far = {key[len(_FAR) :]: value for key, value in state.items() if key.startswith(_FAR)}
            other._summary = Summary(**{k: v for k, v in state.items() if not k.startswith(_FAR)})
            other._far = Summary(**far) if far else None
            other.count = state["count"] + far.get("count", 0)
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
