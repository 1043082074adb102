"""`lstsq` on real data, beside torch, scikit-learn and the normal equations."""

import statistics
import warnings
from functools import partial

import torch
from sklearn.linear_model import LinearRegression, Ridge

import hpscd_torch

from .measure import judged, show, timed, with_peak_memory
from .peers import normal_equations
from .real_data import PROBLEMS

# Small enough to leave the solution as it is, and large enough for Cholesky on dependent columns.
RIDGE = 1e-6
ROUNDS = 3


def by_scikit_learn(model, X, Y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of ill-conditioning, which the error shows
        coef = model.fit(X.numpy(), Y.numpy()).coef_
    return torch.from_numpy(coef).reshape(Y.shape[1], -1).T


def solvers(device, deficient):
    """Name to solver. torch gets its fastest driver that suits the matrix."""

    def ours(X, Y, backend):
        return hpscd_torch.lstsq(X, Y, backend=backend).solution

    driver = "gelsd" if deficient and device.type == "cpu" else "gels"
    found = {
        "hpscd_torch": partial(ours, backend="auto"),
        "hpscd_torch, torch only": partial(ours, backend="torch"),
        "torch": lambda X, Y: torch.linalg.lstsq(X, Y, 1e-6, driver=driver).solution,
        "normal equations": normal_equations,
    }
    if device.type == "cpu":
        found["LinearRegression"] = partial(by_scikit_learn, LinearRegression(fit_intercept=False))
        found["Ridge"] = partial(by_scikit_learn, Ridge(RIDGE, fit_intercept=False))
    return found


def reference(X, Y):
    """By an SVD in float64, refined once."""
    A, B = X.double(), Y.double()
    x = torch.linalg.lstsq(A, B, 1e-10, driver="gelsd").solution
    return x + torch.linalg.lstsq(A, B - A @ x, 1e-10, driver="gelsd").solution


def scaled_error(x, exact, X):
    """As the manual defines it: a tall system's coefficients count by their columns' norms."""
    norms = X.double().norm(dim=0)[:, None] if len(X) >= X.shape[1] else 1
    miss = (norms * (x.cpu().double() - exact)).norm(dim=0) / (norms * exact).norm(dim=0)
    return float(miss.max().nan_to_num(torch.inf, torch.inf))


def median_seconds(calls, device, budget):
    """The solvers take turns, so that a slow spell of the machine does not fall on one of them."""
    for name, call in calls.items():
        if name.startswith("hpscd"):
            call()  # imports, and on a GPU compiles
    times = {name: [] for name in calls}
    for _ in range(ROUNDS):
        for name, call in calls.items():
            times[name].append(timed(call, device, budget)[0])
    return {name: statistics.median(own) for name, own in times.items()}


def run(device, scale):
    for case, (load, deficient) in PROBLEMS.items():
        try:
            X, Y = (t[:: max(1, round(1 / scale))].contiguous() for t in load())
        except ImportError as missing:
            print(f"{case} is left out: {missing}")
            continue
        deficient |= scale < 1  # Thinning may empty a dummy's column.
        exact, operands = reference(X, Y), (X.to(device), Y.to(device))
        calls = {
            name: partial(solver, *operands) for name, solver in solvers(device, deficient).items()
        }
        for name, seconds in median_seconds(calls, device, 0.6 * min(1, scale)).items():
            x, extra = with_peak_memory(calls[name], device)
            error = scaled_error(x, exact, X)
            yield show(
                {
                    "case": case,
                    "shape": [*X.shape, Y.shape[1]],
                    "solver": name,
                    "seconds": seconds,
                    "memory": None if extra is None else extra / (X.nbytes + Y.nbytes),
                    "error": error,
                }
                | judged(name, error, X.dtype)
            )
