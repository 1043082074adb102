"""The core's calls of the extension. Each returns None where that declines, and torch goes on.

It takes rows on the host, with their weights and intercept, and declines extreme ranges and the
harder cases of outliers.
"""

import math
import threading
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.limits import limits
from .._numerics import error_model
from .._numerics.rank import RankRule
from .._numerics.scaling import safe_norms
from .._numerics.verdict import Accuracy
from .._problem.constraints import Constraints
from .._problem.problem import Again, Outcome, Problem
from .._support.devices import CPU, FLOATS, HALVES, double, is_single
from .._support.extension import extension
from .summary import Summary

DECLINED = -1
# Allocating beside a model is quicker than naming a dtype and a device.
_MODELS = {dtype: torch.empty(0, dtype=dtype, device=CPU) for dtype in (*FLOATS, torch.long)}
# The compiled QR sums so many rows at a time.
_PANEL_ROWS = 256
# Beyond this work, LAPACK's blocked steps choose a ridge sooner. In leaving rows out, a target
# costs as much as so many columns.
_UNBLOCKED_WORK, _CANDIDATES = 1 << 26, 16


def again(factors: Any, ridge: float | Tensor, proof: Any, lock: Any) -> Again:
    """Return the way to solve with the `extension.Factors` that a call has filled.

    They change with the rank that they are asked for, hence the lock.
    """

    def solve(A: Tensor, B: Tensor, is_tall: bool, decision: Tensor, is_decided: bool) -> Any:
        batch = A.shape[:-2]
        x, ranks = A.new_empty(*batch, A.shape[-1], B.shape[-1]), decision.new_empty(batch)
        system = len(A) if batch else -1, A, B, None, ridge, is_tall, proof
        outputs = x, ranks, None, None, None, None, decision.view(-1)
        with lock:
            lowest = extension.solve_small(*system, *outputs, is_decided, factors)
        return None if lowest in (None, DECLINED) else x

    return solve


def _empty(*shape: int, dtype: torch.dtype) -> Tensor:
    return _MODELS[dtype].new_empty(shape)


def _stored(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype to write coefficients in, for a result that the extension cannot write."""
    return torch.float64 if dtype in HALVES else dtype


class _Fit(NamedTuple):
    """What a call fills."""

    x: Tensor
    intercept: Tensor | None
    residual: Tensor | None
    report: Any

    @staticmethod
    def empty(n: int, k: int, dtype: torch.dtype, has_intercept: bool) -> "_Fit":
        x = _empty(n, k, dtype=_stored(dtype))
        intercept = x.new_empty(k) if has_intercept else None
        return _Fit(x, intercept, _empty(k, dtype=torch.float64), extension.Report())

    def outcome(self, rank: Any, method: str, weight_scale: float) -> Outcome:
        x, intercept, residual, report = self
        if residual is not None and weight_scale != 1:
            residual /= math.sqrt(weight_scale)
        accuracy = Accuracy(report.error, report.underflow_sensitivity, None, report.bias)
        known = {"backend": "native", "intercept": intercept, "largest": report.largest}
        return Outcome(x, rank, method, accuracy, residual, **known)


def solve(problem: Problem) -> Outcome | None:
    """Solve one system or a batch, of any rank. It may or may not have been centred yet."""
    A, B, weights, rule = problem.X, problem.Y, problem.weights, problem.rule
    is_centred, is_plain = problem.has_intercept, weights is None and not problem.has_intercept
    is_readable = is_plain and A.is_complex() and B.is_complex() and problem.sparse is None
    if not (problem.is_read_in_place or is_readable):
        (A, B), weights, is_centred = problem.matrix(tall=True).written_out(B), None, False
    batch, n, k = A.shape[:-2], A.shape[-1], B.shape[-1]
    short = n if problem.is_tall else A.shape[-2]
    dtype = _stored(problem.result or problem.dtype)
    dtype = double(dtype) if problem.has_intercept and problem.centre is not None else dtype
    x, ranks = (
        _empty(*batch, n, k, dtype=dtype),
        _empty(*batch, dtype=torch.long) if batch else None,
    )
    squares = _empty(*batch, k, dtype=torch.float64) if problem.want_residual else None
    values = _empty(*batch, short, dtype=torch.float64) if problem.want_spectrum else None
    constant = _empty(k, dtype=dtype) if is_centred else None
    report, decisions = extension.Report(), rule.decided
    if decisions is not None:
        decisions, rule = decisions.contiguous(), rule._replace(decided=None)
    elif problem.result is None:  # `lstsq` passes it on to its derivatives.
        decisions = _empty(*batch, 2, dtype=torch.long)
    factors = extension.Factors() if problem.want_factor else None
    ridge = problem.ridge if isinstance(problem.ridge, Tensor) else float(problem.ridge)
    proof, is_judged = limits(rule, problem.dtype), problem.want_error or is_centred
    count, flat = len(A) if batch else -1, None if decisions is None else decisions.view(-1)
    system = count, A.resolve_neg(), B.resolve_neg(), weights, ridge, problem.is_tall, proof
    outputs = x, ranks, squares, values, constant, report if is_judged else None, flat
    lowest = extension.solve_small(*system, *outputs, problem.rule is not rule, factors)
    unsolved = None if ranks is None or lowest != DECLINED else (ranks == DECLINED).numpy()
    if lowest is None or (lowest == DECLINED and (unsolved is None or unsolved.all())):
        return None

    fit = _Fit(x, constant, None if squares is None else squares.sqrt_(), report)
    is_pivoted = lowest < short or report.has_outliers
    method = "pivoted" if is_pivoted else "qr" if report.by_qr else "cholesky"
    outcome = fit.outcome(lowest if ranks is None else ranks, method, problem.weight_scale)
    outcome.singular_values, outcome.unsolved = values, unsolved
    if problem.backend != "auto":
        outcome.backend = problem.kernels.name
    if problem.has_intercept and not is_centred:  # It could not look for outliers.
        outcome.norms = safe_norms(A)
    if not is_judged:
        outcome.accuracy = outcome.largest = None
    if decisions is not None:
        outcome.least_norm = decisions[..., 1] > 0
    if factors is not None and not report.has_outliers:
        outcome.again = again(factors, ridge, proof, threading.Lock())
    return outcome


def constrained(problem: Problem, given: Constraints) -> Outcome | None:
    """Fit rows that suit it. The penalties are in the scale of the weights."""
    shape = problem.rule.columns, problem.Y.shape[1]
    fit = _Fit.empty(*shape, problem.result or problem.dtype, problem.has_intercept)
    rows, proof = (problem.X, problem.Y, problem.weights), limits(problem.rule, problem.dtype)
    call: tuple[Any, ...] = *rows, *given, False, True, proof, *fit[:3], None, fit.report
    is_read = extension.solve_constrained(*call)
    # Beyond this, a Gram matrix of the rows may have chosen other free columns than QR would.
    if not (is_read and fit.report.condition <= error_model.LOSSLESS_GRAM_CONDITION):
        return None
    return fit.outcome(None, "active-set", problem.weight_scale)


def reduce(
    X: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    rule: RankRule,
    dtype: torch.dtype,
    has_intercept: bool,
    keeps_residual: bool,
    into: Summary | None,
) -> Summary | None:
    """Do `reduce.reduce`, but for the weights' scale and levels. `into` has that scale already."""
    n, count = rule.columns, rule.rows
    if into is not None and into.outliers is not None:
        return None
    data = _empty(n + 3, n + Y.shape[1], dtype=torch.float64)
    by_gram = is_single(dtype) and error_model.gram_resolves(rule) if into is None else into.is_gram
    how = has_intercept, by_gram, keeps_residual and into is None, limits(rule, dtype)
    old: tuple[Any, float, float] = (
        (None, 0.0, 0.0) if into is None else (into.data, into.weight, into.remembered)
    )
    if (found := extension.reduce(X, Y, weights, *how, *old, data)) is None:
        return None
    is_gram, weight = found
    if into is None:
        return Summary(data, is_gram, count, weight, min(count, _PANEL_ROWS), count)
    terms = max(into.terms, min(count, _PANEL_ROWS)) + 1
    return Summary(data, is_gram, into.count + count, weight, terms, into.remembered + count)


def finish(summary: Summary, ridges: Tensor, rule: RankRule, dtype: torch.dtype) -> Outcome | None:
    """Solve a summary whose rank is clearly full, for coefficients that are stored in `dtype`."""
    data, is_plain = summary.data, rule.rcond is None
    ridge, *others = set(ridges.tolist())
    if others or not (extension and is_plain and summary.outliers is None):
        return None
    ridge *= summary.weight_scale
    n, is_gram = rule.columns, summary.is_gram
    fit = _Fit.empty(n, data.shape[1] - n, dtype, bool(summary.weight))
    arithmetic = error_model.householder_arithmetic(torch.float64, summary.terms)
    eps = (error_model.gram_arithmetic(torch.float64) if is_gram else arithmetic).eps
    offsets, rule = (
        rule.offsets,
        RankRule(*rule[:4], ridge > 0 or rule.penalised, None, rule.single_columns),
    )
    proof = limits(rule, torch.float32 if is_gram else torch.float64)
    if not extension.finish(data, is_gram, ridge, eps, proof, *fit):
        return None
    if offsets is not None and fit.report.condition * float(offsets.norm()) * rule.level > 1:
        return None
    return fit.outcome(fit.report.rank, "cholesky" if is_gram else "qr", summary.weight_scale)


def best_ridges(summary: Summary, rule: RankRule, rows: Problem | None) -> Tensor | None:
    """Do `Ridges.best` for a tall system with no weights."""
    # Few calls need these, so a first call does not load them.
    from .._penalties.held_out import LUCK
    from .._penalties.ridge_path import LEAST_SHARE, MOST_MULTIPLE, ONE_EIGH, PER_DECADE

    n, is_centred = summary.n, bool(summary.weight)
    k, freedom = summary.data.shape[1] - n, rule.rows - is_centred
    is_plain = summary.levels is None and summary.outliers is None and freedom > n
    work = n * n * (n + k) if rows is None else n * (n + _CANDIDATES * k) * rule.rows
    if not (extension and is_plain and work <= _UNBLOCKED_WORK) or (
        rows and not rows.suits_extension
    ):
        return None
    X, Y = (None, None) if rows is None else (rows.X, rows.Y)
    ridges = _empty(k, dtype=torch.float64)
    system = summary.data, X, Y, summary.is_gram, is_centred, freedom
    search = PER_DECADE, LEAST_SHARE, MOST_MULTIPLE, ONE_EIGH**2, LUCK
    is_done = extension.choose_ridges(*system, *search, limits(rule, torch.float64), ridges)
    return ridges if is_done else None
