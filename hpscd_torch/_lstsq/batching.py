"""Solving broadcast batches: each distinct matrix is prepared once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.problem import Again


class Operands(NamedTuple):
    """`ridge` and `decided` have A's batch shape. B's only has as many dimensions."""

    A: Tensor
    B: Tensor
    ridge: Tensor | None
    decided: Tensor | None


@dataclass
class Kept:
    """Receives the factor of a forward pass, for the backward pass to solve with."""

    is_wanted: bool
    again: Again | None = None
    is_needed: bool = False  # see `Problem.needs_factor`
    decision: Tensor | None = None  # of the solve that left the factor
    factors: Any = None  # the extension's, if they are those of a direct call
    lock: Any = None  # for those, which change with the rank that they are asked for
    is_clear: bool = False  # to Triton's small solver, which then solves again with no wait
    is_full_rank: bool = False  # known to be so


class Solved(NamedTuple):
    """The first two have the broadcast batch shape and the others A's. Unwanted ones are None."""

    x: Tensor
    residuals: Tensor | None
    rank: Tensor
    singular_values: Tensor | None
    decision: Tensor | None


def solve_broadcast(operands: Operands, solve: Callable[[Operands], Solved]) -> Solved:
    """`solve` takes one matrix, or a stack of them with one batch dimension. None is empty."""
    A, B, ridge, decided = operands
    if A.dim() == 2 or (A.dim() == 3 and len(A) == len(B) > 1 and A.stride(0)):
        return solve(operands)
    own, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    batch = [max(sizes) for sizes in zip(own, B.shape)]
    dims = range(len(batch))

    def is_shared(d: int) -> bool:
        """Where the matrix does not vary, B's batch becomes more right-hand sides."""
        return own[d] == 1 or (A.stride(d) == 0 and (ridge is None or ridge.stride(d) == 0))

    shared = [d for d in dims if is_shared(d)]
    distinct = [1 if d in shared else own[d] for d in dims]
    count = math.prod(distinct)
    stack = () if count == 1 else (count,)
    first = tuple(slice(size) for size in distinct)
    order = [*(d for d in dims if d not in shared), len(batch), *shared, len(batch) + 1]
    found = solve(
        Operands(
            A[first].reshape(*stack, m, n),
            B.expand(*batch, m, k).permute(order).reshape(*stack, m, -1),
            None if ridge is None else ridge[first].reshape(stack),
            None if decided is None else decided[first].reshape(*stack, 2),
        )
    )

    def unfold(t: Tensor) -> Tensor:
        sizes = (*batch, t.shape[-2], k)
        inverse = [order.index(d) for d in range(len(order))]
        return t.reshape([sizes[d] for d in order]).permute(inverse)

    def repeat(t: Tensor) -> Tensor:
        rest = t.shape[len(stack) :]
        return t.reshape(*distinct, *rest).expand(*own, *rest)

    x, residuals, rank, values, decision = found
    return Solved(
        unfold(x),
        None if residuals is None else unfold(residuals.unsqueeze(-2)).squeeze(-2),
        repeat(rank),
        None if values is None else repeat(values),
        None if decision is None else repeat(decision),
    )


def solve_apart(operands: Operands, mask: Tensor, solve: Callable[[Operands], Solved]) -> Solved:
    """Solve a stack's matrices in two groups."""
    parts = [solve(Operands(*(t if t is None else t[m] for t in operands))) for m in (mask, ~mask)]  # type: ignore[arg-type]
    place = torch.cat([mask.nonzero(), (~mask).nonzero()])[:, 0].argsort()
    return Solved(*(None if ts[0] is None else torch.cat(ts)[place] for ts in zip(*parts)))  # type: ignore[arg-type]
