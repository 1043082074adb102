"""Compressing the rows of a matrix, nearly isometrically."""

import torch
from torch import Tensor

from .._kernels import plain
from .._numerics import products
from .._support.devices import send
from .._support.randomness import Stream, private_rng
from .matrix import Matrix

# Blocks of rows that a sketch sums before it moves them to a second accumulator.
_FLUSH = 32


def sketch(matrix: Matrix, Y: Tensor, height: int) -> tuple[Matrix, Tensor]:
    """This rank's rows of `√W X` and `√W Y`, in at most `height` rows.

    Each block of rows is added in with random signs at a random offset. That is a sparse sketch
    whose reads and writes are all sequential, and which needs no atomic operation.
    """
    rng = private_rng(Stream.SKETCH, matrix.group.rank)
    dtype = matrix.dtype
    device = matrix.device
    height = max(1, min(height, matrix.own_rows))
    shape = (height, matrix.columns)
    flip = matrix.data.stride(0) < matrix.data.stride(1)
    S = torch.zeros(shape[::-1] if flip else shape, dtype=dtype, device=device)
    sums = [S.mT if flip else S, S.new_zeros(height, Y.shape[1])]
    flushed: list[Tensor] = []
    pending, shift = 0, 0
    for X, Y_panel, w in matrix.beside(Y):
        for rows in products.slices(len(X), height):
            count = rows.stop - rows.start
            signs = torch.from_numpy(2 * rng.integers(2, size=count, dtype="i1") - 1)
            signs = send(signs, device, dtype.to_real())
            signs = signs if w is None else signs * w[rows].sqrt()
            for total, part in zip(sums, (X, Y_panel)):
                plain.add_to_sketch(total, part[rows], signs, shift)
            # Short panels continue where the last one ended, so that every row is filled.
            full = pending // height < (pending + count) // height
            shift = int(rng.integers(height)) if full else (shift + count) % height
            pending += count
            if pending >= _FLUSH * height:
                flushed = [f.add_(t) for f, t in zip(flushed, sums)] or [t.clone() for t in sums]
                sums, pending = [t.zero_() for t in sums], 0
    for total, earlier in zip(sums, flushed):
        total += earlier
    return matrix.of_rows(sums[0]), sums[1]
