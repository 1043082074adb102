"""Algorithms 1 and 2 against a literal transcription."""

import itertools

import paper
import pytest
import torch
from oracles import C128, F32, F64, LAYOUTS, distance, eps, exact, matrix, observe, paper_sweeps
from sklearn.datasets import load_diabetes

from hpscd_torch import ConvergenceWarning, select_features, solve

BOTH = pytest.mark.parametrize("method", ["hpscd", "hpscdp"])


def options(block):
    return {"method": "hpscd"} if block == 1 else {"method": "hpscdp", "block_size": block}


@pytest.mark.parametrize("backend", ["torch", "native", "streamed"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(203, 37), (17001, 19), (11, 75)], ids=str)
@pytest.mark.parametrize("order", ["cyclic", "random"])
@pytest.mark.parametrize("block", [1, 5, 100])
def test_iterates(block, order, shape, layout, backend, monkeypatch):
    monkeypatch.setattr("hpscd_torch._matrix.streaming.PANEL_BYTES", shape[0] * 60)
    X = torch.rand(shape, dtype=F64)
    X[:, 3] = 0
    Y, initial = observe(X, k=2), torch.randn(shape[1], 2, dtype=F64)
    draws = torch.Generator().manual_seed(5)
    orders = (
        [torch.randperm(shape[1], generator=draws) for _ in range(3)] if order == "random" else None
    )
    where = {"device": "cpu"} if backend == "streamed" else {"backend": backend}
    found = solve(
        LAYOUTS[layout](X),
        Y,
        tol=0,
        max_sweeps=3,
        initial=initial,
        order=order,
        generator=draws.manual_seed(5),
        **options(block),
        **where,
    )
    for c in range(2):
        expected, shortened = paper_sweeps(X, Y[:, c], 3, block, initial[:, c], orders)
        assert distance(found.coef[:, c], expected) < 1e-11
        assert shortened or block == 1
    assert found.sweeps == 3
    torch.testing.assert_close(found.residual_norm, (Y - X @ found.coef).norm(dim=0))


@pytest.mark.parametrize("dtype", [F32, C128, torch.bfloat16])
@pytest.mark.parametrize("block", [1, 4])
def test_iterates_in_other_dtypes(dtype, block, device):
    X, y = torch.randn(300, 21, dtype=dtype), torch.randn(300, dtype=dtype)
    found = solve(X.to(device), y.to(device), tol=0, max_sweeps=2, **options(block))
    assert distance(found.coef, paper_sweeps(X, y, 2, block)[0]) < 20 * eps(dtype)


@BOTH
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("noise", [0, 0.1, 30])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_converges_on_independent_columns(method, dtype, noise, tol, device):
    X = matrix(3000, 40, 2, dtype)
    Y = observe(X, noise=noise)
    found = solve(X.to(device), Y.to(device), method=method, tol=tol)
    assert found.converged and found.rank == 40 and found.method == method and found.sweeps < 80
    assert distance(found.coef, exact(X, Y), X) <= found.error_estimate <= (tol or 500 * eps(dtype))


@BOTH
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("shape", [(30, 900), (900, 30)], ids=str)
def test_finds_a_solution_where_there_are_many(method, shape, dtype):
    X = torch.randn(shape, dtype=dtype)
    X[:, 20] = X[:, 0]
    y = observe(X, noise=0)
    found = solve(X, y, method=method)
    assert found.converged and found.rank is None
    assert distance(X @ found.coef, y) < 100 * eps(dtype)
    assert (found.residual_norm > eps(dtype) / 100 * y.norm(dim=0)).all()


@BOTH
@pytest.mark.parametrize("tol", [None, 1e-2])
def test_a_crawl_is_not_convergence(method, tol):
    X, y = (torch.tensor(t) for t in load_diabetes(return_X_y=True, scaled=False))
    hidden = torch.randn(500, 5, dtype=F64)
    hidden[:, 1] = hidden[:, 0] + 1e-5 * hidden[:, 1]
    for A, b in ((torch.cat([X, torch.ones(442, 1)], 1), y), (hidden, observe(hidden, noise=0))):
        with pytest.warns(ConvergenceWarning, match='method="auto"'):
            found = solve(A, b, method=method, tol=tol, max_sweeps=200)
        assert not found.converged and found.error_estimate > 1e-2


def test_a_hopeless_default_run_gives_up_early():
    X = matrix(200, 10, 1e4, F64)
    with pytest.warns(ConvergenceWarning):
        assert solve(X, observe(X), method="hpscd").sweeps < 1000


def test_the_safeguard_keeps_the_residual_falling():
    X = torch.rand(500, 300, dtype=F64)
    history = solve(X, observe(X), method="hpscdp", block_size=30, tol=0, max_sweeps=20).history
    assert all(after <= before for before, after in itertools.pairwise(history))


@BOTH
def test_ridge_and_weights(method):
    X, weights = torch.randn(400, 20, dtype=F64), torch.rand(400, dtype=F64)
    y = observe(X)
    expected = torch.linalg.solve(X.T * weights @ X + 50 * torch.eye(20), X.T * weights @ y)
    assert distance(solve(X, y, method=method, ridge=50, weights=weights).coef, expected) < 1e-13


@BOTH
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scales(method, scale):
    X = torch.randn(600, 20)
    y = observe(X)
    assert distance(solve(X * scale, y * scale, method=method).coef, exact(X, y)) < 1e-5


@BOTH
def test_zero_matrix_and_zero_targets(method):
    assert not solve(torch.zeros(9, 3), torch.ones(9), method=method).coef.any()
    assert not solve(torch.randn(90, 3), torch.zeros(90), method=method).coef.any()


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("block", [1, 6])
def test_the_fast_sweeps_are_the_reference(block, dtype, backend):
    X, y = torch.rand(90, 20, dtype=dtype), torch.randn(90, dtype=dtype)
    expected = paper.hpscd(X, y, 4) if block == 1 else paper.hpscdp(X, y, 4, block)
    assert distance(expected, paper_sweeps(X, y, 4, block)[0]) < 1e-12
    found = solve(X, y, tol=0, max_sweeps=4, backend=backend, **options(block))
    assert distance(found.coef, expected) < 1e-11


def test_selection_without_refitting_is_the_reference():
    X = torch.randn(200, 30, dtype=F64) + 0.5 * torch.randn(200, 1, dtype=F64)
    y = observe(X)[:, 0]
    J, a = paper.hpscdf(X, y, 12)
    found = select_features(X, y, 12, refit=False, fit_intercept=False)
    assert found.indices.tolist() == J and distance(found.coef, a[J]) < 1e-11


@BOTH
@pytest.mark.parametrize("ridge", [0, 1e-70])
def test_a_column_too_small_to_square_is_not_passed_over_in_silence(method, ridge):
    X = torch.randn(300, 4) * torch.tensor([1, 1, 1, 1e-28])
    with pytest.warns(ConvergenceWarning, match="smallest columns"):
        assert not solve(X, X[:, 3] * 1e28, method=method, ridge=ridge).converged
