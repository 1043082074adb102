"""What surrounds the arithmetic: a new process's first call, backward passes, and serial work."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

import torch

import hpscd_torch
from hpscd_torch._kernels.numba_cpu import native

from . import systems
from .measure import show, timed

FIRST_CALL = """
import json, sys, time, torch, hpscd_torch
from benchmarks.measure import status
X = torch.randn({m}, {n})
y, solver = X.sum(1), {solver}
memory, start = status("VmRSS:"), time.perf_counter()
solver(X, y)
print(json.dumps([time.perf_counter() - start, (status("VmHWM:") - memory) / 1e6]))
"""
SOLVERS = {
    "hpscd_torch": "hpscd_torch.lstsq",
    "torch": "lambda X, y: torch.linalg.lstsq(X, y, driver='gels')",
}


def first_call(device, scale):
    """In a new process, with an empty kernel cache and then with the one that it leaves."""
    for m, n in ((30_000, 100), (100_000, 100), (1_000_000, 100)):
        with tempfile.TemporaryDirectory() as cache:
            for name, state in (("hpscd_torch", "empty"), ("hpscd_torch", "warm"), ("torch", "")):
                script = FIRST_CALL.format(m=int(m * scale), n=n, solver=SOLVERS[name])
                env = os.environ | {"NUMBA_CACHE_DIR": cache}
                runs = [
                    json.loads(subprocess.check_output([sys.executable, "-c", script], env=env))
                    for _ in range(1 if state == "empty" else 3)
                ]
                seconds, megabytes = map(statistics.median, zip(*runs))
                row = {"shape": [m, n], "solver": name, "cache": state}
                yield show(row | {"seconds": seconds, "MB": megabytes})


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


def serial_share(device, scale):
    """On one thread, the share of a solve that is outside the kernels' tasks.

    That overstates what stays serial, since torch's own operations in it use threads too.
    """
    inside, run, threads = [], native.run_on_threads, torch.get_num_threads()

    def measured(work, workers):
        inside.append(timed(partial(run, work, workers), budget=1e-9)[0])

    cases = {
        "1M x 100": lambda: torch.randn(int(1e6 * scale), 100),
        "100k x 1000": lambda: torch.randn(int(1e5 * scale), 1000),
        "1M x 100, cond 1e4": lambda: systems.mixed(int(1e6 * scale), 100, 1e4),
        "5M x 10": lambda: torch.rand(int(5e6 * scale), 10),
        "100k x 1024 ReLU": lambda: systems.hidden_layer(int(1e5 * scale), 1024),
    }
    native.run_on_threads = measured
    torch.set_num_threads(1)
    try:
        for case, build in cases.items():
            X = build()
            y, shares = X.sum(1) + torch.randn(len(X)), []
            for _ in range(4):
                inside.clear()
                start = time.perf_counter()
                hpscd_torch.lstsq(X, y)
                shares.append(1 - sum(inside) / (time.perf_counter() - start))
            yield show({"case": case, "serial share": statistics.median(shares[1:])})
    finally:
        native.run_on_threads = run
        torch.set_num_threads(threads)
