"""Seeded regressions with far rows, far units and fading weights, through every front door.

`differential.py` runs them. The oracle minimises the objective in exact rational arithmetic.
"""

import io
import itertools
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

from hpscd_torch import Accumulator, ConvergenceWarning, init, lstsq, solve

ROWS = ["plain", "far input", "far row", "far example", "heavy weight", "fading", "negligible"]
# Seeds from here on draw several rows with the same far entries.
COPIES, COPIED_ROWS = 100_000, ["far copies", "far patterns"]
# And from here on, sizes toward the end of the dtype's range.
EXTREMES, EXTREME_ROWS = 200_000, [*ROWS[1:5], "heavy copies", "negligible", *COPIED_ROWS]
FITS = ["plain", "ridge", "auto", "positive", "lasso"]
NOISE = 0.1


class Case(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    options: dict
    usual: np.ndarray  # the rows whose predictions are judged
    signal: np.ndarray | None  # what they would be with no noise, if every row follows it
    rng: np.random.Generator


def draw(seed):
    rng = np.random.default_rng([seed, 1])
    kinds = ROWS if seed < COPIES else COPIED_ROWS if seed < EXTREMES else EXTREME_ROWS
    rows, fit = kinds[seed % len(kinds)], FITS[seed // len(kinds) % len(FITS)]
    m, n, dtype = rng.choice([40, 300, 2500]), rng.integers(2, 5), rng.choice(["f4", "f8"])
    has_intercept, has_units = rng.random() < 0.75, rng.random() < 0.4
    units = 10.0 ** rng.integers(-6, 10, n) if has_units else np.ones(n)
    offsets = has_intercept * rng.choice([0, 30], n)
    X, coef = (rng.normal(size=(m, n)) + offsets) * units, rng.normal(size=n) / units
    usual, far, weights = np.ones(m, bool), rng.integers(m), None
    most = 25 if dtype == "f4" and "far" in rows else 100
    size = 10.0 ** (rng.uniform(4, 20) if seed < EXTREMES else rng.uniform(20, most))
    if rows in ("far input", "far example"):
        X[far, rng.integers(n)] *= size
    signal = X @ coef + 3 * has_intercept
    y = signal + NOISE * rng.normal(size=m)
    if rows == "far input":
        y[far] = y[far - 1]
    elif rows == "far row":
        X[far] = y[far] = size
    elif rows == "far copies":
        far = rng.choice(m, rng.choice([2, 5, m // 3]), replace=False)
        X[far] = size
        y[far] = size if rng.random() < 0.5 else y[far]
    elif rows == "far patterns":
        far = rng.choice(m, 5, replace=False)
        X[far[:2], : n // 2], X[far[2:], n // 2 :] = size * units[: n // 2], size * units[n // 2 :]
    elif rows == "heavy weight":
        weights = np.where(np.arange(m) == far, size, 1)
    elif rows == "heavy copies":
        far, weights = rng.choice(m, rng.choice([2, 5]), replace=False), np.ones(m)
        X[far], y[far], signal[far], weights[far] = X[far[0]], y[far[0]], signal[far[0]], size
    elif rows == "fading":
        weights = rng.choice([0.9, 0.99]) ** np.arange(m)[::-1]
    elif rows == "negligible":
        weights = np.where(rng.permutation(m) < 30, 1, 1 / size)
    usual[far] = "far" not in rows
    options = {
        "plain": {},
        "ridge": {"ridge": 10.0 ** rng.uniform(-6, 1)},
        "auto": {"ridge": "auto"},
        "positive": {"positive": True},
        "lasso": {"lasso": 10.0 ** rng.uniform(-2, 1.5)},
    }[fit] | {"fit_intercept": has_intercept}
    name = f"{seed}: {fit} fit, {rows}, {m} x {n} {dtype}"
    name += ", intercept" * has_intercept + ", units" * has_units
    signal = None if "far" in rows and rows != "far example" else signal
    return Case(name, X.astype(dtype), y.astype(dtype), weights, options, usual, signal, rng)


def moments(X, y, weights):
    """Return the weighted products of `[X 1 y]`, as fractions."""

    def integers(t):
        ratios = [float(v).as_integer_ratio() for v in t.flat]
        unit = max(d for _, d in ratios)
        return np.array([p * (unit // d) for p, d in ratios], object).reshape(t.shape), unit

    (A, a), (w, b) = integers(np.c_[X, np.ones(len(X)), y]), integers(weights)
    return (A.T * w) @ A * Fraction(1, a * a * b)


def eliminated(M):
    for j in range(len(M)):
        M[j] = M[j] / M[j, j]
        others = np.arange(len(M)) != j
        M[others] -= np.outer(M[others, j], M[j])
    return M[:, -1]


def exact_fit(M, ridge, fit_intercept, positive=False, lasso=0.0):
    """Return the coefficients and then the intercept: the best of all patterns of signs."""
    n, best = len(M) - 2, (0, np.zeros(len(M) - 1))
    G = M[:-1, :-1] + np.diag([Fraction(float(ridge))] * n + [0])
    choices = (-1, 0, 1) if lasso else (0, 1) if positive else (None,)
    for signs in itertools.product(choices, repeat=n):
        free = [j for j, sign in enumerate(signs) if sign != 0] + [n] * fit_intercept
        cross = M[:-1, -1] - Fraction(lasso) / 2 * np.array([s or 0 for s in (*signs, 0)], object)
        a = np.zeros(n + 1, object)
        a[free] = eliminated(np.c_[G[np.ix_(free, free)], cross[free]])
        if all((sign or 0) * value >= 0 for sign, value in zip(signs, a)) and a @ cross > best[0]:
            best = a @ cross, a
    return best[1].astype(float)


def by_solve(case, convert=lambda X: X, **more):
    found = solve(convert(case.X), case.y, weights=case.weights, **case.options, **more)
    return found.coef, found.intercept, float(found.ridge), found.error_estimate


def by_stream(case):
    """In batches of any size, over two accumulators, and through a checkpoint."""
    options = dict(case.options)
    centred = options.pop("fit_intercept")
    fits, m = [Accumulator(centred) for _ in range(3)], len(case.X)
    cuts = np.sort(case.rng.integers(m, size=4))
    for place, rows in enumerate(np.split(np.arange(m), cuts)):
        weights = None if case.weights is None else case.weights[rows]
        fits[place % 2].update(case.X[rows], case.y[rows], weights)
    torch.save(fits[0].state_dict(), file := io.BytesIO())
    fits[2].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    fits[2].merge(fits[1])
    found = fits[2].solve(**options)
    return found.coef, found.intercept, float(found.ridge), found.error_estimate


def by_layer(case):
    X, y = torch.tensor(case.X), torch.tensor(case.y)
    layer = torch.nn.Linear(X.shape[1], 1, case.options["fit_intercept"], dtype=X.dtype)
    report = init.lstsq_(layer, X, y, weights=case.weights, ridge=case.options.get("ridge", 0.0))
    bias = 0 if layer.bias is None else layer.bias.detach()
    # Beside a far row it must warn if it is much further off.
    estimate = max(torch.finfo(X.dtype).eps ** 0.5, borrowed_estimate(case, report.ridge))
    estimate = min(estimate, 1e-3) if not case.usual.all() else estimate
    return layer.weight.detach()[0], bias, report.ridge, estimate


def borrowed_estimate(case, ridge):
    """That of `solve`, for a door that gives none. Its warning is not that door's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimate = by_solve(case._replace(options=case.options | {"ridge": ridge}))[-1]
    return 10 * estimate if estimate < 1 else np.inf


def by_lstsq(case):
    ridge = case.options.get("ridge", 0.0)
    X, y, weights = (t if t is None else torch.tensor(t) for t in case[1:4])
    return (
        lstsq(X, y, weights=weights, ridge=ridge).solution,
        0,
        ridge,
        borrowed_estimate(case, ridge),
    )


def doors(case):
    """Yield each one's name and call."""
    options = case.options
    yield "solve", by_solve
    yield "Accumulator", by_stream
    yield "streamed", lambda case: by_solve(case, device="cpu")
    yield "sparse", lambda case: by_solve(case, scipy.sparse.csr_array)
    if not ("positive" in options or "lasso" in options):
        yield "layer", by_layer
        if not options["fit_intercept"] and options.get("ridge") != "auto":
            yield "lstsq", by_lstsq


def check(seed):
    """Every door must have the exact predictions.

    Only a constrained fit to far rows may warn instead, a stream that lost a tiny column, and a fit
    whose exact coefficients underflow.
    """
    case = draw(seed)
    weights = np.ones(len(case.X)) if case.weights is None else case.weights
    M, eps = moments(case.X, case.y, weights), np.finfo(case.X.dtype).eps
    rows = np.c_[case.X, np.ones(len(case.X))][case.usual]
    constraints = {key: value for key, value in case.options.items() if key != "ridge"}
    exact, least = {}, 1e-9 if case.usual.all() else 1e-6

    def truth(ridge):
        return exact[ridge] if ridge in exact else exact_fit(M, ridge, **constraints)

    def distance(a, b):
        return np.sqrt(np.mean((a - b) ** 2))

    for door, call in doors(case):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ConvergenceWarning)
            coef, intercept, ridge, estimate = call(case)
        if said:
            is_hard = len(constraints) > 1 and not case.usual.all()
            is_hard |= door == "Accumulator" and "units" in case.name and estimate >= 0.5
            is_hard |= 0 < abs(truth(ridge)[:-1]).min() < np.finfo(case.X.dtype).tiny
            assert is_hard, f"{case.name}: {door} says: {said[0].message}"
            continue
        exact[ridge] = wanted = truth(ridge)
        fit = rows @ np.r_[coef.double().numpy(), float(intercept)]
        size = np.mean(abs(rows) @ abs(wanted) + abs(case.y[case.usual]))
        error, allowed = distance(fit, rows @ wanted) / size, max(200 * eps, least, estimate)
        assert error <= allowed, f"{case.name}: {door} is off by {error:.1e}"
        if case.options.get("ridge") == "auto" and case.signal is not None:
            signal = case.signal[case.usual]
            allowed = 2 * distance(rows @ truth(0.0), signal) + 1.5 * NOISE + 200 * eps * size
            error = distance(fit, signal)
            assert error <= allowed, (
                f"{case.name}: {door} chose {ridge:.1e}, with error {error:.1e}"
            )
