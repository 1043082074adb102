"""Rows that come in batches, in memory that does not grow with their number."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._matrix.group import Group
from .._numerics.outliers import SAMPLE_ROWS
from .._numerics.rank import RankRule
from .._problem.problem import Problem
from .._problem.weights import apply_weights
from .._support.checks import weight_range
from .._support.devices import is_single, plain_arithmetic
from .reduce import reduce
from .summary import Summary, merge

# Rows wait until there are so many, which is enough for an efficient product.
PANEL_ROWS = 1024
# They do not wait beyond this much decay, or the newest would be outliers beside the oldest.
_MOST_WAITING_DECAY = math.log(1e-2)
# With no new rows only a ridge sees the weights fall, and by now they are nothing to it.
_MOST_IDLE_DECAY = math.log(1e-100)


class Held(NamedTuple):
    rows: Tensor  # (m, n + k)
    weights: Tensor | None  # (m,): positive, in double precision
    time: float  # `Stream.now` when they came


class Stream(NamedTuple):
    """A summary, and the rows that wait to join it. Neither it nor its tensors change."""

    n: int  # the columns of X
    dtype: torch.dtype  # the precision that the data was held in
    has_intercept: bool
    keeps_residual: bool = False  # whether a close fit's residual is worth a slower summary
    summary: Summary | None = None
    held: tuple[Held, ...] = ()
    waiting: int = 0  # rows
    now: float = 0.0  # the logarithm of the decay that the summary is still owed

    @property
    def samples(self) -> int:
        return self.waiting + (self.summary.count if self.summary else 0)

    @property
    def is_wide(self) -> bool:
        """Whether the rows are so few that they take less room than their summary would."""
        return self.summary is None and self.waiting <= self.n

    def add(self, rows: Tensor, weights: Tensor | None) -> "Stream":
        """Take over at least one row of `[X Y]`, with positive weights."""
        n, dtype, has_intercept, keeps_residual, summary, held, waiting, now = self
        held, waiting = (*held, Held(rows, weights, now)), waiting + rows.shape[0]
        grown = Stream(n, dtype, has_intercept, keeps_residual, summary, held, waiting, now)
        is_due = waiting >= PANEL_ROWS or now - held[0].time < _MOST_WAITING_DECAY
        # A QR costs n³ however few rows it adds, so it waits for n of them.
        can_wait = waiting <= n and (summary is None or not is_single(dtype))
        return grown.flushed() if is_due and not can_wait else grown

    def add_many(self, X: Tensor, Y: Tensor, weights: Tensor | None) -> "Stream":
        """Add more rows than there are columns, which are read where they are."""
        own = self._aged()
        return Stream(*own[:4], own._reduce(X, Y, weights), *own[5:])

    def _reduce(self, X: Tensor, Y: Tensor, weights: Tensor | None) -> Summary:
        with plain_arithmetic(X.device):
            summary = reduce(self.problem(X, Y, weights), self.summary)
        return summary if summary.source is None else replace(summary, source=None)

    def decayed(self, factor: float) -> "Stream":
        """Multiply every weight so far by a factor in [0, 1]."""
        if not factor:
            return Stream(*self[:4])
        newest = self.held[-1].time if self.held else 0.0
        return self._replace(now=max(self.now + math.log(factor), newest + _MOST_IDLE_DECAY))

    def held_rows(self) -> tuple[Tensor, Tensor | None, float]:
        """Return the rows that wait, their weights by now, and `Summary.remembered`."""
        held, now = self.held, self.now
        rows = held[0].rows if len(held) == 1 else torch.cat([part.rows for part in held])
        if held[0].time == now and all(part.weights is None for part in held):
            return rows, None, self.waiting
        factors = [math.exp(now - part.time) for part in held]
        ones = torch.ones(self.waiting, dtype=torch.float64, device=rows.device)
        weights = torch.cat(
            [(ones[: len(t)] if w is None else w) * by for (t, w, _), by in zip(held, factors)]
        )
        remembered = sum(len(part.rows) * by for part, by in zip(held, factors))
        return rows, weights.clamp(min=torch.finfo(weights.dtype).tiny), remembered

    def problem(self, X: Tensor, Y: Tensor, weights: Tensor | None) -> Problem:
        """Return the problem of such rows."""
        rule = RankRule(self.dtype, X.shape[0], self.n)
        problem = Problem(X, Y, rule, self.dtype, True, has_intercept=self.has_intercept)
        problem.want_residual = self.keeps_residual
        if weights is not None:
            apply_weights(problem, weights, weight_range(weights), 0.0)
        return problem

    def _aged(self) -> "Stream":
        """Return it with the decay so far applied to the summary."""
        if not self.now:
            return self
        summary, factor = self.summary, math.exp(max(self.now, 2 * _MOST_IDLE_DECAY))
        if summary is not None:
            faded = replace(summary, weight_scale=1.0).in_scale(factor)
            remembered = summary.remembered * factor
            summary = replace(faded, weight_scale=summary.weight_scale, remembered=remembered)
        held = tuple(part._replace(time=part.time - self.now) for part in self.held)
        return self._replace(summary=summary, held=held, now=0.0)

    def flushed(self) -> "Stream":
        """Return it with all rows in the summary."""
        own = self._aged()
        summary = own.summary
        if self.held:
            rows, weights, remembered = self.held_rows()
            X, Y = rows.split_with_sizes((self.n, rows.shape[1] - self.n), 1)
            summary = own._reduce(X, Y, weights)
            if remembered != self.waiting:
                summary = replace(
                    summary, remembered=summary.remembered - self.waiting + remembered
                )
        return Stream(*self[:4], summary)

    def whole(self) -> Summary:
        """Return the summary of all rows, of which there must be some."""
        summary = (self.flushed() if self.held or self.now else self).summary
        assert summary is not None
        return summary

    def merged(self, other: "Stream", device: torch.device) -> "Stream":
        """Return it with the rows of another, which are brought to `device`."""
        own, other = self._aged(), other._aged()
        summary, theirs = own.summary, other.summary and other.summary.to(device)
        summary = merge(summary, theirs) if summary and theirs else summary or theirs
        held = [Held(t.to(device), w if w is None else w.to(device), at) for t, w, at in other.held]
        held = sorted([*own.held, *held], key=lambda part: part.time)
        both = own._replace(summary=summary, held=tuple(held), waiting=own.waiting + other.waiting)
        return both.flushed() if both.waiting >= max(PANEL_ROWS, self.n + 1) else both

    def with_targets(self, span: slice, zeros: int = 0) -> "Stream":
        """See `Summary.with_targets`."""
        n, summary = self.n, self.summary
        held = tuple(
            part._replace(rows=pad(torch.cat([t[:, :n], t[:, n:][:, span]], 1), (0, zeros)))
            for part, t in ((part, part.rows) for part in self.held)
        )
        return self._replace(summary=summary and summary.with_targets(span, zeros), held=held)

    def state(self) -> dict[str, Any]:
        """Return all that it has gathered, as tensors and numbers. Its size is O(n (n + k))."""
        if not self.samples:
            return {}
        if self.summary is None and self.waiting <= max(self.n, SAMPLE_ROWS):
            rows, weights, remembered = self.held_rows()
            return {"held": rows, "weights": weights, "remembered": remembered}
        return {key: value for key, value in vars(self.whole()).items() if key != "source"}

    def with_state(self, state: dict[str, Any]) -> "Stream":
        """Return a stream like this one that has gathered `state`, and nothing else."""
        empty = Stream(*self[:4])
        if "held" not in state:
            return empty._replace(summary=Summary(**state) if state else None)
        rows, weights = state["held"], state["weights"]
        # One age for all rows gives them the same weights and the same count.
        factor = max(state["remembered"] / len(rows), math.exp(_MOST_IDLE_DECAY))
        held = Held(rows, None if weights is None else weights / factor, -math.log(factor))
        return empty._replace(held=(held,), waiting=len(rows))

    def over(self, group: Group, device: torch.device) -> "Stream":
        """Return the stream of all ranks' rows. Collective."""
        if not group.shared:
            return self
        state, total = self.state(), Stream(*self[:4])
        # One rank's state at a time, so that the memory does not grow with the ranks.
        for rank in range(group.size):
            total = total.merged(self.with_state(group.broadcast(state, rank, device)), device)
        return total
