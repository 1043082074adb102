"""`ridge="auto"` beside scikit-learn's `RidgeCV`, on real data with a fifth held out."""

import numpy as np
import torch
from sklearn.linear_model import RidgeCV

from hpscd_torch import solve

from . import real_data
from .measure import show, timed

PROBLEMS = {
    "flights": real_data.air_time,
    "deblurring": real_data.deblurring,
    "pixel classifier": real_data.pixel_classifier,
    "linear probe": real_data.linear_probe,
    "layer refit": real_data.layer_refit,
    "random features": real_data.random_features,
}


def run(device, scale):
    """`RidgeCV` tries 17 penalties, two to a decade. It gets float64, as it needs."""
    for name, load in PROBLEMS.items():
        X, Y = (t[:: max(1, round(1 / scale))] for t in load())
        Y, is_held = Y.reshape(len(Y), -1), torch.arange(len(X)) % 5 == 0
        yield show({"problem": name} | compare(X[~is_held], Y[~is_held], X[is_held], Y[is_held]))


def compare(X, Y, held_X, held_Y):
    def error(coef, intercept):
        coef, intercept = (torch.as_tensor(t).double() for t in (coef, intercept))
        return float(
            (held_X.double() @ coef.reshape(X.shape[1], -1) + intercept - held_Y).square().mean()
        )

    solve(X[:50], Y[:50], ridge="auto", fit_intercept=True)  # imports
    seconds, found = timed(lambda: solve(X, Y, ridge="auto", fit_intercept=True))
    peer = RidgeCV(np.logspace(-3, 5, 17), alpha_per_target=True)
    A, B = X.double().numpy(), Y.double().numpy()
    theirs, peer = timed(lambda: peer.fit(A, B))
    return {
        "shape": [*X.shape, Y.shape[1]],
        "seconds": seconds,
        "speed-up": theirs / seconds,
        "held-out error over RidgeCV's": error(found.coef, found.intercept)
        / error(peer.coef_.T, peer.intercept_),
    }
