"""The one way in which kernels are launched."""

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl

# Enough programs to fill a large GPU. It is fixed, so the order of the sums is too.
MOST_PROGRAMS = 512


@triton.jit
def load_tile(
    X_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    mask: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    dtype: tl.constexpr,
) -> tl.tensor:
    """Triton specialises on a stride of 1, and lays its threads along it: coalesced either way."""
    offsets = (
        rows.to(tl.int64)[:, None] * row_stride + columns.to(tl.int64)[None, :] * column_stride
    )
    return tl.load(X_ptr + offsets, mask=mask, other=0.0).to(dtype)


def interpreted() -> bool:
    return not isinstance(load_tile, triton.runtime.JITFunction)


def options(on_amd: bool) -> dict[str, int]:
    # Left to itself, NVIDIA's assembler spills a few registers in order to fit more warps.
    return {"num_warps": 8, "num_stages": 1} | ({} if on_amd else {"maxnreg": 255})


def launch(kernel: Any, grid: tuple[int, ...], X: torch.Tensor, *args: Any, **named: Any) -> None:
    """Run on the device of the first argument, in that device's current stream."""
    with torch.cuda.device(X.device) if X.is_cuda else contextlib.nullcontext():
        kernel[grid](X, *args, **named, **options(torch.version.hip is not None))
