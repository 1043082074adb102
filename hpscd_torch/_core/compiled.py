"""The compiled solver, for systems and batches on the host that are factorised whole.

It declines a matrix only for its range or its stiff rows. Every tolerance comes from here, so that
the rank rule and the error model each stay in one place.
"""

import functools
import math
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics import conditioning, decision, error_model, least_norm, pivoting, rank
from .._numerics.estimate import Findings, estimate, solution_size
from .._numerics.factor import findings_of_rank
from .._numerics.rank import RankRule
from .._numerics.scaling import safe_range
from .._problem.problem import Again, Outcome, Problem
from .._support.devices import FLOATS, double, epsilon, is_single
from .._support.extension import extension

DECLINED = -1
# A difference of sums in double precision has all the digits of single at this share of their size.
_RESOLVED_RESIDUAL = 1e-7
_FACTS = 6  # see `Fact` in `_cpp/api.h`
# The C++ knows these by their names in lower case.
_CONSTANTS = {
    rank: "SMALL_COLUMN SMALL_COLUMN_SCALE STIFF STIFF_IF_SQUARE LIKE_SIZE UNDER_NULL UNDER_CUTOFF "
    "LEAST_NOISE MOST_NOISE PREFERENCE SIGNIFICANT",
    pivoting: "ROUND_RESOLUTION GRAM_RESOLUTION",
    decision: "HARMLESS_SHARE HARMLESS_ROUNDINGS HARMLESS_RATIO",
    least_norm: "NOISE_SHARE",
    error_model: "GRAM_CONDITION",
    conditioning: "POWER_SHORTFALL",
}


@functools.lru_cache(maxsize=1024)
def limits(rule: RankRule, dtype: torch.dtype) -> Any:
    """Return the rule and the error model as `solve_small` takes them, for an answer in `dtype`."""
    found = extension.Limits()
    for module, names in _CONSTANTS.items():
        for name in names.split():
            setattr(found, name.lower(), getattr(module, name))
    low, high = safe_range(torch.float64)
    found.smallest_square, found.largest_square = low * low, high * high
    found.eps, found.data_eps, found.rows = epsilon(dtype), epsilon(rule.dtype), rule.rows
    found.has_residual, found.is_wide = rule.is_tall, rule.rows < rule.columns
    found.is_single, found.is_penalised = is_single(rule.dtype), rule.penalised
    found.has_cutoff, found.may_pivot = rule.rcond is not None, rule.single_columns is None
    found.level, found.full_rank_level = rule.level, rule.full_rank_level
    found.null_level, found.resolved_residual = rule.null_level, _RESOLVED_RESIDUAL
    found.wide_rounding = decision.wide_rounding(rule.dtype)
    found.long_sum_level = error_model.long_sum_level(rule.rows)
    found.gram_resolves = by_gram = is_single(dtype) and bool(error_model.gram_resolves(rule))
    lossless = error_model.LOSSLESS_GRAM_CONDITION
    found.stiffness_shows = lossless if by_gram else error_model.STIFFNESS_SHOWS
    found.unrefined_amplification = lossless if is_single(dtype) else 0
    return found


def again(factors: Any, ridge: float | Tensor, proof: Any) -> Again:
    """Return the way to solve with the `extension.Factors` that a call has filled."""
    lock = threading.Lock()  # A factor changes with the rank that it is asked for.

    def solve(A: Tensor, B: Tensor, is_tall: bool, decision: Tensor, is_decided: bool) -> Any:
        batch = A.shape[:-2]
        x, ranks = A.new_empty(*batch, A.shape[-1], B.shape[-1]), decision.new_empty(batch)
        system = len(A) if batch else -1, A, B, ridge, is_tall, proof
        outputs = x, ranks, None, None, None, decision.view(-1)
        with lock:
            lowest = extension.solve_small(*system, *outputs, is_decided, factors)
        return None if lowest in (None, DECLINED) else x

    return solve


def solve(problem: Problem) -> Outcome | None:
    A, B = _operands(problem)
    batch, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    rule, short = problem.rule, n if problem.is_tall else m

    def output(*shape: int) -> Tensor:
        return A.new_zeros((*batch, *shape), dtype=torch.float64)

    x, ranks = A.new_zeros((*batch, n, k), dtype=double(problem.dtype)), output().long()
    squares = output(k) if problem.want_residual or problem.want_error else None
    values = output(short) if problem.want_spectrum else None
    facts = output(_FACTS + short) if problem.want_error else None
    decisions = output(2).long() if rule.decided is None else rule.decided.contiguous()
    factors = extension.Factors() if problem.want_factor else None
    ridge = problem.ridge if isinstance(problem.ridge, Tensor) else float(problem.ridge)
    proof = limits(rule._replace(decided=None), problem.dtype)
    count = len(A) if batch else -1
    outputs = x, ranks, squares, values, facts, decisions.view(-1), rule.decided is not None
    lowest = extension.solve_small(count, A, B, ridge, problem.is_tall, proof, *outputs, factors)
    good = (ranks != DECLINED).numpy()
    if lowest is None or not good.any():
        return None

    outcome = Outcome(x, ranks, "cholesky", singular_values=values, backend=problem.kernels.name)
    outcome.least_norm = decisions[..., 1] > 0
    outcome.again = None if factors is None else again(factors, ridge, proof)
    outcome.unsolved = None if good.all() else ~good
    if squares is not None:
        residual = squares.sqrt()
        outcome.residual_norm = residual / math.sqrt(problem.weight_scale)
    if not batch:
        problem.record(outcome.residual_norm)
    if facts is not None:
        findings, by_qr = _findings(facts, m + n - short)
        outcome.norms = findings.norms
        size = solution_size(x, findings.norms, problem.is_tall)
        outcome.accuracy = estimate(findings, size, residual, problem.is_tall, counted=good)
        outcome.method = "pivoted" if lowest < short else "qr" if by_qr else "cholesky"
    return outcome


def _operands(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return X and Y as they are if the solver can read them so, and otherwise widened copies."""
    X, Y = problem.X, problem.Y
    is_as_posed = problem.weights is None and problem.centre is None
    if is_as_posed and X.dtype in FLOATS and Y.dtype in FLOATS and X.is_complex() == Y.is_complex():
        return X.resolve_neg(), Y.resolve_neg()
    return problem.matrix(tall=True).written_out(Y)


def _findings(facts: Tensor, rows: int) -> tuple[Findings, bool]:
    """Return what the error estimate needs, and whether any matrix took Householder's QR."""
    *of_rank, by_qr, is_stable = np.moveaxis(facts.numpy()[..., :_FACTS], -1, 0)
    arithmetic = error_model.Arithmetic(epsilon(torch.float64), not is_stable.all())
    return findings_of_rank(arithmetic, rows, facts[..., _FACTS:], *of_rank), bool(by_qr.any())
