"""Every public function on the device, beside its answer on the CPU in float64.

It is the first thing that a GPU runs, and the command fails if any row is wrong.
"""

import contextlib
import copy
import os
import warnings

import torch
from torch import nn

import hpscd_torch as hp

from . import systems
from .measure import show

# A wrong row or a lost digit shows far above these. The first is for well-conditioned data.
TIGHT, LOOSE = 2e-5, 5e-3


def by_lstsq(X, Y):
    """On the CPU in float64, torch gives the reference."""
    if X.is_cpu and X.dtype in (torch.float64, torch.complex128):
        return torch.linalg.lstsq(X, Y, 1e-10, driver="gelsd").solution
    return hp.lstsq(X, Y).solution


def by_solve(**options):
    return lambda X, Y: hp.solve(X, Y, **options).coef


def weighted(X, Y):
    return hp.solve(X, Y, weights=(Y[:, 0] > 0) * X[:, 0].abs(), fit_intercept=True).coef


def gradient(X, Y):
    X = X.clone().requires_grad_()
    return torch.autograd.grad(hp.lstsq(X, Y, ridge=1.0).solution.square().sum(), X)[0]


def accumulated(X, Y):
    fit = hp.Accumulator(fit_intercept=True)
    for batch in zip(X.split(3000), Y.split(3000)):
        fit.update(*batch)
    return fit.solve(ridge=1.0).coef


def selected(X, Y):
    return hp.select_features(X, X[:, 3] - X[:, 7] + Y[:, 0] / 100, 2).predict(X)


def warm_started(X, Y):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(X.shape[1], 32), nn.Tanh(), nn.Linear(32, 1)).to(
        X.device, X.dtype
    )
    hp.init.warm_start_(model, (X, Y), ridge=1.0)
    student = copy.deepcopy(model)
    student[2].weight.data[:, ::2] = 0
    hp.init.refit_(student, model, X, ridge=1.0, keep_zeros=True)
    return student(X).detach()


def compiled(X, Y):
    """Three times, since only a later call replays a CUDA graph."""
    call = torch.compile(lambda X, Y: hp.lstsq(2 * X, Y).solution + 1, mode="reduce-overhead")
    return (
        [call(X, Y).clone() for _ in range(3)][-1] if X.is_cuda else hp.lstsq(2 * X, Y).solution + 1
    )


def dependent(m, n):
    X = torch.randn(m, n)
    X[:, 0], X[:, 5] = X[:, 1], 0
    return X


def mixed_batch(count):
    A = torch.randn(count, 12, 3)
    A[::2, :, 0] = A[::2, :, 1]
    return A


def cases(long):
    """Yield a name, a matrix, the call, and the error that it may have."""
    yield "small", torch.randn(200, 20), by_lstsq, TIGHT
    yield "tall", torch.randn(long(200_000), 100), by_lstsq, TIGHT
    yield "column-major", torch.randn(1100, long(70_000) // 8 * 8 + 4400).T, by_lstsq, TIGHT
    yield "wide", torch.randn(300, long(70_000) + 1200), by_lstsq, TIGHT
    yield "square", torch.randn(500, 500), by_lstsq, LOOSE
    yield "complex", torch.randn(long(40_000), 30, dtype=torch.complex64), by_lstsq, TIGHT
    yield "half", torch.randn(long(200_000), 64).half(), by_lstsq, LOOSE
    yield "features", systems.hidden_layer(long(60_000) + 4096, 512), by_lstsq, LOOSE
    yield "condition 1e4", systems.mixed(long(60_000) + 4096, 300, 1e4), by_lstsq, LOOSE
    yield "dependent", dependent(long(100_000), 100), by_lstsq, TIGHT
    yield "batch", torch.randn(16, long(20_000), 64), by_lstsq, TIGHT
    yield "mixed batch", mixed_batch(long(80_000)), by_lstsq, TIGHT
    for name, call in {
        "weights and an intercept": weighted,
        "Algorithm 1": by_solve(method="hpscd"),
        "Algorithm 2": by_solve(method="hpscdp"),
        "positive": by_solve(positive=True),
        "gradient": gradient,
        "Accumulator": accumulated,
        "selection": selected,
        "init": warm_started,
        "torch.compile": compiled,
    }.items():
        yield name, torch.randn(long(50_000), 40), call, 10 * TIGHT


@contextlib.contextmanager
def as_in_training():
    """Turn on deterministic mode and TF32, neither of which may change an answer."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
        torch.set_float32_matmul_precision("highest")


def run(device, scale):
    torch.manual_seed(0)
    for name, X, call, allowed in cases(lambda size: int(size * scale)):
        wide = torch.complex128 if X.is_complex() else torch.float64
        Y = X.to(wide) @ torch.randn(X.shape[-1], 1, dtype=wide)
        Y = (Y + 0.01 * Y.std() * torch.randn_like(Y)).to(X.dtype)
        expected = call(X.to(wide), Y.to(wide))
        for setting in (contextlib.nullcontext, as_in_training):
            row = {"case": name, "deterministic, with TF32": setting is as_in_training}
            # TF32 changes the outputs of the model itself.
            most = LOOSE if name == "init" else allowed
            try:
                with setting(), warnings.catch_warnings():
                    warnings.simplefilter("error", RuntimeWarning)  # as a kernel that fails gives
                    found = call(X.to(device), Y.to(device)).cpu().to(wide)
                error = float((found - expected).norm() / expected.norm())
                yield show(row | {"error": error, "right": error <= most})
            except Exception as failure:
                yield show(row | {"error": repr(failure)[:300], "right": False})
