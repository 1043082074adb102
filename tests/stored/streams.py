"""The streams in `streams-*.pt`. Run on a release, this file stores that release's."""

import sys

import numpy as np
import torch

KINDS = ["single", "double", "wide", "weighted", "heavy", "far", "empty"]


def rows_of(kind):
    """Return X, Y, the weights, and how many of the rows were seen before storing."""
    rng = np.random.RandomState(KINDS.index(kind))
    X = rng.randn(1500, 4) + 5
    Y = X @ rng.randn(4, 2) + 0.1 * rng.randn(1500, 2)
    weights = rng.rand(1500) if kind in ("weighted", "heavy") else None
    if kind == "heavy":
        weights[7] = 1e16
    if kind == "far":
        X[7] = 1e9
    dtype = "f4" if kind in ("single", "weighted") else "f8"
    return X.astype(dtype), Y.astype(dtype), weights, {"wide": 3, "empty": 0}.get(kind, 1050)


if __name__ == "__main__":
    import hpscd_torch

    fits = {kind: hpscd_torch.Accumulator(fit_intercept=True) for kind in KINDS}
    for kind, fit in fits.items():
        X, Y, weights, seen = rows_of(kind)
        for start in range(0, seen, 8):
            rows = slice(start, min(seen, start + 8))
            fit.update(X[rows], Y[rows], None if weights is None else weights[rows])
    states = {kind: fit.state_dict() for kind, fit in fits.items()}
    X, Y = (torch.tensor(t[:12]) for t in rows_of("double")[:2])
    results = [hpscd_torch.solve(X, Y, fit_intercept=True, ridge=0.5)]
    if hasattr(hpscd_torch, "factor"):
        results += [hpscd_torch.solve(X, Y, statistics=True), hpscd_torch.factor(X)]
    torch.save((states, fits, results), sys.argv[1])
