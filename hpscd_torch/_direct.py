"""Small, near-square and batched systems, by factorisation in double precision.

Each matrix takes the cheapest route that is provably accurate for it: LU if it is large and
square, then Cholesky, then Householder QR, with an SVD if its rank is in doubt.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._device import column_norms, epsilon, is_single, send, to_home
from ._errors import NonFiniteError
from ._factor import Factor, RankRule, cholesky, householder, judge
from ._kernels.plain import long_product, self_product
from ._random import isotropic
from ._scaling import largest, unit_scales

# Cholesky's error is eps64 * cond². Up to here that is below QR's in single precision, and
# one step of refinement brings it below QR's in double.
GRAM_CONDITION = {True: 1e6, False: 1e5}
_LU_FROM = 256
_LU_REFINEMENTS = 4


class Direct(NamedTuple):
    x: Tensor  # (batch, n, k)
    rank: Tensor
    condition: Tensor
    singular_values: Tensor | None
    method: str  # the last route that any matrix needed


# A route gives its result, and which matrices that result is good for.
_Route = Callable[[Tensor, Tensor, RankRule, bool], tuple[Direct, Tensor | None]]


def solve_directly(A: Tensor, B: Tensor, rule: RankRule, spectrum: bool = False) -> Direct:
    """Solve `(batch, m, n)` against `(batch, m, k)`. `spectrum` asks for the singular values."""
    A, B = to_home(A), to_home(B)
    routes: list[_Route] = [_by_cholesky, _by_qr]
    if A.shape[-1] == A.shape[-2] >= _LU_FROM and not spectrum:
        routes.insert(0, _by_lu)
    if is_single(rule.dtype):  # squares of single-precision values cannot leave double's range
        return _escalate(routes, A, B, rule, spectrum)

    a, b = unit_scales(largest(A, (1, 2)))[:, None, None], unit_scales(largest(B, 1))[:, None]
    found = _escalate([_by_qr] if spectrum else routes, A * a, B * b, rule, spectrum)
    values = None if found.singular_values is None else found.singular_values / a[:, 0]
    return found._replace(x=found.x * (a / b), singular_values=values)


def _escalate(routes: list[_Route], A: Tensor, B: Tensor, rule: RankRule, spectrum: bool) -> Direct:
    found, good = routes[0](A, B, rule, spectrum)
    if good is None:
        return found
    good = good & found.x.sum((1, 2)).isfinite()
    if good.all():
        return found
    if len(A) == 1:
        return _escalate(routes[1:], A, B, rule, spectrum)
    rest = _escalate(routes[1:], A[~good], B[~good], rule, spectrum)
    for whole, part in zip(found, rest):
        if isinstance(whole, Tensor):
            whole[~good] = part  # type: ignore[assignment]
    return found._replace(method=rest.method)


def _full_rank(A: Tensor) -> Tensor:
    return torch.full(A.shape[:1], min(A.shape[1:]), device=A.device)


def _by_cholesky(A: Tensor, B: Tensor, rule: RankRule, spectrum: bool) -> tuple[Direct, Tensor]:
    tall, single = A.shape[1] >= A.shape[2], is_single(rule.dtype)
    R, found = cholesky(self_product(A if tall else A.mH), rule, GRAM_CONDITION[single])

    def step(E: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(
            R.mH, long_product(E.mH, A).mH if tall else E, upper=False
        )
        z = torch.linalg.solve_triangular(R, half, upper=True)
        return z if tall else A.mH @ z

    x = step(B)
    if not single:
        x += step(B - long_product(A, x))
    values = torch.linalg.svdvals(R.where(found.clear[:, None, None], 0)) if spectrum else None
    return Direct(x, _full_rank(A), found.condition, values, "cholesky"), found.clear


def _by_lu(A: Tensor, B: Tensor, rule: RankRule, spectrum: bool) -> tuple[Direct, Tensor]:
    """LU in the data's precision, refined against residuals in double."""
    LU, pivots, _ = torch.linalg.lu_factor_ex(A.to(rule.dtype))

    def step(E: Tensor) -> Tensor:
        size = unit_scales(largest(E, 1))[:, None]
        return torch.linalg.lu_solve(LU, pivots, (E * size).to(rule.dtype)) / size

    k, norms = B.shape[2], column_norms(A)
    Z = send(isotropic(A.shape[1]), A.device, A.dtype).expand(len(A), -1, -1)
    first = step(torch.cat([B, Z], 2))
    found, x = judge(A, first[..., k:], norms, rule), first[..., :k]
    E, done = B - A @ x, torch.zeros_like(found.clear)
    # A residual this small is a backward error no larger than QR's.
    level = epsilon(rule.dtype) * (0.01 if is_single(rule.dtype) else 4)
    for _ in range(_LU_REFINEMENTS):
        x = torch.where(done[:, None, None], x, x + step(E))
        E = B - A @ x
        done = (column_norms(E) <= level * column_norms(norms[..., None] * x)).all(1)
        if (done | ~found.clear).all():
            break
    return Direct(x, _full_rank(A), found.condition, None, "lu"), done & found.clear


def _by_qr(A: Tensor, B: Tensor, rule: RankRule, spectrum: bool) -> tuple[Direct, None]:
    if not (A.sum() + B.sum()).isfinite():
        raise NonFiniteError
    m, n = A.shape[1:]
    if m >= n:
        R, C = householder(A, B)
        factor = Factor(R, rule)
        x = factor.solve(C)
    else:
        packed, tau = torch.geqrf(A.mH.resolve_conj())
        factor = Factor(packed[:, :m].triu(), rule)
        x = torch.nn.functional.pad(factor.solve_adjoint(B), (0, 0, 0, n - m))
        x = torch.ormqr(packed, tau, x)
    values = torch.linalg.svdvals(factor.R) if spectrum else None
    method = "svd" if factor.deficient else "qr"
    return Direct(x, factor.rank, factor.condition, values, method), None


def factorisation_error(
    condition: Tensor, misfit: Tensor, shape: tuple[int, int], squared: bool
) -> Tensor:
    """First-order relative error; `misfit` is |residual| / |scaled solution|.

    The misfit acts through rounding errors that largely average out over the rows.
    """
    averaged = misfit * min(1, 4 / math.sqrt(max(shape)))
    return epsilon(torch.float64) * (16 + 4 * condition * (1 + condition * (averaged + squared)))
