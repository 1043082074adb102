"""A solve that never waits for the device, as one must not while a CUDA graph is captured.

It is the normal equations in double precision. The test that would send a system on to another
route instead turns its solution into NaN.
"""

import torch
from torch import Tensor

from .._numerics import error_model
from .._numerics.products import slices
from .._support.devices import abs2, double, is_single, working
from .batching import Solved
from .options import Options

_PANEL_ELEMENTS = 1 << 24


def without_waiting(A: Tensor, B: Tensor, ridge: Tensor | None, options: Options) -> Solved:
    (m, n), dtype = A.shape[-2:], working(A.dtype)
    rule, is_tall = options.rule(m, n, dtype, ridge is not None), options.is_tall(m, n)
    T, Y = A if is_tall else A.mH, B.to(double(dtype))
    spans = list(slices(T.shape[-2], max(1, _PANEL_ELEMENTS * T.shape[-2] // T.numel())))

    def panel(span: slice) -> Tensor:
        return T[..., span, :].to(Y.dtype)

    def times(z: Tensor) -> Tensor:
        return torch.cat([panel(span) @ z for span in spans], -2)

    def adjoint_times(V: Tensor) -> Tensor:
        return torch.stack([panel(span).mH @ V[..., span, :] for span in spans]).sum(0)

    G = sum((part := panel(span)).mH @ part for span in spans)
    assert isinstance(G, Tensor)
    penalty = 0 if ridge is None else ridge[..., None, None]
    identity = torch.eye(G.shape[-1], dtype=G.dtype, device=G.device)
    G = G + penalty * identity
    L, failed = torch.linalg.cholesky_ex(G)
    root = torch.linalg.solve_triangular(L, identity, upper=False)
    z = root.mH @ (root @ (adjoint_times(Y) if is_tall else Y))
    for _ in range(0 if is_single(dtype) else 2):
        miss = adjoint_times(Y - times(z)) if is_tall else Y - adjoint_times(times(z))
        z = z + root.mH @ (root @ (miss - penalty * z))
    x = z if is_tall else times(z)

    squares, inverse = G.diagonal(0, -2, -1).real, abs2(root).sum(-2)
    most = error_model.LOSSLESS_GRAM_CONDITION
    is_good = (failed == 0) & ((squares * inverse).sum(-1) <= most * most)
    is_good &= squares.amax(-1) * inverse.sum(-1) < rule.clear_below
    is_good &= squares.amin(-1) > torch.finfo(torch.float64).tiny ** 0.5
    x = x.where(is_good[..., None, None] & x.isfinite().all(-2, keepdim=True), torch.nan)
    left = abs2(Y - times(x)).sum(-2).to(A.dtype.to_real()) if options.residuals else None
    rank = is_good * min(m, n)
    return Solved(x.to(A.dtype), left, rank, None, torch.stack([rank, torch.ones_like(rank)], -1))
