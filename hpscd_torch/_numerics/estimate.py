"""The error estimate of a solution that came from a factorisation."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import on_host
from .error_model import Arithmetic, Values, factorisation_error
from .scaling import safe_norms
from .verdict import Accuracy


class Findings(NamedTuple):
    """What a factorisation of T showed. Arrays have an entry for each matrix of a batch."""

    arithmetic: Arithmetic
    rows: int  # of T
    norms: Tensor  # of T's columns
    condition: np.ndarray
    of_rank: Values = 0.0  # the error that dropping directions and the least-norm step add


def solution_size(coef: Tensor, norms: Tensor, is_tall: bool) -> Tensor:
    """Of each target's solution, in the norm that `tol` refers to. `norms` are T's columns'."""
    return safe_norms(norms[..., None] * coef if is_tall else coef)


def reach_of(coef: Tensor, norms: Tensor, is_tall: bool = True) -> float:
    """`Accuracy.reach` of one system's solution."""
    size = solution_size(coef, norms, is_tall).to(norms.device)
    return float(_reach(norms, size, is_tall, len(coef)).nan_to_num())


def _reach(norms: Tensor, size: Tensor, is_tall: bool, rows: int) -> Tensor:
    """The relative error that an absolute error of 1 in every coefficient would be."""
    whole = safe_norms(norms[..., None]) if is_tall else rows**0.5
    return torch.where(size > 0, whole / size, 0).amax(-1)


def estimate(
    findings: Findings,
    size: Tensor,
    residual: Tensor,
    is_tall: bool,
    unit: Tensor | float = 1.0,
    counted: np.ndarray | None = None,
) -> Accuracy:
    """Of the worst target, over the `counted` matrices. T was scaled by `unit`."""
    arithmetic, rows, norms, condition, of_rank = findings
    # A wide system has a residual if its rows are dependent, or with a ridge. That acts on the
    # rows' scale, and no sum over the long side averages its rounding.
    scaled = residual if is_tall else residual / norms.amax(-1, keepdim=True).clamp(min=1e-300)
    worst = torch.where(size > 0, scaled / size, 0).amax(-1)
    ratio, far = on_host(torch.stack([worst, _reach(norms, size * unit, is_tall, rows)]))
    with np.errstate(all="ignore"):
        terms = rows if is_tall else 1
        error = np.asarray(factorisation_error(arithmetic, condition, ratio, terms) + of_rank)
    if counted is not None:
        error, far = error[counted], np.asarray(far)[counted]
    return Accuracy(float(error.max()), float(far.max()))
