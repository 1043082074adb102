"""Choosing the small solver's tiles and stages for a shape, and launching them."""

from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from ..._numerics.clear import Limits
from ..layout import Layout, layout_of
from . import small
from .launch import Launch, require

# Up to these sizes a thread holds a whole system: the short side, the long one, and the targets.
_LANE_COLUMNS, _LANE_ROWS, _LANE_TARGETS, _LANES = 4, 64, 4, 32
# `tl.dot` sums over at least so many terms.
_LEAST_DOT = 16


class Tiling(NamedTuple):
    rows: int  # of a panel
    warps: int
    stages: int  # of the pipeline that loads the panels
    programs: int  # that fill a large GPU
    targets: int  # the most that the registers hold
    registers: int = 255  # of a thread. With fewer, more programs hide each other's latency.


# By the padded short side, as measured on an H100.
_TILINGS = {
    16: Tiling(32, 1, 3, 1056, 16, registers=128),
    32: Tiling(32, 2, 2, 1056, 16),
    64: Tiling(32, 4, 3, 264, 16),
    128: Tiling(64, 8, 2, 132, 16),
}
_LANE_TILING = Tiling(2, 1, 1, 0, _LANE_TARGETS)
# A job is split if that takes at least so many panels off each program, for the launches' sake.
_SAVED_PANELS, _LEAST_PANELS = 24, 4
_SUM_PARTS, _SUM_PLACES = 64, 16


class Variant(NamedTuple):
    """What the kernel is compiled for, beside its operands' dtypes."""

    N: int
    K: int
    lanes: int
    layout: Layout  # of T
    is_wide: bool
    is_split: bool


def choose_variant(T: Tensor, k: int, is_wide: bool) -> Variant:
    """Return the variant for `(count, m, n)` matrices that are turned tall, with k targets each."""
    (count, m, n), spare = T.shape, T.dtype == torch.float64
    N, K = max(2, triton.next_power_of_2(n)), triton.next_power_of_2(k + spare)
    if N <= _LANE_COLUMNS and m <= _LANE_ROWS and count >= _LANES:
        return Variant(N, min(K, _LANE_TARGETS), _LANES, Layout(-1, 1), is_wide, False)
    N = max(N, _LEAST_DOT)
    tiling = _TILINGS[N]
    # Few widths mean few compilations, and the matrix units take eight columns at a time anyway.
    K = K if K <= 2 else min(max(K, 8), tiling.targets)
    panels = triton.cdiv(m, tiling.rows)
    saved = panels - _height(panels, count * triton.cdiv(k, K - spare), tiling)
    return Variant(N, K, 1, layout_of(T), is_wide, saved >= _SAVED_PANELS)


def _height(panels: int, jobs: int, tiling: Tiling) -> int:
    return max(_LEAST_PANELS, triton.cdiv(panels, max(1, tiling.programs // jobs)))


class SmallSolver:
    """The launches for operands with these shapes, strides, alignment and dtypes.

    T is `(count, m, n)` and turned tall, and Y `(count, m or n, k)`. The weights have Y's first two
    dimensions, and the ridges its first.
    """

    def __init__(
        self,
        variant: Variant,
        operands: tuple[Tensor, Tensor, Tensor | None, Tensor | None],
        limits: Limits,
        has_residuals: bool,
    ) -> None:
        T, Y, weights, ridges = operands
        (count, m, n), k, (N, K, lanes, layout, is_wide, is_split) = T.shape, Y.shape[2], variant
        require(n <= N, "a program holds a whole Gram matrix")
        is_double = T.dtype == torch.float64
        tiling = _TILINGS[N] if lanes == 1 else _LANE_TILING
        jobs = triton.cdiv(count, lanes) * triton.cdiv(k, K - is_double)
        height = panels = triton.cdiv(m, tiling.rows)
        if is_split:
            height = _height(panels, jobs, tiling)
        parts, size = triton.cdiv(panels, height), N * N + N * K + K
        self._scratch = jobs * (parts + 3) * size if is_split else 0
        strides = *T.stride(), *Y.stride(), *((0, 0) if weights is None else weights.stride())
        fixed = (
            *strides, 0 if ridges is None else ridges.stride(0), count, m, n, k, parts, height,
            *limits[:3], int(limits.is_square), int(has_residuals), torch.finfo(T.dtype).max,
        )  # fmt: skip

        def stage(name: Any, programs: int) -> Launch:
            constants = name.value, N, K, tiling.rows, lanes, *layout, is_wide
            options = {"num_warps": tiling.warps, "num_stages": tiling.stages}
            # A product with a mask then picks a column in one instruction for each entry.
            options |= {"enable_fp_fusion": True, "registers": tiling.registers}
            return Launch(small.solve_kernel, programs, (*fixed, *constants), **options)

        def total(length: int) -> Launch:
            programs = jobs * triton.cdiv(length, _SUM_PLACES)
            return Launch(
                small.sum_kernel, programs, (parts, length, size, _SUM_PARTS, _SUM_PLACES)
            )

        self._launches = [stage(small.WHOLE, jobs)]
        if is_split:
            shared = jobs * parts
            self._launches = [stage(small.REDUCE, shared), total(size), stage(small.FINISH, jobs)]
            if is_double:
                refining = stage(small.MEASURE, shared), total(N * K + K), stage(small.REFINE, jobs)
                self._launches += refining
            if is_wide:
                self._launches.append(stage(small.EXPAND, shared))

    def __call__(
        self,
        operands: tuple[Tensor, Tensor, Tensor | None, Tensor | None],
        outputs: tuple[Any, ...],
        ridge: float = 0.0,
        smallest: float = 0.0,
        is_known: bool = False,
    ) -> None:
        """Fill the contiguous solution, residuals, rank, decision and status; see `solve_kernel`.

        Any but the first may be None, but not both the rank and the status. Only the operands'
        addresses are read, so they may be any views that start there.
        """
        x, residuals, rank, decision, status = outputs
        if x.is_cuda and x.get_device() != torch.cuda.current_device():
            with torch.cuda.device_of(x):
                return self(operands, outputs, ridge, smallest, is_known)
        scratch = x.new_empty(self._scratch, dtype=torch.float64) if self._scratch else None
        # What is not wanted is masked, so another tensor of its dtype can stand in.
        spare = status if rank is None else rank
        tensors = (
            *operands, x, x if residuals is None else residuals, spare,
            spare if decision is None else decision, spare if status is None else status, scratch,
        )  # fmt: skip
        flags = int(rank is not None), int(decision is not None), int(status is not None)
        numbers = ridge, smallest, *flags, int(is_known)
        for launch in self._launches:
            if launch.kernel is small.solve_kernel:
                launch(tensors, numbers)
            else:
                launch((scratch,), ())
        return None


def small_solver(
    T: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    ridges: Tensor | None,
    is_wide: bool,
    limits: Limits,
    has_residuals: bool,
    variant: Variant | None = None,
) -> SmallSolver:
    variant = variant or choose_variant(T, Y.shape[2], is_wide)
    return SmallSolver(variant, (T, Y, weights, ridges), limits, has_residuals)
