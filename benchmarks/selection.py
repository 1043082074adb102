"""`select_features` beside scikit-learn's two selectors and abess: time and held-out error."""

import importlib.util
from functools import partial

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit
from sklearn.preprocessing import PolynomialFeatures

from hpscd_torch import select_features

from .measure import show, timed


def planted(m, n, count, correlation):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n), dtype=np.float32)
    for j in range(1, n * bool(correlation)):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    y = X[:, rng.permutation(n)[:count]] @ rng.uniform(0.5, 1.5, count) + rng.standard_normal(m)
    return X, y.astype(np.float32), count


def diabetes():
    X, y = load_diabetes(return_X_y=True)
    X = PolynomialFeatures(2, include_bias=False).fit_transform(X)
    return (X - X.mean(0)) / X.std(0), y, 6


def by_abess(X, y, count):
    from abess import LinearRegression as BestSubset

    return np.flatnonzero(BestSubset(support_size=[count]).fit(X, y).coef_)


SELECTORS = {
    "hpscd_torch": lambda X, y, count: select_features(X, y, count).indices.numpy(),
    "hpscd_torch, swap": lambda X, y, count: select_features(
        X, y, count, swap=True
    ).indices.numpy(),
    "OrthogonalMatchingPursuit": lambda X, y, count: np.flatnonzero(
        OrthogonalMatchingPursuit(n_nonzero_coefs=count).fit(X, y).coef_
    ),
    "SequentialFeatureSelector": lambda X, y, count: (
        SequentialFeatureSelector(LinearRegression(), n_features_to_select=count)
        .fit(X, y)
        .get_support(indices=True)
    ),
    "abess": by_abess,
}


def run(device, scale):
    cases = {
        "20 of 1000, 100k rows": partial(planted, int(125_000 * scale), 1000, 20, 0),
        "20 of 1000, 20k rows, correlated": partial(planted, int(25_000 * scale), 1000, 20, 0.9),
        "6 of 65, diabetes": diabetes,
    }
    for case, build in cases.items():
        X, y, count = build()
        train, test = slice(len(X) * 4 // 5), slice(len(X) * 4 // 5, None)
        for name, selector in SELECTORS.items():
            too_slow = name.startswith("Sequential") and X.shape[1] > 100  # 100,000 refits
            if too_slow or (name == "abess" and not importlib.util.find_spec("abess")):
                continue
            call = partial(selector, X[train], y[train], count)
            if name.startswith("hpscd"):
                call()  # imports, and on a GPU compiles
            seconds, chosen = timed(call, budget=3 * min(1, scale))
            misses = (
                LinearRegression().fit(X[train][:, chosen], y[train]).predict(X[test][:, chosen])
                - y[test]
            )
            yield show(
                {
                    "case": case,
                    "selector": name,
                    "seconds": seconds,
                    "held-out MSE": float(np.mean(misses**2)),
                }
            )
