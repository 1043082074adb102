"""Handing tensors and scratch space to the kernels, and cutting their work into tasks."""

import mmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]
LINE_BYTES, _MAPPED_FROM = 64, 1 << 22
# Enough tasks to balance 32 threads, each long enough to outweigh its own partial sums.
MOST_TASKS, _TASK_ELEMENTS = 64, 1 << 15
_HALF_AS = {torch.float16: torch.int16, torch.bfloat16: torch.uint16}


def flat(t: Tensor) -> Array:
    """The memory that `t` spans, without a copy. Kernels index it by `t.stride()`."""
    span = 1 + sum((size - 1) * step for size, step in zip(t.shape, t.stride()))
    line = t.as_strided((span if t.numel() else 0,), (1,))
    return (line.view(_HALF_AS[t.dtype]) if t.dtype in _HALF_AS else line).numpy()


def padded(length: int, multiple: int = 16) -> int:
    """`length`, rounded up; by default to whole registers of any dtype."""
    return -(-length // multiple) * multiple


def buffer(rows: int, length: int, dtype: Any) -> Array:
    """Rows of zeros. Each starts a cache line, if its length is `padded`."""
    size = rows * length * np.dtype(dtype).itemsize
    if size >= _MAPPED_FROM:  # unlike malloc's, these pages go back to the system when freed
        memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
        return np.frombuffer(memory, dtype).reshape(rows, length)
    raw = np.zeros(rows * length + LINE_BYTES, dtype)
    skip = -raw.ctypes.data % LINE_BYTES // raw.itemsize
    return raw[skip : skip + rows * length].reshape(rows, length)


def chunks(
    rows: int, row_elements: int, multiple: int = 1, most: int = MOST_TASKS
) -> tuple[int, int]:
    """How many runs of rows, and their length.

    They depend on the shape alone, so that no result depends on the number of threads.
    """
    count = max(1, min(most, MOST_TASKS, rows * row_elements // _TASK_ELEMENTS))
    length = padded(max(1, -(-rows // count)), multiple)
    return max(1, -(-rows // length)), length


def pairwise_sum(parts: Array) -> Array:
    """Over the first axis, in place. Its rounding grows only with the logarithm of their number."""
    count = len(parts)
    with np.errstate(all="ignore"):  # the caller reports NaN and Inf
        while count > 1:
            half = count // 2
            parts[:half] += parts[count - half : count]
            count -= half
    return parts[0]


def steps(t: Tensor) -> tuple[int, int]:
    """A single column counts as a row-major one, whatever its stride says."""
    return t.stride(0), t.stride(1) if t.shape[1] > 1 else 1
