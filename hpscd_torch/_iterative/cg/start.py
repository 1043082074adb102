"""Starting the iteration with one of its three preconditioners."""

import torch
from torch import Tensor

from ..._matrix import Matrix
from ..._matrix.qr import PanelQR
from ..._matrix.sample import SAMPLE_ROWS, has_dependent_columns, row_cap
from ..._matrix.sketch import sketch
from ..._numerics import error_model
from ..._numerics.triangles import Triangle, cholesky
from ..._problem.problem import Outcome, Problem
from ..._problem.step import Step
from ..._support.devices import double, send, to_double
from ..._support.randomness import probe
from ..normal import Evaluation, System, system_of
from .iteration import Iteration
from .loop import PASSES_TO_START, Run, converge
from .preconditioners import ColumnPreconditioner, Preconditioner, TrianglePreconditioner
from .probe import LOOSEST_GOAL, Probe, probe_goal

# The probe's start is even enough if the sample had each column's spread within this factor.
_SPREAD_TOLERANCE = 4
# A sample of this many rows a column is solved first, if that costs under a quarter of a pass.
_START_RATIO, _START_FROM_ELEMENTS = 24, 1 << 24
# Rows a column of the sample that shows whether the columns are dependent.
_SAMPLE_RATIO = 2
# A sketch spreads each pass's rounding from the weak directions into the strong. Beyond this
# amplification, that leaves a wide system with a larger residual than QR's.
_WIDE_SKETCH_LIMIT = 10
# For a probe that has no rank to prove, and only measures how fast the steps converge.
_RATE_ONLY_GOAL = 0.1
_Factored = tuple[TrianglePreconditioner, Tensor]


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
    # A column of zeros in a sketch may be rows that have cancelled.
    if system.zero_columns or not _suits_working_precision(system):
        return None
    if (factored := factored or _factor_rows(system, small, Y)) is None:
        return None
    run = _run(_begin(system, *factored), step)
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
    return Run(iteration, f"cg-{step.variant}", step.budget, Probe(goal))


def _draw_probe(system: System) -> Tensor:
    matrix = system.matrix
    return send(probe(matrix.columns), matrix.double_device, double(matrix.dtype))


def _begin(system: System, preconditioner: Preconditioner, start: Tensor) -> Iteration:
    w = _draw_probe(system)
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
    squares = system.norms.square() * ~system.is_zero
    return row_cap(system.matrix, problem.rule, squares.sum()) is None


def _start(system: System) -> Tensor:
    """The solution of a few rows, if it fits them well. With little noise, it saves passes."""
    start, matrix = system.start(), system.matrix
    m, n = matrix.rows, matrix.columns
    rows = _START_RATIO * n
    cheap = m * n >= _START_FROM_ELEMENTS and rows * n <= 3 * m and matrix.device.type == "cpu"
    plain = matrix.is_whole and not (matrix.group.shared or matrix.ridge) and matrix.weights is None
    if not (cheap and plain and system.is_tall and system.problem.initial is None):
        return start
    A, B = (t[:: m // rows] for t in (matrix.data, system.Y))
    G, cross, squares = matrix.of_rows(A).gram(B, in_float64=True)
    x = cholesky(G).solve_normal(cross)
    fits = squares - (x.conj() * cross).real.sum(0) < squares / 4
    return torch.where(fits, x, start)


def _factor_gram(system: System, source: Matrix, Y: Tensor, in_float64: bool) -> _Factored | None:
    """The preconditioner and the solution that a Gram matrix gives, unless it is singular."""
    G, cross, _ = source.gram(Y, in_float64)
    system.set_columns(
        G.diagonal().real, torch.linalg.vector_norm(G, 1, dim=1) + cross.abs().sum(1)
    )
    triangle = cholesky(system.as_normal(G))
    amplification = triangle.amplification()
    usable = system.is_in_range and amplification <= error_model.GRAM_CONDITION * len(G) ** 0.5
    if not system.matrix.group.agreed(usable):
        return None
    b = system.right_hand_side(cross)
    return TrianglePreconditioner(triangle, amplification), triangle.solve_normal(b)


def _factor_rows(system: System, source: Matrix, Y: Tensor) -> _Factored | None:
    """The same by Householder's QR, unless the rank is in doubt."""
    qr, group = PanelQR(source, Y), system.matrix.group
    triangle = Triangle(group.agree(qr.R))
    if not group.agreed(triangle.assess(system.problem.rule).clear):
        return None
    C = qr.C if system.is_tall else triangle.solve_adjoint(system.right_hand_side(qr.C))
    return TrianglePreconditioner(triangle, triangle.amplification()), triangle.solve(C)
