"""How a matrix lies in memory, as far as that decides which variant of a kernel reads it."""

from typing import NamedTuple

from torch import Tensor

_VECTOR_BYTES = 16


class Layout(NamedTuple):
    unit: int  # the dimension whose elements are adjacent: 0, 1, or -1 if neither's are
    vector: int  # elements that one load can take, given the alignment of every line along it


def layout_of(X: Tensor) -> Layout:
    """Of the last two dimensions."""
    *outer, down, across = X.stride()
    rows, columns = X.shape[-2:]
    if across == 1 and (columns > 1 or down != 1):
        unit, multiples = 1, [columns, down, *outer]
    elif down == 1:
        unit = 0
        multiples = [rows, across if columns > 1 else 0, *outer]
    else:
        return Layout(-1, 1)
    # A fresh allocation is aligned, so the offset tells what the address would.
    offset = int(X.storage_offset()) if X.device.type != "cuda" else X.data_ptr() // X.itemsize
    vector = _VECTOR_BYTES // X.itemsize
    while any(size % vector for size in (offset, *multiples)):
        vector //= 2
    return Layout(unit, vector)


def laid_out(values: Tensor, layout: Layout) -> Tensor:
    """A copy of a matrix in this layout. Its lines must be a multiple of `layout.vector` long."""
    if layout.unit == 0:
        return laid_out(values.mT, layout._replace(unit=1)).mT
    rows, columns = values.shape
    if layout.unit < 0:
        return values.new_empty(rows, columns, 2)[..., 0].copy_(values)
    # Offset by one vector, so that no wider load fits.
    start = layout.vector
    return values.new_empty(rows, columns + 2 * start)[:, start:-start].copy_(values)
