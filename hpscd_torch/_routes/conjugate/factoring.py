"""Factors of H, from the matrix or from a sketch of it, each with the solution that it implies."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._matrix import Matrix
from ..._numerics.factor import Factor, RankRule, cholesky, gram_root
from ..._support.devices import epsilon, is_single
from ..direct import WIDENED_CONDITION
from .system import System

Source = tuple[Matrix, Tensor]
# A float64 Gram matrix resolves singular values down to this many eps of single precision.
_GRAM_RESOLUTION = 4


class Factored(NamedTuple):
    factor: Factor
    solution: Tensor
    method: str


def by_cholesky(system: System, G: Tensor, b: Tensor) -> Factored | None:
    """None unless G is clearly of full rank, and well enough conditioned for its precision."""
    rule = RankRule(system.matrix.dtype, drop_small=False)  # the system has dealt with those
    R, found = cholesky(G, rule, WIDENED_CONDITION)
    if not system.matrix.group.agreed(found.clear):
        return None
    factor = Factor(R, rule, found._replace(clear=torch.ones_like(found.clear)))
    return Factored(factor, factor.solve(factor.solve_adjoint(b)), "cholesky")


def precisely(
    system: System, source: Source, rule: RankRule, on_pass: Callable[[], None], rough: bool = False
) -> Factored:
    """In double precision, for any rank. A `rough` factor need only serve as a metric."""
    single = is_single(rule.dtype)
    resolved = single and (
        rule.rcond is None or rule.rcond >= _GRAM_RESOLUTION * epsilon(rule.dtype)
    )
    if single or rough:
        G, b = system.gram(source, precise=True)
        on_pass()
        built = by_cholesky(system, G, b)
        if built and rule.rcond is None:
            return built
        if built:
            R = built.factor.R
            return _finish(system, R, R @ built.solution, rule, "cholesky", b)
        if resolved:
            return _finish(system, *gram_root(G, b), rule, "cholesky", b)
    R, C = system.householder(source)
    on_pass()
    return _finish(system, R, C, rule, "qr", system.right_hand_side(C))


def _finish(
    system: System, R: Tensor, C: Tensor, rule: RankRule, method: str, b: Tensor
) -> Factored:
    factor = Factor(R, rule)
    factor.adopt(system.matrix.group.agree)
    if not system.is_tall:
        C = factor.solve_adjoint(b)
    return Factored(factor, factor.solve(C), "svd" if factor.deficient else method)
