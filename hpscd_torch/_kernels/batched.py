"""The passes in few torch operations, for GPUs, where launches cost more than cache misses.

Every operand but the weights may have a leading batch dimension. The device must have float64.
"""

import torch
from torch import Tensor

from .._numerics.products import long_product, slices
from .._support.devices import abs2, double, is_single, matmul_dtype

# One system is read in panels of this many elements, which bound the temporaries.
_PANEL_ELEMENTS = 1 << 25


def _panels(X: Tensor, vectors: int) -> list[slice]:
    m, n = X.shape[-2:]
    height = m if X.dim() > 2 else _PANEL_ELEMENTS // max(n, vectors // 2)
    return list(slices(m, max(1, height))) or [slice(0, 0)]


def _stacked(products: Tensor, squares: Tensor) -> Tensor:
    return torch.cat([products, squares[..., None, :]], -2).to(double(products.dtype))


def fused_pass(X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool) -> Tensor:
    dtype = matmul_dtype(P.dtype, X.device)
    k = Y.shape[-1]
    total = None
    for rows in _panels(X, P.shape[-1]):
        x, y = X[..., rows, :].to(dtype), Y[..., rows, :]
        E = x @ -P.to(dtype)
        E[..., :k].add_(y)
        if write_back and y.copy_(E[..., :k]).dtype != dtype:
            E[..., :k].copy_(y)  # as Y's dtype rounds it
        W = E if weights is None else E * weights[rows, None]
        gradient = long_product(W.mH, x, fine=not is_single(P.dtype)).mH
        sums = _stacked(gradient, (W.conj() * E).sum(-2))
        total = sums if total is None else total.add_(sums)
    assert total is not None
    return total


def gram(
    X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool, origin: Tensor | None = None
) -> Tensor:
    dtype = double(Y.dtype) if in_float64 else matmul_dtype(Y.dtype, X.device)
    # Widened data has digits to spare, and a batch fills the device without being cut up.
    multiply = torch.matmul if dtype != Y.dtype and X.dim() > 2 else long_product
    total = None
    for rows in _panels(X, Y.shape[-1]):
        x, y = X[..., rows, :].to(dtype), Y[..., rows, :].to(dtype)
        x = x if origin is None else x - origin
        if weights is not None:
            root = weights[rows, None].sqrt()
            x, y = root * x, root * y
        sums = multiply(x.mH, x)
        if Y.shape[-1]:
            sums = torch.cat([sums, multiply(x.mH, y)], -1)
        sums = torch.nn.functional.pad(sums, (0, 0, 0, 1)).to(double(dtype))
        if Y.shape[-1]:
            sums[..., -1, X.shape[-1] :].copy_(abs2(y).sum(-2))
        total = sums if total is None else total.add_(sums)
    assert total is not None
    return total
