"""The paper's column update with a soft threshold and a clip, one target to a program."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import kernel, launch


@kernel
def _threshold_kernel(
    G_ptr: tl.tensor, dots_ptr: tl.tensor, a_ptr: tl.tensor, terms_ptr: tl.tensor,
    k: tl.int64, n: tl.int32, sweeps: tl.int32, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """The coefficients and their dot products with the residual stay in registers."""
    first, place = tl.program_id(0).to(tl.int64) * n, tl.arange(0, WIDTH)
    dots = tl.load(dots_ptr + first + place, mask=place < n, other=0.0)
    a = tl.load(a_ptr + first + place, mask=place < n, other=0.0)
    for _ in range(sweeps):
        for j in range(n):
            row, own = G_ptr + tl.cast(j, tl.int64) * n, terms_ptr + first + j
            square, kink = tl.load(row + j), tl.load(own + k * n)
            old = tl.sum(tl.where(place == j, a, 0.0))
            value = tl.sum(tl.where(place == j, dots, 0.0)) + square * old
            curvature = square + tl.load(own)
            kept = value - tl.minimum(tl.maximum(value, -kink), kink)
            new = kept / tl.where(curvature > 0, curvature, 1.0)
            new = tl.minimum(tl.maximum(new, tl.load(own + 2 * k * n)), tl.load(own + 3 * k * n))
            if new != old:
                dots -= (new - old) * tl.load(row + place, mask=place < n, other=0.0)
                a = tl.where(place == j, new, a)
    tl.store(a_ptr + first + place, a, mask=place < n)


def threshold_sweeps(G: Tensor, dots: Tensor, a: Tensor, terms: Tensor, sweeps: int) -> Tensor:
    (k, n), a = a.shape, a.clone(memory_format=torch.contiguous_format)
    launch(
        _threshold_kernel, k, G_ptr=G, dots_ptr=dots, a_ptr=a, terms_ptr=terms,
        k=k, n=n, sweeps=sweeps, WIDTH=max(256, triton.next_power_of_2(n)),
    )  # fmt: skip
    return a
