"""Judging a queued solution, from numbers that are on the host by now."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics.estimate import Findings, estimate
from ..._numerics.scaling import is_computable
from ..problem import Outcome, Problem


class Sizes(NamedTuple):
    """For each target."""

    solution: np.ndarray  # in the norm that `tol` refers to
    largest: np.ndarray  # of its coefficients
    target: np.ndarray  # of the target's entries
    residual: np.ndarray  # its norm, if that is wanted


def norms(t: Tensor) -> Tensor:
    """Of the columns, in one launch."""
    return torch.linalg.vector_norm(t, dim=-2)


def measure(problem: Problem, x: Tensor, scaled: Tensor, residual: Tensor | None) -> list[Tensor]:
    """The fields of `Sizes`, on the device."""
    Y = problem.Y if problem.Y.dtype == problem.dtype else problem.Y.to(problem.dtype)
    size = norms(scaled)
    tops = (torch.linalg.vector_norm(t, math.inf, -2) for t in (x, Y))
    return [size, *tops, size if residual is None else residual]


def conclude(
    problem: Problem, outcome: Outcome, findings: Findings, sizes: Sizes, good: np.ndarray
) -> Outcome | None:
    """Keep the `good` matrices whose columns, targets and solutions were all within range."""
    dtype = problem.dtype
    usual = is_computable(sizes.solution, dtype) & is_computable(sizes.target, dtype)
    usual &= is_computable(sizes.largest, dtype)
    good = good & (usual | (sizes.target == 0)).all(-1)
    good = np.asarray(good & is_computable(findings.norms.numpy(), dtype).all(-1))
    if not good.any():
        return None
    outcome.unsolved = None if good.all() else ~good
    outcome.largest = float(sizes.largest[good].max())
    size, residual = torch.from_numpy(sizes.solution), torch.from_numpy(sizes.residual)
    if problem.want_error:
        outcome.accuracy = estimate(findings, size, residual, problem.is_tall, counted=good)
    if outcome.residual_norm is not None and problem.weight_scale != 1:
        outcome.residual_norm = outcome.residual_norm / math.sqrt(problem.weight_scale)
    if problem.want_residual and not good.ndim:
        problem.record(residual / math.sqrt(problem.weight_scale))
    return outcome
