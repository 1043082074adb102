"""The slow tier of `differential.py`: regression tables of 10⁴ to 10⁶ rows, with every option.

    python tests/differential.py --tall [CASES] [FIRST]

Their values repeat, so roundings add up in step. The oracle is SciPy's pivoted QR, refined with
residuals in long double. Every dependency is exact or far from the rest, so the rank is clear.
"""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch

from hpscd_torch import init, lstsq, solve


def dummies(rng, m):
    levels = rng.integers(2, 9)
    factor = rng.choice(levels, m, p=rng.dirichlet(np.full(levels, 4.0)))
    return np.eye(levels)[factor] * rng.choice([1, 1, 0.1])


def nested(rng, m):
    factor = rng.integers(6, size=m)
    return np.c_[np.eye(6)[factor], np.eye(2)[factor % 2]]


def counts_and_total(rng, m):
    counts = rng.poisson(rng.uniform(0.5, 9, 3), (m, 3)).astype(float)
    return np.c_[counts, counts.sum(1)]


def shares(rng, m):
    counts = 1.0 + rng.poisson(2, (m, 3))
    return counts / counts.sum(1, keepdims=True)


def timestamps(rng, m):
    return 1.7e9 + 86_400.0 * np.sort(rng.integers(3000, size=(m, 1)), 0)


def measurements(rng, m):
    n = rng.choice([1, 3, 45]) if m < 100_000 else 2
    return rng.normal(size=(m, n)).round(1) * 10.0 ** rng.integers(3, size=n)


BLOCKS = [dummies, dummies, nested, counts_and_total, shares, timestamps, measurements]
OPTIONS = [
    "plain", "intercept", "weights", "heavy weights", "ridge", "rcond", "positive", "tol",
    "max_sweeps", "streamed", "sparse", "frame", "lstsq", "batch", "layer",
]  # fmt: skip


def draw(seed):
    rng = np.random.default_rng(seed)
    m, option = int(10 ** rng.uniform(4, 6)), OPTIONS[seed % len(OPTIONS)]
    blocks = [BLOCKS[i] for i in rng.choice(len(BLOCKS), rng.integers(1, 4), replace=False)]
    X = np.hstack([block(rng, m) for block in blocks])
    centred = option in ("intercept", "layer") or rng.random() < 0.3
    centred &= option not in ("lstsq", "batch", "rcond")
    X = X if centred else np.c_[X, np.ones(m)]
    if rng.random() < 0.4:
        X = X[np.lexsort(X.T[1::-1])]
    if option == "rcond":  # a cut-off goes by the caller's units
        X = X / 2.0 ** np.frexp(abs(X).max(0))[1]
    dtype, backend = rng.choice(["f8", "f8", "f4"]), rng.choice(["auto", "torch"])
    if option == "heavy weights" and shares in blocks:
        dtype = "f8"  # in float32, heavy rows would magnify the shares' rounding into a direction
    X = np.asarray(X, dtype, order=rng.choice(["C", "F"]))
    y = X @ (rng.uniform(0.5, 2, X.shape[1]) / abs(X).max(0)) + 1
    y = (y + rng.choice([0, 0.3]) * rng.normal(size=m)).astype(dtype)
    weights = None
    if "weights" in option:
        weights = rng.choice([0, 0.1, 1, 3], m)
        weights[:2] = 1e12 if option == "heavy weights" else 1
    kinds = "+".join(block.__name__ for block in blocks)
    name = f"{seed}: {kinds} {X.shape} {dtype}, {option}{', centred' * centred}, {backend}"
    return name, X, y, weights, centred, option, str(backend)


def run(X, y, weights, centred, option, backend, ridge):
    """Coefficients, and the rank and error estimate if the call gives them."""
    if option in ("lstsq", "batch"):
        A, b = torch.from_numpy(X), torch.from_numpy(y)
        if option == "lstsq":
            found = lstsq(A, b, backend=backend)
            return found.solution.numpy(), int(found.rank), None
        found = lstsq(torch.stack([A, torch.randn_like(A)]), torch.stack([b, b]), backend=backend)
        return found.solution[0].numpy(), int(found.rank[0]), None
    if option == "layer":
        layer = torch.nn.Linear(X.shape[1], 1, dtype=torch.from_numpy(X).dtype)
        init.lstsq_(layer, X, y, ridge=0.0)
        return layer.weight.detach()[0].numpy(), None, None
    is_single = X.dtype == np.float32
    options = {
        "rcond": {"rcond": 1e-5 if is_single else 3e-14},
        "positive": {"positive": True},
        "tol": {"tol": 1e-4},
        "max_sweeps": {"max_sweeps": 60},
        "streamed": {"device": "cpu"},
    }.get(option, {})
    X = {"sparse": scipy.sparse.csr_array, "frame": pd.DataFrame}.get(option, np.asarray)(X)
    found = solve(
        X, y, weights=weights, fit_intercept=centred, ridge=ridge, backend=backend, **options
    )
    assert found.converged
    return found.coef.numpy(), found.rank, found.error_estimate


def least_norm(A, b, plain):
    """A and b are long doubles. `plain` has A's dependencies, without its weights."""
    sizes = np.linalg.norm(plain, axis=0)
    R, order = scipy.linalg.qr(plain / sizes, mode="r", pivoting=True)
    rank = int((abs(R.diagonal()) > 1e-5).sum())
    kept, dropped = order[:rank], order[rank:]
    basis, targets = A[:, kept], np.c_[b, A[:, dropped]]
    R = scipy.linalg.qr(basis.astype(float), mode="r")[0][:rank]
    z = np.zeros((rank, targets.shape[1]), A.dtype)
    for _ in range(4):
        z += scipy.linalg.cho_solve((R, False), (basis.T @ (targets - basis @ z)).astype(float))
    x, N = np.zeros(A.shape[1]), np.zeros((A.shape[1], len(dropped)))
    takes_part = abs(z[:, 1:]) * sizes[kept, None] > 1e-4 * sizes[dropped]
    x[kept], N[kept], N[dropped] = z[:, 0], z[:, 1:] * takes_part, -np.eye(len(dropped))
    return x - N @ np.linalg.solve(N.T @ N, N.T @ x), rank


def check(seed):
    name, X, y, weights, centred, option, backend = draw(seed)
    ridge = 0.5 * (option == "ridge")
    coef, rank, estimate = run(X, y, weights, centred, option, backend, ridge)
    w = np.ones(len(X), np.longdouble) if weights is None else weights.astype(np.longdouble)
    A, b = (t.astype(np.longdouble) for t in (X, y))
    plain = X - centred * X.mean(0, dtype=float)
    for _ in range(2 * centred):
        A, b = A - w @ A / w.sum(), b - w @ b / w.sum()
    A, b = A * w[:, None] ** 0.5, b * w**0.5
    if ridge:
        A, b = np.r_[A, ridge**0.5 * np.eye(A.shape[1])], np.r_[b, np.zeros(A.shape[1])]
        plain = A.astype(float)
    wanted, wanted_rank = least_norm(A, b, plain)
    norms, eps = np.linalg.norm(A.astype(float), axis=0), np.finfo(X.dtype).eps
    if option == "positive":
        Q, R = scipy.linalg.qr((A / norms).astype(float), mode="economic")
        R[abs(R) < 1e-6] = 0
        best = scipy.optimize.nnls(R, Q.T @ b.astype(float))[0] / norms
        miss = np.linalg.norm(A @ (coef - best)) / np.linalg.norm(b)
        assert coef.min() >= 0 and miss < 1e-4, f"{name}: the fit is off by {miss:.1e}"
        size = np.linalg.norm(norms * coef) / np.linalg.norm(b)
        assert size < 1e3, f"{name}: coefficients of {size:.1e}"
        return
    assert rank in (None, wanted_rank), f"{name}: rank {rank}, not {wanted_rank}"
    error = np.linalg.norm(norms * (coef - wanted)) / np.linalg.norm(norms * wanted)
    allowed = 1e-4 if option == "tol" else max(1000 * eps, 1e-9) * (100 if "heavy" in option else 1)
    assert error <= allowed, f"{name}: error {error:.1e}"
    # Shares add up to 1 only to rounding, and the oracle's own projection rounds too.
    own = 100 * eps * (wanted_rank < X.shape[1])
    assert estimate is None or error <= estimate + own, f"{name}: {error:.1e} > {estimate:.1e}"
