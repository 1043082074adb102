"""Long sums and products that keep their digits, and the panels that bound their memory."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._support.devices import has_double

# Columns of the blocks by which only one triangle of a Gram matrix is multiplied.
_TRIANGLE_BLOCK = 192
# What stays in a CPU's cache, or repays a GPU's launches.
_PANEL_ELEMENTS = {True: 1 << 20, False: 1 << 24}
# Terms that BLAS may add one after another: in a long sum, and in all of a short one.
_SUM_BLOCK, _SHORT_SUM, _FINE_BLOCK = 64, 256, 16
# Terms of a thread's share of a product, and the most elements of a result that is split so.
_THREAD_BLOCK, _SMALL_RESULT = 1024, 64 * 64
# In MKL a few vectors meet contiguous columns as dot products, whose terms spread over SIMD lanes.
_DOT_BLOCK, _DOT_VECTORS = 512, 3
# On M1 and M2, MPS is reported to give wrong products from an inner size of 32,767, and for complex
# data above 2,048. The key tells whether the data is complex.
# https://github.com/pytorch/pytorch/issues/195163
# https://github.com/pytorch/pytorch/issues/167727
_MPS_INNER_SIZE = {False: 1 << 14, True: 1 << 11}
HAS_MKL = torch.backends.mkl.is_available()


def panel_rows(X: Tensor, least: int = 256) -> int:
    rows = _PANEL_ELEMENTS[X.is_cpu] // max(1, X.shape[-1])
    whole = _DOT_BLOCK if rows >= _DOT_BLOCK else _SUM_BLOCK if rows >= _SUM_BLOCK else 1
    return max(least, rows - rows % whole)


def slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def tiles(X: Tensor) -> Iterator[tuple[slice, slice]]:
    """Bounded (rows, columns) that cover X of any shape, in memory order."""
    if X.stride(0) < X.stride(1):
        yield from ((rows, columns) for columns, rows in tiles(X.mT))
        return
    run = _PANEL_ELEMENTS[X.is_cpu] // 64  # so that a tile has some dozens of rows, for BLAS's sake
    for rows in slices(X.shape[0], panel_rows(X[:, :run], 1)):
        for columns in slices(X.shape[1], run):
            yield rows, columns


def total(terms: Iterator[Tensor], dtype: torch.dtype) -> Tensor:
    """Add up at least one term in `dtype`, with Kahan's compensation for terms that are as wide."""
    value, lost = next(terms).to(dtype), None
    for term in terms:
        if term.dtype != dtype:
            value += term
            continue
        term = term if lost is None else term + lost
        value, before = value + term, value
        lost = term - (value - before)
    return value


def longest_sum(t: Tensor) -> int | None:
    """Return the largest inner size that the device multiplies correctly, if it has a limit."""
    return None if has_double(t.device) else _MPS_INNER_SIZE[t.is_complex()]


def matmul(A: Tensor, B: Tensor) -> Tensor:
    """Return `A @ B`. A product on the data's device goes through this if its sums can be long."""
    most = longest_sum(A)
    if most is None or A.shape[-1] <= most:
        return A @ B
    parts = (A[..., span] @ B[..., span, :] for span in slices(A.shape[-1], most))
    return functools.reduce(torch.add, parts)


def long_product(A: Tensor, B: Tensor, fine: bool = False) -> Tensor:
    """`A @ B`, summed in blocks, alone or in a batch.

    BLAS may add a product's terms one after another, which loses digits in proportion to their
    number. `fine` blocks round no more than QR does, for a product that ill-conditioning magnifies.
    """
    length = A.shape[-1]
    if length <= _SHORT_SUM and not fine:
        return A @ B
    by_columns = B.stride(-2) == 1 < B.stride(-1) and B.shape[-1] > 1
    dots = by_columns and B.is_cpu and HAS_MKL and A.shape[-2] <= _DOT_VECTORS
    block = _DOT_BLOCK if dots and length >= 2 * _DOT_BLOCK else _SUM_BLOCK
    # The blocks' results are all held at once: at most a quarter of the larger operand.
    thinner = min(A.shape[-2], B.shape[-1])
    least = _FINE_BLOCK * -(-4 * thinner // _FINE_BLOCK)
    return _in_blocks(A, B, max(_FINE_BLOCK if fine else block, least))


def _in_blocks(A: Tensor, B: Tensor, block: int) -> Tensor:
    length = A.shape[-1]
    if length < 2 * block:
        return matmul(A, B)
    whole = length - length % block
    # Views, spelt so that each is one call.
    (*batch, p, _), q, count = A.shape, B.shape[-1], whole // block
    a, b = A.stride(), B.stride()
    left = A.as_strided((*batch, count, p, block), (*a[:-2], block * a[-1], *a[-2:]))
    right = B.as_strided((*B.shape[:-2], count, block, q), (*b[:-2], block * b[-2], *b[-2:]))
    total = matmul(left, right).sum(-3)
    return total if whole == length else total.add_(matmul(A[..., whole:], B[..., whole:, :]))


def thin_product(A: Tensor, B: Tensor) -> Tensor:
    """`A @ B`, where the rounding of the sums does not matter.

    BLAS splits a product among threads by its result, so a small result of long sums is quicker
    as a batch of shorter ones.
    """
    if A.shape[-1] < 4 * _THREAD_BLOCK or A.dim() > 2 or len(A) * B.shape[1] > _SMALL_RESULT:
        return matmul(A, B)
    return _in_blocks(A, B, _THREAD_BLOCK)


def self_product(A: Tensor) -> Tensor:
    """`Aᴴ A`, right in its lower triangle only. torch has no syrk, hence the blocks."""
    n = A.shape[-1]
    if n < 2 * _TRIANGLE_BLOCK:
        return thin_product(A.mH, A)
    G = A.new_zeros(*A.shape[:-2], n, n)
    for block in slices(n, _TRIANGLE_BLOCK):
        G[..., block, : block.stop] = matmul(A[..., block].mH, A[..., : block.stop])
    return G


def hermitian(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).mH
