"""What surrounds the arithmetic: a new process's first call, backward passes, and kept work."""

import statistics
import subprocess
import sys
from functools import partial

import torch

import hpscd_torch

from .measure import show, timed

FIRST_CALL = """
import time, torch
X = torch.randn({m}, {n})
y, start = X.sum(1), time.perf_counter()
{solve}
print(time.perf_counter() - start)
"""
SOLVERS = {
    "hpscd_torch": "import hpscd_torch; hpscd_torch.lstsq(X, y)",
    "torch": "torch.linalg.lstsq(X, y, driver='gels')",
}


def first_call(device, scale):
    """In a new process that has torch already. Our own import counts."""
    for m, n in ((30_000, 100), (300_000, 100), (3_000_000, 100)):
        for name, solve in SOLVERS.items():
            command = [sys.executable, "-c", FIRST_CALL.format(m=int(m * scale), n=n, solve=solve)]
            seconds = statistics.median(float(subprocess.check_output(command)) for _ in range(3))
            yield show({"shape": [m, n], "solver": name, "seconds": seconds})


def backward(device, scale):
    """Forward plus backward, for both operands, beside torch's default call."""

    def step(solver, A, B):
        torch.autograd.grad(solver(A, B).solution.sum(), (A, B))

    shapes = [(6, 7, 1), (15, 15, 150), (50, 16, 10), (200, 20, 1), (2000, 50, 3)]
    for *batch, m, n, k in [*shapes, (16, 12, 3, 1), (64, 6, 6, 1), (32, 3, 128, 128)]:
        operands = [torch.randn(*batch, m, c, device=device, requires_grad=True) for c in (n, k)]
        calls = [partial(step, f, *operands) for f in (hpscd_torch.lstsq, torch.linalg.lstsq)]
        turns = [[timed(call, device, 0.1 * scale)[0] for call in calls] for _ in range(5)]
        ours, theirs = map(statistics.median, zip(*turns))
        yield show({"shape": [*batch, m, n, k], "seconds": ours, "speed-up": theirs / ours})


def reuse(device, scale):
    """A kept factor beside a fresh `lstsq`, and a stream's chosen penalty beside a given one."""
    for dtype in (torch.float32, torch.float64):
        A = torch.randn(max(1000, int(5000 * scale)), 500, dtype=dtype, device=device)
        b = A.sum(1)
        seconds, _ = timed(partial(hpscd_torch.factor(A).solve, b), device)
        fresh, _ = timed(partial(hpscd_torch.lstsq, A, b), device)
        yield show({"case": f"factor, {dtype}", "seconds": seconds, "speed-up": fresh / seconds})
    n, fit = max(10, int(2000 * scale)), hpscd_torch.Accumulator(fit_intercept=True)
    X = torch.randn(4 * n, n, device=device).relu()
    fit.update(X, X[:, :10] + torch.randn_like(X[:, :10]))
    calls = {f"stream, ridge={ridge}": partial(fit.solve, ridge) for ridge in (1.0, "auto")}
    calls["one eigendecomposition"] = partial(torch.linalg.eigh, (X.T @ X).cpu().double())
    for case, call in calls.items():
        yield show({"case": case, "seconds": timed(call, device)[0]})
