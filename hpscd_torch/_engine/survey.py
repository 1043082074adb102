"""The first pass, which takes the column statistics, the first gradient and the probe's too."""

import torch
from torch import Tensor

from .._device import double, send
from .._random import probe
from .metrics import ColumnMetric
from .system import Evaluation, Survey, System


def draw_probe(system: System) -> Tensor:
    matrix = system.matrix
    return send(probe(matrix.columns), matrix.home, double(matrix.dtype))


def first_pass(system: System) -> tuple[Evaluation, Survey, ColumnMetric]:
    """Also returns the metric, guessed from a few rows, that the probe was drawn in."""
    result, rescaled = None, False
    while result is None:
        guess = ColumnMetric(system.estimate_survey())
        point = torch.cat([system.start(), guess.unwhiten(draw_probe(system))], 1)
        result, rescaled = system.survey(point, rescaled), True
    return *result, guess
