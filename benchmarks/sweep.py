"""Small and mid-sized calls beside torch's, across every threshold of the plan."""

import itertools
import statistics
from functools import partial

import torch

import hpscd_torch

from .measure import show, timed

KINDS = ("easy", "ill-conditioned", "deficient")
GRID = (2, 6, 20, 60, 200, 600, 2000, 20_000, 200_000, 2_000_000)
GRID_ELEMENTS, GRID_COLUMNS = 1 << 23, 2000
# (batch, rows, columns, targets) just under a threshold of the plan, and just over it.
THRESHOLDS = {
    "NumPy's columns": ((0, 100, 36, 1), (0, 100, 37, 1)),
    "NumPy's products": ((0, 1300, 20, 1), (0, 1320, 20, 1)),
    "NumPy's squares": ((0, 48, 48, 1), (0, 49, 49, 1)),
    "the shortcuts' columns": ((0, 500, 128, 1), (0, 500, 129, 1)),
    "the shortcuts' size": ((0, 410_000, 4, 1), (0, 425_000, 4, 1)),
    "2^20 elements": ((0, 260_000, 4, 1), (0, 270_000, 4, 1)),
    "600,000 x 2": ((0, 600_000, 2, 1), (0, 620_000, 2, 1)),
    "single-precision LU": ((0, 219, 219, 1), (0, 221, 221, 1)),
    "single-precision Cholesky": ((0, 7000, 47, 1), (0, 7300, 48, 1)),
    "near square": ((0, 650, 600, 1), (0, 700, 600, 1)),
    "1000 x 500": ((0, 990, 500, 1), (0, 1010, 500, 1)),
    "passes, narrow": ((0, 520_000, 4, 1), (0, 530_000, 4, 1)),
    "passes": ((0, 52_000, 40, 1), (0, 53_000, 40, 1)),
    "passes, wide": ((0, 100, 41_500, 1), (0, 100, 42_500, 1)),
    "aspect": ((0, 4350, 1100, 1), (0, 4450, 1100, 1)),
    "compiled kernels, narrow": ((0, 1_040_000, 4, 1), (0, 1_060_000, 4, 1)),
    "compiled kernels": ((0, 41_500, 100, 1), (0, 42_500, 100, 1)),
    "many targets": ((0, 1000, 20, 128), (0, 1000, 20, 135)),
    "many targets, long": ((0, 4000, 20, 200), (0, 4200, 20, 200)),
    "many targets, square": ((0, 400, 400, 24), (0, 400, 400, 26)),
    "a short batch": ((16, 12, 3, 1), (17, 12, 3, 1)),
    "NumPy's batches": ((130, 12, 3, 1), (138, 12, 3, 1)),
    "a batch of squares": ((250, 6, 6, 1), (260, 6, 6, 1)),
    "the shortcuts' batch": ((1150, 200, 8, 1), (1180, 200, 8, 1)),
    "the batch kernel": ((8100, 12, 3, 1), (8200, 12, 3, 1)),
}


def system(kind, batch, m, n, k, dtype):
    """In a deficient batch, one matrix in five is."""
    torch.manual_seed(0)
    lead, short = (batch,) * bool(batch), min(m, n)
    T = torch.randn(*lead, max(m, n), short, dtype=dtype)
    if kind == "ill-conditioned":
        condition = torch.finfo(dtype).eps ** -0.4 / (short if max(m, n) < 1.5 * short else 1)
        sizes = max(1.0, condition) ** -torch.linspace(0, 1, short, dtype=dtype)
        T = T * sizes @ torch.linalg.qr(torch.randn(short, short, dtype=dtype)).Q
    if kind == "deficient":
        some = T[::5] if batch else T
        some[..., -1] = some[..., 0]
    return T if m >= n else T.mT.contiguous(), torch.randn(*lead, m, k, dtype=dtype)


def compare(kind, shape, dtype, device, seconds):
    """Median times of ours and of torch's suitable driver, which take turns."""
    A, B = (t.to(device) for t in system(kind, *shape, dtype))
    driver = "gelsd" if kind == "deficient" and device.type == "cpu" else "gels"
    calls = partial(hpscd_torch.lstsq, A, B), partial(torch.linalg.lstsq, A, B, driver=driver)
    calls[0]()
    turns = [[timed(call, device, seconds)[0] for call in calls] for _ in range(3)]
    ours, theirs = map(statistics.median, zip(*turns))
    precision = str(dtype).removeprefix("torch.")
    return {
        "kind": kind,
        "dtype": precision,
        "shape": shape,
        "seconds": ours,
        "speed-up": theirs / ours,
    }


def run(device, scale):
    seconds, dtypes = 0.01 * scale, (torch.float32, torch.float64)
    for kind, dtype, (name, pair) in itertools.product(KINDS, dtypes, THRESHOLDS.items()):
        under, over = (compare(kind, shape, dtype, device, seconds) for shape in pair)
        yield show(
            {"threshold": name, **under, "over the larger": under["seconds"] / over["seconds"]}
        )
        yield show({"threshold": name, **over})
    for kind, m, n in itertools.product(KINDS, GRID, GRID):
        if m * n <= GRID_ELEMENTS * scale and n <= GRID_COLUMNS and min(m, n) <= 600:
            yield show(compare(kind, (0, m, n, 1), torch.float32, device, seconds))
