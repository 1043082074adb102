"""What each rung of the ladder would cost, in reads of X. Only the shape and placement count."""

import math
from typing import NamedTuple

from ..._support.devices import epsilon, is_single
from .system import System

# Multiply-add flops that BLAS does in the time it takes to read an element. CPUs and GPUs are
# within a factor of two of this, in either precision.
_FLOPS_PER_READ = 26
# A disk or a PCIe link is this much slower than memory.
_STREAMED_READ = 8
# Elements that could be read during the Python work of one pass.
_OVERHEAD_ELEMENTS = {True: 2e6, False: 2e8}
# Of double precision against single; on GPUs it runs from 2 to 64.
_DOUBLE_COST = {True: 2, False: 8}
# Of Householder QR against a Gram matrix.
_QR_COST = 8
# A sketch of s rows contracts the error by √(n/s) a pass, and takes s/m of the memory of X.
_SKETCH_RATIOS = (4, 6, 8, 12, 16, 24, 32, 64, 128, 256, 512)
_SKETCH_SHARE = 0.12
_SKETCH_ELEMENTS = 1 << 23


class Rung(NamedTuple):
    cost: float
    name: str
    sketch_rows: int = 0


class Costs:
    def __init__(self, system: System) -> None:
        matrix = system.matrix
        self._matrix, self._k = matrix, system.k
        self._m, self._n = matrix.rows / matrix.group.size, matrix.columns
        self._read = _STREAMED_READ if matrix.streamed else 1
        # Kernels differ between ranks that differ, and their choices must not.
        passes = matrix.kernels.pass_cost(system.k + 1)
        if matrix.group.shared:
            passes = 1.5 + system.k / 4
        overhead = _OVERHEAD_ELEMENTS[matrix.device.type == "cpu"] / (self._m * self._n)
        self.one_pass = self._read - 1 + passes + overhead
        self._setup = self._read + 2 * overhead
        self._single = is_single(matrix.dtype)
        self._widening = _DOUBLE_COST[matrix.device.type == "cpu"] if self._single else 1
        self._finishing = 0 if system.is_tall else 2 * self.one_pass

    def _gram(self, rows: float) -> float:
        """A Gram matrix of so many rows in working precision, and its Cholesky factor."""
        n = self._n
        columns = min(2 * n, n + 200) + 2 * self._k
        return (rows * columns + self._widening * n * n) / (self._m * _FLOPS_PER_READ)

    def _sketch(self, rows: int) -> Rung:
        contraction = math.sqrt(self._n / (rows * self._matrix.group.size))
        passes = math.log(epsilon(self._matrix.dtype)) / math.log(contraction)
        build = self._setup + 2 + self._widening * self._gram(rows)
        return Rung(build + passes * self.one_pass, "sketch", rows)

    def rungs(self) -> list[Rung]:
        """What to try after the column norms, cheapest first. The last always ends."""
        whole = self._setup + self._gram(self._m)
        last = whole + 3 + self._gram(self._m) * (self._widening - 1 if self._single else _QR_COST)
        rungs = [Rung(last + self._finishing, "factor"), Rung(whole + 2 * self.one_pass, "gram")]
        most = min(_SKETCH_SHARE * self._m, max(_SKETCH_ELEMENTS / self._n, 12 * self._n))
        heights = [ratio * self._n for ratio in _SKETCH_RATIOS if ratio * self._n <= most]
        if heights:
            rungs.append(min(map(self._sketch, heights)))
        rungs.sort()
        return rungs[: 1 + [rung.name for rung in rungs].index("factor")]
