"""The compiled solvers for systems and batches that are factorised whole: C++, and Triton's kernel.

Each proves that a matrix is an easy case, or declines it. Every tolerance comes from here, so the
rank rule and the error model each stay in one place.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.native import extension
from .._numerics import conditioning, error_model, rank
from .._numerics.estimate import Findings, estimate, solution_size
from .._numerics.rank import RankRule
from .._numerics.scaling import safe_range
from .._problem.problem import Outcome, Problem
from .._support.devices import FLOATS, epsilon, is_single
from .step import Step

DECLINED = -1
# A null vector may leave this many times the null level in a single row.
_NULL_ROW = 4
# The largest singular value that is dropped as null, over the smallest that is kept.
_WIDEST_GAP = 1e-4
# A cut-off at the level of rounding must be this share of itself away from every singular value.
_CUTOFF_MARGIN = 0.5
# A difference of sums in double precision has all the digits of single at this share of their size.
_RESOLVED_RESIDUAL = 1e-7
_FACTS = 5  # see `Fact` in `_cpp/api.h`


@functools.lru_cache(maxsize=1024)
def limits(rule: RankRule, dtype: torch.dtype) -> Any:
    """Return what `solve_small` must prove under this rule, for an answer in `dtype`."""
    is_default = rule.rcond is None and not rule.penalised
    long, short = max(rule.rows, rule.columns), min(rule.rows, rule.columns)
    low, high = safe_range(torch.float64)
    fields = {
        "eps": epsilon(dtype),
        # The rank rule. A share of 0 turns its clause off.
        "level": rule.level,
        "full_rank_level": rule.full_rank_level,
        "null_level": rule.null_level,
        "has_cutoff": rule.rcond is not None,
        "small_column": rank.SMALL_COLUMN if is_default and rule.is_tall else 0,
        "small_column_scale": rank.SMALL_COLUMN_SCALE,
        "stiff_square": rank.STIFF_IF_SQUARE if is_default else 0,
        "like_size": rank.LIKE_SIZE,
        # Margins, within which the rule is left to speak for itself.
        "null_row": _NULL_ROW,
        "widest_gap": _WIDEST_GAP,
        "cutoff_margin": _CUTOFF_MARGIN,
        "power_shortfall": conditioning.POWER_SHORTFALL,
        # What the arithmetic can do. QR's rounding may grow with the rows, if their values repeat.
        "gram_condition": error_model.GRAM_CONDITION,
        "dependent_pivot": error_model.GRAM_CONDITION**-2,
        "qr_condition": min(
            error_model.STIFFNESS_SHOWS * short, 1 / (long * epsilon(torch.float64))
        ),
        "gram_has_spectrum": is_single(dtype) and bool(error_model.gram_resolves(rule)),
        "unrefined_amplification": error_model.LOSSLESS_GRAM_CONDITION if is_single(dtype) else 0,
        "resolved_residual": _RESOLVED_RESIDUAL,
        "smallest_square": low * low,
        "largest_square": high * high,
    }
    found = extension.Limits()
    for name, value in fields.items():
        setattr(found, name, value)
    return found


def decline_unless_decided(ranks: Tensor, decided: Tensor) -> None:
    """Mark as declined where a derivative must repeat another decision than the proved one."""
    ranks.masked_fill_((ranks != decided[..., 0]) | (decided[..., 1] == 0), DECLINED)


def solve(problem: Problem, step: Step) -> Outcome | None:
    return _by_triton(problem) if problem.kernels.name == "triton" else _by_extension(problem)


def _by_triton(problem: Problem) -> Outcome | None:
    """Solve a long batch of tiny tall systems. Which solutions to trust is decided here."""
    A, B, kernels = problem.X.resolve_neg(), problem.Y.resolve_neg(), problem.kernels
    n, single = A.shape[-1], is_single(problem.dtype)
    found = kernels.solve_batch(A, B, not single, problem.want_residual)
    if found is None:
        return None
    x, norms, (amplification, bound, step_over_size, top) = found
    limit = error_model.GRAM_CONDITION if single else error_model.refinable_condition(A.dtype)
    with np.errstate(all="ignore"):
        condition = n**0.5 * amplification
        good = (condition <= limit) & (bound < problem.rule.clear_below)
        good &= error_model.is_refined(condition**2, step_over_size, 1.0)
    if not good.any():
        return None
    outcome = Outcome(x, n, "cholesky", backend=kernels.name)
    outcome.unsolved = None if good.all() else ~good
    outcome.largest = float(top[good].max())
    outcome.residual_norm = norms if problem.want_residual else None
    return outcome


def _by_extension(problem: Problem) -> Outcome | None:
    if problem.kernels.name == "torch":  # Triton failed its check.
        return None
    A, B = _operands(problem)
    batch, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    rule, short = problem.rule, n if problem.is_tall else m

    def output(*shape: int) -> Tensor:
        return A.new_zeros((*batch, *shape), dtype=torch.float64)

    x, ranks = output(n, k), A.new_empty(batch, dtype=torch.long)
    squares = output(k) if problem.want_residual or problem.want_error else None
    values = output(short) if problem.want_spectrum else None
    facts = output(_FACTS + short) if problem.want_error else None
    ridge = problem.ridge if isinstance(problem.ridge, Tensor) else float(problem.ridge)
    proof = limits(rule._replace(decided=None), problem.dtype)
    count = len(A) if batch else -1
    lowest = extension.solve_small(
        count, A, B, ridge, problem.is_tall, proof, x, ranks, squares, values, facts
    )
    if lowest is None:
        return None
    if rule.decided is not None:
        decline_unless_decided(ranks, rule.decided)
    good = (ranks != DECLINED).numpy()
    if not good.any():
        return None

    outcome = Outcome(x, ranks, "cholesky", singular_values=values, backend=problem.kernels.name)
    outcome.unsolved = None if good.all() else ~good
    if squares is not None:
        residual = squares.sqrt()
        outcome.residual_norm = residual / math.sqrt(problem.weight_scale)
    if facts is not None:
        findings, by_qr = _findings(facts, m + n - short)
        size = solution_size(x, findings.norms, problem.is_tall)
        outcome.accuracy = estimate(findings, size, residual, problem.is_tall, counted=good)
        outcome.method = "svd" if lowest < short else "qr" if by_qr else "cholesky"
    return outcome


def _operands(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return X and Y as they are if the solver can read them so, and otherwise widened copies."""
    X, Y = problem.X, problem.Y
    is_as_posed = problem.weights is None and problem.centre is None
    if is_as_posed and X.dtype in FLOATS and Y.dtype in FLOATS:
        return X.resolve_neg(), Y.resolve_neg()
    return problem.matrix(tall=True).written_out(Y)


def _findings(facts: Tensor, rows: int) -> tuple[Findings, bool]:
    """Return what the error estimate needs, and whether any matrix took Householder's QR."""
    condition, gap, spread, by_qr, refined = np.moveaxis(facts.numpy()[..., :_FACTS], -1, 0)
    arithmetic = error_model.Arithmetic(epsilon(torch.float64), squares_condition=not refined.all())
    of_rank = error_model.least_norm_error(arithmetic, condition, gap, spread)
    return Findings(arithmetic, rows, facts[..., _FACTS:], condition, of_rank), bool(by_qr.any())
