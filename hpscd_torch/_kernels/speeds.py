"""How long each back end's passes take, in reads of X. The plan needs this before any is loaded."""

import math
from typing import NamedTuple


class Speed(NamedTuple):
    flops_per_read: float  # of a Gram matrix's products, in the time it takes to read an element
    gram_reads: float  # its cost with no columns to speak of
    half_gram_from: int  # from this width, it multiplies one triangle only
    fused_vectors: int  # the most that its own fused pass takes
    reads_per_group: float  # of that pass
    group: int  # vectors

    def fused_pass(self, n: int, vectors: int) -> float:
        by_blas = 3 + vectors / 5 if vectors < 40 else 8 + vectors / 13
        if vectors > self.fused_vectors:
            return by_blas
        return min(by_blas, 0.6 + self.reads_per_group * math.ceil(vectors / self.group))

    def gram(self, n: int, targets: int, widening: float, density: float) -> float:
        columns = min(2 * n, n + self.half_gram_from) + 2 * targets
        return self.gram_reads * widening + widening * columns / self.flops_per_read


SPEEDS = {
    "torch": Speed(45, 1.5, 200, 0, 0, 1),
    "numba": Speed(45, 1.5, 200, 12, 0.6, 2),
    "triton": Speed(26, 1.5, 200, 8, 0.9, 4),
}
