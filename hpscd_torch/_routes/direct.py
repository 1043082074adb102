"""Small, near-square and batched systems, by factorisation.

Each matrix takes the cheapest route that is as accurate as QR for it: LU if it is large and
square, then Cholesky, then Householder QR, with an SVD if its rank is in doubt.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics.factor import Factor, RankRule, cholesky, householder, judge
from .._numerics.products import long_product, self_product
from .._numerics.scaling import largest, safe_range, unit_scales
from .._support.devices import (
    column_norms,
    double_device,
    epsilon,
    is_single,
    matmul_dtype,
    send,
    to_double,
)
from .._support.errors import NonFiniteError
from .._support.randomness import isotropic

# Cholesky's error is eps cond². On single-precision data widened to double, that is below QR's
# error up to here.
WIDENED_CONDITION = 1e6
# Below this many multiplications a matrix, widening is cheaper than refining.
_REFINE_FROM = 1 << 22
_LU_FROM = 256
_LU_REFINEMENTS = 4


def refinable_condition(dtype: torch.dtype) -> float:
    """Up to here, one refinement takes Cholesky's error, squared, below QR's eps cond."""
    return 0.6 * epsilon(dtype) ** (-1 / 3)


class Direct(NamedTuple):
    x: Tensor  # (batch, n, k), in double precision
    rank: Tensor
    condition: Tensor
    singular_values: Tensor | None
    method: str  # the last route that any matrix needed
    eps: float = epsilon(torch.float64)  # its backward error


# A route gives its result, and which matrices that result is good for.
_Route = Callable[[Tensor, Tensor, RankRule, bool], tuple[Direct, Tensor | None]]


def solve_directly(
    A: Tensor, B: Tensor, rule: RankRule, spectrum: bool = False, finest: bool = False
) -> Direct:
    """Solve `(batch, m, n)` against `(batch, m, k)`.

    `spectrum` asks for the singular values, and `finest` for double precision throughout.
    """
    (m, n), device, single = A.shape[1:], double_device(A.device), is_single(rule.dtype)
    own_precision = not (spectrum or (single and finest))
    routes: list[_Route] = []
    if own_precision and m == n >= _LU_FROM:
        routes.append(_by_lu)
    elif own_precision and (not single or m * n * min(m, n) >= _REFINE_FROM):
        routes += [_by_refined_cholesky] * (matmul_dtype(rule.dtype, device) == rule.dtype)
    routes += [_by_widened_cholesky] * single
    return _escalate([*routes, _by_qr], A.to(device), B.to(device), rule, spectrum)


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


def _in_range(norms: Tensor, B: Tensor, dtype: torch.dtype) -> Tensor:
    """Which matrices, by their column norms, are far from overflow and underflow."""
    sizes = largest(B, 1)
    sizes = torch.cat([norms, sizes.masked_fill(sizes == 0, 1)], 1)
    low, high = safe_range(dtype)
    return ((sizes >= low) & (sizes <= math.sqrt(high))).all(1)


def _normal_step(A: Tensor, R: Tensor, E: Tensor) -> Tensor:
    """`A⁺E`, given the Cholesky factor of the smaller Gram matrix."""
    tall = A.shape[1] >= A.shape[2]
    g = to_double(long_product(E.mH, A).mH if tall else E)
    half = torch.linalg.solve_triangular(R.mH, g, upper=False)
    z = torch.linalg.solve_triangular(R, half, upper=True).to(A.dtype)
    return z if tall else A.mH @ z


def _gram(A: Tensor) -> Tensor:
    return to_double(self_product(A if A.shape[1] >= A.shape[2] else A.mH))


def _by_widened_cholesky(
    A: Tensor, B: Tensor, rule: RankRule, spectrum: bool
) -> tuple[Direct, Tensor]:
    A, B = to_double(A), to_double(B)  # squares of single-precision values cannot leave its range
    R, found = cholesky(_gram(A), rule, WIDENED_CONDITION)
    values = torch.linalg.svdvals(R.where(found.clear[:, None, None], 0)) if spectrum else None
    return Direct(
        _normal_step(A, R, B), _full_rank(A), found.condition, values, "cholesky"
    ), found.clear


def _by_refined_cholesky(
    A: Tensor, B: Tensor, rule: RankRule, spectrum: bool
) -> tuple[Direct, Tensor]:
    A, B = A.to(rule.dtype), B.to(rule.dtype)
    G = _gram(A)
    R, found = cholesky(G, rule, refinable_condition(rule.dtype))
    x = _normal_step(A, R, B)
    x = to_double(x) + _normal_step(A, R, B - long_product(A, x))
    good = found.clear & _in_range(G.diagonal(0, 1, 2).real.sqrt(), B, rule.dtype)
    return Direct(
        x, _full_rank(A), found.condition, None, "cholesky", epsilon(rule.dtype) / 8
    ), good


def _by_lu(A: Tensor, B: Tensor, rule: RankRule, spectrum: bool) -> tuple[Direct, Tensor]:
    """LU in the data's precision, refined against residuals in double."""
    LU, pivots, _ = torch.linalg.lu_factor_ex(A.to(rule.dtype))
    A, B = to_double(A), to_double(B)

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
    good = done & found.clear & _in_range(norms, B, rule.dtype)
    return Direct(x, _full_rank(A), found.condition, None, "lu", level / 4), good


def _by_qr(A: Tensor, B: Tensor, rule: RankRule, spectrum: bool) -> tuple[Direct, None]:
    A, B, (m, n) = to_double(A), to_double(B), A.shape[1:]
    a, b = unit_scales(largest(A, (1, 2)))[:, None, None], unit_scales(largest(B, 1))[:, None]
    A, B = A * a, B * b
    if not (A.sum() + B.sum()).isfinite():
        raise NonFiniteError
    if m >= n:
        R, C = householder(A, B)
        factor = Factor(R, rule)
        x = factor.solve(C)
    else:
        packed, tau = torch.geqrf(A.mH.resolve_conj())
        factor = Factor(packed[:, :m].triu(), rule)
        x = torch.nn.functional.pad(factor.solve_adjoint(B), (0, 0, 0, n - m))
        x = torch.ormqr(packed, tau, x)
    values = torch.linalg.svdvals(factor.R) / a[:, 0] if spectrum else None
    method = "svd" if factor.deficient else "qr"
    return Direct(x * (a / b), factor.rank, factor.condition, values, method), None


def factorisation_error(
    condition: Tensor, misfit: Tensor, shape: tuple[int, int], squared: bool, eps: float
) -> Tensor:
    """First-order relative error; `misfit` is |residual| / |scaled solution|.

    The misfit acts through rounding errors that largely average out over the rows.
    """
    averaged = misfit * min(1, 4 / math.sqrt(max(shape)))
    return eps * (16 + 4 * condition * (1 + condition * (averaged + squared)))
