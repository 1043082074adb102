"""Exact rescaling, so that squares and products neither overflow nor underflow."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.devices import column_norms, is_single, to_double

_FOLD = 64
# Temporaries of up to this many elements stay in the host's cache.
_CACHED = 1 << 18


def safe_range(dtype: torch.dtype) -> tuple[float, float]:
    """Sizes of data that can be squared, at eps times that size too."""
    return (2.0**-22, 2.0**40) if is_single(dtype) else (2.0**-200, 2.0**200)


def in_range(size: float, dtype: torch.dtype) -> bool:
    low, high = safe_range(dtype)
    return low <= size <= high


def is_computable(sizes: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Whether products of two such numbers are normal, with room for sums and for rounding."""
    limit = 1e12 if is_single(dtype) else 1e90
    return (1 / limit < sizes) & (sizes < limit)


def reciprocal(sizes: Tensor) -> Tensor:
    """Zero where they are zero."""
    return torch.where(sizes > 0, 1 / sizes, 0)


def unit_scale(size: float, dtype: torch.dtype) -> float:
    """A power of four that brings `size` near 1; its square root is exact too."""
    limit = 63 if is_single(dtype) else 510
    return 4.0 ** max(-limit, min(limit, -(math.frexp(size)[1] // 2)))


def unit_scales(sizes: Tensor) -> Tensor:
    """Powers of two that bring float64 `sizes` near 1. NaN stays NaN."""
    return sizes.masked_fill(sizes == 0, 1).log2().floor().clamp(-1020, 1020).neg().exp2()


def largest(t: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The largest real or imaginary part in magnitude, with no temporary of `t`'s size."""
    if t.is_complex():
        return torch.maximum(largest(t.real, dim), largest(t.imag, dim))
    if not t.is_cpu:  # It is one launch, but slow on a CPU.
        return torch.linalg.vector_norm(t, math.inf, dim)
    is_down = t.dim() > 1 and dim in (-2, t.dim() - 2)
    if is_down and t.shape[-2] > _FOLD**2 and t.shape[-1] > 1 and t.is_contiguous():
        # torch reduces over short rows without SIMD, so they are joined into longer ones.
        whole = t.shape[-2] - t.shape[-2] % _FOLD
        folded = largest(t[..., :whole, :].unflatten(-2, (-1, _FOLD)), (-3,))
        t = torch.cat([folded, t[..., whole:, :]], -2)
    return torch.maximum(t.amax(dim), -t.amin(dim))


def safe_norms(t: Tensor) -> Tensor:
    """Column norms in double precision, of columns that may be too large or small to square."""
    if t.is_cpu and t.shape[-1] > (width := max(_FOLD, _CACHED // max(1, t.shape[:-1].numel()))):
        return torch.cat([safe_norms(part) for part in t.split(width, -1)], -1)
    if is_single(t.dtype):
        return column_norms(to_double(t))
    scales = unit_scales(largest(t, -2))
    return column_norms(t * scales[..., None, :]) / scales
