"""Judging a solution that was computed on the guess that the rank is full.

On a GPU, waiting for a result costs more than computing one in vain. So the routes that guess
queue a fixed amount of work, and wait once for the few numbers that tell whether to keep it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._numerics.estimate import Findings, estimate
from .._numerics.scaling import is_computable, largest
from .._problem.problem import Outcome, Problem
from .._support.devices import column_norms, fetch


class Sizes(NamedTuple):
    """Each has an entry for each target."""

    solution: np.ndarray  # in the norm that `tol` refers to
    largest: np.ndarray  # of its coefficients
    target: np.ndarray  # the largest of its entries
    residual: np.ndarray  # its norm, if that is wanted


def wants_residual(problem: Problem) -> bool:
    return problem.want_residual or problem.want_error


def fetch_sizes(
    problem: Problem, outcome: Outcome, scaled: Tensor, **others: Sequence[Tensor]
) -> tuple[Sizes, dict[str, list[np.ndarray]]]:
    """Bring the outcome's sizes, and the `others`, to the host in one wait.

    `scaled` is the solution in the units that `tol` refers to.
    """
    Y, size = problem.Y, column_norms(scaled)
    Y = Y if Y.dtype in (problem.dtype, torch.float64) else Y.to(problem.dtype)
    residual = size if outcome.residual_norm is None else outcome.residual_norm
    own = [size, largest(outcome.coef, -2), largest(Y, -2), residual]
    found = iter(fetch(*own, *itertools.chain(*others.values())))
    sizes = Sizes(*(next(found) for _ in own))
    return sizes, {name: [next(found) for _ in group] for name, group in others.items()}


def keep_if_good(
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
    outcome.norms = findings.norms
    outcome.largest = float(sizes.largest[good].max())
    size, residual = torch.from_numpy(sizes.solution), torch.from_numpy(sizes.residual)
    if problem.want_error:
        outcome.accuracy = estimate(findings, size, residual, problem.is_tall, counted=good)
    root = math.sqrt(problem.weight_scale)
    if outcome.residual_norm is not None and root != 1:
        outcome.residual_norm = outcome.residual_norm / root
    if problem.want_residual and not good.ndim:
        problem.record(residual / root)
    return outcome
