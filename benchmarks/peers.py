"""`lstsq` beside torch's drivers, NumPy, SciPy's LSMR and the normal equations."""

import importlib.util
from functools import partial

import numpy as np
import torch
from scipy.sparse.linalg import lsmr

import hpscd_torch

from . import systems
from .measure import error, judged, show, timed, with_peak_memory

LSMR_STEPS = 100


def normal_equations(X, Y):
    if X.shape[-2] >= X.shape[-1]:
        return torch.cholesky_solve(X.mT @ Y, torch.linalg.cholesky_ex(X.mT @ X).L)
    return X.mT @ torch.cholesky_solve(Y, torch.linalg.cholesky_ex(X @ X.mT).L)


@np.errstate(over="ignore")  # its own condition estimate overflows in float32
def by_lsmr(X, Y, steps=LSMR_STEPS):
    return np.stack(
        [lsmr(X.numpy(), y, atol=1e-7, btol=1e-7, conlim=0, maxiter=steps)[0] for y in Y.T.numpy()],
        1,
    )


def solvers(device, X, Y):
    """Name to solver. The cut-offs are set low enough to keep every direction."""

    def ours(X, Y, backend):
        return hpscd_torch.lstsq(X, Y, backend=backend).solution

    def torchs(X, Y, driver):
        return torch.linalg.lstsq(X, Y, 1e-7, driver=driver).solution

    found = {
        "hpscd_torch": partial(ours, backend="auto"),
        "hpscd_torch, torch only": partial(ours, backend="torch"),
    }
    if device.type == "cuda" and importlib.util.find_spec("triton"):
        found["hpscd_torch, Triton"] = partial(ours, backend="triton")
    found |= {"torch gels": partial(torchs, driver="gels"), "normal equations": normal_equations}
    if device.type == "cpu":
        found["torch gelsd"] = partial(torchs, driver="gelsd")
    if device.type == "cpu" and X.dim() == 2:
        found["NumPy"] = lambda X, Y: np.linalg.lstsq(X.numpy(), Y.numpy(), rcond=1e-7)[0]
        if Y.shape[1] <= 3:
            found["SciPy LSMR"] = by_lsmr
    return found


def run(device, scale):
    for case, build in systems.cases(scale).items():
        torch.manual_seed(0)
        X, Y, exact = build()
        X, Y = X.to(device), Y.to(device)
        for name, solver in solvers(device, X, Y).items():
            call = partial(solver, X, Y)
            try:
                if name.startswith("hpscd") or device.type != "cpu":
                    call()  # imports, and on a GPU compiles
                (seconds, x), extra = with_peak_memory(partial(timed, call, device, 1e-9), device)
            except NotImplementedError:
                print(f"{name} does not run on {device}")
                continue
            if seconds < 0.5:
                seconds, x = timed(call, device, 0.7 * min(1, scale))
            memory = None if extra is None else extra / X.nbytes
            yield show(
                {
                    "case": case,
                    "solver": name,
                    "seconds": seconds,
                    "memory": memory,
                    "error": error(x, exact),
                }
                | judged(name, error(x, exact), X.dtype)
            )
