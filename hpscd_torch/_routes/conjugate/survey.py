"""The first pass, which takes the column statistics, the first gradient and the probe's too."""

import torch
from torch import Tensor

from ..._support.devices import column_norms, double, send, to_double
from ..._support.randomness import probe
from ..direct import solve_directly
from .metrics import ColumnMetric
from .system import Evaluation, Survey, System

# A sample of this many rows a column is solved first, if that costs under a quarter of a pass.
_SAMPLE_RATIO, _SAMPLE_FROM_ELEMENTS = 24, 1 << 24


def draw_probe(system: System) -> Tensor:
    matrix = system.matrix
    return send(probe(matrix.columns), matrix.double_device, double(matrix.dtype))


def first_pass(system: System) -> tuple[Evaluation, Survey, ColumnMetric]:
    """Also returns the metric, guessed from a few rows, that the probe was drawn in."""
    result, rescaled = None, False
    while result is None:
        guess = ColumnMetric(system.estimate_survey())
        point = torch.cat([_start(system), guess.unwhiten(draw_probe(system))], 1)
        result, rescaled = system.survey(point, rescaled), True
    return *result, guess


def _start(system: System) -> Tensor:
    """The solution of a few rows, if it fits them well. With little noise, it saves passes."""
    start, matrix = system.start(), system.matrix
    m, n = matrix.rows, matrix.columns
    rows = _SAMPLE_RATIO * n
    cheap = m * n >= _SAMPLE_FROM_ELEMENTS and rows * n <= 3 * m and matrix.device.type == "cpu"
    plain = matrix.is_whole and not (matrix.group.shared or system.ridge) and matrix.weights is None
    if not (cheap and plain and system.is_tall and system.problem.initial is None):
        return start
    A, B = (t[:: m // rows].to(matrix.dtype).contiguous() for t in (matrix.data, system.Y))
    x = solve_directly(A[None], B[None], system.problem.rule).x[0]
    fits = column_norms(to_double(B) - to_double(A) @ x) < column_norms(to_double(B)) / 2
    return torch.where(fits, x, start)
