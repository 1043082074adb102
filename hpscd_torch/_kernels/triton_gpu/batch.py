"""Batches of tiny tall systems: the normal equations in float64, many systems to a program."""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._support.devices import on_host, working
from .launch import kernel, launch, require, strided

# Entries of the Gram matrices that a program holds: four to a thread.
_ENTRIES, _MOST_SYSTEMS = 1024, 256


@triton.jit
def _row(A_ptr: tl.tensor, A_row: tl.tensor, r: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(A_ptr + r * A_row, mask=mask, other=0.0).to(tl.float64)


@triton.jit
def _inverse_factor(G: tl.tensor, n: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """The inverse of each Cholesky factor, by elimination on `[G I]`. NaN or Inf if singular."""
    place = tl.arange(0, WIDTH)
    i, j = place[None, :, None], place[None, None, :]
    L = tl.where(i == j, 1.0, tl.zeros_like(G))
    for p in range(n):
        column = tl.sum(tl.where(j == p, G, 0.0), 2)
        pivot = tl.sum(tl.where(place[None, :] == p, column, 0.0), 1)[:, None, None]
        multiples = tl.where(i > p, column[:, :, None] / pivot, 0.0)
        G -= multiples * tl.sum(tl.where(i == p, G, 0.0), 1)[:, None, :]
        L -= multiples * tl.sum(tl.where(i == p, L, 0.0), 1)[:, None, :]
    pivots = tl.sum(tl.where(i == j, G, 0.0), 2)[:, :, None]
    return tl.where(i < n, L / tl.sqrt(pivots), 0.0)


@kernel
def _batch_kernel(
    A_ptr: tl.tensor, A_item: tl.int64, A_row: tl.int64, A_column: tl.int64,
    B_ptr: tl.tensor, B_item: tl.int64, B_row: tl.int64, B_column: tl.int64,
    x_ptr: tl.tensor, norms_ptr: tl.tensor, facts_ptr: tl.tensor,
    count: tl.int64, m: tl.int32, n: tl.int32, k: tl.int32, rounds: tl.int32, residuals: tl.int32,
    SYSTEMS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """See `Kernels.solve_batch`. The second of the `rounds` is a step of refinement."""
    item = tl.program_id(0).to(tl.int64) * SYSTEMS + tl.arange(0, SYSTEMS)
    place, live = tl.arange(0, WIDTH), item < count
    A_ptr += item[:, None] * A_item + place[None, :] * A_column
    mask = live[:, None] & (place < n)[None, :]
    G = tl.zeros((SYSTEMS, WIDTH, WIDTH), tl.float64)
    for r in range(m):
        a = _row(A_ptr, A_row, r, mask)
        left, right = tl.broadcast(a[:, :, None], a[:, None, :])
        G = tl.fma(left, right, G)
    squares = tl.sum(tl.where(place[None, :, None] == place[None, None, :], G, 0.0), 2)
    L = _inverse_factor(G, n, WIDTH)
    inverse = tl.sum(L * L, 1)  # the diagonal of the inverse of G
    low = tl.min(tl.where(mask, squares, 1.0), 1)
    high = tl.max(squares, 1)
    # Sizes are compared by their logarithms, since Triton's literals are float32.
    in_range = (low > 0) & (tl.log2(low) > -200) & (tl.log2(high) < 200)
    worst, top = tl.zeros((SYSTEMS,), tl.float64), tl.zeros((SYSTEMS,), tl.float64)
    for c in range(k):
        b_ptr = B_ptr + item * B_item + c * B_column
        z, step, size = tl.zeros_like(squares), tl.zeros_like(worst), tl.zeros_like(worst)
        for _ in range(rounds):
            g = tl.zeros_like(squares)
            for r in range(m):
                a, b = _row(A_ptr, A_row, r, mask), _row(b_ptr, B_row, r, live)
                g = g + a * (b - tl.sum(a * z, 1))[:, None]
                size = size + tl.abs(b)
            whitened = tl.sum(L * g[:, None, :], 2)
            z = z + tl.sum(L * whitened[:, :, None], 1)
            step = tl.sum(whitened * whitened, 1)
        in_range &= (size == 0) | (tl.abs(tl.log2(size)) < 330)
        size = tl.sum(squares * z * z, 1)
        worst = tl.where((rounds > 1) & (step > worst * size), step / size, worst)
        top = tl.maximum(top, tl.max(tl.abs(z), 1))
        tl.store(x_ptr + (item[:, None] * n + place[None, :]) * k + c, z, mask=mask)
        rest = tl.zeros_like(worst)
        for r in range(m * residuals):
            e = _row(b_ptr, B_row, r, live) - tl.sum(_row(A_ptr, A_row, r, mask) * z, 1)
            rest += e * e
        tl.store(norms_ptr + item * k + c, tl.sqrt(rest), mask=live)
    amplification = tl.sqrt(tl.sum(squares * inverse, 1))
    tl.store(facts_ptr + item, tl.where(in_range, amplification, float("inf")), mask=live)
    tl.store(facts_ptr + count + item, high * tl.sum(inverse, 1), mask=live)
    tl.store(facts_ptr + 2 * count + item, tl.sqrt(worst), mask=live)
    tl.store(facts_ptr + 3 * count + item, top, mask=live)


def solve_batch(
    A: Tensor, B: Tensor, refine: bool, residuals: bool
) -> tuple[Tensor, Tensor, np.ndarray]:
    (count, m, n), k = A.shape, B.shape[2]
    x = A.new_empty((count, n, k), dtype=working(A.dtype))
    norms, facts = (A.new_empty(shape, dtype=torch.float64) for shape in ((count, k), (4, count)))
    width = max(2, triton.next_power_of_2(n))
    systems = min(_MOST_SYSTEMS, _ENTRIES // width**2)
    require(systems > 0, "a program holds a whole Gram matrix")
    launch(
        _batch_kernel, triton.cdiv(count, systems), **strided(A, "A"), **strided(B, "B"),
        x_ptr=x, norms_ptr=norms, facts_ptr=facts, count=count, m=m, n=n, k=k,
        rounds=1 + refine, residuals=int(residuals), SYSTEMS=systems, WIDTH=width,
    )  # fmt: skip
    return x, norms, on_host(facts)
