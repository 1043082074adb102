"""Copying a region of a matrix into strips, and fetching the next one ahead of time."""

import numpy as np

from .compiler import Array, helper
from .simd import element, least
from .strips import address, copy_strip, strip_width, transpose_strip

# Columns, the steps between rows and between columns, and the joint column of the first.
Operand = tuple[int, int, int, int]
# The first row, the number of rows, the first joint column and the number of those.
Region = tuple[int, int, int, int]
# In a packed tile, the steps between strips and between rows.
Packing = tuple[int, int]
# See `multiply_block`.
Ahead = tuple[int, int, int, int]


@helper
def pack(
    A: Array, operand: Operand, region: Region, roots: Array, P: Array, packing: Packing
) -> None:
    """What A has of a region of the joint matrix, with its rows times `roots`."""
    columns, row_step, column_step, offset = operand
    top, rows, left, width = region
    strip_step, line_step = packing
    lanes = strip_width(P)
    start = max(left, offset)
    stop = least(left + width, offset + columns)
    first = top * row_step - offset * column_step
    aligned = (start - left) % lanes == 0
    if aligned and column_step == 1:
        for r in range(rows):
            at, to = first + r * row_step, (start - left) // lanes * strip_step + r * line_step
            for j in range(start, stop, lanes):
                copy_strip(A, at + j, stop - j, roots[np.uint64(r)], P, to)
                to += strip_step
    elif aligned and row_step == 1:
        for j in range(start, stop, lanes):
            at, to = first + j * column_step, (j - left) // lanes * strip_step
            for r in range(0, rows, lanes):
                source = (at + r, column_step, stop - j, rows - r)
                transpose_strip(A, source, roots, P, (to + r * line_step, line_step, r))
    else:
        for j in range(start, stop):
            at, to = first + j * column_step, (j - left) // lanes * strip_step + (j - left) % lanes
            for r in range(rows):
                value = roots[np.uint64(r)] * element(A, at + r * row_step)
                P[np.uint64(to + r * line_step)] = value


@helper
def coming(A: Array, operand: Operand, region: Region, part: int, share: int, pace: int) -> Ahead:
    """One part of what A has of a region, to prefetch: `share` cache lines.

    Past the region's end, the last multiple of the step is negative.
    """
    (columns, row_step, column_step, offset), (top, rows, left, width) = operand, region
    start, size = max(left, offset), A.itemsize
    width = least(left + width, offset + columns) - start
    line = 64 // size
    first = top * row_step + (start - offset) * column_step
    if width == row_step and column_step == 1:  # one run of memory
        remaining = (rows * width + line - 1) // line - part * share
        return address(A, first + part * share * line), 64, least(share, remaining) - 1, pace
    # Otherwise a line from each of several runs, which are rows or columns.
    runs, length, step = (rows, width, row_step) if column_step == 1 else (width, rows, column_step)
    parts = max(1, (runs + share - 1) // share)
    skipped, along = part % parts * share, part // parts * line
    inside = along < length + line and width > 0 and (column_step == 1 or row_step == 1)
    last = least(share, runs - skipped) - 1 if inside else -1
    return address(A, first + skipped * step + along), step * size, last, pace


@helper
def idle(A: Array) -> Ahead:
    """Nothing to prefetch, but an address that is in cache already."""
    return address(A, 0), 0, 0, 0
