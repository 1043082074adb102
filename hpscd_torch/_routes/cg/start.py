"""Starting the iteration with one of its three preconditioners."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._matrix import Matrix
from ..._matrix.qr import PanelQR
from ..._matrix.sample import SAMPLE_ROWS, has_dependent_columns, row_cap
from ..._matrix.sketch import sketch
from ..._numerics import error_model
from ..._numerics.decision import TallTargets, decide_tall
from ..._numerics.factor import Factor
from ..._numerics.least_norm import dependencies
from ..._numerics.pivoting import pivot_factor
from ..._numerics.triangles import cholesky
from ..._problem.normal import Evaluation, System, system_of
from ..._problem.problem import Outcome, Problem
from ..._support.devices import column_norms, double, epsilon, send, to_double
from ..._support.randomness import isotropic, probe
from ..step import Step
from .iteration import Iteration
from .loop import PASSES_TO_START, Run, converge
from .preconditioners import (
    ColumnPreconditioner,
    DeficientPreconditioner,
    Preconditioner,
    TrianglePreconditioner,
)
from .probe import LOOSEST_GOAL, Probe, probe_goal

# The probe's start is even enough if the sample had each column's spread within this factor.
_SPREAD_TOLERANCE = 4
# A sample of this many rows a column is solved first, if that costs under a quarter of a pass.
_START_RATIO, _START_FROM_ELEMENTS = 24, 1 << 24
# Rows a column of the sample that shows whether a Gram matrix in working precision will do.
_SAMPLE_RATIO = 2
# A sketch distorts singular values, so its rank is only taken across a gap this wide.
_CLEAR_GAP = 0.05
_NULL_MARGIN = 3
# A sketch spreads each pass's rounding from the weak directions into the strong. Beyond this
# amplification, that leaves a wide system with a larger residual than QR's.
_WIDE_SKETCH_LIMIT = 10
# For a probe that has no rank to prove, and only measures how fast the steps converge.
_RATE_ONLY_GOAL = 0.1


def solve(problem: Problem, step: Step) -> Outcome | None:
    if step.variant == "columns":
        return _with_columns(problem, step)
    if not problem.passes.can_afford(PASSES_TO_START):
        return None
    if step.independent_only:  # A GPU finds the rank with far fewer waits from the Gram matrix.
        matrix = problem.matrix()
        sample = to_double(matrix.sample(_SAMPLE_RATIO * matrix.columns + SAMPLE_ROWS))
        if has_dependent_columns(sample, counts_zeros=True):
            return None
    return {"gram": _with_gram, "sketch": _with_sketch}[step.variant](problem, step)


def _with_columns(problem: Problem, step: Step) -> Outcome | None:
    """The paper's preconditioner. It comes with the first pass, and suits independent columns."""
    system = system_of(problem)
    for rescaled in (False, True):
        guess = ColumnPreconditioner(system.guess_statistics())
        point = torch.cat([_start(system), guess.unwhiten(_draw_probe(system))], 1)
        if first := system.first_pass(point, rescaled):
            break
    assert first is not None
    found, statistics = first
    if not _suits_working_precision(system):
        problem.passes.count()
        return None
    columns, k = ColumnPreconditioner(statistics), system.k
    ratio = (columns.spread / guess.spread)[:, 0]
    even = (ratio > 1 / _SPREAD_TOLERANCE) & (ratio < _SPREAD_TOLERANCE) | system.is_zero
    if problem.group.agreed(even.all()) or not problem.passes.can_afford(2):
        iteration = Iteration(system, columns, found, columns.root(found.point[:, k:]))
    else:
        problem.passes.record(float(system.total_residual(found.residual)))
        iteration = _begin(system, columns, found.point[:, :k])
    return converge(_run(iteration, step))


def _with_gram(problem: Problem, step: Step) -> Outcome | None:
    """The Gram matrix in working precision: iterative refinement, watched by the probe."""
    system = system_of(problem)
    if step.sample_first and not _sample_is_well_conditioned(system.matrix, system.ridge):
        return None
    factored = _factor_gram(system, system.matrix, system.Y, in_float64=False)
    problem.passes.count()
    if factored is None or not _suits_working_precision(system):
        return None
    preconditioner, start = factored
    run = _run(_begin(system, preconditioner, start), step)
    # Rounding can only hide a null direction in a Gram matrix that is nearly singular itself.
    limit = error_model.refinable_condition(problem.dtype)
    is_resolved = preconditioner.total_amplification <= limit
    run.probe.goal = _RATE_ONLY_GOAL if is_resolved else LOOSEST_GOAL
    return converge(run)


def _with_sketch(problem: Problem, step: Step) -> Outcome | None:
    """The factor of a random sketch of the rows: O(mn), at any conditioning."""
    system = system_of(problem)
    small, Y = sketch(system.matrix, system.Y, step.sketch_rows)
    problem.passes.count()
    factored = _factor_gram(system, small, Y, in_float64=True)
    if not _suits_working_precision(system):
        return None
    if factored is None:
        run = _with_deficient_sketch(system, small, Y, step)
    else:
        run = _run(_begin(system, *factored), step)
    if run is None:
        return None
    amplification = run.iteration.preconditioner.amplification()
    if not system.is_tall and problem.group.agreed(amplification > _WIDE_SKETCH_LIMIT):
        problem.passes.count()
        return None
    run.probe.goal = LOOSEST_GOAL  # a sketch cannot stretch a direction much, so its rank is safe
    return converge(run)


def _run(iteration: Iteration, step: Step) -> Run:
    system = iteration.system
    problem, n = system.problem, system.matrix.columns
    goal = probe_goal(problem.tol, problem.dtype, n)
    return Run(iteration, f"cg-{step.variant}", step.budget, Probe(goal), n - system.zero_columns)


def _draw_probe(system: System) -> Tensor:
    matrix = system.matrix
    return send(probe(matrix.columns), matrix.double_device, double(matrix.dtype))


def _begin(system: System, preconditioner: Preconditioner, start: Tensor) -> Iteration:
    w = preconditioner.reachable(_draw_probe(system))
    found: Evaluation = system.evaluate(torch.cat([start, preconditioner.unwhiten(w)], 1))
    return Iteration(system, preconditioner, found, w)


def _suits_working_precision(system: System) -> bool:
    """Tiny columns and stiff rows are lost in a pass's sums. They need double precision."""
    problem = system.problem
    if not problem.passes.can_afford(PASSES_TO_START):
        return system.is_finite  # the result will say that it did not finish
    if not system.is_faithful:
        return False
    if not (system.is_tall and problem.rule.is_tall):
        return True
    squares = system.norms.square() - system.penalty
    return row_cap(system.matrix, problem.rule, squares.sum()) is None


def _start(system: System) -> Tensor:
    """The solution of a few rows, if it fits them well. With little noise, it saves passes."""
    start, matrix = system.start(), system.matrix
    m, n = matrix.rows, matrix.columns
    rows = _START_RATIO * n
    cheap = m * n >= _START_FROM_ELEMENTS and rows * n <= 3 * m and matrix.device.type == "cpu"
    plain = matrix.is_whole and not (matrix.group.shared or system.ridge) and matrix.weights is None
    if not (cheap and plain and system.is_tall and system.problem.initial is None):
        return start
    A, B = (t[:: m // rows] for t in (matrix.data, system.Y))
    G, cross, squares = Matrix(A, matrix.dtype, matrix.kernels).gram(B, in_float64=True)
    x = cholesky(G).solve_normal(cross)
    fits = squares - (x.conj() * cross).real.sum(0) < squares / 4
    return torch.where(fits, x, start)


def _sample_is_well_conditioned(matrix: Matrix, ridge: float) -> bool:
    """Whether a sample is well enough conditioned, so that no Gram matrix is formed in vain."""
    group, n = matrix.group, matrix.columns
    count = max(256, _SAMPLE_RATIO * n)
    if matrix.rows < 8 * count:  # the sample would cost too large a share
        return True
    X = matrix.sample(count)
    if 1 not in X.stride():  # or every tile of the Gram matrix would gather its entries again
        X = X.clone()
    sums = matrix.kernels.gram(X, X.new_empty(len(X), 0), None, False)
    G = group.sum(to_double(sums[:n])).mul_(matrix.rows / group.size / count)
    diagonal = G.diagonal()
    diagonal += ridge + (diagonal == 0)  # a rare column that the sample missed is no obstacle
    amplification = cholesky(G, overwrite=True).amplification()
    return group.agreed(amplification <= error_model.preconditioning_limit(matrix.dtype, n))


def _factor_gram(
    system: System, source: Matrix, Y: Tensor, in_float64: bool
) -> tuple[TrianglePreconditioner, Tensor] | None:
    """The preconditioner and the solution that a Gram matrix gives, unless it is singular."""
    G, cross, _ = source.gram(Y, in_float64)
    system.set_columns(
        G.diagonal().real, torch.linalg.vector_norm(G, 1, dim=1) + cross.abs().sum(1)
    )
    if source is not system.matrix and system.zero_columns:
        return None  # rows may have cancelled in the sketch, so this needs checking
    triangle = cholesky(system.as_normal(G))
    amplification = triangle.amplification()
    usable = system.is_in_range and amplification <= error_model.GRAM_CONDITION * len(G) ** 0.5
    if not system.matrix.group.agreed(usable):
        return None
    b = system.right_hand_side(cross)
    return TrianglePreconditioner(triangle, float(amplification)), triangle.solve_normal(b)


def _with_deficient_sketch(system: System, small: Matrix, Y: Tensor, step: Step) -> Run | None:
    """By Householder QR. It gives up if the targets of the whole matrix must have a say."""
    problem, matrix, n = system.problem, system.matrix, system.matrix.columns
    system.forget_zero_columns()
    qr = PanelQR(small, Y, math.sqrt(system.ridge) or None, system.C)
    rule = problem.rule._replace(rcond=None)
    pivots = pivot_factor(qr.R, rule)
    own = decide_tall(pivots, rule, TallTargets(qr.C, lambda _: qr.outside))
    W = dependencies(pivots, pivots.sure, rule)[: int(pivots.sure), int(pivots.sure) :]
    null = torch.cat([-W, torch.eye(W.shape[1], dtype=W.dtype, device=W.device)])
    state: dict[str, Any] = {
        "N": pivots.unsorted(null / pivots.norms[:, None]),
        "doubtful": bool(pivots.most > pivots.sure),
    }
    # All take the first rank's, since other hardware may choose other pivots or another rank.
    state |= {name: t for name, t in vars(own).items() if name not in ("least_norm", "rejected")}
    state["doubtful"] |= not own.least_norm
    state = problem.group.broadcast(state, 0, qr.R.device) if problem.group.shared else state
    N, is_doubtful = state.pop("N"), state.pop("doubtful")
    inverse = Factor(**state)
    rank = int(inverse.rank)
    if is_doubtful or inverse.gap > _CLEAR_GAP:
        return None
    preconditioner: Preconditioner = DeficientPreconditioner(qr.R, inverse)
    if rank < n and not system.is_tall and row_cap(matrix, rule, system.norms.square().sum()):
        return None
    if rank < n and not _null_space_holds(system, N):
        return None
    C = qr.C if system.is_tall else inverse.solve_adjoint(system.right_hand_side(qr.C))
    run = _run(_begin(system, preconditioner, inverse.solve(C)), step)
    run.rank = rank
    arithmetic = error_model.Arithmetic(epsilon(matrix.dtype) / 4)
    run.error_of_rank = float(inverse.findings(arithmetic, matrix.rows).of_rank)
    return run


def _null_space_holds(system: System, N: Tensor) -> bool:
    """Whether what a sketch found null is null in X: rows that matter may have cancelled."""
    passes = system.problem.passes
    if not passes.can_afford(PASSES_TO_START):
        return False
    N = N @ send(isotropic(N.shape[1]), N.device, N.dtype)
    found = system.evaluate(torch.cat([system.start(), N], 1))
    passes.record(float(system.total_residual(found.residual)))
    stretch = found.residual[system.k :].sqrt() / column_norms(system.norms[:, None] * N)
    # The pass rounds too, and the sketch's null vectors are no more exact than its sums.
    level = _NULL_MARGIN * system.problem.rule.null_level
    return system.matrix.group.agreed((stretch <= level).all())
