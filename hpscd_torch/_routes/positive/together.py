"""Non-negative fits of many targets at once, through the Gram matrix of A, which has unit columns.

Each round solves every unfinished target on its own free columns, and targets with the same free
columns share an inverse. With independent columns, all that are on the wrong side change at once
(block principal pivoting: Kim and Park, 2011). Otherwise one column enters at a time, which keeps
the free ones independent (Lawson and Hanson, 1974).

A target counts as solved only once it meets the optimality conditions on A itself. The others are
left to `active_set`, which takes any conditioning. Vectors are rows here.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.native import extension
from ..._numerics.products import slices
from ..._support.devices import abs2, epsilon
from ..._support.randomness import probe
from .active_set import ENTERS

_EPS = epsilon(torch.float64)
# Up to here an explicit inverse of the Gram matrix, refined once, is as accurate as QR.
_MOST_CONDITION = 1e4
# Exchanging many columns at once usually ends in a few rounds, but it can cycle.
_MOST_BLOCK_ROUNDS = 12
# The Gram matrix, and the inverses for one group of targets, have at most this many elements.
_MOST_ELEMENTS = 1 << 22


class Solved(NamedTuple):
    """Each has a row for each target."""

    a: Tensor  # zero where it is not solved
    is_solved: Tensor
    condition: Tensor  # a bound, for the free columns


def solve_together(A: Tensor, B: Tensor, null_level: float, compiled: bool) -> Solved:
    """A is `(m, n)` and B is `(m, k)`, on the host in float64.

    The `compiled` kernel takes the targets one by one, and always one column at a time.
    """
    n, k = A.shape[1], B.shape[1]
    found = Solved(A.new_zeros(k, n), A.new_zeros(k, dtype=torch.bool), A.new_ones(k))
    margins = ENTERS * _EPS, null_level, _MOST_CONDITION
    if compiled and extension.solve_positive(A, B, *margins, found.a.mT, found.condition):
        is_solved = found.condition <= _MOST_CONDITION * n
        return found._replace(a=found.a.mul_(is_solved[:, None]), is_solved=is_solved)
    if n * n > _MOST_ELEMENTS:
        return found
    G = A.mT @ A
    present = A.any(0)
    condition = float(torch.linalg.cond(A[:, present])) if 0 < present.sum() <= len(A) else math.inf
    for group in slices(k, max(1, _MOST_ELEMENTS // (n * min(n, len(A))))):
        targets = torch.arange(group.start, group.stop, device=A.device)
        _pivot(A, G, B.mT, targets, condition <= _MOST_CONDITION, null_level, found)
    return found


def _pivot(
    A: Tensor,
    G: Tensor,
    B: Tensor,
    targets: Tensor,
    by_blocks: bool,
    null_level: float,
    found: Solved,
) -> None:
    """Solve these rows of B, and write those that succeed into `found`."""
    n, b = A.shape[1], B[targets]
    a = b.new_zeros(len(b), n)
    cross = b @ A
    free = (G.diagonal() > 0).expand_as(a) if by_blocks else _best_of(cross, cross > 0)
    for _ in range(_MOST_BLOCK_ROUNDS if by_blocks else 3 * min(A.shape) + 10):
        z, condition = _solve_free(A, G, b, cross, free)
        e = b - z @ A.mT
        gradient = e @ A
        # The same margins as in `active_set`: what only rounding keeps from zero is zero.
        rounding = ENTERS * _EPS * (abs2(b).sum(1).sqrt() + abs2(z).sum(1).sqrt())[:, None]
        blocked, wanted = free & (z <= rounding), ~free & (gradient > rounding)
        if not by_blocks:
            wanted &= gradient > null_level * abs2(e).sum(1, keepdim=True).sqrt()
        is_blocked = blocked.any(1, keepdim=True)
        is_sound = (condition <= _MOST_CONDITION * n) & ~(free & (gradient.abs() > rounding)).any(1)
        is_over = ~(blocked | wanted).any(1)
        done = (is_over & is_sound).nonzero()[:, 0]
        places = targets[done]
        found.a[places], found.condition[places] = z[done], condition[done]
        found.is_solved[places] = True

        if by_blocks:
            free = free & ~blocked | wanted
        else:  # A blocked target goes as far as it stays feasible, and that column leaves.
            reach = torch.where(blocked, (a / (a - z)).nan_to_num(0).clamp(0, 1), 1)
            share = reach.amin(1, keepdim=True)
            free = free & ~(blocked & (reach == share))
            a = (a + share * (z - a)) * free
            free = free | _best_of(gradient, wanted & ~is_blocked)
        going = (~is_over & condition.isfinite()).nonzero()[:, 0]
        if not len(going):
            return
        targets, b, cross, a, free = (t[going] for t in (targets, b, cross, a, free))


def _best_of(gradient: Tensor, allowed: Tensor) -> Tensor:
    """Return a mask of each row's allowed column with the largest gradient, if it has one."""
    best = gradient.where(allowed, -math.inf).argmax(1, keepdim=True)
    return torch.zeros_like(allowed).scatter_(1, best, True) & allowed


def _solve_free(
    A: Tensor, G: Tensor, b: Tensor, cross: Tensor, free: Tensor
) -> tuple[Tensor, Tensor]:
    """Return least-squares solutions on the free columns, and bounds on their condition numbers."""
    # Should two patterns get one key, a target gets a wrong solution, and fails its check.
    keys, pattern_of = (free.to(b.dtype) @ probe(len(G))[:, 0].abs().sqrt()).unique(
        return_inverse=True
    )
    every_row = torch.arange(len(free), device=b.device)
    patterns = free[
        every_row.new_zeros(len(keys)).scatter_reduce_(0, pattern_of, every_row, "amax")
    ]
    counts = patterns.sum(1)
    # The free columns come first, and the places after them are filled with an identity.
    columns = (~patterns).argsort(dim=1, stable=True)[:, : max(1, int(counts.max()))]
    used = patterns.gather(1, columns).to(b.dtype)
    parts = G[columns[:, :, None], columns[:, None, :]].mul_(used[:, :, None] * used[:, None, :])
    parts.diagonal(0, 1, 2).add_(1 - used)
    inverses, failed = torch.linalg.inv_ex(parts)
    traces = (inverses.diagonal(0, 1, 2).abs() * used).sum(1)
    condition = (counts * traces).sqrt().clamp(min=1).masked_fill(failed > 0, math.inf)

    inverses, columns = (inverses * used[:, None, :])[pattern_of], columns[pattern_of]

    def step(gradient: Tensor) -> Tensor:
        compact = (gradient.gather(1, columns)[:, None, :] @ inverses)[:, 0]
        return torch.zeros_like(cross).scatter_(1, columns, compact).mul_(free)

    z = step(cross)
    return z + step((b - z @ A.mT) @ A), condition[pattern_of]
