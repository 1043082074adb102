"""Row weights: their scale does not matter, and a row of weight zero is not data."""

import math

import torch
from torch import Tensor

from .._numerics.products import slices
from .._numerics.scaling import largest, unit_scale
from .._support.checks import WeightRange
from .._support.devices import double_device, to_double
from .._support.errors import NonFiniteError
from .problem import Problem

_SAMPLE_ROWS, _SCAN_ELEMENTS = 256, 1 << 20
# A row of weight zero may stay in place if it is no larger than this many times the others.
_HARMLESS = 1000.0
# Weights that are this far under the ridge are not scaled up any further, lest it overflow.
_LARGEST_RIDGE = 2.0**500


def apply_weights(problem: Problem, weights: Tensor, seen: WeightRange, ridge: float) -> None:
    """Attach checked weights, scaled exactly so that the largest is near 1. Collective.

    `ridge` is the largest that the problem will be given.
    """
    weights = to_double(weights).to(double_device(problem.Y.device)).resolve_neg()
    tops = problem.group.exchange(seen.largest)
    top = max(tops)
    if not all(map(math.isfinite, tops)):
        raise NonFiniteError
    scale = unit_scale(max(top, ridge / _LARGEST_RIDGE), torch.float64)
    problem.weights, problem.weight_scale = weights if scale == 1 else weights * scale, scale

    if seen.nonzero == weights.shape[0]:
        return
    X, Y, counts = problem.X, problem.Y, weights > 0
    # Picking rows out costs a copy on every pass, so harmless ones stay, to be multiplied by zero.
    # On a GPU, the copies take less time than waiting to learn that.
    may_stay = X.is_cpu and problem.sparse is None and seen.nonzero >= X.shape[1]
    if may_stay and _is_harmless(X, counts, (0, 1)) and _is_harmless(Y, counts, 0):
        return
    kept = counts.argsort(descending=True, stable=True)[: seen.nonzero]  # `nonzero` would wait.
    problem.keep(kept, problem.weights[kept])


def _is_harmless(t: Tensor, counts: Tensor, dim: int | tuple[int, int]) -> bool:
    """Whether the rows that do not count are finite, and of the size of those that do."""
    if not t.numel():
        return True
    kept, dropped = (mask.nonzero()[:, 0].to(t.device) for mask in (counts, ~counts))

    def size(rows: Tensor) -> Tensor:
        part = t[rows]
        return largest(part if part.is_floating_point() or part.is_complex() else part.float(), dim)

    limit = _HARMLESS * to_double(size(kept[:: max(1, len(kept) // _SAMPLE_ROWS)]))
    spans = slices(len(dropped), max(1, _SCAN_ELEMENTS // t.shape[1]))
    return all(bool((to_double(size(dropped[span])) <= limit).all()) for span in spans)
