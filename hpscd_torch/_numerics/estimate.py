"""The error estimate of a solution that came from a factorisation."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import fetch
from .error_model import Arithmetic, Values, reference_size, solution_error
from .scaling import safe_norms
from .verdict import Accuracy


class Findings(NamedTuple):
    """What a factorisation of T showed. Arrays have an entry for each matrix of a batch."""

    arithmetic: Arithmetic
    rows: int  # of T
    norms: Tensor  # of T's columns
    condition: np.ndarray
    of_rank: Values = 0.0  # the error that dropping directions and the least-norm step add
    bias: Values = 0.0  # the part of that which would remain in exact arithmetic


def solution_size(coef: Tensor, norms: Tensor, is_tall: bool) -> Tensor:
    """Of each target's solution, in the norm that `tol` refers to. `norms` are T's columns'."""
    return safe_norms(norms[..., None] * coef if is_tall else coef)


def underflow_sensitivity(coef: Tensor, norms: Tensor, is_tall: bool = True) -> float:
    """`Accuracy.underflow_sensitivity` of one system's solution."""
    size = solution_size(coef, norms, is_tall).to(norms.device)
    return float(
        torch.where(size > 0, _whole(norms, is_tall, len(coef)) / size, 0).amax().nan_to_num()
    )


def _whole(norms: Tensor, is_tall: bool, rows: int) -> Tensor:
    """Return the size of a solution whose coefficients are all 1, of shape `(*, 1)`."""
    return safe_norms(norms[..., None]) if is_tall else torch.full_like(norms[..., :1], rows**0.5)


@np.errstate(all="ignore")
def closeness(sizes: np.ndarray, residuals: np.ndarray) -> float:
    """Return `Accuracy.closeness`, from each target's solution and residual."""
    return float(np.nan_to_num(sizes / residuals).max())


def estimate(
    findings: Findings,
    size: Tensor,
    residual: Tensor,
    is_tall: bool,
    counted: np.ndarray | None = None,
) -> Accuracy:
    """Return the accuracy of the worst target, over the `counted` matrices."""
    arithmetic, rows, norms, condition, of_rank, bias = findings
    # A wide system has a residual if its rows are dependent, or with a ridge. That acts on the
    # rows' scale, and no sum over the long side averages its rounding.
    scaled = residual if is_tall else residual / norms.amax(-1, keepdim=True).clamp(min=1e-300)
    whole = _whole(norms, is_tall, rows)
    sizes, residuals, wholes = fetch(size, scaled, whole)
    condition, of_rank = (np.asarray(each)[..., None] for each in (condition, of_rank))
    with np.errstate(all="ignore"):
        errors = solution_error(arithmetic, condition, sizes, residuals, rows if is_tall else 1)
        errors = np.where(sizes > 0, errors + of_rank * sizes, 0)
        reference = reference_size(errors, sizes, residuals, arithmetic.eps)
        error = np.where(errors == 0, 0, errors / reference).max(-1)
        far = np.where(sizes > 0, wholes / reference, 0).max(-1)
    if counted is not None:
        error, far = np.asarray(error)[counted], np.asarray(far)[counted]
    return Accuracy(
        float(error.max()), float(far.max()), None, float(np.max(bias)), closeness(sizes, residuals)
    )
