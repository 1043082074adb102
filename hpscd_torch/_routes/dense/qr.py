"""Householder QR. In double precision it takes any matrix, with an SVD if the rank is in doubt."""

import math

import numpy as np
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.evidence import Evidence
from ..._numerics.false_directions import Rows, trusted_condition, without_false_directions
from ..._numerics.pseudoinverse import Pseudoinverse, pseudoinverse
from ..._numerics.triangles import Householder, Triangle, level_rows
from ..._support.errors import NonFiniteError
from ..problem import Outcome, Problem, Step
from .system import DenseSystem


def by_qr(problem: Problem, step: Step) -> Outcome | None:
    if not step.precise:
        # QR is blind to the units of T's columns, and in a square system those of X's matter more.
        is_square = problem.rule.rows == problem.rule.columns
        return _if_benign(DenseSystem(problem, False, problem.is_tall or is_square))
    system = DenseSystem(problem, True)
    system.rescale()
    cap = system.row_cap()
    qr = Householder(system.T, cap, explicit=system.has_many_targets)
    if not math.isfinite(abs((qr.R.sum() + sum(B.sum() for B in system.targets())).item())):
        raise NonFiniteError
    triangle = Triangle(qr.R)
    rows = system.T.shape[-2]
    found = triangle.assess(problem.rule, trusted_condition(problem.rule, rows))
    arithmetic = error_model.householder_arithmetic(system.dtype, rows)
    if found.clear.any():
        outcome = system.solve(
            lambda B: _solve(system, qr, triangle, B),
            lambda: triangle.findings(arithmetic, found, rows),
            "qr",
            None if found.clear.all() else found.clear,
        )
    else:
        levelled = None if cap is None else Householder(level_rows(system.T, cap)).R
        evidence = Evidence.of(system.targets, qr.split, problem.Y.shape[-1], problem.rule)
        T = Rows(lambda: [system.T], rows)
        R, levelled, spectrum = without_false_directions(qr.R, T, problem.rule, levelled, cap)
        inverse = pseudoinverse(R, problem.rule, evidence, levelled=levelled, spectrum=spectrum)
        outcome = system.solve(
            lambda B: _solve(system, qr, inverse, B),
            lambda: inverse.findings(arithmetic, rows),
            "svd",
        )
        assert outcome is not None
        outcome.rank, outcome.least_norm = inverse.rank, inverse.least_norm
    if outcome and problem.want_spectrum:
        outcome.singular_values = system.singular_values(qr.R)
    return outcome


def _solve(
    system: DenseSystem, qr: Householder, factor: Triangle | Pseudoinverse, B: Tensor
) -> Tensor:
    return factor.solve(qr.reduce(B)) if system.is_tall else qr.expand(factor.solve_adjoint(B))


def _if_benign(system: DenseSystem) -> Outcome | None:
    """In the data's own precision, for matrices whose rank is clearly full."""
    problem, rows = system.problem, system.T.shape[-2]
    qr = Householder(system.T, explicit=system.has_many_targets)
    triangle = Triangle(qr.R)
    limit = error_model.resolvable_condition(system.dtype)
    found = triangle.assess(problem.rule, min(limit, trusted_condition(problem.rule, rows)))
    good = np.asarray(found.clear & system.is_in_range(triangle.squares))
    # Stiff rows make a matrix ill-conditioned, and the precise route keeps their digits.
    if (good & (found.amplification > error_model.refinable_condition(system.dtype))).any():
        cap = system.row_cap()
        if cap is not None:
            good &= cap.isinf().cpu().numpy()
    if not good.any():
        return None
    arithmetic = error_model.householder_arithmetic(system.dtype, rows)
    outcome = system.solve(
        lambda B: _solve(system, qr, triangle, B),
        lambda: triangle.findings(arithmetic, found, rows),
        "qr",
        good,
    )
    if outcome and problem.want_spectrum:
        outcome.singular_values = system.singular_values(qr.R, good)
    return outcome
