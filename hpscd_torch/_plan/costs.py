"""What each route for a large system would cost, in reads of X."""

import math

from .._kernels import SPEEDS
from .facts import Facts

# A disk or a PCIe link is this much slower than memory: for the host, and for other devices.
_STREAMED_READ = {True: 8, False: 50}
# Elements that could be read during the Python work of one pass.
_OVERHEAD_ELEMENTS = {True: 2e6, False: 2e8}
# Of double precision against single; on GPUs it runs from 2 to 64.
_DOUBLE_COST = {True: 2, False: 16}
# Multiply-add flops that LAPACK does in the time it takes to read an element.
_FACTOR_FLOPS, _HOUSEHOLDER_FLOPS = 20, 6
# Passes that follow a Gram matrix in working precision.
_REFINEMENTS = 2
# A sketch of s rows contracts the error by √(n/s) a pass, and takes s/m of the memory of X.
_SKETCH_RATIOS = (4, 6, 8, 12, 16, 24, 32, 64, 128, 256, 512)
_SKETCH_SHARE, _SKETCH_ELEMENTS, _SKETCH_READS = 0.12, 1 << 23, 3
# A sample's estimate of the correlation is good to about this.
_CORRELATION_NOISE = 0.02


class Costs:
    def __init__(self, facts: Facts) -> None:
        self._facts, self._ranks = facts, max(1, facts.ranks)
        self._m, self._n = facts.long / self._ranks, facts.short
        self._is_tall = facts.rows >= facts.columns
        # Kernels may differ between ranks, and their plans must not.
        self._speed = SPEEDS["torch" if facts.ranks else facts.kernels]
        self._digits = math.log(2.0**-23 if facts.single else 2.0**-52)
        self._widening = _DOUBLE_COST[facts.on_host] if facts.single else 1
        overhead = _OVERHEAD_ELEMENTS[facts.on_host] / (self._m * self._n)
        self._fetch = overhead + (_STREAMED_READ[facts.on_host] - 1 if facts.streamed else 0)
        self.one_pass = self._fetch + self._speed.fused_pass(self._n, facts.targets + 1)
        self._forming = 0 if self._is_tall else self.one_pass  # a wide system's coefficients

    def _gram(self, rows: float, precise: bool, density: float = 1.0) -> float:
        """A Gram matrix of so many rows, and its Cholesky factor."""
        k = self._facts.targets if self._is_tall else 0
        widening = self._widening if precise or self._facts.reduced_matmul else 1
        factor = self._widening * self._n**2 / (3 * self._m * _FACTOR_FLOPS)
        return self._speed.gram(self._n, k, widening, density) * rows / self._m + factor

    def gram(self, precise: bool) -> float:
        glance = self._facts.glance
        whole = self._gram(self._m, precise, glance.density if glance else 1.0)
        return self._fetch + whole + self._widening * self._forming * precise

    def householder(self) -> float:
        flops = (2 * self._n + 4 * self._facts.targets) * self._widening
        return (self._fetch + 3 + flops / _HOUSEHOLDER_FLOPS) * (1 if self._is_tall else 2)

    def refined_gram(self) -> float:
        return self.gram(precise=False) + _REFINEMENTS * self.one_pass + self._forming

    def columns(self) -> float:
        """Conjugate steps contract the error by about the spread of the eigenvalues."""
        glance = self._facts.glance
        correlation = max(0.0, glance.correlation - _CORRELATION_NOISE) if glance else 0.0
        variance = correlation + self._n / self._facts.long
        if variance >= 1:
            return math.inf
        passes = max(3.0, 2 * self._digits / math.log(variance))
        return passes * self.one_pass + self._forming

    def sketch(self, rows: int) -> float:
        passes = 2 * self._digits / math.log(self._n / (rows * self._ranks))
        build = self._fetch + _SKETCH_READS + self._gram(rows, precise=True)
        return build + passes * self.one_pass + self._forming

    def sketch_rows(self) -> int:
        """The best height for a sketch; 0 if the matrix is too short for any."""
        n = self._n
        most = min(_SKETCH_SHARE * self._m, max(_SKETCH_ELEMENTS / n, 12 * n))
        return min((r * n for r in _SKETCH_RATIOS if r * n <= most), key=self.sketch, default=0)
