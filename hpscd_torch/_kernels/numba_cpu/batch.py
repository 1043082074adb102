"""Batches of tiny tall systems: Cholesky in float64, one system at a time, in registers."""

import numpy as np
import torch
from torch import Tensor

from .runtime import Array, chunks, flat, helper, kernel, run_on_threads
from .simd import element

Steps = tuple[int, int, int]


@helper
def _invert_gram(T: Array, L: Array, squares: Array) -> float:
    """Leave in L the inverse of the Cholesky factor of `T Tᵀ`; return its scaled norm, squared."""
    n, m = T.shape
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for r in range(m):
                total += T[i, r] * T[j, r]
            squares[i] = total
            for p in range(j):
                total -= L[i, p] * L[j, p]
            # The diagonal holds reciprocals. A pivot that is not positive gives NaN or Inf.
            L[i, j] = total * L[j, j] if j < i else 1 / np.sqrt(total)
    size = 0.0
    for j in range(n):
        size += squares[j] * L[j, j] * L[j, j]
        for i in range(j + 1, n):
            total = 0.0
            for p in range(j, i):
                total -= L[i, p] * L[p, j]
            L[i, j] = total * L[i, i]
            size += squares[j] * L[i, j] * L[i, j]
    return size


@kernel
def _solve(
    A: Array, a: Steps, B: Array, b: Steps, x: Array, good: Array,
    most_amplification: float, least_ratio: float, most_cutoff: float, rounds: int,
    T: Array, L: Array, work: Array, e: Array, start: int, stop: int,
) -> None:  # fmt: skip
    n, m = T.shape
    squares, g, z = work[0], work[1], work[2]
    for item in range(start, stop):
        for j in range(n):
            for r in range(m):
                T[j, r] = element(A, item * a[0] + r * a[1] + j * a[2])
        amplification = _invert_gram(T, L, squares)
        low = high = squares[0]
        for j in range(n):
            low = squares[j] if squares[j] < low else low
            high = squares[j] if squares[j] > high else high
        fine = amplification <= most_amplification and low > least_ratio * high
        fine = fine and amplification * high * most_cutoff < low and 1e-60 < low <= high < 1e60

        for c in range(x.shape[2]):
            for j in range(n):
                z[j] = 0
            for round_ in range(rounds):
                size = 0.0
                for r in range(m):
                    e[r] = element(B, item * b[0] + r * b[1] + c * b[2])
                    size += abs(e[r])
                fine = fine and (size == 0 or 1e-150 < size < 1e150)
                for j in range(n * round_):
                    for r in range(m):
                        e[r] -= T[j, r] * z[j]
                for j in range(n):
                    total = 0.0
                    for r in range(m):
                        total += T[j, r] * e[r]
                    g[j] = total
                for i in range(n):
                    total = 0.0
                    for j in range(i + 1):
                        total += L[i, j] * g[j]
                    for j in range(i + 1):
                        z[j] += L[i, j] * total
            for j in range(n):
                x[item, j, c] = z[j]
        good[item] = fine


def solve_batch(
    A: Tensor, B: Tensor, condition: float, small_column: float, rcond: float, refine: bool
) -> tuple[Tensor, Tensor]:
    """Solutions, and which to trust: those within `condition` whose rank is clearly full."""
    count, m, n = A.shape
    x = torch.empty(
        count, n, B.shape[2], dtype=torch.promote_types(A.dtype, torch.float32), device="cpu"
    )
    good = np.empty(count, bool)
    operands = (flat(A), A.stride(), flat(B), B.stride(), x.numpy(), good)
    limits = (condition**2 / n, small_column**2, n * (2 * rcond) ** 2, 1 + refine)
    spans = chunks(count, 16 * m * n)

    def task(i: int) -> None:
        scratch = (np.zeros(shape) for shape in ((n, m), (n, n), (3, n), (m,)))
        _solve(*operands, *limits, *scratch, *spans[i])

    run_on_threads(task, len(spans))
    return x, torch.from_numpy(good)
