"""Small constrained fits in unlike units, with empty and dependent columns, against exact optima.

The oracle tries every pattern of free coefficients in
rational arithmetic, and keeps the feasible point of least objective.
"""

import itertools
import warnings
from fractions import Fraction

import numpy as np
import scipy.sparse

from hpscd_torch import Accumulator, solve

exact = np.vectorize(Fraction, otypes=[object])


def draw(seed):
    rng = np.random.default_rng([seed, 38])
    m, n = rng.choice([2, 12, 30]), rng.integers(2, 5)
    X = rng.normal(size=(m, n)) * 10.0 ** (rng.uniform(-1, 1, n) * rng.choice([0, 2, 6]))
    centred, unit = rng.random() < 0.3, 10.0 ** rng.choice([0, 0, -15, 12])
    if rng.random() < 0.3:
        X[:, rng.integers(n)] = 3.0 * centred
    y = X @ rng.random(n) * rng.integers(2) + rng.normal(size=m) * rng.choice([1, 1e-3])
    options = {"total": rng.choice([0.0, 1.0, 1.0])} if rng.random() < 0.85 else {}
    options["lasso"] = rng.choice([0, 1]) * 10.0 ** rng.uniform(-3, 6) * unit**2
    options["ridge"] = rng.choice([0, 0, 1]) * 10.0 ** rng.uniform(-3, 3) * unit**2
    low = [[-np.inf] * n, [0.0] * n, [0.25] + [-1.0] * (n - 1)][rng.integers(3)]
    options["bounds"] = (low, rng.choice([np.inf, 2.0]))
    return unit * X, unit * y, centred, options, rng.choice(["dense", "sparse", "accumulated"])


def by_elimination(M):
    """Solve the square system whose last column is its right side; None if it is singular."""
    for j in range(len(M)):
        pivots = [i for i in range(j, len(M)) if M[i, j]]
        if not pivots:
            return None
        M[[j, pivots[0]]] = M[[pivots[0], j]]
        row = M[j] / M[j, j]
        M = M - M[:, j, None] * row
        M[j] = row
    return M[:, -1]


def candidates(G, c, options):
    """Yield each pattern's stationary point, if it is feasible."""
    (lows, high), total, n = options["bounds"], options.get("total"), len(c)
    states = [["up", "down", *{t for t in (0.0, low, high) if np.isfinite(t)}] for low in lows]
    for pattern in itertools.product(*states):
        free = [j for j in range(n) if isinstance(pattern[j], str)]
        a = exact([0 if j in free else pattern[j] for j in range(n)])
        signs = np.array([1 if pattern[j] == "up" else -1 for j in free], object)
        if free:
            slope = (c - G @ a)[free] - Fraction(options["lasso"]) / 2 * signs
            M = np.c_[G[np.ix_(free, free)], slope]
            if total is not None:
                M = np.insert(M, -1, Fraction(1), 1)
                M = np.r_[M, [[*exact([1] * len(free) + [0]), Fraction(total) - a.sum()]]]
            if (found := by_elimination(M)) is None:
                continue
            a[free] = found[: len(free)]
        if all(low <= t <= high for low, t in zip(lows, a)) and total in (None, a.sum()):
            yield a


def check(seed):
    X, y, centred, options, door = draw(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if door == "accumulated":
            fit = Accumulator(centred)
            fit.update(X, y)
            found = fit.solve(**options)
        else:
            given = scipy.sparse.csr_array(X) if door == "sparse" else X
            found = solve(given, y, fit_intercept=centred, **options)
    A, b, coef = exact(X), exact(y), found.coef.numpy()
    A, b = (t - centred * t.sum(0) / len(t) for t in (A, b))
    G, c = A.T @ A + np.diag(exact([options["ridge"]] * len(coef))), A.T @ b

    def objective(a):
        return a @ G @ a - 2 * c @ a + b @ b + Fraction(options["lasso"]) * abs(a).sum()

    best = min(candidates(G, c, options), key=objective)
    name, size = f"constrained {seed} by {door}", float(abs(best).sum()) + abs(coef).sum()
    lack = abs(coef.sum() - options.get("total", coef.sum()))
    assert lack <= 1e-12 * size, f"{name}: the total is off by {lack:.1e}"
    # The stored coefficients' own rounding moves the fit.
    rounding = 1e-24 * (np.linalg.norm(X, axis=0) @ abs(coef) + np.linalg.norm(y)) ** 2
    excess = float(objective(exact(coef)) - objective(best))
    assert excess <= 1e-9 * float(objective(best)) + rounding, f"{name}: {excess:.1e} too high"
    assert not said, f"{name}: {said[0].message}"


def check_rounding_is_not_fitted(seed):
    rng = np.random.default_rng([seed, 39])
    (m, n), rank = [(30, 50), (60, 20), (12, 400), (25, 25)][seed % 4], rng.integers(2, 6)
    X, y = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)), rng.normal(size=m)
    options = [{"positive": True}, {"lasso": 1e-9}, {"total": 1.0}, {"bounds": (-1e7, 1e7)}]
    options = options[rng.integers(4)] | {"fit_intercept": bool(rng.integers(2))}
    narrow, wide = (solve(X.astype(t), y.astype(t), **options) for t in ("f4", "f8"))
    gain = 1 - float(narrow.residual_norm / wide.residual_norm)
    assert abs(gain) < 1e-4 and wide.coef.abs().max() < 1e5, (
        f"rounding {seed}: {gain:.1e} {X.shape} {options}"
    )
