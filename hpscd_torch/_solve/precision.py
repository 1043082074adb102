"""Choosing the precision to compute in, before anything is narrowed to it."""

import torch
from torch import Tensor

from .._support.devices import double, working

# float32 holds every integer up to here.
_EXACT_INTEGERS = 1 << 24


def needs_double(t: Tensor) -> bool:
    """Whether it holds integers that single precision would round."""
    if t.is_floating_point() or t.is_complex() or t.itemsize < 4 or not t.numel():
        return False
    # torch cannot reduce unsigned types of this size. Their upper half shows as negative.
    signed = t if t.is_signed() else t.view(torch.int32 if t.itemsize == 4 else torch.int64)
    least, most = signed.amin().item(), signed.amax().item()
    return most > _EXACT_INTEGERS or least < (-_EXACT_INTEGERS if t.is_signed() else 0)


def computing_dtype(result: torch.dtype, wide_integers: bool) -> torch.dtype:
    return double(result) if wide_integers else working(result)


def data_dtype(X: Tensor, computing: torch.dtype) -> torch.dtype:
    """The precision whose rounding X carries, which a wider y does not take away."""
    return working(X.dtype) if X.is_floating_point() or X.is_complex() else computing
