"""`converged`, `error_estimate` and the warnings, and data that must not be narrowed unseen."""

import math

import numpy as np
import pytest
import torch
from oracles import (
    F32,
    F64,
    distance,
    eps,
    exact,
    matrix,
    observe,
    peak_bytes,
    rational_solution,
    wide,
)

from hpscd_torch import ConvergenceWarning, lstsq, solve
from hpscd_torch._numerics.verdict import Accuracy, judge

METHODS = pytest.mark.parametrize(
    "options",
    [{}, {"backend": "native"}, {"device": "cpu"}, {"method": "hpscd"}, {"method": "hpscdp"}],
    ids=str,
)


@pytest.mark.parametrize("error", [math.inf, math.nan])
@pytest.mark.parametrize("tol", [None, 0, 1e-3, 1e300])
def test_an_estimate_that_is_no_number_never_converges(error, tol):
    verdict = judge(Accuracy(error), tol, F32, is_finite=True)
    assert verdict.shortfall and verdict.warn and verdict.error == math.inf


@pytest.mark.parametrize("backend", ["auto", "native"])
@pytest.mark.parametrize("batch", [(), (3,)], ids=str)
@pytest.mark.parametrize("shape", [(12, 3), (30, 30), (500, 8), (8, 500)], ids=str)
@pytest.mark.parametrize("dtype, condition", [(F32, 1e3), (F64, 1e7)])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_lstsq_meets_tol_or_warns(tol, dtype, condition, shape, batch, backend, recwarn):
    X, Y = (
        matrix(*shape, condition / 30 if shape == (30, 30) else condition, dtype),
        torch.randn(shape[0], 1, dtype=dtype),
    )
    found = lstsq(X.repeat(*batch, 1, 1), Y.repeat(*batch, 1, 1), tol=tol, backend=backend).solution
    warned = any(w.category is ConvergenceWarning for w in recwarn)
    assert warned or distance(found.view(-1, shape[1], 1)[0], exact(X, Y), X) <= tol
    assert not (warned and tol == 1e-3 and dtype == F32)


def test_a_tol_beyond_a_single_precision_iteration_is_met_in_double(iterating):
    X = matrix(3000, 10, 30)
    Y = observe(X)
    found = solve(X, Y, tol=2e-7)
    assert found.method == "cholesky" and distance(found.coef, exact(X, Y), X) <= 2e-7


@pytest.mark.parametrize("dtype, size", [(torch.half, 1e-7), (F32, 1e-43)])
def test_a_solution_that_underflows_says_so(dtype, size):
    X = (torch.randn(400, 8) * (1e3 if dtype == torch.half else 1e20)).to(dtype)
    Y = (wide(X) @ (size * torch.randn(8, 1, dtype=F64))).to(dtype)
    with pytest.warns(ConvergenceWarning, match="underflows"):
        found = solve(X, Y)
    assert not found.converged and distance(found.coef, exact(X, Y), X) <= found.error_estimate
    if dtype == torch.half:
        with pytest.warns(ConvergenceWarning, match="underflows"):
            lstsq(X, Y)


@pytest.mark.parametrize("shape", [(3, 2), (2, 3), (3, 3), (4, 3, 2), (300, 200)], ids=str)
def test_lstsq_warns_of_a_solution_that_overflows(shape):
    with pytest.warns(ConvergenceWarning, match="overflows"):
        lstsq(1e-30 * torch.randn(shape), 1e30 * torch.randn(shape[:-1]))


@pytest.mark.hands_over
def test_the_estimate_covers_the_least_norm_step(route):
    C = torch.randn(900, 5, dtype=F64).mul(8).round() * torch.tensor([1, 1, 1, 2.0**22, 1])
    M = torch.eye(5, dtype=F64)[:, [0, 1, 2, 3, 4, 3, 0]]
    M[1, -1] = 1  # one dependency among small columns, and one among large
    X, Y = C @ M, observe(C / C.norm(dim=0))
    found, wanted = solve(X, Y), M.T @ torch.linalg.solve(M @ M.T, exact(C, Y))
    assert found.rank == 5 and distance(found.coef, wanted, X) <= found.error_estimate


def test_a_batch_with_long_sums_and_large_residuals():
    X = torch.stack([matrix(20_000, 4, 1e3, F64) for _ in range(9)])
    Y = torch.stack([observe(x, 1, noise=100) for x in X])
    ours, theirs = lstsq(X, Y).solution, torch.linalg.lstsq(X, Y, driver="gels").solution
    errors = [[distance(t[i], exact(X[i], Y[i]), X[i]) for t in (ours, theirs)] for i in range(9)]
    ours, theirs = np.median(errors, 0)
    assert ours <= 2.5 * theirs


@pytest.mark.parametrize("dtype, condition", [(F32, 3e3), (F64, 1e5), (F64, 1e11)])
@pytest.mark.hands_over
def test_a_wide_solution_fits_as_well_as_qrs(route, dtype, condition):
    X, Y = matrix(20, 3000, condition, dtype), torch.randn(20, 2, dtype=dtype)
    ours, theirs = solve(X, Y).coef, torch.linalg.lstsq(X, Y, driver="gels").solution
    ours, theirs = ((wide(Y) - wide(X) @ wide(x)).norm() for x in (ours, theirs))
    assert ours <= 10 * theirs


@pytest.mark.parametrize("options", [{}, {"backend": "native"}, {"device": "cpu"}], ids=str)
@pytest.mark.parametrize("kind", ["i4", "i8", "u4", "u8"])
def test_large_integers_beside_a_float32_target(kind, options):
    rng = np.random.default_rng(0)
    start = 1_800_000_000 + 3 * np.arange(200)
    X = np.c_[start, start + rng.integers(1, 50, 200)].astype(kind)
    y = (X[:, 1:] - X[:, :1] + 0.01 * rng.normal(size=(200, 1))).astype("f4")
    found = solve(X, y, **options)
    assert found.coef.dtype == F32
    assert distance(found.coef, torch.tensor(rational_solution(X, y))) < 1e-5


@METHODS
@pytest.mark.parametrize("scale", [1e-300, 1e-50, 1e40, 1e300])
def test_the_scale_of_float64_weights_does_not_matter(scale, options):
    X, weights = torch.randn(500, 6), torch.rand(500, dtype=F64)
    y = observe(X)
    found = solve(X, y, weights=scale * weights, ridge=scale, **options)
    assert distance(found.coef, solve(X, y, weights=weights, ridge=1).coef) < 1e-5


@pytest.mark.parametrize("route", ["cg-columns", "cg-sketch", "cg-gram"], indirect=True)
@pytest.mark.hands_over
def test_weights_too_small_for_float32_still_count_where_nothing_else_does(route):
    X, weights = torch.randn(600, 4), torch.ones(600, dtype=F64)
    X[10:, 3], weights[:10] = 0, 1e-60
    assert distance(solve(X, X.sum(1), weights=weights, rcond=0).coef, torch.ones(4)) < 1e-5


@METHODS
@pytest.mark.parametrize("shape", [(900, 8), (12, 300), (30, 20)], ids=str)
@pytest.mark.parametrize("fill", [0.5, -9999.0, 9.97e36, math.inf, math.nan])
def test_a_row_of_weight_zero_is_not_data(fill, shape, options):
    X, kept = torch.randn(shape), torch.arange(shape[0]) % 3 == 0
    Y = observe(X, noise=0)
    expected = solve(X[kept], Y[kept])
    X[~kept], Y[~kept] = fill, fill
    found = solve(X, Y, weights=kept, **options)
    assert found.converged and distance(X[kept] @ found.coef, Y[kept]) < 1e-4
    assert (found.residual_norm < 1e-3).all()
    if "method" not in options:
        assert found.rank == expected.rank and distance(found.coef, expected.coef) < 1e-5


def test_nan_is_named_in_the_first_row_that_counts():
    X, weights = torch.randn(50, 3), torch.ones(50)
    X[[4, 9], 1], weights[4] = torch.nan, 0
    with pytest.raises(torch.linalg.LinAlgError, match=r"X\[9, 1\]"):
        solve(X, torch.ones(50), weights=weights)


def test_with_no_weight_at_all_the_solution_is_zero():
    found = solve(torch.full((9, 3), torch.nan), torch.ones(9), weights=torch.zeros(9))
    assert not found.coef.any() and found.rank == 0 and found.residual_norm == 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    "options",
    [{}, {"ridge": 1.0}, {"weights": torch.linspace(0, 1, 1000)}, {"backend": "native"}],
    ids=lambda options: "".join(options),
)
@pytest.mark.parametrize("deficient", [False, True])
def test_many_targets_take_less_memory_than_the_inputs(deficient, options, dtype):
    X, Y = torch.randn(1000, 10, dtype=dtype), torch.randn(1000, 4000, dtype=dtype)
    X[:, 0] = X[:, 1] if deficient else X[:, 0]
    found, peak = peak_bytes(lambda: solve(X, Y, **options))
    assert peak < Y.nbytes
    assert distance(found.coef[:, -2:], solve(X, Y[:, -2:], **options).coef) < 100 * eps(dtype)


@pytest.mark.parametrize("route", ["cg-gram"], indirect=True)
@pytest.mark.parametrize("ridge", [0, 1e-7])
def test_a_wide_float64_system_is_refined_and_not_factorised_again(route, ridge):
    X, Y = matrix(30, 5000, 1e5, F64), torch.randn(30, 2, dtype=F64)
    found, A = solve(X, Y, ridge=ridge), torch.cat([X, ridge**0.5 * torch.eye(30, dtype=F64)], 1)
    assert found.method == "cg-gram" and distance(found.coef, exact(A, Y)[:5000]) < 1e-10


@pytest.mark.parametrize("options", [{}, {"device": "cpu"}, {"backend": "torch"}], ids=str)
def test_an_answer_with_no_correct_digit_is_not_converged(options):
    t = 1 + torch.rand(5000, 1, dtype=F64)
    with pytest.warns(ConvergenceWarning, match="no correct digit"):
        found = solve(t ** torch.arange(19), torch.randn(5000, dtype=F64), rcond=0, **options)
    assert not found.converged and found.error_estimate >= 0.5


def targets_with_an_answer_of_zero(X):
    """A constant, a target that is orthogonal to every column, and then an ordinary one."""
    A = torch.cat([X, X[:, :1] * 0 + 1], 1).double()
    noise = torch.randn(len(X), 1, dtype=F64)
    for _ in range(2):
        noise -= A @ torch.linalg.lstsq(A, noise, driver="gelsd").solution
    return torch.cat([0.1 + 0 * noise, noise, A[:, :2].sum(1, keepdim=True) + noise], 1).to(X.dtype)


def assert_zero_is_a_right_answer(X, given=None, **options):
    Y = targets_with_an_answer_of_zero(X)
    given = X if given is None else given
    for tol in (None, 1e-4):
        found = solve(given, Y, fit_intercept=True, tol=tol, **options)
        assert found.converged and found.error_estimate < (tol or 500 * eps(X.dtype))
        assert found.coef[:, :2].abs().max() < 10 * eps(X.dtype) or tol


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.hands_over
def test_zero_is_a_right_answer_on_every_route(dependent, dtype, route):
    X = torch.randn(2000, 5, dtype=dtype)
    X[:, 4] = X[:, 3] if dependent else X[:, 4]
    assert_zero_is_a_right_answer(X)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backend": "torch"},
        {"positive": True},
        {"ridge": 1.0},
        {"method": "hpscd"},
        {"method": "hpscdp"},
    ],
    ids=str,
)
@pytest.mark.parametrize("sparse", [False, True])
def test_zero_is_a_right_answer_with_every_option(sparse, options, dtype):
    X = torch.randn((30_000, 200) if sparse else (300, 5), dtype=dtype)
    X *= X.abs() > (2 if sparse else 0)
    assert_zero_is_a_right_answer(X, X.to_sparse() if sparse else None, **options)
