"""What each route for a large system would cost, for one row, in the unit of `speeds`."""

import math

from .._kernels import speeds
from .facts import Facts

# The cost, in cycles, of loading four bytes from a disk (True) or over PCIe (False).
_STREAMING = {True: 8, False: 50}
# Of the Python work of one pass, for all rows: on the host, and on other devices.
_OVERHEAD = {True: 5e6, False: 2e8}
# That was fitted on two threads. Each further one idles so long between an iteration's passes.
_IDLE = 2e7
# Of double precision on a GPU, beyond its size. It runs from 1 on server cards to 32, and guessing
# too low costs far more than guessing too high.
_GPU_DOUBLE = 16
# Of a multiplication and addition in double precision, within LAPACK's Cholesky and QR.
_CHOLESKY, _HOUSEHOLDER = 0.3, 0.8
# Of what surrounds QR: finding the scale, copying panels, and applying Q to the targets.
_HOUSEHOLDER_COPIES = 250
# Passes that follow a Gram matrix in working precision.
_REFINEMENTS = 2.3
# A sketch of s rows contracts the error by √(n/s) a pass, and takes s/m of the memory of X.
_SKETCH_RATIOS = (4, 6, 8, 12, 16, 24, 32, 64, 128, 256, 512)
_SKETCH_SHARE, _SKETCH_ELEMENTS = 0.12, 1 << 23
# Of adding four bytes into a sketch.
_SKETCHING = 3
# A sample's estimate of the correlation is good to about this.
_CORRELATION_NOISE = 0.02


class Costs:
    def __init__(self, facts: Facts) -> None:
        self._facts, self._ranks = facts, max(1, facts.ranks)
        self._m, self._n = facts.long / self._ranks, facts.short
        # Kernels may differ between ranks, and their plans must not.
        self._backend = "torch" if facts.ranks else facts.kernels
        self._itemsize = 4 if facts.single else 8
        self._digits = math.log(2.0**-23 if facts.single else 2.0**-52)
        self._words = self._n * self._itemsize / 4
        self._double = 1 if facts.on_host or not facts.single else _GPU_DOUBLE
        self._fetch = _OVERHEAD[facts.on_host] / self._m
        self._fetch += (
            _STREAMING[facts.on_host] * self._words if facts.streamed and not facts.cached else 0
        )
        vectors = facts.targets + 1
        reading = self._fetch + speeds.fused_pass(self._backend, self._n, vectors, self._itemsize)
        self.one_pass = reading + _IDLE * max(0, facts.threads - 2) / self._m
        # A wide system's targets are in no product, and its coefficients take a pass of their own.
        is_tall = facts.rows >= facts.columns
        self._carried, self._forming = (facts.targets, 0.0) if is_tall else (0, reading)

    def _gram(self, rows: float, in_float64: bool, density: float = 1.0) -> float:
        """A Gram matrix of so many rows, and its Cholesky factor."""
        widened = in_float64 or self._facts.reduced_matmul
        itemsize, slowdown = (8, self._double) if widened else (self._itemsize, 1)
        products = slowdown * speeds.gram(self._backend, self._n, self._carried, itemsize, density)
        return (rows * products + self._double * _CHOLESKY * self._n**3 / 6) / self._m

    def gram(self, in_float64: bool) -> float:
        sample = self._facts.sample
        whole = self._gram(self._m, in_float64, sample.density if sample else 1.0)
        return self._fetch + whole + (3 * self._forming if in_float64 else 0)

    def householder(self) -> float:
        products = self._double * _HOUSEHOLDER * self._n * (self._n + 2 * self._carried + 30)
        return (self._fetch + _HOUSEHOLDER_COPIES + products) * (2 if self._forming else 1)

    def refined_gram(self) -> float:
        return self.gram(in_float64=False) + _REFINEMENTS * self.one_pass + self._forming

    def columns(self) -> float:
        """Conjugate steps contract the error by about the spread of the eigenvalues."""
        sample = self._facts.sample
        correlation = max(0.0, sample.correlation - _CORRELATION_NOISE) if sample else 0.0
        variance = correlation + self._n / self._facts.long
        if variance >= 1:
            return math.inf
        return max(3.0, 2 * self._digits / math.log(variance)) * self.one_pass + self._forming

    def sketch(self, rows: int) -> float:
        passes = 1 + 2 * self._digits / math.log(self._n / (rows * self._ranks))
        build = self._fetch + _SKETCHING * (self._words + self._carried) + self._gram(rows, True)
        return build + passes * self.one_pass + self._forming

    def sketch_rows(self) -> int:
        """The best height for a sketch; 0 if the matrix is too short for any."""
        n = self._n
        most = min(_SKETCH_SHARE * self._m, max(_SKETCH_ELEMENTS / n, 12 * n))
        return min((r * n for r in _SKETCH_RATIOS if r * n <= most), key=self.sketch, default=0)
