"""From proposals to a checked solution, in the caller's units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._kernels.limits import limits
from ..._numerics import error_model
from ..._numerics.estimate import closeness, underflow_sensitivity
from ..._numerics.outliers import FAR
from ..._numerics.products import slices
from ..._numerics.rank import RankRule
from ..._numerics.scaling import reciprocal
from ..._numerics.verdict import Accuracy
from ..._problem.constraints import Constraints
from ..._problem.problem import Outcome
from ..._support.extension import extension
from . import proposals
from .active_set import finish, violations
from .systems import Dense, Iterated, System, norms
from .terms import Terms

# Targets go side by side in groups whose free columns have at most this many elements.
_GROUP_ELEMENTS = 1 << 22
# Roundings of the total, beyond which a proposal has lost it.
_LOST_TOTAL = 1e9
_NOT_OPTIMAL = (
    "The fit does not meet the optimality conditions of its lasso, bounds or total: X is too "
    "ill-conditioned, or max_sweeps too low. Add ridge, or raise max_sweeps."
)


class Posed(NamedTuple):
    """`|y_scale Y - X a|²` is `|b - A (a / units)|² + outside`, for each target."""

    system: System
    b: Tensor  # (k, m)
    outside: Tensor  # (k,)
    units: Tensor  # (n,)
    y_scale: Tensor  # (k,)
    arithmetic: error_model.Arithmetic
    rows: int  # of X
    backend: str
    device: torch.device  # of X
    x_scale: float = 1.0  # what A was multiplied by before it got its units


class Found(NamedTuple):
    a: Tensor  # (k, n), in the units of the posed problem
    coef: Tensor  # (n, k)
    residual: Tensor  # (k,)
    condition: float  # of the free columns
    accuracy: Accuracy


def outcome_of(found: Found, posed: Posed, backend: str, weight_scale: float) -> Outcome:
    norms = reciprocal(posed.units)
    accuracy = found.accuracy._replace(
        underflow_sensitivity=underflow_sensitivity(found.coef, norms)
    )
    return Outcome(
        found.coef,
        None,
        "active-set",
        accuracy,
        found.residual / math.sqrt(weight_scale),
        backend=backend,
        norms=norms,
    )


def minimise(posed: Posed, given: Constraints, start: Tensor | None = None) -> Found:
    """`start` is the `a` of an earlier solution under the same bounds and total."""
    system, b, scale = posed.system, posed.b, posed.y_scale[:, None]
    terms = Terms.of(given, posed.units, posed.y_scale)
    first = terms.start() if start is None else start
    conditions = _propose(posed, given, terms, a := first.clone(), start is not None)
    # A proposal that failed may have gone far along a null direction, from which no step returns.
    # So may one that came to rest at distant bounds.
    unproven = a * ~(terms.is_free(a) & (conditions <= proposals.MOST_CONDITION)[:, None])
    is_far = norms(unproven) > error_model.LOSSLESS_GRAM_CONDITION * (norms(b) + norms(first))
    is_far |= terms.misses_total(a, _LOST_TOTAL)
    a, conditions = first.where(is_far, a), conditions.masked_fill(is_far[:, 0], math.inf)
    slopes, left = violations(system, b, terms, a)
    is_optimal = slopes.amax(1) <= 1
    if system.is_graded:
        # The check's margin goes by b, and so hides what light rows say of a far closer fit.
        is_close = FAR**2 * (left.square() + posed.outside) < b.square().sum(1)
        conditions = conditions.masked_fill(is_close, math.inf)
    hard = (~(is_optimal & (conditions <= proposals.MOST_CONDITION))).nonzero()[:, 0]
    size = a.shape[1] * (system.rows + min(system.rows, a.shape[1]))
    for span in slices(len(hard), max(1, _GROUP_ELEMENTS // size)):
        own = hard[span]
        part = terms.of_targets(own)
        for _ in range(2):  # A fresh start refines the last step, which a large ridge may need.
            a[own], conditions[own] = finish(system, b[own], part, a[own])
            slopes, left[own] = violations(system, b[own], part, a[own])
            is_optimal[own] = slopes.amax(1) <= 1
            if system.is_spent or is_optimal[own].all():
                break

    low, high = given.low.to(a.device), given.high.to(a.device)
    coef = (a * posed.units / scale).clamp(low, high)
    coef = low.where(a <= terms.low, high.where(a >= terms.high, coef))
    residual = (left.square() + posed.outside).sqrt()
    figures = torch.stack([conditions, norms(a)[:, 0], residual]).cpu().numpy()
    errors = error_model.solution_error(posed.arithmetic, *figures, posed.rows) * (figures[1] > 0)  # type: ignore[call-arg]
    error = error_model.relative_error(errors, figures[1], figures[2], posed.arithmetic.eps).max()
    # Light rows under this level are lost among the others' rounding.
    holds = bool(is_optimal.all()) and system.lightness > 1e3 * system.null_level
    accuracy = Accuracy(float(error)) if holds else Accuracy(max(1.0, error), 0.0, _NOT_OPTIMAL)
    accuracy = accuracy._replace(closeness=closeness(figures[1], figures[2]))
    return Found(a, coef.mT, residual / posed.y_scale, float(figures[0].max()), accuracy)


def _propose(posed: Posed, given: Constraints, terms: Terms, a: Tensor, is_warm: bool) -> Tensor:
    """Improve `a` in place. Return the condition numbers of the targets that seem solved."""
    system, b, (k, n) = posed.system, posed.b, a.shape
    conditions = b.new_full((k,), math.inf)
    if system.lightness < 1:  # A Gram matrix would lose the light rows.
        return conditions
    dense = system if isinstance(system, Dense) else None
    is_compiled = _kernels.preferred("auto", b.device, b.dtype) == "native"
    is_compiled &= (
        dense is not None and posed.x_scale == 1 and posed.backend not in ("torch", "triton")
    )
    kernels = _kernels.choose(posed.backend, posed.device, b.dtype, k * n * n)
    swept = None
    if terms.total is None and isinstance(system, Iterated):
        swept = system.swept(b, terms, a)
    if terms.total is None and not is_warm and swept is None:
        if dense and kernels.name == "triton" and n <= min(system.rows, _kernels.MOST_SWEPT):
            swept = proposals.column_sweeps(dense, b, terms, a, kernels, posed.device)
        elif not is_compiled:
            swept = proposals.block_sweeps(system, b, terms, a)
    if swept is not None:  # Without a ridge, a solution has no more free columns than rows.
        is_useful = (terms.is_free(swept).sum(1) <= system.rows) | terms.ridge.any(1)
        a[is_useful] = swept[is_useful]
    suits_dual = n > 2 * system.rows and terms.total is None
    # Under a ridge alone most coefficients are free, which no working set can hold.
    if dense and is_compiled and not (suits_dual and terms.ridge.all() and not terms.kink.any()):
        conditions = _compiled(posed, dense, given, terms, a, is_warm or swept is not None)
    if dense and suits_dual:
        for place in (conditions.isinf() & terms.ridge.all(1)).nonzero()[:, 0].tolist():
            own = slice(place, place + 1)
            a[own], conditions[own] = proposals.by_dual(dense, b[own], terms.of_targets(own))
    return conditions


def _compiled(
    posed: Posed, system: Dense, given: Constraints, terms: Terms, a: Tensor, is_warm: bool
) -> Tensor:
    """Improve `a` in place by the extension, and return the condition numbers."""
    scale, conditions = posed.y_scale[:, None], a.new_full((len(a),), math.inf)
    coef, rule = a * posed.units / scale, RankRule(torch.float64, posed.rows, a.shape[1])
    proof = extension.Limits(limits(rule, torch.float64))
    proof.null_level = system.null_level
    outputs = coef.mT, None, None, conditions, extension.Report()
    extension.solve_constrained(
        system.A, (posed.b / scale).mT, None, *given, is_warm, False, proof, *outputs
    )
    found = (coef / posed.units * scale).clamp(terms.low, terms.high)
    a.copy_(found.where(found.isfinite().all(1, keepdim=True), a))
    return conditions
