"""The paper's claims: speed, memory, linear time, and accuracy traded for time."""

from functools import partial

import torch

from hpscd_torch import solve

from . import peers, systems
from .measure import error, show, timed, with_peak_memory

METHODS = ("auto", "hpscd", "hpscdp")
# The paper's own table of cases is not available, so this grid stands in for it.
GRID = [(2_000_000, 100), (10_000, 1000), (200_000, 1000), (100, 2_000_000), (1000, 200_000)]


def scaled(m, n, scale):
    return (max(2 * n, int(m * scale)), n) if m > n else (m, max(2 * m, int(n * scale)))


def grid(device, scale):
    """The paper stores X by columns, as Julia does, and so does this."""
    for shape in GRID:
        m, n = scaled(*shape, scale)
        torch.manual_seed(0)
        X = torch.randn(n, m, device=device).T
        y = X @ torch.randn(n, device=device)
        lapack, _ = timed(partial(torch.linalg.lstsq, X, y, driver="gels"), device)
        for method in METHODS:
            call = partial(solve, X, y, method=method)
            (seconds, found), extra = with_peak_memory(partial(timed, call, device), device)
            yield show(
                {
                    "shape": f"{m} x {n}",
                    "method": method,
                    "speed-up": lapack / seconds,
                    "sweeps": found.sweeps,
                    "memory": None if extra is None else extra / X.nbytes,
                    "residual": float(found.residual_norm / y.norm()),
                }
            )


def linearity(device, scale):
    """From 40 MB to 4 GB, by growing the rows and then the columns."""
    for grown, shapes in (
        ("rows", [(10**p, 100) for p in (5, 6, 7)]),
        ("columns", [(100_000, 10**p) for p in (2, 3, 4)]),
    ):
        for m, n in shapes:
            m, n = (int(m * scale), n) if grown == "rows" else (m, max(1, int(n * scale)))
            X = torch.randn(n, m, device=device).T
            y = X @ torch.randn(n, device=device)
            for method in METHODS:
                seconds, found = timed(partial(solve, X, y, method=method), device, 0.5)
                yield show(
                    {
                        "grown": grown,
                        "shape": f"{m} x {n}",
                        "method": method,
                        "seconds": seconds,
                        "sweeps": found.sweeps,
                    }
                )
            del X


def tradeoff(device, scale):
    """Error against time: the default by `tol`, the others by their number of steps."""
    m = max(4000, int(100_000 * scale))
    for problem, make in (("easy", torch.randn), ("hard", partial(systems.mixed, condition=1e3))):
        torch.manual_seed(0)
        X, Y, exact = systems.with_targets(make(m, 300))
        X, Y = X.to(device), Y.to(device)
        runs = [
            ("default", tol, partial(solve, tol=tol))
            for tol in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, None)
        ]
        for name, method in (("Algorithm 1", "hpscd"), ("Algorithm 2", "hpscdp")):
            runs += [
                (name, s, partial(solve, method=method, tol=0, max_sweeps=s))
                for s in (1, 2, 4, 8, 16)
            ]
        if device.type == "cpu":
            runs += [
                ("SciPy LSMR", s, partial(peers.by_lsmr, steps=s)) for s in (1, 2, 4, 8, 32, 128)
            ]
        runs += [
            (name, None, peers.solvers(device, X, Y)[name])
            for name in ("torch gels", "normal equations")
        ]
        for name, setting, solver in runs:
            seconds, x = timed(partial(solver, X, Y), device, 0.3 * min(1, scale))
            miss = error(getattr(x, "coef", x), exact)
            yield show(
                {
                    "problem": problem,
                    "solver": name,
                    "setting": setting,
                    "seconds": seconds,
                    "error": miss,
                }
            )
