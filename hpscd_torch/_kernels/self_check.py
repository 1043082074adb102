"""The check that a back end passes before `backend="auto"` trusts it on a device."""

import torch
from torch import Tensor

from .._support.devices import epsilon, send, working
from .._support.randomness import private_rng
from . import Kernels, plain

# Far above rounding, and far below any real fault, TF32 products included.
_TOLERANCE = 500


def compare_with_torch(kernels: Kernels, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless both passes give torch's values, in both layouts."""
    rng, work = private_rng(2), working(dtype)

    def draw(*shape: int, dtype: torch.dtype = work) -> Tensor:
        return send(torch.from_numpy(rng.normal(size=shape)), device, dtype)

    m, n = 301, 21
    P, Y = draw(n, 2), draw(m, 1)
    for X in (draw(m, n, dtype=dtype), draw(n, m, dtype=dtype).mT):
        inverse = plain.column_squares(X, work).reciprocal().to(work)
        got, expected = (
            [k.fused_pass(X, P, Y, None, False, True), k.sweep(X, Y.clone(), inverse, None, 1)]
            for k in (kernels, plain)
        )
        for ours, theirs in zip(got, expected):
            miss = float((ours - theirs).norm() / theirs.norm())
            if not miss <= _TOLERANCE * epsilon(work):
                raise ArithmeticError(f"the result differs from torch's by {miss:.1e}")
