"""The default method: accuracy, rank and honesty, on every route."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    C64,
    C128,
    DTYPES,
    F32,
    F64,
    LAYOUTS,
    assert_like_qr,
    distance,
    eps,
    exact,
    matrix,
    observe,
    truncated,
    wide,
)

from hpscd_torch import ConvergenceWarning, lstsq, solve

SHAPES = pytest.mark.parametrize("shape", [(3001, 23), (23, 3001)], ids=["tall", "wide"])


@SHAPES
@pytest.mark.parametrize(
    "dtype, condition", [(F32, 2), (F32, 1e4), (F64, 2), (F64, 1e10), (C64, 30), (C128, 1e5)]
)
@pytest.mark.hands_over
def test_every_route_is_as_accurate_as_qr(route, shape, dtype, condition, device):
    X = matrix(*shape, condition, dtype)
    Y = observe(X, noise=1e-3)
    found = solve(X.to(device), Y.to(device))
    assert assert_like_qr(X, Y, found.coef) <= found.error_estimate
    assert found.converged and found.rank == 23 and found.coef.dtype == dtype
    assert found.sweeps == len(found.history) > 0
    if condition == 2 and route.startswith("cg"):
        assert found.method == route


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(70001, 61), (61, 70001)], ids=["tall", "wide"])
def test_large_systems_iterate_in_place(shape, layout, backend, device):
    X = LAYOUTS[layout](torch.rand(shape))
    Y = observe(X, k=3)
    before = X.clone(), Y.clone()
    found = solve(X.to(device), Y.to(device), backend=backend)
    assert_like_qr(X, Y, found.coef)
    # A GPU factorises a system of this size whole, which counts no sweeps.
    assert found.backend == backend and (found.sweeps > 0 or device.type == "cuda")
    assert torch.equal(X, before[0]) and torch.equal(Y, before[1])


@pytest.mark.parametrize("make", [torch.randn, torch.rand])
def test_independent_columns_need_few_passes_centred_or_not(make):
    X = make(200_000, 100)
    found = solve(X, observe(X, k=1))
    assert (found.method, found.backend) == ("cg-columns", "native") and found.sweeps <= 6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "shape, condition",
    [
        ((300, 300), 1),
        ((900, 400), 2),
        ((400, 900), 2),
        ((900, 400), 1e4),
        ((7, 7), 10),
        ((4, 9), 1e3),
    ],
)
def test_factorisations(shape, condition, dtype, device):
    X = matrix(*shape, condition, dtype)
    Y = observe(X)
    found = solve(X.to(device), Y.to(device))
    assert assert_like_qr(X, Y, found.coef) <= found.error_estimate
    assert_like_qr(X, Y, lstsq(X.to(device), Y.to(device)).solution)
    assert found.sweeps == 0


@pytest.mark.parametrize("backend", ["auto", "native"])
@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(1, 40),
    st.sampled_from(DTYPES),
    st.integers(0, 99),
)
def test_any_shape_and_rank_gets_the_minimum_norm(backend, m, n, rank, dtype, seed):
    torch.manual_seed(seed)
    rank = min(m, n, rank)
    left, right = (
        torch.linalg.qr(torch.randn(size, rank, dtype=wide(torch.ones(1, dtype=dtype)).dtype)).Q
        for size in (m, n)
    )
    X, Y = (left @ right.mH).to(dtype), torch.randn(m, 2, dtype=dtype)
    Y = Y + X @ torch.randn(n, 2, dtype=dtype)
    found, dropped_in = solve(X, Y, backend=backend), lstsq(X, Y, backend=backend)
    assert found.rank == dropped_in.rank == rank
    for x in (found.coef, dropped_in.solution):
        assert (wide(x) - truncated(X, Y, rank)).norm() <= 300 * eps(dtype) * Y.norm()


@SHAPES
@pytest.mark.parametrize("dtype", [F32, F64, C64])
@pytest.mark.hands_over
def test_dependent_and_zero_columns(route, shape, dtype, device):
    T = torch.randn(max(shape), min(shape), dtype=dtype)
    T[:, 4], T[:, 7], T[:, 9] = -8 * T[:, 1], 0, T[:, 2] + T[:, 3]
    X = T if shape[0] > shape[1] else T.T
    Y = observe(X, noise=0.5)
    found = solve(X.to(device), Y.to(device))
    assert found.rank == 20 and found.converged
    assert distance(found.coef, truncated(X, Y, 20)) < 500 * eps(dtype)


@pytest.mark.hands_over
def test_minimum_norm_holds_beside_columns_in_tiny_units(route):
    X = torch.randn(4000, 6) * torch.tensor([1e3, 1e3, 1, 1e-3, 1e-2, 1])
    X[:, 1] = X[:, 0]
    y = X @ torch.tensor([1e-3, 1e-3, 1, 1e3, 1e2, 1])
    torch.testing.assert_close(
        solve(X, y).coef, torch.tensor([1e-3, 1e-3, 1, 1e3, 1e2, 1]), rtol=1e-4, atol=0
    )


def test_a_weak_direction_that_the_gradient_hides_is_found(iterating):
    X = torch.randn(20000, 30, dtype=F64)
    X[:, 1] = X[:, 0] + 1e-6 * X[:, 1]
    Y = observe(X, noise=0)
    found = solve(X, Y, tol=1e-3)
    assert distance(found.coef, exact(X, Y), X) <= found.error_estimate <= 1e-3


@pytest.mark.hands_over
def test_a_few_rows_may_carry_everything(route):
    X = 1e-4 * torch.randn(6000, 40)
    X[torch.randperm(6000)[:40]] += torch.eye(40)
    X[:, 0] *= X[:, 0].abs() > 0.5
    Y = observe(X)
    assert_like_qr(X, Y, solve(X, Y).coef)


@SHAPES
@pytest.mark.parametrize("backend", ["auto", "native"])
@pytest.mark.parametrize(
    "dtype, x_scale, y_scale",
    [
        (F32, 1e30, 1e30),
        (F32, 1e-30, 1e-10),
        (F32, 1e-6, 1e25),
        (F32, 1e10, 1e-20),
        (F64, 1e200, 1e-50),
        (F64, 1e-200, 1e-290),
    ],
)
def test_extreme_scales(shape, backend, dtype, x_scale, y_scale):
    X = matrix(*shape, 3, dtype)
    Y = observe(X)
    for found in (
        solve(X * x_scale, Y * y_scale, backend=backend).coef,
        lstsq(X * x_scale, Y * y_scale).solution,
    ):
        assert distance(found.double() * x_scale / y_scale, exact(X, Y)) < 100 * eps(dtype)


def augmented(X, Y, ridge, weights):
    root = wide(weights).sqrt()[:, None]
    A = torch.cat([root * wide(X), ridge**0.5 * torch.eye(X.shape[1], dtype=F64)])
    return A, torch.cat([root * wide(Y), torch.zeros(X.shape[1], Y.shape[1])])


@pytest.mark.parametrize("shape", [(600, 13), (13, 300)], ids=["tall", "wide"])
@pytest.mark.parametrize("ridge", [0, 30.0])
@pytest.mark.parametrize("dtype", [F32, C128])
def test_ridge_and_weights(route, shape, ridge, dtype, device):
    X = matrix(*shape, 3, dtype)
    Y, weights = observe(X, noise=0.3), torch.rand(shape[0]) * (torch.arange(shape[0]) % 5 > 0)
    A, B = augmented(X, Y, ridge, weights)
    truth = truncated(A, B, int(torch.linalg.matrix_rank(A)))
    found = solve(X.to(device), Y.to(device), ridge=ridge, weights=weights.to(device))
    assert distance(found.coef, truth) < 200 * eps(dtype)
    torch.testing.assert_close(
        wide(found.residual_norm), (B - A @ truth)[: len(X)].norm(dim=0), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("shape", [(60, 7), (7, 60)], ids=["tall", "wide"])
@pytest.mark.parametrize("backend", ["auto", "native"])
@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_weights_and_ridge_scale_together(shape, backend, scale):
    X, Y, weights = torch.randn(shape), torch.randn(shape[0], 1), torch.rand(shape[0])
    found = solve(X, Y, ridge=2 * scale, weights=weights * scale, backend=backend)
    assert distance(found.coef, exact(*augmented(X, Y, 2, weights))) < 1e-5


@SHAPES
def test_a_looser_tol_takes_fewer_passes_and_is_met(iterating, shape):
    X = matrix(*shape, 1.5, F64)
    Y, sweeps = observe(X), []
    for tol in (1e-2, 1e-7, 1e-12):
        found = solve(X, Y, tol=tol)
        assert distance(found.coef, exact(X, Y), X) <= found.error_estimate <= tol
        sweeps.append(found.sweeps)
    assert sweeps[0] < sweeps[1] < sweeps[2]


@pytest.mark.parametrize("backend", ["auto", "native"])
def test_an_unreachable_tol_warns(backend):
    X = matrix(500, 9)
    for call in (solve, lstsq):
        with pytest.warns(ConvergenceWarning, match="out of reach") as caught:
            found = call(X, observe(X), tol=1e-12, backend=backend)
        assert caught[0].filename == __file__
        assert call is lstsq or not found.converged


@SHAPES
@pytest.mark.parametrize("limit", [1, 2, 3])
def test_running_out_of_sweeps_warns(shape, limit):
    X = matrix(*shape, 100)
    with pytest.warns(ConvergenceWarning, match="max_sweeps"):
        found = solve(X, observe(X), max_sweeps=limit)
    assert not found.converged and found.sweeps == limit and found.error_estimate > 1e-2


@SHAPES
def test_tol_zero_runs_every_sweep_and_stays_put(iterating, shape):
    X = matrix(*shape)
    Y = observe(X)
    found = solve(X, Y, tol=0, max_sweeps=40)
    assert found.sweeps == 40 and found.converged
    assert_like_qr(X, Y, found.coef)


@pytest.mark.parametrize("size", [1e3, 1e12, 1e30])
def test_a_wild_starting_guess_does_no_harm(iterating, size):
    X = matrix(3000, 12)
    Y = observe(X)
    assert_like_qr(X, Y, solve(X, Y, initial=torch.full((12, 2), size)).coef)


@pytest.mark.hands_over
def test_a_consistent_ill_conditioned_system_is_not_limited_by_rounding_the_point(route):
    X = matrix(20_000, 19, 1e4)
    Y = observe(X, noise=0)
    assert assert_like_qr(X, Y, solve(X, Y).coef) < 0.02 * 1e4 * eps(F32)


@pytest.mark.parametrize("fault", [None, "rare column", "heavy row"])
def test_the_start_from_a_sample_saves_passes_and_cannot_mislead(fault, iterating):
    X = torch.randn(420_000, 40)
    if fault == "rare column":
        X[:, 0] *= torch.arange(len(X)) == 1
    Y = observe(X, k=1, noise=1e-3)
    if fault == "heavy row":
        X[1], Y[1] = 1e3, -1e5
    found = solve(X, Y)
    A = wide(X)
    assert distance(found.coef, torch.linalg.solve(A.T @ A, A.T @ wide(Y)), X) < 20 * eps(F32)
    assert fault or found.sweeps == 3


@pytest.mark.hands_over
def test_a_starting_guess_never_costs_the_minimum_norm(route):
    X = torch.randn(2000, 12)
    X[:, 1], X[:, 2] = X[:, 0], 0
    Y = observe(X)
    assert distance(solve(X, Y, initial=torch.randn(12, 2)).coef, truncated(X, Y, 10)) < 1e-5


@SHAPES
def test_zero_matrix_and_zero_targets(route, shape):
    Y = torch.randn(shape[0], 2) * torch.tensor([1, 0])
    found = solve(torch.zeros(shape), Y)
    assert found.rank == 0 and not found.coef.any()
    X = matrix(*shape)
    found = solve(X, Y)
    assert not found.coef[:, 1].any()
    assert_like_qr(X, Y[:, :1], found.coef[:, :1])


@SHAPES
@pytest.mark.parametrize("rcond", [1e-7, 1e-4, 0.05, 0.7])
@pytest.mark.hands_over
def test_rcond_holds_to_the_letter(route, shape, rcond):
    X = matrix(*shape, 1e3)
    Y, values = observe(X), torch.linalg.svdvals(wide(X))
    rank = int((values > rcond * values[0]).sum())
    found = solve(X, Y, rcond=rcond)
    assert found.rank == rank and distance(found.coef, truncated(X, Y, rank)) < 1e-3


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("k", [1, 20])
def test_long_sums_of_equal_terms_keep_their_digits(backend, k):
    X, Y = torch.ones(1, 40_000), torch.randn(1, k)
    found = solve(X, Y, backend=backend, max_sweeps=20)
    assert distance(found.coef, Y.double().expand(40_000, k) / 40_000) < 20 * eps(F32)


@given(st.integers(0, 99))
def test_row_order_and_column_units_do_not_matter(seed):
    torch.manual_seed(seed)
    X, order, units = torch.randn(400, 6) + 2, torch.randperm(400), 10 ** (5 * torch.rand(6) - 2)
    y = observe(X)
    moved = solve((X * units)[order], y[order], backend="native").coef * units[:, None]
    assert distance(moved, solve(X, y).coef) < 1e-5
