"""Routes that factorise a large, streamed or sharded matrix in double precision, in one pass."""

import math

import torch
from torch import Tensor

from .._matrix import Matrix
from .._matrix.qr import PanelQR
from .._matrix.sample import row_cap
from .._numerics import error_model, false_directions
from .._numerics.estimate import Findings, estimate, solution_size
from .._numerics.evidence import Evidence
from .._numerics.pseudoinverse import Pseudoinverse, pseudoinverse
from .._numerics.scaling import safe_norms
from .._numerics.spectrum import GramRoot
from .._numerics.triangles import Triangle, cholesky
from .._numerics.verdict import Accuracy
from .._support.devices import abs2, double, is_single, send, to_double
from .._support.errors import NonFiniteError
from .problem import Outcome, Problem, Step

Factor = Triangle | Pseudoinverse
# A difference of sums in double precision has five digits left at this share of their size.
_RESOLVED = 1e-10


def by_gram(problem: Problem, step: Step) -> Outcome | None:
    """For single-precision data, whose squares lose nothing in double and stay in range."""
    matrix = problem.matrix()
    rule = problem.rule
    group = problem.group
    short = _ShortSide(problem, matrix, problem.Y)
    G, cross, squares = matrix.gram(short.riding, precise=True)
    total = G.diagonal().real.sum()
    if not math.isfinite(group.agree(total + squares.sum() + short.y.abs().sum())):
        raise NonFiniteError
    if short.scales is not None:
        G = G * short.scales * short.scales[:, None]
    G.diagonal().add_(problem.ridge)

    triangle = cholesky(G)
    found = triangle.assess(rule, error_model.GRAM_CONDITION)
    lossless = found.amplification <= error_model.LOSSLESS_GRAM_CONDITION
    clear, lossless = group.first((bool(found.clear), bool(lossless)))
    if not (clear and lossless) and problem.passes.can_afford(2):
        resolved = clear or error_model.gram_resolves(rule)
        if not resolved or row_cap(matrix, rule, total) is not None:
            problem.passes.count()
            return None
    arithmetic = error_model.gram_arithmetic(G.dtype)
    factor: Factor
    R: Tensor | None
    if clear:
        factor, R = triangle, triangle.R
        findings = triangle.findings(arithmetic, found, matrix.rows, sharp=problem.want_error)
        z = triangle.solve_normal(cross if problem.is_tall else short.y)
    else:
        del triangle  # to make room
        root = GramRoot(G, has_cutoff=problem.rule.rcond is not None)
        C = root.reduce(cross)
        R = root.spectrum.matrix() if problem.want_spectrum else None
        evidence = Evidence.whole(C, (squares - abs2(C).sum(0)).clamp(min=0), rule)
        factor = pseudoinverse(root, rule, evidence if problem.is_tall else None)
        findings = factor.findings(arithmetic, matrix.rows)
        z = factor.solve(C) if problem.is_tall else root.expand(factor.solve_adjoint(short.y))
    z = group.agree(z)

    if not problem.is_tall:
        coef = matrix.precise_product(z if short.scales is None else short.scales[:, None] * z)
        norms = short.residual(G @ z, z, problem.ridge)
        return _outcome(problem, matrix, factor, findings, coef, norms, R, "cholesky")
    residual: Tensor | None = None
    if problem.want_residual or problem.want_error:
        fitted = (z.conj() * (2 * cross - G @ z)).real.sum(0)
        left = squares - fitted - problem.ridge * abs2(z).sum(0)
        # The difference has lost its digits where the fit is close, or the coefficients cancel.
        terms = squares + abs2(factor.norms[:, None] * z).sum(0)
        residual = left.clamp(min=0).sqrt()
        if problem.want_residual and group.agreed((left < _RESOLVED * terms).any()):
            residual = residual_norms(matrix, problem.Y, z)
    return _outcome(problem, matrix, factor, findings, z, residual, R, "cholesky")


def by_householder(problem: Problem, step: Step) -> Outcome:
    """For any matrix. Every plan for a large system ends here."""
    matrix = problem.matrix()
    rule = problem.rule
    group = problem.group
    Y, y_scale = problem.scaled_targets()
    y_scale = send(y_scale, matrix.double_device, y_scale.dtype)
    if not is_single(problem.dtype):
        matrix.rescale(math.sqrt(problem.ridge))
    short = _ShortSide(problem, matrix, Y)
    penalty = math.sqrt(problem.ridge) * matrix.scale

    def factorise(cap: Tensor | None = None, level: bool = False) -> PanelQR:
        riding = short.riding[:, :0] if level else short.riding
        return PanelQR(matrix, riding, penalty, short.scales, cap, level)

    qr = factorise()
    if not math.isfinite(abs(group.agree(qr.R.sum()).item())):
        raise NonFiniteError
    triangle, cap = Triangle(qr.R), None
    T = qr.rows(problem.passes.count)
    trusted = false_directions.trusted_condition(rule, T.terms)
    found = triangle.assess(rule, trusted)
    benign = found.clear & (found.amplification <= error_model.LOSSLESS_GRAM_CONDITION)
    if not group.agreed(benign) and problem.passes.can_afford(2):
        cap = row_cap(matrix, rule, abs2(qr.R).sum())
    if cap is not None:
        problem.passes.count()
        qr = factorise(cap)
        triangle = Triangle(qr.R)
        found = triangle.assess(rule, trusted)

    arithmetic = error_model.householder_arithmetic(qr.R.dtype, T.terms)
    factor: Factor = triangle
    R, spectrum, unfinished = qr.R, None, None
    if group.agreed(found.clear):
        findings = triangle.findings(arithmetic, found, matrix.rows)
    else:
        levelled = None if cap is None else factorise(cap, level=True).R
        if problem.passes.can_afford(1 + false_directions.MOST_PASSES):
            R, levelled, spectrum = false_directions.without_false_directions(
                R, T, rule, levelled, cap
            )
        elif trusted < math.inf:
            unfinished = (
                f"max_sweeps={problem.passes.limit} is too few to check the rank. Raise it."
            )
        factor = pseudoinverse(
            R, rule, Evidence.whole(qr.C, qr.outside, rule), levelled=levelled, spectrum=spectrum
        )
        findings = factor.findings(arithmetic, matrix.rows)

    if problem.is_tall:
        z = group.agree(factor.solve(qr.C))
        left = qr.outside + abs2(qr.C - qr.R @ z).sum(0)
        residual = left.sqrt()
        if problem.ridge and problem.want_residual:  # `left` includes the penalty
            residual = residual_norms(matrix, Y, z)
        coef = z * (matrix.scale / y_scale)
    else:
        w = factor.solve_adjoint(short.y)
        residual = short.residual(qr.R.mH @ w, factor.solve(w), penalty * penalty)
        coef = qr.expand(w * (matrix.scale / y_scale))
    R = qr.R / matrix.scale
    findings = findings._replace(norms=findings.norms / matrix.scale)
    outcome = _outcome(problem, matrix, factor, findings, coef, residual / y_scale, R, "qr")
    outcome.accuracy = outcome.accuracy and outcome.accuracy._replace(unfinished=unfinished)
    return outcome


class _ShortSide:
    """In a wide system the targets and weights go with T's columns, not with its rows."""

    def __init__(self, problem: Problem, matrix: Matrix, Y: Tensor) -> None:
        self.scales = None
        self.riding = Y
        self.y = to_double(Y[:0]).to(matrix.double_device)
        if problem.is_tall:
            return
        self.riding = Y.new_empty(matrix.own_rows, 0)
        self.y = to_double(Y).to(matrix.double_device, double(problem.dtype))
        if problem.weights is not None:
            self.scales = problem.weights.to(matrix.double_device).sqrt()
            self.y = self.scales[:, None] * self.y

    def residual(self, Hz: Tensor, z: Tensor, ridge: float | Tensor) -> Tensor:
        """Norms of `y - TᴴT z`, given the product with the ridge included."""
        return safe_norms(self.y - Hz + ridge * z if ridge else self.y - Hz)


def residual_norms(matrix: Matrix, Y: Tensor, z: Tensor) -> Tensor:
    """One pass, in double precision."""
    total = z.real.new_zeros(z.shape[1])
    for X, y, root in matrix.weighted(Y, max(64, (1 << 18) // sum(z.shape))):
        y = to_double(y) if root is None else root * to_double(y)
        total += abs2(y - (z.mT @ X.mT).mT).sum(0)
    return matrix.group.sum(total).sqrt()


def _outcome(
    problem: Problem,
    matrix: Matrix,
    factor: Factor,
    findings: Findings,
    coef: Tensor,
    residual: Tensor | None,
    R: Tensor | None,
    method: str,
) -> Outcome:
    rank = matrix.columns
    least_norm = True
    accuracy = Accuracy(0.0)
    if problem.want_error and residual is not None:
        size = solution_size(coef, findings.norms, problem.is_tall)
        accuracy = estimate(findings, size.to(residual.device), residual, problem.is_tall)
    if isinstance(factor, Pseudoinverse):
        rank = int(factor.rank)
        least_norm = bool(factor.least_norm)
        method = "svd"
    rank, least_norm, *figures = problem.group.first((rank, least_norm, *accuracy))
    root = math.sqrt(problem.weight_scale)
    outcome = Outcome(coef, rank, method, least_norm=least_norm, backend=matrix.kernels.name)
    outcome.accuracy = Accuracy(*figures) if problem.want_error else None
    outcome.residual_norm = None if residual is None else residual / root
    if problem.want_spectrum and R is not None:
        outcome.singular_values = torch.linalg.svdvals(R) / root
    problem.record(outcome.residual_norm)
    return outcome
