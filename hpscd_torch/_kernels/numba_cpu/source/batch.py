"""Batches of tiny tall systems: Cholesky in float64, one system at a time, in registers."""

import numpy as np

from .compiler import Array, helper, kernel
from .simd import element, least, sqrt

Steps = tuple[int, int, int]


@helper
def _invert_gram(T: Array, L: Array, squares: Array) -> tuple[float, float]:
    """Leave in L the inverse of the Cholesky factor of `T Tᵀ`.

    Returns its squared norm, with T's rows scaled to unit norm and as they are.
    """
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
            L[i, j] = total * L[j, j] if j < i else 1 / sqrt(total)
    amplification = trace = 0.0
    for j in range(n):
        column = L[j, j] * L[j, j]
        for i in range(j + 1, n):
            total = 0.0
            for p in range(j, i):
                total -= L[i, p] * L[p, j]
            L[i, j] = total * L[i, i]
            column += L[i, j] * L[i, j]
        amplification += squares[j] * column
        trace += column
    return amplification, trace


@kernel
def solve(
    task: int, worker: int,
    A: Array, a: Steps, B: Array, b: Steps, x: Array, norms: Array, facts: Array, rounds: int,
    Ts: Array, Ls: Array, works: Array, chunk: int,
) -> None:  # fmt: skip
    T, L, work = Ts[worker], Ls[worker], works[worker]
    n, m = x.shape[1], T.shape[1]
    squares, g, z, e = work[0], work[1], work[2], work[3]
    for item in range(task * chunk, least((task + 1) * chunk, len(x))):
        for j in range(n):
            for r in range(m):
                T[j, r] = element(A, item * a[0] + r * a[1] + j * a[2])
        amplification, trace = _invert_gram(T[:n], L, squares)
        low = high = squares[0]
        for j in range(n):
            low = squares[j] if squares[j] < low else low
            high = squares[j] if squares[j] > high else high
        in_range, worst = 1e-60 < low <= high < 1e60, 0.0

        for c in range(x.shape[2]):
            for j in range(n):
                z[j] = 0
            step = 0.0
            for round_ in range(rounds):
                size = 0.0
                for r in range(m):
                    e[r] = element(B, item * b[0] + r * b[1] + c * b[2])
                    size += abs(e[r])
                in_range = in_range and (size == 0 or 1e-100 < size < 1e100)
                for j in range(n if round_ else 0):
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
                    step += round_ * total * total
                    for j in range(i + 1):
                        z[j] += L[i, j] * total
            size = 0.0
            for j in range(n):
                x[item, j, c] = z[j]
                size += squares[j] * z[j] * z[j]
            worst = step / size if step > worst * size else worst
            if len(norms):
                size = 0.0
                for r in range(m):
                    total = np.float64(element(B, item * b[0] + r * b[1] + c * b[2]))
                    for j in range(n):
                        total -= T[j, r] * z[j]
                    size += total * total
                norms[item, c] = sqrt(size)
        facts[0, item] = sqrt(amplification) if in_range else np.inf
        facts[1, item] = high * trace
        facts[2, item] = sqrt(worst)
