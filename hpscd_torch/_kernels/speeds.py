"""How long each back end's passes take. The plan needs this before any kernel is loaded.

Times are cycles of one core for one row, fitted on the benchmark machine. Only their ratios are
used. Triton's are those of the fused CPU pass and of BLAS, as no GPU has been timed.
"""

import math

# With more vectors a pass is bound by arithmetic, which BLAS does better.
MOST_FUSED_VECTORS = {"torch": 0, "native": 18, "triton": 4}
# A multiplication and addition of single-precision numbers, in a large product.
PRODUCT = 0.06


def takes_blocked_pass(n: int, vectors: int, itemsize: int) -> bool:
    """Numba's kernel for many vectors, whose tile must fit the cache.

    Its sums are not compensated, as those of float64 must be.
    """
    return itemsize == 4 and 9 <= vectors <= 96 and n <= 2048


def fused_pass(backend: str, n: int, vectors: int, itemsize: int) -> float:
    width = n * itemsize / 4
    if backend == "native" and takes_blocked_pass(n, vectors, itemsize):
        return 15 * vectors + n * (2 + 0.2 * vectors)
    if vectors > MOST_FUSED_VECTORS[backend]:
        return 20 + 15 * vectors + width * (3 + 3 * PRODUCT * vectors)
    groups = math.ceil(vectors / 2)
    return groups * (min(35, 10 * n) + 0.85 * width)


def gram(backend: str, n: int, targets: int, itemsize: int, density: float = 1.0) -> float:
    """With products in numbers of `itemsize` bytes."""
    product = PRODUCT * itemsize / 4
    if backend != "native":
        return 30 + (n + targets) * itemsize + product * n * (min(n, n / 2 + 100) + targets)
    dense = 10 + 2.2 * (n + targets) + product * n * (n / 2 + targets)
    return min(dense, _sparse_gram(n, targets, density * n))


def _sparse_gram(n: int, targets: int, nonzeros: float) -> float:
    product = 2 if n <= 350 else 5  # the sums leave the second-level cache
    return 30 + 1.3 * (n + targets) + product * nonzeros * (nonzeros / 2 + targets + 8)
