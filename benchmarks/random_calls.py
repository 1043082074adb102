"""Calls drawn at random, beside the same call to torch."""

import math
import statistics
from functools import partial

import numpy as np
import torch

import hpscd_torch

from .measure import show, timed

MOST_ELEMENTS, MOST_COLUMNS = 1 << 22, 600


def independent(*shape):
    return torch.randn(shape, dtype=torch.float64)


def in_own_units(*shape):
    """Columns with a shared factor, and units over two decades."""
    units = 100 ** torch.rand(shape[-1])
    return (independent(*shape) + independent(*shape[:-1], 1) + 1) * units


def activations(*shape):
    inputs = min(64, 2 + shape[-1] // 2)
    return torch.nn.functional.softplus(
        independent(*shape[:-1], inputs) @ independent(inputs, shape[-1]) / inputs**0.5
    )


def dependent(*shape):
    """Along the short side, the last line is the difference of two others."""
    A = independent(*shape).mul_(64).round_()
    T = A if shape[-2] >= shape[-1] else A.mT
    T[..., -1] = T[..., 0] - T[..., 1] if min(shape[-2:]) > 2 else T[..., 0]
    return A


def low_rank(*shape):
    rank = 1 + min(shape[-2:]) // 4
    return independent(*shape[:-1], rank) @ independent(rank, shape[-1])


def smooth_kernel(*shape):
    """Its singular values fall into the rounding with no gap."""
    points = torch.rand(*shape[:-1], 1, dtype=torch.float64)
    return 1 / (1 + 9 * (points - torch.linspace(0, 1, shape[-1])).square())


def chebyshev(*shape):
    """Sampled on a part of their interval, which makes them nearly dependent."""
    angles = torch.rand(*shape[:-1], 1, dtype=torch.float64)
    return (angles * torch.arange(shape[-1])).cos()


def with_phases(make):
    def phased(*shape):
        A = make(*shape)
        return A * (7j * torch.rand(*shape[:-1], 1)).exp() * (7j * torch.rand(shape[-1])).exp()

    phased.__name__ = make.__name__
    return phased


def dead_units(*shape):
    A = (independent(*shape[:-1], shape[-1] // 4) @ independent(shape[-1] // 4, shape[-1])).relu()
    A[..., ::97] = 0
    return A


def size(rng, least, most):
    """It is even on a logarithmic scale."""
    return round(least * (most / least) ** rng.random())


def any_shape(rng):
    """Batch, rows, columns and targets."""
    while True:
        short = size(rng, 2, MOST_COLUMNS)
        long = short * (1 if rng.random() < 0.15 else size(rng, 1.5, 100_000))
        batch = (size(rng, 2, 3000),) if rng.random() < 0.3 else ()
        k = size(rng, 2, 200) if rng.random() < 0.5 else 1
        if math.prod(batch) * long * (short + k) <= size(rng, 256, MOST_ELEMENTS):
            return batch, *((long, short) if rng.random() < 0.8 else (short, long)), k


def layer_shape(rng):
    n = size(rng, 256, 2000)
    return (), size(rng, n, 10**7 // n), n, min(n, size(rng, 1, 10**4))


ORDINARY = [independent, in_own_units, activations, dependent]
# Name to the number of calls, their shapes, and their kinds of matrix.
GROUPS = {
    "ordinary": (240, any_shape, ORDINARY),
    "ill-posed": (120, any_shape, [low_rank, smooth_kernel, chebyshev]),
    "complex": (120, any_shape, [with_phases(make) for make in ORDINARY]),
    "layers": (21, layer_shape, [in_own_units, activations, dead_units]),
}


def run(device, scale):
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    for group, (count, draw_shape, kinds) in GROUPS.items():
        for index in range(round(count * scale)):
            (batch, m, n, k), make = draw_shape(rng), kinds[index % len(kinds)]
            dtype = [torch.float32, torch.float64][rng.integers(2)]
            is_regular = make.__name__ in ("independent", "in_own_units", "activations")
            drivers = [None, "gelsd"] + ["gels"] * is_regular
            driver = drivers[rng.integers(len(drivers))] if device.type == "cpu" else None
            A = make(*batch, m, n)
            dtype = dtype.to_complex() if A.is_complex() else dtype
            B = A @ independent(*batch, n, k).to(A.dtype) + 0.1 * independent(*batch, m, k)
            ours, theirs = compare(*(t.to(dtype).to(device) for t in (A, B)), driver)
            case = {"group": group, "kind": make.__name__, "shape": [*batch, m, n, k]}
            case |= {"dtype": str(dtype).removeprefix("torch."), "driver": driver}
            yield show(case | {"seconds": ours, "speed-up": theirs / ours})


def compare(A, B, driver):
    """Where torch's driver misses the fit, as its default does on dead units, `gelsd` is timed."""
    calls = [partial(f, A, B, driver=driver) for f in (hpscd_torch.lstsq, torch.linalg.lstsq)]
    ours, theirs = ((A @ call().solution - B).norm() for call in calls)
    if A.is_cpu and not theirs <= 2 * ours + 0.01 * B.norm():
        calls[1] = partial(torch.linalg.lstsq, A, B, driver="gelsd")
    turns = [[timed(call, A.device, 0.02)[0] for call in calls] for _ in range(3)]
    return map(statistics.median, zip(*turns))
