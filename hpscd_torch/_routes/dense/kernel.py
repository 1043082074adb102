"""Long batches of tiny tall systems, by Cholesky in Triton's kernel."""

import numpy as np

from ..._numerics import error_model
from ..._support.devices import is_single
from ..problem import Outcome, Problem, Step


def by_batch_kernel(problem: Problem, step: Step) -> Outcome | None:
    """The kernel only computes. Which of its solutions to trust is decided here."""
    A = problem.X
    n = problem.X.shape[-1]
    single = is_single(problem.dtype)
    kernels = problem.kernels
    found = kernels.solve_batch(
        A.resolve_neg(), problem.Y.resolve_neg(), not single, problem.want_residual
    )
    if found is None:
        return None
    x, norms, facts = found
    amplification, bound, step_over_size = facts
    limit = error_model.GRAM_CONDITION if single else error_model.refinable_condition(A.dtype)
    with np.errstate(all="ignore"):
        condition = n**0.5 * amplification
        good = (condition <= limit) & (bound < problem.rule.clear_below)
        good &= error_model.is_refined(condition, step_over_size, 1.0)
    if not good.any():
        return None
    outcome = Outcome(x, n, "cholesky", backend=kernels.name)
    outcome.unsolved = None if good.all() else ~good
    if problem.want_residual:
        outcome.residual_norm = norms
    return outcome
