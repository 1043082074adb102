"""A 4 GB memory-mapped system and a tenth of it: time, and private memory beyond the import's."""

import multiprocessing
import pathlib
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from hpscd_torch import solve

from .measure import show, status, timed

COLUMNS, BLOCK = 100, 10_000


def solve_from_files(folder, device):
    """In a new process, so that nothing else counts toward its memory."""
    peak = before = status("RssAnon:")

    def watch():
        nonlocal peak
        while True:
            peak = max(peak, status("RssAnon:"))
            time.sleep(0.002)

    threading.Thread(target=watch, daemon=True).start()
    X, y = (
        np.memmap(folder / "X", np.float32, "r").reshape(-1, COLUMNS),
        np.fromfile(folder / "y", np.float32),
    )
    solve(X, y, device=device)
    seconds, found = timed(lambda: solve(X, y, device=device), budget=2)
    return {
        "GB": X.nbytes / 1e9,
        "device": device,
        "seconds": seconds,
        "passes": found.sweeps,
        "method": found.method,
        "private MB": (peak - before) / 1e6,
        "error": float((found.coef - 1).abs().max()),
    }


def run(device, scale):
    if sys.platform != "linux":
        print("Private memory is only measured on Linux.")
        return
    rng = np.random.default_rng(0)
    for rows in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            with (folder / "X").open("wb") as X, (folder / "y").open("wb") as y:
                for _ in range(max(1, int(rows * scale) // BLOCK)):
                    block = rng.random((BLOCK, COLUMNS), dtype=np.float32) - np.float32(0.5)
                    block.tofile(X)
                    block.sum(1).tofile(y)
            for through in (None, str(device)):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    yield show(pool.submit(solve_from_files, folder, through).result())
