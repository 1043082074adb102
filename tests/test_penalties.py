"""A penalty for each target, and `ridge="auto"`."""

import numpy as np
import pytest
import scipy.optimize
import torch
from oracles import DTYPES, F32, F64, distance, eps, exact, matrix, observe, wide
from sklearn.linear_model import Ridge, RidgeCV

from hpscd_torch import solve


def ridge_solutions(X, Y, ridges):
    identity, zeros = torch.eye(X.shape[1], dtype=F64), torch.zeros(X.shape[1], 1)
    X, Y = wide(X), wide(Y)
    systems = (
        (torch.cat([X, ridge**0.5 * identity]), torch.cat([y[:, None], zeros]))
        for y, ridge in zip(Y.T, ridges)
    )
    return torch.cat([exact(A, b) for A, b in systems], 1)


@pytest.mark.parametrize("shape", [(400, 15), (15, 15), (15, 90)], ids=str)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("units", [1, 1e5])
def test_each_target_gets_its_own_penalty(shape, dtype, count, units, device):
    X = matrix(*shape, 30, dtype) * torch.logspace(0, np.log10(units), shape[1])
    Y, ridges = observe(X, count), torch.logspace(-3, 9, count, dtype=F64)[torch.randperm(count)]
    found, truth = solve(X.to(device), Y.to(device), ridge=ridges), ridge_solutions(X, Y, ridges)
    assert distance(found.coef, truth, X) <= min(found.error_estimate, max(1e-9, eps(dtype)))
    assert torch.equal(found.ridge, ridges) and found.converged and found.coef.dtype == dtype
    left = (wide(Y) - wide(X) @ truth).norm(dim=0)
    assert ((wide(found.residual_norm) - left).abs() <= 1e-4 * left + 1e-12 * Y.norm()).all()


def test_many_penalties_cost_one_pass():
    X = matrix(50_000, 100, 30)
    assert solve(X, observe(X, 40), ridge=torch.logspace(-2, 2, 40)).sweeps == 1
    assert solve(X, observe(X, 40), ridge="auto").sweeps == 1


@pytest.mark.parametrize("shape", [(200, 8), (8, 40)], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "hpscd", "max_sweeps": 20_000},
        {"rcond": 1e-12},
        {"device": "cpu"},
        {"sparse": True},
    ],
    ids=str,
)
def test_with_weights_an_intercept_and_every_way_to_solve(shape, options):
    rng, options = np.random.default_rng(0), dict(options)
    X, Y = rng.normal(3, 1, shape), rng.normal(size=(shape[0], 3))
    weights, ridges = 1e3 * rng.random(len(X)), np.array([2e3, 5e4, 2e3])
    A = torch.tensor(X).to_sparse() if options.pop("sparse", False) else X
    found = solve(A, Y, ridge=ridges, weights=weights, fit_intercept=True, **options)
    wanted = Ridge(ridges).fit(X, Y, weights)
    np.testing.assert_allclose(found.coef.T, wanted.coef_, atol=1e-10)
    np.testing.assert_allclose(found.intercept, wanted.intercept_, atol=1e-9)


@pytest.mark.parametrize("shape", [(60, 6), (6, 60)], ids=str)
def test_a_penalty_of_zero_keeps_the_least_norm_and_positive_holds(shape):
    X = torch.randn(shape, dtype=F64)
    X[:, 0] = X[:, 1]
    Y = observe(X)
    np.testing.assert_allclose(
        solve(X, Y, ridge=[0, 1]).coef[:, 0], np.linalg.pinv(X.numpy()) @ Y[:, 0].numpy()
    )
    found = solve(X, Y, ridge=[4.0, 1.0], positive=True)
    for a, y, root in zip(found.coef.T, Y.T, (2, 1)):
        A, b = torch.cat([X, root * torch.eye(len(a))]), torch.cat([y, 0 * a])
        np.testing.assert_allclose(a, scipy.optimize.nnls(A, b)[0], atol=1e-10)


@pytest.mark.parametrize("shape", [(3000, 40), (120, 60), (61, 60), (40, 300)], ids=str)
@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_chosen_penalty_has_the_least_leave_one_out_error(shape, dtype, weighted):
    X = matrix(*shape, 30, dtype) + 2
    clean = observe(X, 4, noise=0)
    Y = clean + torch.randn_like(clean) * clean.std(0) * torch.tensor([0.03, 0.3, 1, 3])
    weights = 0.5 + torch.rand(len(X), dtype=F64) if weighted else None
    found = solve(X, Y, ridge="auto", fit_intercept=True, weights=weights)
    alphas = np.r_[found.ridge.numpy(), np.logspace(-3, 6, 28)]
    peer = RidgeCV(alphas, store_cv_results=True).fit(wide(X), wide(Y), weights)
    errors = peer.cv_results_.mean(0)
    assert (errors.diagonal() <= 1.02 * errors.min(1)).all()
    wanted = Ridge(found.ridge.numpy(), solver="svd").fit(wide(X), wide(Y), weights).coef_.T
    assert distance(found.coef, torch.tensor(wanted)) < 1e-5


def test_the_choice_ignores_row_order_and_follows_the_units():
    X = matrix(150, 30, 10, F64)
    y, order = observe(X, 1, noise=1)[:, 0], torch.randperm(150)
    found, other = solve(X, y, ridge="auto"), solve(1e70 * X[order], 1e-5 * y[order], ridge="auto")
    assert found.ridge.shape == ()
    torch.testing.assert_close(other.ridge / 1e140, found.ridge)
    torch.testing.assert_close(other.coef * 1e75, found.coef)


def test_data_with_nothing_to_choose_by():
    for X, y in (
        (torch.zeros(9, 3), torch.randn(9)),
        (torch.randn(9, 3), torch.ones(9)),
        (torch.randn(1, 3), torch.ones(1)),
    ):
        found = solve(X, y, ridge="auto", fit_intercept=True)
        assert not found.coef.any() and found.ridge.isfinite() and found.converged


@pytest.mark.parametrize(
    "ridge, error, words",
    [
        ([1, 2, 3], ValueError, "shape"),
        ([1, -2], ValueError, "at least 0"),
        ([1, np.nan], ValueError, "finite"),
        ("best", TypeError, "auto"),
    ],
)
def test_bad_penalties_are_named(ridge, error, words):
    with pytest.raises(error, match=words):
        solve(torch.randn(9, 3), torch.randn(9, 2), ridge=ridge)
