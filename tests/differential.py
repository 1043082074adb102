"""Seeded problems of the kinds that users bring, solved on every route and checked by an oracle.

    python tests/differential.py [--tall] [CASES] [FIRST]

The oracle is SciPy's SVD and QR in double precision, and for double-precision data a solution in
exact rational arithmetic. It shares no code with the package. Each case also runs one of
`regressions.py` and one of `constrained.py`, and `--tall` draws from `tall_tables.py` instead.
"""

import sys
import warnings

import constrained
import numpy as np
import pytest
import regressions
import scipy.linalg
import torch
from oracles import LARGE_ROUTES, force_route, rational_solution

from hpscd_torch import lstsq, solve


def polynomial(rng, m, n):
    x = rng.uniform(rng.choice([-1, 0]), 1, (m, 1)) * rng.choice([1, 3, 50])
    return x ** np.arange(n)


def splines(rng, m, n):
    x = np.tanh(rng.choice([0.5, 2]) * rng.normal(size=(m, 1)))
    d = abs((x + 1) * max(1, n - 3) / 2 - np.arange(-1, n - 1))
    return ((2 - d).clip(0) ** 3 - 4 * (1 - d).clip(0) ** 3) / 6


def dummies(rng, m, n):
    X, levels = rng.normal(size=(m, n)), max(1, n // 2)
    X[:, :levels] = rng.zipf(1.6, (m, 1)) % levels == np.arange(levels)
    X[:, -1] = 1
    X[:, levels:-1] *= 10.0 ** rng.integers(0, 5, max(0, n - levels - 1))
    return X


def offsets(rng, m, n):
    return rng.normal(size=(m, n)) + 10.0 ** rng.uniform(0, 4)


def standardised(rng, m, n):
    X = (rng.normal(size=(m, n)) + 10).astype("f4")
    X[:, 0] = 1.8 * X[:, -1] + 32
    return (X - X.mean(0)) / X.std(0)


def graded(rng, m, n):
    return rng.normal(size=(m, n)) * 10.0 ** rng.uniform(-6, 6, n)


def stiff(rng, m, n):
    X = rng.normal(size=(m, n))
    X[rng.permutation(m)[: max(1, min(m, n) // 3)]] *= 10.0 ** rng.uniform(2, 8)
    return X


def correlated(rng, m, n):
    short = min(m, n)
    U, V = (np.linalg.qr(rng.normal(size=(size, short)))[0] for size in (m, n))
    return U * np.geomspace(1, 10.0 ** -rng.uniform(0, 4), short) @ V.T


def low_rank(rng, m, n):
    rank = max(1, min(m, n) // 2)
    return rng.integers(-3, 4, (m, rank)) @ rng.integers(-3, 4, (rank, n)).astype(float)


KINDS = [polynomial, splines, dummies, offsets, standardised, graded, stiff, correlated, low_rank]
SHAPES = [(900, 3), (700, 7), (1500, 14), (40, 12), (9, 9), (28, 28), (12, 40), (5, 700), (14, 900)]
ROUTES = ["planned", "lstsq", "batch", *LARGE_ROUTES]


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, route = KINDS[seed % len(KINDS)], ROUTES[seed // len(KINDS) % len(ROUTES)]
    (m, n), dtype = SHAPES[rng.integers(len(SHAPES))], rng.choice(["f4", "f8"])
    # A wide polynomial would overflow; its transpose is a quadrature rule.
    X = kind(rng, n, m).T if kind is polynomial and n > 14 else kind(rng, m, n)
    X = X.clip(-1e30, 1e30).astype(dtype)
    norms = np.linalg.norm(X.astype("f8"), axis=0)
    signal = X @ (rng.normal(size=(n, 2)) / np.where(norms > 0, norms, 1)[:, None])
    noise = rng.choice([0, 1e-3, 1]) * np.median(abs(signal)) * rng.normal(size=(m, 2))
    name = f"{seed}: {kind.__name__} {m} x {n} {dtype} by {route}"
    return name, X, (signal + noise).astype(dtype), route


def run(X, Y, route):
    """Coefficients, rank, and the error estimate if the call gives one."""
    with pytest.MonkeyPatch.context() as patch:
        if route == "lstsq":
            found = lstsq(torch.tensor(X), torch.tensor(Y))
            return found.solution.numpy(), int(found.rank), None
        if route == "batch":
            A, B = (torch.tensor(np.stack([t, t[::-1], 0 * t + 1])) for t in (X, Y))
            found = lstsq(A, B)
            return found.solution[0].numpy(), int(found.rank[0]), None
        if route != "planned":
            force_route(patch.setattr, route)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = solve(X, Y)
    # Only an answer that may have no correct digit is not converged, and it comes with a warning.
    assert found.converged == (found.error_estimate < 0.5) == (not said)
    return found.coef.numpy(), found.rank, found.error_estimate


def turned(X, Y, seed):
    """Return the same problem with rows and columns turned in the plane, which rounds nothing.

    Its solution times the third value is the real problem's.
    """
    rng, dtype = np.random.default_rng(seed), np.result_type(X, np.complex64)
    rows, columns = (np.array([1, 1j, -1, -1j])[rng.integers(4, size=size)] for size in X.shape)
    rows = (1 + 1j) * rows[:, None]
    return (rows * X * columns).astype(dtype), (rows * Y).astype(dtype), columns[:, None]


def by_qr(X, Y, back=1):
    """In the data's own precision, with the rows in three orders, as its error is a random draw."""
    for shift in (0, len(X) // 3, len(X) // 2):
        A, B = (torch.tensor(np.roll(t, shift, 0)) for t in (X, Y))
        yield back * torch.linalg.lstsq(A, B, driver="gels").solution.numpy()


def ranks_allowed(X, Y):
    """Return the lowest and highest rank that the manual's rule allows, from singular values.

    The rule reads a pivoted triangle, whose directions are within a small factor of these.
    """
    (m, n), eps, margin = X.shape, np.finfo(X.dtype).eps, 6
    T, band = (X if m >= n else X.T).astype("f8"), eps * max(min(max(m, n), 128), 20)
    norms, rows = np.linalg.norm(T, axis=0), np.linalg.norm(T, axis=1)
    unit = T / np.where(norms > 0, norms, 1)
    U, values, _ = scipy.linalg.svd(unit, full_matrices=False)
    # No column that the rule scales up is scaled up here.
    visible = np.sort(norms[norms > band * norms.max()])
    least = norms.max() if m < n else 2 * visible[len(visible) // 2]
    cautious = scipy.linalg.svdvals(T / np.maximum(norms, least)) if m != n else values
    lowest = (cautious > margin * band * cautious[0]).sum()
    if rows.max() > (30 if m != n else 2) * np.sort(rows)[::-1][len(rows) // 2 if m > n else m - 1]:
        return lowest, min(m, n)  # Beside stiff rows, light ones may show any direction.
    if m <= n:
        return lowest, (values > band * values[0] / margin).sum()
    null = 2 * eps if X.dtype == "f4" else 16 * eps * values[0]
    sure, most = ((values > level / margin).sum() for level in (band * values[0], null))
    # Weaker directions must help a target. Noise gives one variance for each.
    B = Y.astype("f8")
    along = U[:, :most].T @ B
    variance = ((B - U[:, :most] @ along) ** 2).sum(0) / (m - most)
    is_exact = (variance < (1e3 * eps) ** 2 * (B**2).mean(0)).any()
    may_help = (
        (along[(values > margin * band * values[0]).sum() :] ** 2).sum(0) > 8 * variance
    ).any()
    return lowest, most if is_exact or may_help else sure


def check(seed):
    name, X, Y, route = draw(seed)
    judge(name, X, Y, *run(X, Y, route))
    if seed % 4 == 0:
        A, B, back = turned(X, Y, seed)
        coef, *facts = run(A, B, route)
        judge(f"{name}, complex", X, Y, back * coef, *facts, by_qr(A, B, back))


def check_with_regression(seed):
    check(seed)
    regressions.check(seed)
    constrained.check(seed)
    if seed % 5 == 0:
        regressions.check(regressions.COPIES + seed // 5)
        regressions.check(regressions.EXTREMES + seed // 5)
        constrained.check_rounding_is_not_fitted(seed // 5)


def judge(name, X, Y, coef, rank, estimate, complex_qr=()):
    """Complex reflectors round otherwise, so a complex problem has those as peers too."""
    lowest, highest = ranks_allowed(X, Y)
    assert lowest <= rank <= highest, f"{name}: rank {rank}, not from {lowest} to {highest}"
    (m, n), eps = X.shape, np.finfo(X.dtype).eps
    A, B, x = X.astype("f8"), Y.astype("f8"), coef.astype("c16")
    norms = np.linalg.norm(A, axis=0)[:, None]
    # The estimate of a square system is in scaled coefficients, as that of a tall one is.
    weight, weight_of_estimate = norms if m > n else 1, norms if m >= n else 1

    def residual(x):
        return np.linalg.norm(B - A @ x, axis=0)

    def error(x, truth, weight=weight):
        miss, size = (np.linalg.norm(weight * t, axis=0) for t in (x - truth, truth))
        return (miss / size).max()

    rounding = 20 * eps * (np.linalg.norm(norms * x, axis=0) + np.linalg.norm(B, axis=0))
    if rank == min(m, n):
        truth = rational_solution(X, Y)
        peers = [t.astype("c16") for t in (*by_qr(X, Y), *complex_qr)]
        got, allowed = error(x, truth), max(10 * max(error(t, truth) for t in peers), 20 * eps)
        assert got <= allowed, f"{name}: error {got:.1e}, allowed {allowed:.1e}"
        got = error(x, truth, weight_of_estimate)
        assert estimate is None or got <= estimate, f"{name}: {got:.1e} > estimate {estimate:.1e}"
        best = residual(truth)
        allowed = best + 10 * np.max([abs(residual(t) - best) for t in peers], 0) + rounding
        assert (residual(x) <= allowed).all(), f"{name}: residual {residual(x)}, not {allowed}"
        return

    # What was dropped must be weak in torch's sense too, and the fit no worse than torch's by more
    # than noise explains.
    values = scipy.linalg.svdvals(A)
    cutoff = eps * max(m, n, 32)
    assert values[rank] <= 2 * cutoff * values[0], f"{name}: dropped {values[rank] / values[0]:.1e}"
    peer = np.linalg.lstsq(A, B, rcond=cutoff)[0]
    slack = 1 + (14 + 2 * (n - rank)) / (m - rank) if m > n else 4
    allowed = (
        slack**0.5 * residual(peer) + 20 * rounding + cutoff * values[0] * np.linalg.norm(peer)
    )
    assert (residual(x) <= allowed).all(), f"{name}: residual {residual(x)}, not {allowed}"
    if rank and values[rank] < 1e-14 * values[0] and values[rank - 1] > 1e-4 * values[0]:
        truth = np.linalg.lstsq(A, B, rcond=1e-9)[0]
        got, condition = error(x, truth), values[0] / values[rank - 1]
        # The oracle's own rounding counts too.
        own = 1e-14 * condition**2
        assert got <= 100 * eps * condition + own or got <= (estimate or 0), f"{name}: {got:.1e}"
        assert estimate is None or got <= estimate + own, f"{name}: {got:.1e} > {estimate:.1e}"


if __name__ == "__main__":
    warnings.simplefilter("error")
    torch.set_num_threads(1)
    check_case = check_with_regression
    if "--tall" in sys.argv:
        sys.argv.remove("--tall")
        from tall_tables import check as check_case
        from tall_tables import draw
    cases, first = (*map(int, sys.argv[1:]), 1000, 0)[0], int(sys.argv[2]) if sys.argv[2:] else 0
    failures = 0
    for seed in range(first, first + cases):
        try:
            check_case(seed)
        except Exception as failure:
            failures += 1
            print(draw(seed)[0], "|", type(failure).__name__, str(failure)[:240])
    print(f"{cases - failures} of {cases} cases hold")
    sys.exit(bool(failures))
