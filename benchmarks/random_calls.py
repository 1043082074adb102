"""Small and mid-sized calls drawn at random, beside the same call to torch."""

import math
import statistics
from functools import partial

import numpy as np
import torch

import hpscd_torch

from .measure import show, timed

CALLS, MOST_ELEMENTS, MOST_COLUMNS = 300, 1 << 22, 600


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


KINDS = {
    "independent": independent,
    "own units": in_own_units,
    "activations": activations,
    "dependent": dependent,
}


def draw_shape(rng):
    """Batch, rows, columns and targets. Each size is even on a logarithmic scale."""

    def size(least, most):
        return round(least * (most / least) ** rng.random())

    while True:
        short = size(2, MOST_COLUMNS)
        long = short * (1 if rng.random() < 0.15 else size(1.5, 100_000))
        batch = (size(2, 3000),) if rng.random() < 0.3 else ()
        k = size(2, 200) if rng.random() < 0.5 else 1
        if math.prod(batch) * long * (short + k) <= size(256, MOST_ELEMENTS):
            return batch, *((long, short) if rng.random() < 0.8 else (short, long)), k


def run(device, scale):
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    for index in range(round(CALLS * scale)):
        (batch, m, n, k), kind = draw_shape(rng), list(KINDS)[index % len(KINDS)]
        dtype = [torch.float32, torch.float64][rng.integers(2)]
        drivers = [None, "gelsd"] + ["gels"] * (kind != "dependent")
        driver = drivers[rng.integers(len(drivers))] if device.type == "cpu" else None
        A = KINDS[kind](*batch, m, n)
        B = A @ independent(*batch, n, k) + 0.1 * independent(*batch, m, k)
        A, B = (t.to(dtype).to(device) for t in (A, B))
        calls = [partial(f, A, B, driver=driver) for f in (hpscd_torch.lstsq, torch.linalg.lstsq)]
        turns = [[timed(call, device, 0.02)[0] for call in calls] for _ in range(3)]
        ours, theirs = map(statistics.median, zip(*turns))
        precision = str(dtype).removeprefix("torch.")
        case = {"kind": kind, "shape": [*batch, m, n, k], "dtype": precision, "driver": driver}
        yield show(case | {"seconds": ours, "speed-up": theirs / ours})
