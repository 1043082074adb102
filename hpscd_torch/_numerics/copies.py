"""Telling copies of an example apart from new evidence.

Bootstrap samples, oversampling and several epochs repeat examples. A copy that stays in the fit
would vouch for the one that is held out, so copies are held out together.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from .._support.randomness import Stream, private_rng

_BLOCK_ELEMENTS = 1 << 18
# Inputs with so few distinct values, each this often, are cases that new data will repeat too.
_FEW_CASES, _OFTEN = 64, 8
# So are inputs of which this share of the repeats comes with other targets.
_CONFLICTS = 0.05


def fingerprints(tensors: list[Tensor]) -> Tensor:
    """A hash of each index of the first dimension. Integer sums are exact in any order."""
    total = None
    for place, t in enumerate(tensors):
        width = t.shape[1:].numel() * max(1, t.itemsize // 4)
        factors = torch.tensor(_factors(place, width), device=t.device)
        height = max(1, _BLOCK_ELEMENTS // max(1, width))
        hashes = torch.cat(
            [(_words(part).view(len(part), width) * factors).sum(1) for part in t.split(height)]
        )
        total = hashes if total is None else total + hashes.to(total.device)
    assert total is not None
    return total


@functools.lru_cache(maxsize=8)
def _factors(place: int, width: int) -> np.ndarray:
    return private_rng(Stream.FINGERPRINTS, place).integers(2**63, size=width) | 1


def _words(t: Tensor) -> Tensor:
    kind = {1: torch.int8, 2: torch.int16}.get(t.itemsize, torch.int32)
    return t.resolve_neg().flatten().clone(memory_format=torch.contiguous_format).view(kind)


def copies(inputs: Tensor, targets: Tensor) -> Tensor:
    """Return a number for each row, from 0 up, which its copies share. The arguments are hashes."""
    distinct, groups = inputs.unique(return_inverse=True)
    repeats = len(groups) - len(distinct)
    if not repeats:
        return groups
    conflicts = len((inputs + targets).unique()) - len(distinct)
    is_population = len(distinct) <= min(_FEW_CASES, repeats // _OFTEN)
    if is_population or conflicts > _CONFLICTS * min(repeats, len(distinct)):
        return torch.arange(len(groups), device=groups.device)
    return groups
