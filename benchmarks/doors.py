"""Each public function beside what a user would write without it, on sizes drawn at random.

A door takes a `Draw`, and returns our call and the peer's. Both give coefficients or predictions.
"""

import statistics

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch
from sklearn import linear_model

from hpscd_torch import Accumulator, factor, init, lstsq, select_features, solve

from .measure import show, timed
from .random_calls import size

CALLS, MOST_ELEMENTS = 24, 1 << 21


class Draw:
    """A tall regression whose columns share a factor, and of which every third one matters."""

    def __init__(self, rng, most_elements):
        self.rng, elements = rng, size(rng, 256, most_elements)
        self.n = n = size(rng, 4, min(300, (elements / 4) ** 0.5))
        self.m = m = elements // n
        self.A = torch.randn(m, n) + torch.randn(m, 1) / 2 + torch.rand(n)
        self.b = self.A[:, ::3] @ torch.randn(len(range(0, n, 3)), 1) + torch.randn(m, 1) / 4
        self.X, self.y = self.A.double().numpy(), self.b.double().numpy()[:, 0]


def normal_equations(A, b, weights=None, ridge=0.0):
    """In float64, which they need to be as accurate as we are."""
    A = A.double()
    weighted = A if weights is None else weights[:, None] * A
    G = torch.addmm(ridge * torch.eye(A.shape[1], dtype=A.dtype), weighted.T, A)
    return torch.linalg.solve(G, weighted.T @ b.double()).float()


def by_qr(A, b):
    return torch.linalg.lstsq(A, b, driver="gels").solution


def weighted(d):
    options = {"weights": torch.rand(d.m), "ridge": 1.0}
    return lambda: lstsq(d.A, d.b, **options).solution, lambda: normal_equations(
        d.A, d.b, **options
    )


def backward(d):
    A, weights = d.A.requires_grad_(), torch.rand(d.m, requires_grad=True)

    def gradient(x):
        return torch.autograd.grad(x.sin().sum(), (A, weights))[0]

    return (
        lambda: gradient(lstsq(A, d.b, weights=weights).solution),
        lambda: gradient(normal_equations(A, d.b, weights)),
    )


def kept(d):
    prepared, (Q, R) = factor(d.A), torch.linalg.qr(d.A)
    return lambda: prepared.solve(d.b), lambda: torch.linalg.solve_triangular(
        R, Q.T @ d.b, upper=True
    )


def beside(d, fit, peer):
    return lambda: fit().predict(d.X[:20]), lambda: peer.fit(d.X, d.y).predict(d.X[:20])


def intercept(d):
    return beside(d, lambda: solve(d.X, d.y, fit_intercept=True), linear_model.LinearRegression())


def chosen_ridge(d):
    peer = linear_model.RidgeCV(10.0 ** np.arange(-4, 4.5, 0.5))
    return beside(d, lambda: solve(d.X, d.y, fit_intercept=True, ridge="auto"), peer)


def lasso(d):
    peer = linear_model.Lasso(0.05, precompute=True, tol=1e-6, max_iter=10_000)
    return beside(d, lambda: solve(d.X, d.y, fit_intercept=True, lasso=0.1 * d.m), peer)


def positive(d):
    return lambda: solve(d.X, d.y, positive=True).coef, lambda: scipy.optimize.nnls(d.X, d.y)[0]


def sparse(d):
    m, n = d.m * d.n // 5, max(10, d.m * d.n // 50)
    X, y = (
        scipy.sparse.random_array((m, n), density=4 / n, format="csr", rng=d.rng),
        d.rng.random(m),
    )
    return (
        lambda: solve(X, y, ridge=1.0).coef,
        lambda: scipy.sparse.linalg.lsmr(X, y, damp=1.0, atol=1e-13, btol=1e-13)[0],
    )


def selection(d):
    count = len(range(0, d.n, 3))
    peer = linear_model.OrthogonalMatchingPursuit(n_nonzero_coefs=count)
    return beside(d, lambda: select_features(d.X, d.y, count), peer)


def stream(d):
    height = max(d.m // 100, size(d.rng, 16, 4096))
    batches = [(d.A[top : top + height], d.b[top : top + height]) for top in range(0, d.m, height)]

    def accumulate():
        fit = Accumulator()
        for X, y in batches:
            fit.update(X, y)
        return fit.solve().coef

    def add_products():
        sums = torch.zeros(d.n, d.n + 1, dtype=torch.float64)
        G, cross = sums[:, :-1], sums[:, -1:]
        for X, y in batches:
            X = X.double()
            G.addmm_(X.T, X)
            cross.addmm_(X.T, y.double())
        return torch.linalg.solve(G, cross)

    return accumulate, add_products


def layer(d):
    head = torch.nn.Linear(d.n, 1)

    def fit():
        init.lstsq_(head, d.A, d.b, ridge=1.0)
        return head.weight.detach().T

    return fit, lambda: normal_equations(d.A - d.A.mean(0), d.b - d.b.mean(), ridge=1.0)


def sweeps(d):
    """The paper's case: independent columns, each of which is contiguous."""
    A = torch.randn(d.n, 4 * d.m).T
    b, method = A @ torch.randn(d.n, 1), ["hpscd", "hpscdp"][d.rng.integers(2)]
    return lambda: solve(A, b, method=method).coef, lambda: by_qr(A, b)


DOORS = [
    weighted,
    backward,
    kept,
    intercept,
    chosen_ridge,
    lasso,
    positive,
    sparse,
    selection,
    stream,
    layer,
    sweeps,
]
# Their peers may choose otherwise.
CHOOSING = {chosen_ridge, selection}


def run(device, scale):
    torch.manual_seed(0)
    for door in DOORS:
        rng, ratios, is_right = np.random.default_rng(0), [], True
        for _ in range(max(1, round(CALLS * scale))):
            calls = door(Draw(rng, max(512, MOST_ELEMENTS * scale)))
            ours, theirs = (torch.as_tensor(call()).double() for call in calls)
            is_right &= bool(
                (ours - theirs).norm() <= (1 if door in CHOOSING else 0.01) * theirs.norm()
            )
            turns = [[timed(call, budget=0.02)[0] for call in calls] for _ in range(3)]
            ours, theirs = map(statistics.median, zip(*turns))
            ratios.append(theirs / ours)
        figures = {
            "mean": statistics.geometric_mean(ratios),
            "worst": min(ratios),
            "best": max(ratios),
        }
        yield show({"case": door.__name__, **figures, "right": is_right})
