"""Matrices with no clear rank: on the extension and on plain torch, with their derivatives."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import C64, DTYPES, F32, F64, distance, eps, truncated, wide

from hpscd_torch import info, lstsq, solve
from hpscd_torch._core import routes

BACKENDS = pytest.mark.parametrize("backend", ["auto", "torch"])


def bumps(m, n, dtype, width=0.5):
    """Gaussian kernels on the unit square, whose singular values fall with no gap."""
    points, centres = torch.rand(m, 2, dtype=F64), torch.rand(n, 2, dtype=F64)
    X = (-(torch.cdist(points, centres) / width).square()).exp()
    if dtype.is_complex:
        X = X * (1j * (points @ centres.T)).exp()
    return X.to(dtype)


def smooth_targets(X, k=2, noise=1e-3):
    signal = X @ torch.randn(X.shape[1], k, dtype=X.dtype)
    return signal + noise * signal.abs().mean() * torch.randn_like(signal)


def misfit(X, x, Y):
    return float((wide(Y) - wide(X) @ wide(x)).norm() / wide(Y).norm())


@pytest.fixture
def no_plan(monkeypatch):
    if info()["native_isa"]:
        monkeypatch.setattr(routes, "run", lambda *_: pytest.fail("the extension declined it"))


@given(
    st.sampled_from([(30, 12), (25, 25), (12, 90), (700, 60), (60, 700), (150, 130), (5000, 24)]),
    st.sampled_from(DTYPES),
    st.floats(0.3, 2),
    st.sampled_from([None, "gelsd"]),
    st.integers(0, 99),
)
def test_both_back_ends_fit_as_well_as_a_truncated_svd(shape, dtype, width, driver, seed):
    torch.manual_seed(seed)
    X = bumps(*shape, dtype, width)
    Y, values = smooth_targets(X), torch.linalg.svdvals(wide(X))
    rank = int((values > 4 * eps(dtype) * max(*shape, 32) * values[0]).sum())
    fits = [lstsq(X, Y, driver=driver, backend=backend) for backend in ("auto", "torch")]
    for found in fits:
        assert misfit(X, found.solution, Y) <= 1.1 * misfit(X, truncated(X, Y, rank), Y) + 1e-3
        assert rank <= found.rank <= (values > eps(dtype) / 8 * values[0]).sum()
    # The last pivots are near the level of rounding, which differs between the two.
    assert abs(fits[0].rank - fits[1].rank) <= (1 if eps(dtype) > 1e-10 else 2)


@pytest.mark.parametrize("shape", [(40, 30), (30, 30), (30, 200), (3000, 40), (40, 3000)], ids=str)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("driver", [None, "gelsd"])
def test_the_extension_solves_them_itself(driver, dtype, shape, no_plan):
    X = bumps(*shape, dtype, width=3)
    Y = smooth_targets(X)
    found = lstsq(X.repeat(2, 1, 1), Y.repeat(2, 1, 1), driver=driver)
    assert (found.rank < min(shape)).all() or dtype in (F64, torch.complex128)
    assert misfit(X, found.solution[1], Y) < 5e-3


@BACKENDS
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(90, 50), (50, 50), (50, 90), (2000, 50), (50, 2000)], ids=str)
def test_low_rank_factors_get_the_least_norm(shape, dtype, backend):
    def whole_numbers(*size):
        return (2 * torch.randn(size, dtype=dtype)).to(torch.complex128).numpy().round()

    X = torch.from_numpy(whole_numbers(shape[0], 17) @ whole_numbers(17, shape[1]))
    X = (X if dtype.is_complex else X.real).to(dtype)
    Y = smooth_targets(X, 5, noise=0.3)
    found = lstsq(X, Y, backend=backend)
    assert found.rank == 17 and distance(found.solution, truncated(X, Y, 17)) < 100 * eps(dtype)


@BACKENDS
@pytest.mark.parametrize("n, angle", [(90, 1.15), (200, 1.35)])
def test_kahans_matrix_does_not_hide_its_null_direction(n, angle, backend):
    """Pivoting by size alone leaves its columns in their order, with no small pivot."""
    s, c = np.sin(angle), np.cos(angle)
    X = torch.tensor(s ** np.arange(n)[:, None] * (np.eye(n) - c * np.triu(np.ones((n, n)), 1)))
    X = torch.linalg.qr(torch.randn(2 * n, n, dtype=F64)).Q @ X
    Y = smooth_targets(X, noise=1e-8)
    found = lstsq(X, Y, backend=backend)
    assert found.rank == n - 1 and distance(found.solution, truncated(X, Y, n - 1)) < 1e-7


@BACKENDS
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_wide_polynomial_is_fitted_no_worse_than_by_zero(dtype, backend):
    """Its rows span nine decades, so coefficients that fit the small ones can ruin the large."""
    for _ in range(40):
        x = 2 * torch.rand(int(torch.randint(8, 28, ())), 1, dtype=F64)
        X, Y = (x ** torch.arange(30)).to(dtype), (x.sin() + 0.01 * torch.randn_like(x)).to(dtype)
        peer = torch.linalg.lstsq(X, Y, driver="gelsd").solution
        ours = misfit(X, lstsq(X, Y, backend=backend).solution, Y)
        assert ours <= min(1, 2 * misfit(X, peer, Y) + 1e-3)


@BACKENDS
@pytest.mark.parametrize("dtype, unit", [(F32, 1e-12), (F64, 1e-30)])
def test_a_wide_systems_row_in_tiny_units_is_kept_if_its_target_is_too(dtype, unit, backend):
    X, Y = torch.randn(6, 40, dtype=dtype), torch.randn(6, 2, dtype=dtype)
    units = torch.tensor([1, 1, unit, 1, 1, 1], dtype=dtype)[:, None]
    found = solve(units * X, units * Y, backend=backend)
    assert found.rank == 6 and distance(found.coef, truncated(X, Y, 6)) < 20 * eps(dtype)
    with pytest.warns(RuntimeWarning, match="no correct digit"):
        found = solve(units * X, Y, backend=backend)
    assert found.rank == 5 and misfit(units * X, found.coef, Y) < 1


@pytest.mark.parametrize("door", ["direct", "broadcast", "torch"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(8, 5), (5, 8), (30, 30), (700, 20), (20, 700)], ids=str)
@pytest.mark.parametrize("is_deficient", [False, True])
def test_the_backward_pass_solves_with_the_kept_factor(
    is_deficient, shape, dtype, door, monkeypatch
):
    X, Y = torch.randn(3, *shape, dtype=dtype), torch.randn(3, shape[0], 2, dtype=dtype)
    if is_deficient:
        T = X if shape[0] >= shape[1] else X.mT
        T[..., 1], T[..., 3] = T[..., 0], 2 * T[..., 2]
    X = X[:1] if door == "broadcast" else X
    v = torch.randn(3, shape[1], 2, dtype=dtype)
    A, B = wide(X).requires_grad_(), wide(Y).requires_grad_()
    wanted = torch.autograd.grad(torch.linalg.pinv(A, rtol=1e-10) @ B, (A, B), wide(v))

    backend = "torch" if door == "torch" else "auto"
    x = lstsq(X.requires_grad_(), Y.requires_grad_(), backend=backend).solution
    if is_deficient:
        monkeypatch.setattr(routes, "run", lambda *_: pytest.fail("it factorised again"))
    for found, truth in zip(torch.autograd.grad(x, (X, Y), v), wanted):
        assert distance(found.flatten(), truth.flatten()) < 3000 * eps(dtype)


@pytest.mark.parametrize("view", ["conjugate", "negative", "adjoint"])
@pytest.mark.parametrize("shape", [(9, 3), (200, 30), (30, 200), (150_000, 30)], ids=str)
def test_lazy_views_of_complex_data(shape, view):
    X, Y = torch.randn(shape, dtype=C64), torch.randn(shape[0], 2, dtype=C64)
    lazy = {
        "conjugate": lambda t: t.conj().resolve_conj().conj(),
        "negative": lambda t: torch._neg_view(-t),
        "adjoint": lambda t: t.mH.resolve_conj().contiguous().mH,
    }[view]
    Y += X[:, :2]
    found = lstsq(lazy(X), lazy(Y)).solution
    assert distance(found, truncated(X, Y, min(shape))) < 20 * eps(C64)
