"""Derivatives where `rcond` drops singular values that are not zero.

The solution is then `Â⁺b`, where Â is A with its dropped directions projected out. Â has constant
rank, so the usual formulas hold for it; what remains is to differentiate the projection. The
derivative of an SVD would do, but it is infinite wherever two singular values are equal.

In the basis V of A's right singular vectors, `H = (A V)ᴴ(A V)` is diagonal, with entries λ. As A
moves, the dropped subspace becomes the span of `[Z; I]`, where

    H₁₁ Z + H₁₂ - Z H₂₁ Z - Z H₂₂ = 0.

Z is zero at A itself. Each Newton-like step, dividing by the constant gaps `λ_kept - λ_dropped`,
makes one more order of its derivatives exact, and no other gap appears.
"""

from typing import Any

import torch
from torch import Tensor

from .._kernels import plain
from .._matrix import Matrix
from .._matrix.qr import PanelQR
from .._numerics.triangles import Householder, with_ridge
from .._support.devices import to_double, working
from .batching import Operands
from .derivatives import product
from .entry import call_operator
from .operator import WAITS, inside_operator
from .options import Options
from .tracing import is_transformed

_EXACT_ORDERS = 3
_NAME = "hpscd_torch::_right_singular_vectors"

torch.library.define(_NAME, "(Tensor A) -> (Tensor, Tensor)", tags=WAITS)


@torch.library.register_fake(_NAME)
def _empty_basis(A: Tensor) -> tuple[Tensor, Tensor]:
    batch, n = A.shape[:-2], A.shape[-1]
    return A.new_empty((*batch, n, n)), A.new_empty((*batch, n), dtype=A.dtype.to_real())


def _basis(A: Tensor) -> tuple[Tensor, Tensor]:
    """V and the singular values of a tall A, without its U."""
    with inside_operator(A.device):
        A = A.where(A.isfinite(), 0)  # With `check_errors=False`, such a system is NaN already.
        if A.dim() == 2:
            R = PanelQR(Matrix(A, A.dtype, plain), A[:, :0]).R
        else:
            R = Householder(to_double(A)).R
        _, S, Vh = torch.linalg.svd(R)
        V = Vh.mH.to(A.dtype).resolve_conj().contiguous()
        S = S.to(A.dtype.to_real())
        return V.to(A.device), S.to(A.device)


torch.library.impl(_NAME, "CompositeExplicitAutograd", _basis)


@torch.library.register_vmap(_NAME)
def _vmap(info: Any, in_dims: Any, A: Tensor) -> tuple[Any, Any]:
    return torch.ops.hpscd_torch._right_singular_vectors(A.movedim(in_dims[0], 0)), (0, 0)


def through_cutoff(x: Tensor, operands: Operands, rank: Tensor, options: Options) -> Tensor:
    """x, with the derivatives of the truncated problem."""
    A, B, ridge, _ = operands
    m, n = A.shape[-2:]
    moves = A.requires_grad or (ridge is not None and ridge.requires_grad)
    if not (moves or is_transformed()):
        return x
    if ridge is not None:
        A = with_ridge(A, ridge, m >= n)
        B = torch.nn.functional.pad(B, (0, 0, 0, A.shape[-2] - m))
    cut = truncate(A, rank)
    # Not by `_replace`, which torch 2.7 cannot compile.
    plain_options = Options(*options[:3], vector=options.vector, lenient=options.lenient)
    through = call_operator(cut, B.to(cut.dtype), None, None, *plain_options)[0][..., :n, :]
    return x.detach() + (through - through.detach()).to(x.dtype)


def truncate(A: Tensor, rank: Tensor) -> Tensor:
    """The best approximation to A of that rank, differentiably, in working precision."""
    if A.shape[-2] < A.shape[-1]:
        return truncate(A.mH, rank).mH
    A = A.to(working(A.dtype))
    V, S = torch.ops.hpscd_torch._right_singular_vectors(A.detach())
    top = S[..., :1].masked_fill(S[..., :1] == 0, 1)
    kept = torch.arange(A.shape[-1], device=A.device) < rank.unsqueeze(-1)
    rows = kept.unsqueeze(-1)
    columns = ~kept.unsqueeze(-2)
    squares = (S / top).square()
    gaps = squares.unsqueeze(-1) - squares.unsqueeze(-2)
    inverse_gaps = torch.where(rows & columns & (gaps > 0), 1 / gaps, 0)

    AV = product(A, V)
    H = product(AV.mH / top.unsqueeze(-1), AV / top.unsqueeze(-1))
    dropped = torch.diag_embed(~kept).to(A.dtype)
    Z = torch.zeros_like(H)
    for _ in range(_EXACT_ORDERS):
        moved = product(H, Z + dropped)
        miss = moved - product(Z, moved)
        Z = Z - inverse_gaps * (miss - miss.detach())
    # With N = [Z; I], the projector is N (I + ZᴴZ)⁻¹ Nᴴ, and the inverse is I - ZᴴZ to that order.
    N = Z + dropped
    projector = product(product(N, dropped - product(Z.mH, Z)), N.mH)
    return A - product(AV, product(projector, V.mH))
