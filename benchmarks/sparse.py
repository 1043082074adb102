"""A sparse problem on real data, beside SciPy."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsmr

from hpscd_torch import solve

from . import real_data
from .measure import show, timed


def run(device, scale):
    """LSMR is given unit columns, and each tolerance in turn until it is as accurate as we are."""
    X, y = (t[:: max(1, round(1 / scale))] for t in real_data.delays_by_aircraft())
    n, G = X.shape[1], (X.T @ X).toarray()
    norms = np.sqrt(G.diagonal() + 1)
    factor, exact = scipy.linalg.cho_factor(G + np.eye(n)), np.zeros(n)
    for _ in range(4):
        exact += scipy.linalg.cho_solve(factor, X.T @ (y - X @ exact) - exact)

    def by_lsmr(tol):
        A = scipy.sparse.vstack([X, scipy.sparse.eye_array(n)]) @ scipy.sparse.diags_array(
            1 / norms
        )
        return lsmr(A.tocsr(), np.r_[y, np.zeros(n)], atol=tol, btol=tol, maxiter=10**5)[0] / norms

    def row(name, call):
        seconds, x = timed(call, budget=3 * min(1, scale))
        error = np.linalg.norm(norms * (np.asarray(x) - exact)) / np.linalg.norm(norms * exact)
        return show({"shape": X.shape, "solver": name, "seconds": seconds, "error": float(error)})

    yield (ours := row("hpscd_torch", lambda: solve(X, y, ridge=1).coef))
    for tol in (1e-6, 1e-10, 1e-12, 1e-14, 1e-16):
        yield (theirs := row(f"LSMR, tol {tol:g}", lambda tol=tol: by_lsmr(tol)))
        if theirs["error"] <= ours["error"]:
            break
