"""The penalties and constraints as the solver sees them, and the optimality conditions.

It minimises `|b - A a|² / 2 + Σ (ridge a² / 2 + kink |a|)`, for A with unit columns. Every target
is a row here, so coefficients are `(k, n)`. A slope is the rate at which the objective falls.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._problem.constraints import Constraints
from ..._support.devices import abs2


class Terms(NamedTuple):
    ridge: Tensor
    kink: Tensor
    low: Tensor
    high: Tensor
    total: Tensor | None  # (k, 1): what `a @ shares` must be
    shares: Tensor  # (n,)

    @staticmethod
    def of(given: Constraints, units: Tensor, y_scale: Tensor) -> "Terms":
        """Return them for the coefficients `a * y_scale / units`, and targets times `y_scale`."""
        assert given.ridge is not None and given.lasso is not None
        ridge, lasso, factor, low, high = (t.to(units.device) for t in given[:5])  # type: ignore[union-attr]
        scale = y_scale[:, None]
        total = None if given.total is None else given.total * scale / units.max()
        return Terms(
            ridge[:, None] * (factor * units) * units,
            lasso[:, None] * scale * (factor * units / 2),
            low / units * scale,
            high / units * scale,
            total,
            units / units.max(),
        )

    def of_targets(self, index: Any) -> "Terms":
        total = None if self.total is None else self.total[index]
        ridge, kink, low, high = self.ridge, self.kink, self.low, self.high
        return Terms(ridge[index], kink[index], low[index], high[index], total, self.shares)

    def start(self) -> Tensor:
        """Return a feasible point at which few coefficients are neither zero nor at a bound."""
        a = torch.zeros_like(self.kink).clamp(self.low, self.high)
        if self.total is None:
            return a
        lack = self.lack(a)
        limit = torch.where(lack > 0, self.high, self.low)
        room = ((limit - a).abs() * self.shares).minimum(lack.abs())
        before = torch.nn.functional.pad(room.cumsum(1)[:, :-1], (1, 0))
        taken = (lack.abs() - before).clamp(min=0).minimum(room)
        return (a + lack.sign() * taken / self.shares).clamp(self.low, self.high)

    def lack(self, a: Tensor) -> Tensor:
        assert self.total is not None
        return self.total - a @ self.shares[:, None]

    def rounding_of_total(self, a: Tensor) -> Tensor:
        return torch.finfo(a.dtype).eps * (a.abs() @ self.shares[:, None])

    def misses_total(self, a: Tensor, roundings: float) -> Tensor:
        if self.total is None:
            return torch.zeros_like(a[:, :1], dtype=torch.bool)
        return self.lack(a).abs() > roundings * self.rounding_of_total(a)

    def cost(self, a: Tensor) -> Tensor:
        return ((self.ridge * a / 2) * a + self.kink * a.abs()).sum(-1)

    def shrunk(self, value: Tensor, curvature: Tensor) -> Tensor:
        """Return the paper's update after the soft threshold and the clip."""
        kept = value - value.clamp(-self.kink, self.kink)
        return (kept / curvature).nan_to_num(0).clamp(self.low, self.high)

    def is_free(self, a: Tensor) -> Tensor:
        return (a > self.low) & (a < self.high) & ((a != 0) | (self.kink == 0))

    def segments(self, side: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of the stretch on that side of zero where the objective is smooth."""
        has_kink = self.kink > 0
        low = self.low.clamp(min=0).where(has_kink & (side > 0), self.low)
        return low, self.high.clamp(max=0).where(has_kink & (side < 0), self.high)

    def slopes(self, a: Tensor, dots: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slopes for raising and for lowering each coefficient, given `Aᵀ (b - A a)`.

        The point is optimal if none is positive. With a total, they include its multiplier.
        """
        smooth = torch.addcmul(dots, self.ridge, a, value=-1)
        up = (smooth - self.kink.where(a >= 0, -self.kink)).masked_fill_(a >= self.high, -math.inf)
        down = (self.kink.where(a > 0, -self.kink) - smooth).masked_fill_(a <= self.low, -math.inf)
        if self.total is None:
            return up, down
        shares = self.shares * self.is_free(a)
        price = (up.where(shares > 0, 0) * shares).sum(1) / abs2(shares).sum(1)
        if price.isnan().any():  # At a vertex, any price between the two extremes will do.
            ends = torch.stack([(up / self.shares).amax(1), -(down / self.shares).amax(1)])
            between = ends.where(ends.isfinite(), math.nan).nanmean(0).nan_to_num(0)
            price = price.where(~price.isnan(), between)
        paid = price[:, None] * self.shares
        return up - paid, down + paid
