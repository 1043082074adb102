"""Householder QR. In double precision it takes any matrix, so every dense plan ends here."""

import math

import numpy as np
import torch

from .._matrix.qr import PanelQR
from .._matrix.sample import row_cap
from .._numerics import error_model, false_directions
from .._numerics.decision import trusts
from .._numerics.estimate import Findings
from .._numerics.outliers import has_far_rows
from .._numerics.pivoting import pivot_factor
from .._numerics.reduced import ByQR
from .._numerics.triangles import Triangle
from .._problem.problem import Outcome, Problem
from .._problem.step import Step
from .._support.devices import column_norms, is_single, on_host, send, to_host
from .._support.errors import NonFiniteError
from .full_rank import fetch_sizes, keep_if_good, wants_residual
from .tall_form import TallForm


def solve(problem: Problem, step: Step) -> Outcome | None:
    if not step.any_rank:
        return _at_full_rank(problem)
    form = TallForm(problem, rescale=True)
    is_tall_batch = problem.X.dim() > 2 and form.is_tall and form.rule.is_tall
    if is_tall_batch and form.rule.rcond is None:
        form.sample = [form.matrix.row_norms()]
    # The caller looks for a single tall system's outliers.
    reduced, qr = reduce(form, minds_stiffness=not problem.may_have_outliers)
    outcome = form.conclude(reduced, qr=qr)
    if is_tall_batch and form.sample:  # Alone, a matrix has its far rows kept apart.
        assert outcome.norms is not None
        is_far = on_host(has_far_rows(*to_host(form.sample[0], outcome.norms)))
        outcome.unsolved = is_far if is_far.any() else None
    may_mislead = false_directions.trusted_condition(form.rule, reduced.rows.terms) < math.inf
    if outcome.accuracy and outcome.method == "pivoted" and may_mislead and not reduced.checks_rank:
        unfinished = f"max_sweeps={problem.passes.limit} is too few to check the rank. Raise it."
        outcome.accuracy = outcome.accuracy._replace(unfinished=unfinished)
    return outcome


def reduce(form: TallForm, minds_stiffness: bool = True) -> tuple[ByQR, PanelQR]:
    """Factorise T in double precision. Stiff rows take a second factorisation, for the rank."""
    matrix, passes = form.matrix, form.problem.passes
    cap = (
        row_cap(matrix, form.rule, norms=next(iter(form.sample), None)) if minds_stiffness else None
    )
    cap = None if cap is None else send(cap, matrix.double_device, cap.dtype)
    row_scaled, first_above = None, cap
    if cap is not None and passes.can_afford(2):
        passes.count()
        row_scaled = PanelQR(matrix, matrix.no_targets, cap=cap, capped=True).R
        if form.rule.is_tall and not is_single(form.problem.dtype):
            # Sorting saves the light rows' digits. Where those mean nothing it only harms, as the
            # first rows take the most rounding, and heavy ones have the most leverage.
            is_light = trusts(pivot_factor(to_host(row_scaled)[0], form.rule), form.rule)
            first_above = matrix.group.agree(cap.where(is_light.to(cap.device), math.inf))
    qr = PanelQR(matrix, form.Y, cap=first_above)
    R, C, outside, row_scaled = form.move_to_host(qr.R, qr.C, qr.outside, row_scaled)
    total = R.sum() + C.sum() + outside.sum() + form.short.y.sum()
    if not math.isfinite(abs(matrix.group.agree(total).item())):
        raise NonFiniteError
    checks_rank = passes.can_afford(2 + false_directions.PASSES * (1 if row_scaled is None else 2))
    cap = None if row_scaled is None else cap
    return ByQR(R, C, outside, qr.rows(passes.count), row_scaled, cap, checks_rank), qr


def _at_full_rank(problem: Problem) -> Outcome | None:
    """Solve in the data's own precision the matrices whose rank is clearly full."""
    rule, dtype, measures = problem.rule, problem.dtype, wants_residual(problem)
    # QR is blind to the units of T's columns, and in a square system those of X's matter more.
    form = TallForm(problem, tall=problem.is_tall or rule.rows == rule.columns)
    qr = PanelQR(form.matrix, form.Y, dtype=dtype, measures=measures)
    triangle, terms = Triangle(qr.R), qr.rows(lambda: None).terms
    trusted = false_directions.trusted_condition(rule, terms)
    found = triangle.assess(rule, min(trusted, error_model.resolvable_condition(dtype)))
    good = found.clear
    # Stiff rows make a matrix ill-conditioned, and only double precision keeps their digits.
    if (good & (found.amplification > error_model.refinable_condition(dtype))).any():
        cap = row_cap(form.matrix, rule)
        good = good if cap is None else good & cap.isinf().numpy()
    if not good.any():
        return None

    if form.is_tall:
        x, residual = triangle.solve(qr.C), qr.outside.sqrt()
    else:
        w = triangle.solve_adjoint(form.short.y.to(dtype))
        x, residual = qr.expand(w), torch.zeros_like(column_norms(w))
    outcome = Outcome(x, form.matrix.columns, "qr", residual_norm=residual if measures else None)
    if problem.want_spectrum:
        outcome.singular_values = torch.linalg.svdvals(qr.R.nan_to_num(0, 0, 0))
    scaled = triangle.norms[..., None] * x if problem.is_tall else x
    sizes, _ = fetch_sizes(problem, outcome, scaled)
    condition = found.condition
    if problem.want_error:
        condition = np.fmin(condition, triangle.condition(triangle.norms))
    arithmetic = error_model.householder_arithmetic(dtype, terms)
    findings = Findings(arithmetic, form.matrix.rows, triangle.norms.double(), condition)
    return keep_if_good(problem, outcome, findings, sizes, good)
