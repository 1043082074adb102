"""The intercept, sparse matrices and non-negative coefficients, alone and together."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    C64,
    F32,
    F64,
    distance,
    eps,
    force_route,
    matrix,
    observe,
    override_plan,
    paper_sweeps,
    peak_bytes,
    wide,
)

from hpscd_torch import ConvergenceWarning, solve
from hpscd_torch._problem.step import Step


def oracle(X, Y, weights=None, ridge=0.0, fit_intercept=False, positive=False):
    """Coefficients, intercept and residual norms, by NumPy and SciPy."""
    A, B = wide(X).numpy(), wide(Y).numpy().reshape(len(X), -1)
    w = np.ones(len(A)) if weights is None else wide(weights).numpy()
    centred, targets, n = A, B, A.shape[1]
    for _ in range(2 * fit_intercept):
        centred, targets = (t - w @ t / w.sum() for t in (centred, targets))
    M, right = w[:, None] ** 0.5 * centred, w[:, None] ** 0.5 * targets
    if positive:
        M, right = np.r_[M, ridge**0.5 * np.eye(n)], np.r_[right, np.zeros((n, B.shape[1]))]
        coef = np.stack([scipy.optimize.nnls(M, b, maxiter=50 * n)[0] for b in right.T], 1)
    else:
        U, S, Vh = np.linalg.svd(M, full_matrices=False)
        kept = 1e-11 * S[0] < S
        coef = (
            Vh[kept].conj().T * (S[kept] / (S[kept] ** 2 + ridge)) @ (U[:, kept].conj().T @ right)
        )
    residual = np.sqrt(w @ abs(targets - centred @ coef) ** 2)
    return map(torch.tensor, (coef, fit_intercept * w @ (B - A @ coef) / w.sum(), residual))


def check(X, Y, given=None, near=30, method="auto", device=None, **options):
    found = solve(X if given is None else given, Y, method=method, device=device, **options)
    coef, intercept, residual = oracle(X, Y, **options)
    error = distance(found.coef + ~coef.any(0), coef + ~coef.any(0))  # all may be zero
    assert found.converged and error < near * eps(X.dtype), (error, found.method)
    slack = near * eps(X.dtype) * (wide(X).abs().mean(0) @ coef.abs() + wide(Y).abs().mean(0))
    assert ((wide(found.intercept) - intercept).abs() <= slack).all()
    assert (
        (wide(found.residual_norm) - residual).abs() <= 1e-4 * residual + len(X) ** 0.5 * slack
    ).all()
    if options.get("positive"):
        assert torch.equal(found.coef.reshape(coef.shape) == 0, coef < 1e-13)  # SciPy leaves dust
    return found


@pytest.mark.parametrize("shape", [(3001, 9), (9, 3001)], ids=["tall", "wide"])
@pytest.mark.parametrize("dtype, offset", [(F32, 1), (F32, 1e5), (F64, 1e10), (C64, 100)], ids=str)
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.hands_over
def test_the_intercept_on_every_route(extras, dtype, offset, shape, route):
    X = matrix(*shape, 1, dtype)
    X, Y = X + offset, observe(X) + 3 * offset
    options = (
        {"weights": torch.rand(len(X)) * (torch.arange(len(X)) != 2), "ridge": 5.0}
        if extras
        else {}
    )
    check(X, Y, near=200, fit_intercept=True, **options)


@pytest.mark.parametrize("method", ["auto", "hpscd", "hpscdp"])
@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_the_intercept_with_every_method(ridge, device, method):
    X = torch.randn(500, 12)
    check(
        X + 1e4,
        observe(X) - 50,
        near=100,
        method=method,
        device=device,
        ridge=ridge,
        fit_intercept=True,
    )


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("rows", [90, 90_000])
def test_constant_columns_and_dummies_beside_the_intercept(rows, dtype):
    X = torch.cat([torch.eye(30)[torch.arange(rows) % 30], torch.full((rows, 1), 0.1)], 1).to(dtype)
    found = check(X, observe(X), near=500, weights=torch.rand(rows) + 0.1, fit_intercept=True)
    assert found.rank == 29 and not found.coef[-1].any()


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1000])
def test_the_intercept_copies_no_x(offset):
    X = torch.randn(200_000, 60) + offset
    found, peak = peak_bytes(lambda: solve(X, X[:, 0] + 1, fit_intercept=True))
    assert peak < X.nbytes / 3 and float(found.coef[0]) == pytest.approx(1, abs=1e-4)


def test_the_check_of_a_close_fit_for_far_rows_copies_no_target():
    X = torch.randn(2_000_000, 4)
    y = X.sum(1)
    found, peak = peak_bytes(lambda: solve(X, y))
    assert peak < y.nbytes and distance(found.coef, torch.ones(4)) < 1e-6


def test_the_intercept_alone_and_its_absence():
    y = torch.tensor([1.0, 2.0, 6.0])
    assert float(solve(torch.empty(3, 0), y, fit_intercept=True).intercept) == 3
    assert solve(torch.eye(3), torch.ones(3, 2)).intercept.tolist() == [0, 0]


def sparse_system(m, n, dtype=F64, density=0.15):
    X = torch.randn(m, n, dtype=dtype) * (torch.rand(m, n) < density) * torch.logspace(0, 1, n)
    return X, observe(X, noise=0.3)


@pytest.fixture(params=["panels", "steps"])
def sparse_route(request, monkeypatch):
    if request.param == "steps":
        force_route(monkeypatch.setattr, "sparse")
    return request.param


FORMATS = {
    name: lambda X, name=name: scipy.sparse.coo_array(X.numpy()).asformat(name)
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr")
}
FORMATS["matrix"] = lambda X: scipy.sparse.csr_matrix(X.numpy())
FORMATS |= {
    name: getattr(torch.Tensor, f"to_{name}") for name in ("sparse", "sparse_csr", "sparse_csc")
}


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("name", FORMATS)
def test_sparse_formats(name, sparse_route):
    X, Y = sparse_system(200, 12)
    assert check(X, Y, FORMATS[name](X), near=300).rank == 12


def test_repeated_entries_add_up_and_stay_as_they_were():
    X = scipy.sparse.csr_array(([1.0, 2, 4, 5], [1, 1, 0, 0], [0, 3, 4]), (2, 2))
    assert solve(X, [7, 5]).coef.tolist() == pytest.approx([1, 1]) and X.data.tolist() == [
        1,
        2,
        4,
        5,
    ]
    X = torch.sparse_coo_tensor([[0, 0, 1], [0, 0, 1]], [1, 2, 5], check_invariants=True)
    assert solve(X, [6, 5]).coef.tolist() == pytest.approx([2, 1])


@pytest.mark.slow
@given(
    st.integers(0, 9999), st.sampled_from([(150, 20), (20, 150), (400, 5)]), *[st.booleans()] * 5
)
def test_sparse_with_every_option(
    sparse_route, seed, shape, single, weighted, penalised, centred, positive
):
    torch.manual_seed(seed)
    X, Y = sparse_system(*shape, F32 if single else F64, 0.4)
    X[:, 1], X[:, 2] = 0, X[:, 2] + 1000 * centred
    is_unique = penalised or shape[0] > shape[1]
    weights = torch.rand(len(X)) * (torch.rand(len(X)) > 0.1) if weighted else None
    options = {"weights": weights, "ridge": 0.5 * penalised, "fit_intercept": centred}
    check(X, Y, X.to_sparse(), 30 if single else 1e4, positive=positive and is_unique, **options)


@pytest.mark.parametrize("dtype", [F32, F64, C64], ids=str)
def test_a_deficient_sparse_system_gets_the_least_norm(dtype, sparse_route):
    X, Y = sparse_system(300, 20, dtype)
    X[:, 3], X[:, 4] = 4 * X[:, 9], 0
    assert check(X, Y, X.to_sparse(), near=1e4 if dtype == F64 else 100).rank in (18, None)


@pytest.mark.parametrize("fault", ["ill-conditioned", "no least norm", "few sweeps"])
def test_sparse_steps_that_fall_short_say_so(fault, monkeypatch):
    force_route(monkeypatch.setattr, "sparse")
    X = matrix(300, 40, 1e12 if fault == "ill-conditioned" else 30, F64)
    if fault == "no least norm":
        X *= torch.logspace(0, 14, 40)
        X[:, 0] = X[:, 1]
    with pytest.warns(
        ConvergenceWarning, match="least norm" if fault == "no least norm" else "max_sweeps"
    ):
        found = solve(
            X.to_sparse(),
            torch.randn(300, dtype=F64),
            max_sweeps=5 if fault == "few sweeps" else 3000,
        )
    assert not found.converged and found.rank is None


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e9])
def test_the_sparse_estimate_covers_the_error(condition, monkeypatch):
    override_plan(
        monkeypatch.setattr,
        lambda facts, steps: [Step("sparse", budget=3000)] * bool(facts.nonzeros) + [*steps],
    )
    X = matrix(310, 30, condition, F64)
    Y = observe(X, noise=1e-6)
    found, expected = solve(X.to_sparse(), Y), solve(X, Y)
    assert found.method == ("qr" if condition > 1e8 else "cg-sparse")
    assert (
        distance(found.coef, expected.coef, X)
        < found.error_estimate
        < 1e3 * expected.error_estimate
    )


@pytest.mark.parametrize("block", [1, 7])
def test_sparse_sweeps_are_the_papers(block):
    X, Y = sparse_system(120, 40)
    options = {"method": "hpscdp", "block_size": block, "tol": 0, "max_sweeps": 3}
    assert (
        distance(
            solve(X.to_sparse(), Y[:, 0], **options).coef, paper_sweeps(X, Y[:, 0], 3, block)[0]
        )
        < 1e-12
    )
    centred = paper_sweeps(X.abs() - X.abs().mean(0), Y[:, 0] - Y[:, 0].mean(), 3, block)[0]
    assert (
        distance(solve(X.abs().to_sparse(), Y[:, 0], fit_intercept=True, **options).coef, centred)
        < 1e-12
    )


@pytest.mark.parametrize("method", ["hpscd", "hpscdp"])
def test_sparse_sweeps_converge_with_every_option(method):
    X, Y = sparse_system(300, 20)
    check(X, Y, X.to_sparse(), 1e3, method, weights=torch.rand(300), ridge=2.0, fit_intercept=True)


def test_sparse_nan_is_named_unless_its_row_has_no_weight():
    X, Y = sparse_system(50, 4)
    X[7, 2] = torch.nan
    with pytest.raises(torch.linalg.LinAlgError, match=r"X\[7, 2\] is nan"):
        solve(X.to_sparse(), Y)
    check(X.nan_to_num(), Y, X.to_sparse(), 300, weights=torch.arange(50) != 7)


@pytest.mark.slow
def test_a_million_sparse_rows():
    m, n, rng = 1_000_000, 100_000, np.random.default_rng(0)
    entries = rng.normal(size=5 * m), rng.integers(n, size=5 * m), np.arange(0, 5 * m + 1, 5)
    X, truth = scipy.sparse.csr_array(entries, (m, n)), rng.normal(size=n)
    found = solve(X, X @ truth)
    assert found.rank == n and distance(found.coef, torch.tensor(truth)) < 1e-13


@given(st.integers(0, 9999), st.sampled_from([1, 1e3, 1e7]), *[st.booleans()] * 4)
def test_non_negative_equals_scipy(seed, condition, single, weighted, penalised, centred):
    torch.manual_seed(seed)
    X = matrix(60, 14, min(condition, 1e3 if single else 1e7), F32 if single else F64)
    options = {"weights": torch.rand(60) if weighted else None, "ridge": 1e-3 * penalised}
    Y = X @ (torch.randn(14, 2, dtype=X.dtype) + 1) + 1e-3 * torch.randn(60, 2, dtype=X.dtype)
    check(
        X,
        Y,
        near=30 if single else 1e3 * condition,
        positive=True,
        fit_intercept=centred,
        **options,
    )


@pytest.mark.parametrize("kind", ["wide", "copies", "polynomial", "exact", "tiny", "huge"])
@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
def test_non_negative_fits_as_well_as_scipy_when_degenerate(dtype, kind):
    X = torch.rand(30, 200, dtype=dtype) if kind == "wide" else torch.rand(200, 30, dtype=dtype)
    if kind == "copies":
        X[:, :15] = X[:, 15:]
    if kind == "polynomial":
        X = X[:, :1] ** torch.arange(30)
    truth = torch.rand(X.shape[1], dtype=dtype) * (torch.arange(X.shape[1]) % 3 == 0)
    y = X @ truth + (kind != "exact") * torch.randn(len(X), dtype=dtype)
    scale = {"tiny": torch.finfo(dtype).tiny ** 0.7, "huge": torch.finfo(dtype).max ** 0.7}.get(
        kind, 1
    )
    found = solve(X * scale, y, positive=True)
    left, best = (
        (wide(y) - wide(X) @ wide(found.coef) * scale).norm(),
        [*oracle(X, y, positive=True)][2],
    )
    assert found.converged and found.coef.min() == 0 and left <= best + 100 * eps(dtype) * y.norm()
    if kind == "exact" and dtype == F64:
        assert torch.equal(found.coef == 0, truth == 0)


@pytest.mark.parametrize(
    "X, options", [(torch.ones(3, 1, dtype=C64), {}), (torch.ones(3, 1), {"rcond": 0.1})]
)
def test_what_non_negative_cannot_mean(X, options):
    with pytest.raises((TypeError, ValueError), match="positive=True"):
        solve(X, torch.ones(3), positive=True, **options)


@pytest.mark.parametrize(
    "options", [{}, {"positive": True}, {"method": "hpscd"}, {"fit_intercept": True}], ids=str
)
def test_a_sparse_matrix_of_zeros_and_a_target_of_zeros(options, sparse_route):
    X, Y = sparse_system(40, 5)
    for A, B in ((0 * X, Y), (X, 0 * Y)):
        found = solve(A.to_sparse(), B, **options)
        assert found.converged and not found.coef.any()


@pytest.mark.parametrize("shape", [(60, 8), (200, 40), (20, 50), (9, 9)], ids=str)
@pytest.mark.parametrize("kind", ["noisy", "exact", "dependent", "ill-conditioned"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_many_targets_are_solved_together(backend, dtype, kind, shape, monkeypatch):
    rng, (m, n) = np.random.default_rng(0), shape
    A = rng.random(shape).astype(dtype)
    if kind == "dependent":
        A[:, 0], A[:, 1] = A[:, 2] + A[:, 3], 0
    if kind == "ill-conditioned":
        A[:, 0] = A[:, 1] + 1e-5 * A[:, 0]
    B = A @ (rng.random((n, 150)) * (rng.random((n, 150)) < 4 / n))
    B = (B + (kind != "exact") * 0.05 * rng.normal(size=(m, 150))).astype(dtype)
    factorised, geqrf = [], torch.geqrf
    monkeypatch.setattr(torch, "geqrf", lambda T: factorised.append(T) or geqrf(T))
    found = solve(A, B, positive=True, backend=backend)
    A, B, coef = (np.asarray(t, float) for t in (A, B, found.coef))
    wanted = np.array([scipy.optimize.nnls(A, b, maxiter=1000)[0] for b in B.T]).T
    assert found.converged and coef.min() >= 0 and coef.max() < 100
    assert abs(A @ (coef - wanted)).max() < (1e-4 if dtype == "f4" else 1e-9)
    assert len(factorised) < 50 or kind == "ill-conditioned"  # a loop takes several for each target


@pytest.mark.parametrize("seed", range(12))
def test_a_float32_total_of_other_columns_is_fitted_without_a_warning(seed):
    rng = np.random.default_rng(seed)
    parts = rng.random((int(10 ** rng.uniform(2, 5)), 4)).astype("f4")
    X = np.c_[parts, parts[:, : 2 + seed % 3].sum(1)]
    y = (parts.sum(1) + 0.1 * (seed % 4) * rng.normal(size=len(X))).astype("f4")
    found = solve(X, y, positive=True, fit_intercept=seed % 2 == 1)
    A, b = (t.astype(float) - seed % 2 * t.mean(0, dtype=float) for t in (parts, y))
    least = scipy.optimize.nnls(A, b)[1]
    assert found.converged and float(found.residual_norm) <= least + 1e-6 * np.linalg.norm(y)
