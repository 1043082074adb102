"""`torch.ops.hpscd_torch.lstsq`: the solver as one opaque operator, with static shapes.

The low-level `torch.library` calls are used because `custom_op` imports the compiler stack,
Triton included, on its first call.
"""

from typing import Any

import torch
from torch import Tensor

from .._numerics.factor import RankRule
from .._support.devices import HALVES, abs2, plain_arithmetic, working
from .._support.errors import NonFiniteError, find_non_finite, name_non_finite, warn
from .batching import Request, Solved, solve_broadcast
from .tiny import solve_tiny

NAME = "hpscd_torch::lstsq"
Outputs = tuple[Tensor, Tensor, Tensor, Tensor]

torch.library.define(
    NAME,
    "(Tensor A, Tensor B, float? rcond, float? tol, str backend, bool residuals, bool spectrum,"
    " bool vector, bool lenient) -> (Tensor, Tensor, Tensor, Tensor)",
)


@torch.library.register_fake(NAME)
def _empty_outputs(
    A: Tensor,
    B: Tensor,
    rcond: float | None,
    tol: float | None,
    backend: str,
    residuals: bool,
    spectrum: bool,
    vector: bool,
    lenient: bool,
) -> Outputs:
    """Solution, residuals, rank and singular values; what is not wanted has length 0."""
    own, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    batch, real = torch.broadcast_shapes(own, B.shape[:-2]), A.dtype.to_real()
    return (
        A.new_empty((*batch, n, k)),
        A.new_empty((*batch, k if residuals else 0), dtype=real),
        A.new_empty(own, dtype=torch.int64),
        A.new_empty((*own, torch.sym_min(m, n) if spectrum else 0), dtype=real),
    )


def compute(
    A: Tensor,
    B: Tensor,
    rcond: float | None,
    tol: float | None,
    backend: str,
    residuals: bool,
    spectrum: bool,
    vector: bool,
    lenient: bool,
) -> Outputs:
    """A and B have as many dimensions. `vector` says that the caller's b lacks the last.

    `lenient` passes NaN and Inf on instead of raising: a loss scaler relies on that of gradients.
    """
    rule = RankRule(working(A.dtype), rcond)
    usual = A.dim() == 2 and backend in ("auto", "torch") and not (spectrum or tol)
    if usual and (tiny := solve_tiny(A, B, rule, residuals)):
        return tiny
    request = Request(rule, tol, backend, residuals, spectrum)
    with plain_arithmetic(A.device):
        try:
            if A.numel() and B.numel():
                found = solve_broadcast(A, B, request)
            else:
                found = _solve_empty(A, B, request)
        except NonFiniteError:
            operands = {"input": A, "b": B[..., 0] if vector else B}
            if not lenient or find_non_finite({"input": A}):
                raise name_non_finite(operands) from None
            found = solve_broadcast(A, B.nan_to_num(0, 0, 0), request)
            spoilt = ~B.isfinite().all(-2, keepdim=True)
            found = found._replace(x=found.x.masked_fill(spoilt, torch.nan))

        x, real = found.x.to(A.dtype).contiguous(), A.dtype.to_real()
        if A.dtype in HALVES and not lenient and x.isinf().any():
            warn(f"The solution overflows {A.dtype}. Rescale the input, or use float32.")

        def field(t: Tensor | None, like: Tensor) -> Tensor:
            if t is None:
                return like.new_empty((*like.shape[:-2], 0), dtype=real)
            return t.to(real).contiguous()

        return (
            x,
            field(found.residuals, x),
            found.rank.contiguous(),
            field(found.singular_values, A),
        )


def _solve_empty(A: Tensor, B: Tensor, request: Request) -> Solved:
    own, (m, n), k = A.shape[:-2], A.shape[-2:], B.shape[-1]
    batch = torch.broadcast_shapes(own, B.shape[:-2])
    if not B.isfinite().all():
        raise NonFiniteError
    rank, values = A.new_zeros(own, dtype=torch.int64), None
    if A.numel():  # it has a rank even with nothing to solve
        _, rank, _, values = solve_broadcast(A, A.new_zeros(*own, m, 1), request)
    elif request.spectrum:
        values = A.new_zeros(*own, min(m, n)).real
    residuals = (
        abs2(B.to(request.rule.dtype)).sum(-2).expand(*batch, k) if request.residuals else None
    )
    return Solved(A.new_zeros(*batch, n, k), rank, residuals, values)


torch.library.impl(NAME, "CompositeExplicitAutograd", compute)


def batch_first(in_dims: tuple[int | None, ...], A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """vmap's dimension as a leading batch dimension, which broadcasts where it is absent."""
    A, B = (t[None] if dim is None else t.movedim(dim, 0) for t, dim in zip((A, B), in_dims))
    return A, B


def batched_outputs(in_dims: tuple[int | None, ...], outputs: Outputs) -> tuple[Outputs, Any]:
    x, residuals, rank, values = outputs
    if in_dims[0] is None:
        return (x, residuals, rank[0], values[0]), (0, 0, None, None)
    return outputs, (0, 0, 0, 0)


@torch.library.register_vmap(NAME)
def _vmap(info: Any, in_dims: Any, A: Tensor, B: Tensor, *options: Any) -> tuple[Outputs, Any]:
    outputs = torch.ops.hpscd_torch.lstsq(*batch_first(in_dims, A, B), *options)
    return batched_outputs(in_dims, outputs)
