"""Solve a system straight from a file, without loading it."""

import pathlib
import tempfile

import numpy as np
import torch

from hpscd_torch import solve

rng = np.random.default_rng(0)
truth = rng.standard_normal(100, dtype=np.float32)
with tempfile.TemporaryDirectory() as folder:
    path, targets = pathlib.Path(folder) / "X.bin", []
    with path.open("wb") as file:
        for _ in range(10):
            rows = rng.standard_normal((20_000, 100), dtype=np.float32)
            rows.tofile(file)
            targets.append(rows @ truth)

    X = np.memmap(path, np.float32, mode="r").reshape(-1, 100)
    # With a GPU, the file is streamed through it in panels.
    found = solve(X, np.concatenate(targets), device="cuda" if torch.cuda.is_available() else None)
    del X

print(
    f"{found.method} in {found.sweeps} passes, error {np.abs(found.coef.numpy() - truth).max():.1e}"
)
