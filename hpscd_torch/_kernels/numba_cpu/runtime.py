"""Compiling the kernels, handing them tensors, and running them on threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from .simd import VECTOR_BYTES

Array = np.ndarray[Any, Any]
# Kernels allocate nothing, so reference counting would only slow them and their compilation.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Enough chunks to balance threads, each large enough to repay a hand-over of the GIL.
_MOST_CHUNKS = 64
_CHUNK_ELEMENTS = 1 << 22
_HALF_AS = {torch.float16: torch.int16, torch.bfloat16: torch.uint16}


def kernel(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls; cached on disk wherever a cache can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def reordering_helper(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, which lets them be vectorised."""
    return numba.njit(no_cpython_wrapper=True, fastmath={"reassoc", "contract"}, **_OPTIONS)(
        function
    )


def flat(t: Tensor) -> Array:
    """The memory that `t` spans, without a copy. Kernels index it by `t.stride()`."""
    span = 1 + sum((size - 1) * step for size, step in zip(t.shape, t.stride()))
    line = t.as_strided((span if t.numel() else 0,), (1,))
    return (line.view(_HALF_AS[t.dtype]) if t.dtype in _HALF_AS else line).numpy()


def padded(length: int) -> int:
    """`length`, rounded up to whole registers of any dtype."""
    return -(-length // 16) * 16


def buffer(size: int, dtype: Any) -> Array:
    """Zeros that start on a register boundary."""
    raw = np.zeros(size + VECTOR_BYTES, dtype)
    skip = -raw.__array_interface__["data"][0] % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


def chunks(rows: int, row_elements: int, multiple: int = 1) -> list[tuple[int, int]]:
    """Row ranges that depend on the shape alone, so that no result depends on the threads."""
    count = min(_MOST_CHUNKS, 2 * -(-rows * row_elements // (2 * _CHUNK_ELEMENTS)))
    size = multiple * max(1, -(-rows // max(1, count * multiple)))
    return [(start, min(start + size, rows)) for start in range(0, rows, size)]


class _Threads:
    """Plain threads. Numba's own pool fights torch's, and survives neither threads nor a fork."""

    def __init__(self) -> None:
        self._start()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start)

    def _start(self) -> None:
        self._pool = ThreadPoolExecutor(_MOST_CHUNKS, "hpscd_torch")

    def run(self, task: Callable[[int], None], count: int) -> None:
        """Call `task(0)` ... `task(count - 1)` on `torch.get_num_threads()` threads."""
        queue = iter(range(count))

        def work() -> None:
            for index in queue:
                task(index)

        helpers = []
        for _ in range(min(count, torch.get_num_threads()) - 1):
            try:
                helpers.append(self._pool.submit(work))
            except RuntimeError:  # the interpreter is exiting; this thread does it all
                break
        try:
            work()
        finally:
            for future in helpers:
                if not future.cancel():
                    future.result()


run_on_threads = _Threads().run
