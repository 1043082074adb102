"""Private, seeded randomness: results repeat, and no global generator is touched."""

import enum
import functools

import numpy as np
import torch
from torch import Tensor

_SEED = 210412570


class Stream(enum.IntEnum):
    """Each use draws its own numbers."""

    PROBE = 0
    ISOTROPIC = 1
    KERNEL_TRIAL = 2
    SKETCH = 3
    LAYER_FOLDS = 7
    WITNESSES = 8
    FINGERPRINTS = 9
    SECOND_OPINION = 10
    MIXTURES = 11
    SENSITIVITY = 12
    UNIT_MEANS = 13


def private_rng(stream: Stream, *keys: int) -> np.random.Generator:
    return np.random.default_rng([_SEED, stream.value, *keys])


def probe(n: int) -> Tensor:
    """A random vector with entries of size about 1, in float64 on the host.

    The sizes are evenly spaced, so no two entries cancel. A pair of equal or opposite columns,
    the commonest null direction, therefore cannot hide from it.
    """
    return torch.from_numpy(_probe(n).copy())


@functools.lru_cache(maxsize=16)
def _probe(n: int) -> np.ndarray:
    rng = private_rng(Stream.PROBE)
    sizes = 0.25 + 1.5 * (rng.permutation(n) + rng.uniform(0.25, 0.75, n)) / n
    return np.copysign(sizes, rng.random(n) - 0.5)[:, None]


def isotropic(n: int, count: int = 8) -> Tensor:
    """A thin matrix Z for which `|A Z|` estimates the Frobenius norm of any A."""
    return torch.from_numpy(_isotropic(n, count).copy())


@functools.lru_cache(maxsize=16)
def _isotropic(n: int, count: int) -> np.ndarray:
    return (
        np.eye(n)
        if n <= count
        else private_rng(Stream.ISOTROPIC).normal(0, count**-0.5, (n, count))
    )
