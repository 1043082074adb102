"""Lasso, bounds and totals on real data, beside scikit-learn and SciPy. All get float64."""

import warnings
from functools import partial

import numpy as np
import scipy.optimize
from sklearn.linear_model import Lasso, LassoCV

from hpscd_torch import solve

from . import real_data
from .measure import show, timed


def by_lasso(X, Y, lasso, fit_intercept):
    if lasso == "auto":
        return LassoCV().fit(X, Y[:, 0]).coef_[:, None]
    is_tall, alpha = len(X) > X.shape[1], lasso / (2 * len(X))
    peer = Lasso(alpha, fit_intercept=fit_intercept, precompute=is_tall, tol=1e-6, max_iter=10**4)
    return peer.fit(X, Y).coef_.reshape(Y.shape[1], -1).T


def by_bvls(X, Y, bounds):
    return scipy.optimize.lsq_linear(X, Y[:, 0], bounds, "bvls").x[:, None]


def by_nnls(X, Y, positive, total=None):
    """A total is a heavy row."""
    if total is not None:
        X, Y = (np.pad(t, [(0, 1), (0, 0)], constant_values=1e5) for t in (X, Y / total))
    coef = np.stack([scipy.optimize.nnls(X, y)[0] for y in Y.T], 1)
    return coef if total is None else coef * total / coef.sum(0)


def lasso_options(X, Y, share, fit_intercept=True):
    """The penalty is this share of the one that leaves a typical target no coefficient."""
    slopes = X.T @ (Y - fit_intercept * Y.mean(0))
    return {"lasso": 2 * share * np.median(abs(slopes).max(0)), "fit_intercept": fit_intercept}


def problems(step):
    """Yield each one's name, data, options and peer."""

    def load(loader, targets=1):
        X, Y = (t[::step].double().numpy() for t in loader())
        return X[:, 1:].copy(), Y[:, :targets].copy()

    X, Y = load(real_data.air_time)
    yield "lasso, flights", X, Y, lasso_options(X, Y, 1e-5), by_lasso
    X, Y = load(real_data.linear_probe)
    yield "lasso, linear probe", X, Y, lasso_options(X, Y, 1e-2), by_lasso
    X, Y = load(real_data.random_features)
    yield "lasso, random features", X, Y, lasso_options(X, Y, 0.1), by_lasso
    X, Y = load(real_data.inpainting, 3)
    yield "non-negative, inpainting", X, Y, {"positive": True}, by_nnls
    few = X[::25].copy(), Y[::25, :1].copy()
    yield "bounds, inpainting", *few, {"bounds": (-0.1, 0.1)}, by_bvls
    yield "chosen lasso, inpainting", *few, {"lasso": "auto", "fit_intercept": True}, by_lasso
    atoms, patches = X[:: len(X) // 30].T.copy(), X[7 :: max(1, len(X) // 3000)].T.copy()
    yield (
        "sparse codes of patches",
        atoms,
        patches,
        lasso_options(atoms, patches, 1e-3, False),
        by_lasso,
    )
    yield "mixtures of patches", atoms, patches, {"positive": True, "total": 1.0}, by_nnls


def run(device, scale):
    warnings.filterwarnings("ignore", module="sklearn")
    for name, X, Y, options, peer in problems(max(1, round(1 / scale))):
        solve(X[:50], Y[:50], **options)  # imports
        seconds, found = timed(partial(solve, X, Y, **options))
        theirs, coef = timed(partial(peer, X, Y, **options))
        centred = options.get("fit_intercept", False)
        errors = ((Y - X @ a, abs(a).sum(0)) for a in (found.coef.numpy(), coef))
        ours, peers = (
            np.square(E - centred * E.mean(0)).sum() + found.lasso.numpy() @ size
            for E, size in errors
        )
        row = {"problem": name, "shape": [*X.shape, Y.shape[1]], "seconds": seconds}
        yield show(
            row | {"speed-up": theirs / seconds, "excess objective": float(ours / peers - 1)}
        )
