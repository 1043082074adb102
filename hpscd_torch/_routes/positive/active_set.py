"""Minimising `|b - A a|` over `a >= 0`, for A with unit columns.

The paper's update, with its step clipped, guesses which coefficients are free. Lawson and Hanson's
(1974) method then finishes exactly: it solves for the free ones, steps back to where all are
positive, and frees those whose gradient points inward. Here several may go or come at once.
"""

from typing import Protocol

import torch
from torch import Tensor

from ..._support.devices import abs2, epsilon

NOT_OPTIMAL = "positive=True did not meet the optimality conditions: X is too ill-conditioned."

_EPS = epsilon(torch.float64)
_CLIPPED_SWEEPS = 12
# Shares of the step to a subproblem's solution that are tried with the negative entries clipped.
_SHARES = (1.0, 0.5, 0.2, 0.05)
# Multiples of rounding: at which a gradient frees its column, and at which it fails the last check.
ENTERS, _VIOLATES = 8, 1000


class System(Protocol):
    null_level: float  # a combination of unit columns that is shorter counts as zero

    def multiply(self, a: Tensor) -> Tensor: ...

    def multiply_adjoint(self, E: Tensor) -> Tensor: ...

    def solve(self, b: Tensor, free: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """A least-squares solution that is zero outside the `free` columns, and its residual."""


def clipped_sweeps(system: System, B: Tensor, a: Tensor) -> Tensor:
    """Algorithm 2 on all columns at once, with an exact line search."""
    for _ in range(_CLIPPED_SWEEPS):
        dots = system.multiply_adjoint(B - system.multiply(a))
        da = (a + dots).clamp(min=0) - a
        length = (da * dots).sum(0) / abs2(system.multiply(da)).sum(0)
        a = (a + length.nan_to_num(0, 0, 0).clamp(0, 1) * da).clamp(min=0)
    return a


def finish(system: System, b: Tensor, a: Tensor, most_free: int) -> tuple[Tensor, bool]:
    """From a feasible column `a`: the solution, and whether it meets the optimality conditions."""
    if int((a > 0).sum()) > most_free:  # the solution has no more, so the guess is of little use
        a = torch.zeros_like(a)
    a, gradient = _exchange(system, b, a, most_free)
    rounding = _rounding(b, a)
    # A coefficient that only rounding keeps above zero is zero.
    solid = a > ENTERS * rounding
    if (solid != (a > 0)).any():
        a, e = _settle(system, b, a * solid, solid)
        gradient = system.multiply_adjoint(e)
    violation = torch.where(a > 0, gradient.abs(), gradient).max()
    # A column that depends on others up to its own rounding has a gradient of that size.
    of_data = system.null_level * (b - system.multiply(a)).norm()
    return a, bool(violation <= (_VIOLATES * rounding + of_data) * len(a) ** 0.5)


def _rounding(b: Tensor, a: Tensor) -> Tensor:
    """Of the residual."""
    return _EPS * (b.norm() + a.norm())


def _exchange(system: System, b: Tensor, a: Tensor, most_free: int) -> tuple[Tensor, Tensor]:
    """Free the columns whose gradient points inward, until none does. Also gives that gradient."""
    free = a > 0
    refused = torch.zeros_like(free)
    seen: set[int] = set()
    singly = False
    for _ in range(10 * len(a) + 100):  # only rounding could make it cycle for so long
        entered = free & (a == 0)
        a, e = _settle(system, b, a, free)
        free = a > 0
        gradient = system.multiply_adjoint(e)
        key = hash(free.cpu().numpy().tobytes())
        if key not in seen:
            seen.add(key)
            refused.zero_()
        elif singly:
            refused |= entered
        else:  # nothing came of them, but together they may have blocked each other
            singly = True
        wanted = ~free & ~refused & (gradient > ENTERS * _EPS * e.norm())
        if not wanted.any() or e.norm() <= ENTERS * _rounding(b, a):
            break
        room = max(1, (most_free - int(free.sum())) // 2)
        count = 1 if singly else min(int(wanted.sum()), room)
        free[gradient.where(wanted, 0)[:, 0].topk(count).indices] = True
    return a, gradient


def _settle(system: System, b: Tensor, a: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """A solution on some of the `free` columns that is positive on them, and its residual."""
    while True:
        z, e = system.solve(b, free, a)
        blocked = free & (z <= 0)
        if not blocked.any():
            return z, e
        reach = torch.where(blocked, (a / (a - z)).nan_to_num(0), torch.inf)
        first = reach == reach.min()
        trials = [(a + reach.min() * (z - a)).clamp(min=0) * ~first]
        trials += [(a + share * (z - a)).clamp(min=0) for share in _SHARES if share > reach.min()]
        best = int(abs2(b - system.multiply(torch.cat(trials, 1))).sum(0).argmin())
        a = trials[best]
        free = free & ~(first if best == 0 else blocked & (a == 0))
