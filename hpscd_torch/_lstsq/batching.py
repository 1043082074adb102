"""Solving broadcast batches: each distinct matrix is prepared once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.factor import RankRule
from .._routes.conjugate import goes_direct, solve_automatically
from .._routes.direct import WIDENED_CONDITION, refinable_condition, solve_directly
from .._routes.problem import Problem
from .._support.devices import abs2, epsilon, is_single, to_double
from .._support.errors import warn

# Matrices are widened to double precision this many elements at a time.
_CHUNK_ELEMENTS = {True: 1 << 20, False: 1 << 25}
# The batch kernel is scalar code, which BLAS overtakes on larger matrices.
_KERNEL_COLUMNS, _KERNEL_ELEMENTS = 16, 4096


class Request(NamedTuple):
    rule: RankRule
    tol: float | None
    backend: str
    residuals: bool
    spectrum: bool


class Solved(NamedTuple):
    """In working precision, on the input's device. What was not requested is None."""

    x: Tensor
    rank: Tensor
    residuals: Tensor | None
    singular_values: Tensor | None


def solve_broadcast(A: Tensor, B: Tensor, request: Request) -> Solved:
    """A is `(*, m, n)` and B `(*, m, k)`, with as many dimensions, and neither is empty."""
    if A.dim() == 2:
        found = _solve_stack(A[None], B[None], request)
        return Solved(*(t if t is None else t[0] for t in found))  # type: ignore[arg-type]
    own, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    batch = torch.broadcast_shapes(own, B.shape[:-2])
    dims = range(len(batch))
    # Where A does not vary, B's batch becomes more right-hand sides.
    shared = [d for d in dims if own[d] == 1 or A.stride(d) == 0]
    varying = [d for d in dims if d not in shared]
    A = A[tuple(slice(1) if d in shared else slice(None) for d in dims)]
    order = [*varying, len(batch), *shared, len(batch) + 1]
    count = math.prod(A.shape[:-2])
    stacked = B.expand(*batch, m, k).permute(order).reshape(count, m, -1)
    found = _solve_stack(A.reshape(count, m, n), stacked, request)

    def unfold(t: Tensor) -> Tensor:
        sizes = (*batch, t.shape[1], k)
        return t.reshape([sizes[d] for d in order]).permute(
            [order.index(d) for d in range(len(order))]
        )

    values = found.singular_values
    return Solved(
        unfold(found.x),
        found.rank.view(A.shape[:-2]).expand(own),
        None if found.residuals is None else unfold(found.residuals[:, None])[..., 0, :],
        None if values is None else values.view(*A.shape[:-2], -1).expand(*own, -1),
    )


def _solve_stack(A: Tensor, B: Tensor, request: Request) -> Solved:
    count, m, n = A.shape
    named = request.backend in ("numba", "triton")
    if not goes_direct(m, n) or (named and count == 1):
        # Each of these fills the machine alone.
        return _concatenate([_solve_large(X, Y, request) for X, Y in zip(A, B)])
    if A.is_cpu and n <= min(m, _KERNEL_COLUMNS) and m * n <= _KERNEL_ELEMENTS and count > 1:
        kernels = _kernels.choose(request.backend, A.device, A.dtype, A.numel())
        if kernels.name == "numba" and not (request.spectrum or A.is_neg() or B.is_neg()):
            return _solve_by_kernel(A, B, request)
    return _solve_small(A, B, request)


def _concatenate(parts: list[Solved]) -> Solved:
    if len(parts) == 1:
        return parts[0]
    return Solved(*(None if ts[0] is None else torch.cat(ts) for ts in zip(*parts)))  # type: ignore[arg-type]


def _deliver(A: Tensor, request: Request, x: Tensor, rank: Tensor, *real: Tensor | None) -> Solved:
    dtype, device = request.rule.dtype, A.device
    residuals, values = (t if t is None else t.to(dtype.to_real()).to(device) for t in real)
    return Solved(x.to(dtype).to(device), rank.to(device), residuals, values)


def _solve_large(X: Tensor, Y: Tensor, request: Request) -> Solved:
    kernels = _kernels.choose(request.backend, X.device, X.dtype, X.numel())
    problem = Problem(
        X,
        Y,
        request.rule,
        kernels,
        len(X),
        tol=request.tol,
        force_passes=True,
        want_residual=request.residuals,
        want_spectrum=request.spectrum,
    )
    found = solve_automatically(problem)
    if found.shortfall:
        warn(found.shortfall)
    norms, values = found.residual_norm, found.singular_values
    return _deliver(
        X,
        request,
        found.coef[None],
        torch.full((1,), found.rank or 0, device=X.device),
        norms.square()[None] if request.residuals and norms is not None else None,
        None if values is None else values[None],
    )


def _solve_small(A: Tensor, B: Tensor, request: Request) -> Solved:
    step = max(1, _CHUNK_ELEMENTS[A.is_cpu] // (A.shape[1] * (A.shape[2] + B.shape[2])))
    if len(A) > step:
        return _concatenate(
            [_solve_small(a, b, request) for a, b in zip(A.split(step), B.split(step))]
        )
    found = solve_directly(A, B, request.rule, request.spectrum, finest=bool(request.tol))
    if request.tol:
        reach = epsilon(request.rule.dtype) / 2 + found.eps * float(found.condition.max())
        if reach > request.tol:
            warn(f"tol={request.tol:g} is out of reach: rounding leaves about {reach:.1e}.")
    residuals = _squared_residuals(A, B, found.x) if request.residuals else None
    return _deliver(A, request, found.x, found.rank, residuals, found.singular_values)


def _solve_by_kernel(A: Tensor, B: Tensor, request: Request) -> Solved:
    from .._kernels.numba_cpu.batch import solve_batch

    rule, single = request.rule, is_single(request.rule.dtype)
    small_column = rule.small_column if rule.rcond is None else 0.0
    limit = WIDENED_CONDITION if single else refinable_condition(A.dtype)
    x, good = solve_batch(A, B, limit, small_column, rule.rcond or 0.0, not single)
    rank = torch.full(good.shape, A.shape[2], device=A.device)
    if not good.all():
        rest = _solve_small(A[~good], B[~good], request._replace(residuals=False))
        x[~good], rank[~good] = rest.x, rest.rank
    residuals = _squared_residuals(A, B, x) if request.residuals else None
    return _deliver(A, request, x, rank, residuals, None)


def _squared_residuals(A: Tensor, B: Tensor, x: Tensor) -> Tensor:
    return abs2(to_double(B) - to_double(A) @ to_double(x)).sum(1)
