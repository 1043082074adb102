"""The normal equations: the cheapest route, as accurate as QR where it agrees to be used."""

import math

import numpy as np
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.conditioning import Conditioning
from ..._numerics.evidence import Evidence
from ..._numerics.products import long_product, self_product, thin_product
from ..._numerics.pseudoinverse import pseudoinverse
from ..._numerics.spectrum import GramRoot
from ..._numerics.triangles import Triangle, cholesky
from ..._support.devices import abs2, on_host
from ..._support.errors import NonFiniteError
from ..problem import Outcome, Problem, Step
from .system import DenseSystem

_MOST_REFINEMENTS = 3
# From this many columns, a second copy of the Gram matrix is worth avoiding.
_OVERWRITE_FROM = 256


def by_cholesky(problem: Problem, step: Step) -> Outcome | None:
    system = DenseSystem(problem, step.precise)
    G = self_product(system.T)
    if system.is_widened:
        return _widened(system, G)
    triangle = cholesky(G, overwrite=G.shape[-1] >= _OVERWRITE_FROM)
    found = triangle.assess(problem.rule, error_model.refinable_condition(system.dtype))
    good = np.asarray(found.clear & system.is_in_range(triangle.squares))
    return _refined(system, triangle, found, good) if good.any() else None


def _widened(system: DenseSystem, G: Tensor) -> Outcome | None:
    """Single-precision data, in double: the squared condition number then costs nothing."""
    problem, A, T = system.problem, system.A, system.T
    triangle = cholesky(G)
    found = triangle.assess(problem.rule, error_model.GRAM_CONDITION)
    good = np.asarray(found.clear)
    if not good.any():
        return _of_any_rank(system, G)

    def solver(B: Tensor) -> Tensor:
        if system.is_tall:
            return triangle.solve_normal(thin_product(A.mH, B))
        return T @ triangle.solve_normal(B)

    arithmetic = error_model.gram_arithmetic(system.dtype)
    outcome = system.solve(
        solver, lambda: triangle.findings(arithmetic, found, T.shape[-2]), "cholesky", good
    )
    if outcome and problem.want_spectrum:
        outcome.singular_values = system.singular_values(triangle.R, good)
    return outcome


def _of_any_rank(system: DenseSystem, G: Tensor) -> Outcome | None:
    """The Gram matrix's eigenvalues give the rank, unless light rows are lost in its sums."""
    problem, T = system.problem, system.T
    if not math.isfinite(abs(G.sum().item())):
        raise NonFiniteError
    if not error_model.gram_resolves(problem.rule):
        return None
    good = np.ones(G.shape[:-2], bool)
    cap = system.row_cap()
    if cap is not None:
        good &= on_host(cap.isinf())
        if not good.any():
            return None
    root = GramRoot(G, has_cutoff=problem.rule.rcond is not None)

    def split(B: Tensor) -> tuple[Tensor, Tensor]:
        C = root.reduce(thin_product(T.mH, B))
        return C, (abs2(B).sum(-2) - abs2(C).sum(-2)).clamp(min=0)

    evidence = Evidence.of(system.targets, split, problem.Y.shape[-1], problem.rule)
    inverse = pseudoinverse(root, problem.rule, evidence)

    def solver(B: Tensor) -> Tensor:
        if system.is_tall:
            return inverse.solve(root.reduce(thin_product(T.mH, B)))
        return T @ root.expand(inverse.solve_adjoint(B))

    arithmetic = error_model.gram_arithmetic(system.dtype)
    outcome = system.solve(solver, lambda: inverse.findings(arithmetic, T.shape[-2]), "svd", good)
    if outcome:
        outcome.rank, outcome.least_norm = inverse.rank, inverse.least_norm
        if problem.want_spectrum:
            outcome.singular_values = system.singular_values(root.spectrum.matrix())
    return outcome


def _refined(
    system: DenseSystem, triangle: Triangle, found: Conditioning, good: np.ndarray
) -> Outcome | None:
    """In the data's own precision, with iterative refinement.

    A batch gets one step, so that no matrix's bits depend on how many another one needs.
    """
    A, T, norms = system.A, system.T, triangle.norms[..., None]
    steps = 1 if good.ndim else _MOST_REFINEMENTS

    # Per matrix, this would make its bits depend on the others in the batch.
    fine = good.ndim > 0 or found.amplification > error_model.MAGNIFYING * math.sqrt(len(norms))

    def correction(E: Tensor, fine: bool) -> Tensor:
        if system.is_tall:
            return triangle.solve_normal(long_product(E.mH, A, fine).mH)
        return T @ triangle.solve_normal(E)

    def solver(B: Tensor) -> Tensor:
        x = correction(B, fine=False)
        for _ in range(steps):
            E = B - long_product(A, x)
            dx = correction(E, bool(fine) and A.shape[-2] > error_model.FINE_FROM_ROWS)
            x += dx
            moved, scaled = (triangle.R @ dx, norms * x) if system.is_tall else (E / norms, x)
            step, size = on_host(moved.abs().amax(-2)), on_host(scaled.abs().amax(-2))
            done = error_model.is_refined(found.condition[..., None], step, size).all(-1)
            if done.all():
                break
        np.logical_and(good, done, out=good)
        system.check_size(size, B, good)
        return x

    arithmetic = error_model.refined_arithmetic(system.dtype)
    outcome = system.solve(
        solver, lambda: triangle.findings(arithmetic, found, T.shape[-2]), "cholesky", good
    )
    if outcome and system.problem.want_spectrum:
        values = outcome.singular_values = system.singular_values(triangle.R, good)
        good &= on_host(values[..., 0] <= error_model.SPECTRUM_CONDITION * values[..., -1])
        if not good.any():
            return None
        outcome.unsolved = None if good.all() else ~good
    return outcome
