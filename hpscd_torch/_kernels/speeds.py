"""How long each back end's passes take, for the plan.

Times are cycles of one core for one row, fitted on the benchmark machines. Only their ratios are
used. Triton's are those of a fused CPU pass and of BLAS, as no GPU has been timed.
"""

import math

# With more vectors, Triton's pass is two matrix products.
MOST_TRITON_VECTORS = 4
# A multiplication and addition of single-precision numbers, in a large product.
PRODUCT = 0.06


def fused_pass(backend: str, n: int, vectors: int, itemsize: int) -> float:
    width = n * itemsize / 4
    if backend == "native":  # memory bounds it up to two vectors
        return 5 * vectors + width * max(1, 0.6 + 3 * PRODUCT * vectors)
    if backend == "triton" and vectors <= MOST_TRITON_VECTORS:
        return math.ceil(vectors / 2) * (min(35, 10 * n) + 0.85 * width)
    return 20 + 15 * vectors + width * (3 + 3 * PRODUCT * vectors)


def gram(backend: str, n: int, targets: int, itemsize: int, density: float = 1.0) -> float:
    """With products in numbers of `itemsize` bytes."""
    product = PRODUCT * itemsize / 4
    if backend != "native":
        return 30 + (n + targets) * itemsize + product * n * (min(n, n / 2 + 100) + targets)
    dense = 10 + 2.2 * (n + targets) + product * n * (n / 2 + targets)
    scattered = 2 if n <= 350 else 5  # the sums leave the second-level cache
    nonzeros = density * n
    return min(
        dense, 30 + 1.3 * (n + targets) + scattered * nonzeros * (nonzeros / 2 + targets + 8)
    )
