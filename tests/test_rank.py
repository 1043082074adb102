"""The default rank rule, on every route and front door."""

import numpy as np
import pytest
import torch
from oracles import (
    F32,
    F64,
    LARGE_ROUTES,
    assert_like_qr,
    distance,
    eps,
    force_route,
    observe,
    rational_solution,
    truncated,
    wide,
)
from torch import nn

from hpscd_torch import init, lstsq, select_features, solve


def by_solve(X, Y):
    return solve(X, Y).coef


def by_lstsq(X, Y):
    return lstsq(X, Y).solution


def in_a_batch(X, Y):
    return lstsq(torch.stack([torch.randn_like(X), X]), torch.stack([Y, Y])).solution[1]


@pytest.fixture(params=["solve", "lstsq", "batch", *LARGE_ROUTES])
def solver(request, monkeypatch):
    doors = {"solve": by_solve, "lstsq": by_lstsq, "batch": in_a_batch}
    if request.param not in doors:
        force_route(monkeypatch.setattr, request.param)
    return doors.get(request.param, by_solve)


def misfit(X, x, Y):
    return float((wide(Y) - wide(X) @ wide(x)).norm() / wide(Y).norm())


def truth(X, Y):
    return torch.tensor(rational_solution(X.numpy(), Y.numpy()))


def grid(m):
    return torch.linspace(0, 1, m, dtype=F64)[:, None]


def test_a_polynomial_in_large_units_keeps_its_intercept(solver):
    X = ((9000 * grid(700)) ** torch.arange(4)).float()
    Y = (3 + torch.cos(2 * grid(700)) + 0.01 * torch.randn(700, 1)).float()
    assert_like_qr(X, Y, solver(X, Y))


@pytest.mark.parametrize("dtype, unit", [(F32, 1e-9), (F32, 1e-25), (F64, 1e-20), (F64, 1e-170)])
def test_a_column_in_tiny_units_is_kept_if_it_matters(solver, dtype, unit):
    Z = torch.randn(600, 5, dtype=dtype)
    Y = Z.sum(1, keepdim=True) + 0.1 * torch.randn(600, 1, dtype=dtype)
    units = torch.tensor([1, 1, unit, 1, 1], dtype=dtype)
    assert distance(solver(Z * units, Y) * units[:, None], truth(Z, Y)) < 50 * eps(dtype)


def test_a_rare_dummy_beside_a_column_in_large_units_is_kept_whatever_its_effect(solver):
    X = torch.cat([torch.eye(6)[torch.randint(5, (2000,))], 4e3 * torch.rand(2000, 1)], 1)
    X[7, :6] = torch.eye(6)[5]
    Y = torch.randn(2000, 1)
    assert_like_qr(X, Y, solver(X, Y))


def test_what_centring_leaves_of_a_constant_column_is_not_fitted(solver):
    X = torch.randn(900, 6)
    X[:, 2] = 1e-7 * torch.randint(-1, 2, (900,))
    assert solver(X, X[:, :1] + torch.randn(900, 1)).norm() < 2


def test_one_quantity_in_two_units_is_one_column(solver):
    X = 20 + 4 * torch.randn(1200, 4)
    X[:, 1] = 1.8 * X[:, 0] + 300
    X = (X - X.mean(0)) / X.std(0)
    x = solver(X, X[:, :1] + torch.randn(1200, 1))
    torch.testing.assert_close(x[:2, 0], torch.tensor([0.5, 0.5]), atol=0.1, rtol=0)


@pytest.mark.parametrize("rows", [30, 120])
def test_standardised_wide_and_square_data_predict_new_rows(solver, rows):
    X = torch.randn(400, 5) @ torch.randn(5, 120) / 2 + 0.3 * torch.randn(400, 120) + 10
    Y, X = X[:, :1] - 10, (X - X[:rows].mean(0)) / X[:rows].std(0)
    assert (X[rows:] @ solver(X[:rows], Y[:rows]) - Y[rows:]).square().mean() < 1


@pytest.mark.parametrize("shape", [(8, 8), (30, 30), (8, 200)], ids=str)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_timestamp_hides_no_other_column_of_a_wide_or_square_system(solver, shape, dtype):
    X, Y = torch.randn(shape, dtype=dtype), torch.randn(shape[0], 1, dtype=dtype)
    X[:, 3] = (1 + torch.rand(shape[0])) * 100 / eps(dtype)
    assert misfit(X, solver(X, Y), Y) < 2000 * eps(dtype)


# The fit is sound, though the coefficients of such powers mean nothing, as `solve` says.
@pytest.mark.filterwarnings("ignore:The coefficients may have no correct digit")
@pytest.mark.parametrize("dtype, degree", [(F32, 14), (F64, 28)])
def test_the_least_norm_never_costs_the_fit(solver, dtype, degree):
    X = ((3 * grid(500)) ** torch.arange(degree)).to(dtype)
    Y = (torch.sin(5 * grid(500)) + 0.01 * torch.randn(500, 1)).to(dtype)
    assert misfit(X, solver(X, Y), Y) < 0.017


@pytest.mark.filterwarnings("ignore:The coefficients may have no correct digit")
@pytest.mark.parametrize("dtype, unit", [(F32, 1e9), (F64, 1e18)])
def test_the_least_norm_is_given_up_where_large_columns_would_have_to_cancel(solver, dtype, unit):
    """The third column is the difference of the first two, in far smaller units."""
    a, d = torch.randn(2, 500, 1, dtype=F64)
    X = torch.cat([unit * a, unit * (a + 8 * eps(dtype) * d), d], 1).to(dtype)
    Y = (d + 0.01 * torch.randn(500, 1)).to(dtype)
    assert misfit(X, solver(X, Y), Y) < 0.011


@pytest.mark.parametrize("dtype, weight", [(F32, 1e5), (F32, 1e9), (F64, 1e10), (F64, 1e20)])
def test_very_heavy_rows_cost_the_others_no_digits(solver, dtype, weight):
    X, Y = torch.randn(900, 6, dtype=dtype), torch.randn(900, 1, dtype=dtype)
    X[[400, 801]], Y[[400, 801]] = weight * X[[400, 801]], weight * Y[[400, 801]]
    assert distance(solver(X, Y), truth(X, Y)) < 100 * eps(dtype)


def test_many_targets_of_noise_do_not_vote_a_doubtful_direction_in():
    X = torch.randn(300, 4) * torch.tensor([1, 1, 1, 1e-8])
    Y = torch.randn(300, 5000)
    assert lstsq(X, Y).rank == 3
    Y[:, -1] = 1e8 * X[:, 3]
    assert lstsq(X, Y).rank == 4


def test_the_estimate_owns_up_to_a_column_that_went_for_its_size():
    X = torch.randn(500, 4) * torch.tensor([1, 1, 1, 1e-8])
    Y = X[:, :1] + torch.randn(500, 1)
    found = solve(X, Y)
    assert found.rank == 3 and distance(found.coef, truth(X, Y), X) <= found.error_estimate


@pytest.mark.parametrize("shape", [(9, 3), (400, 3)], ids=str)
def test_rcond_zero_keeps_all_that_is_not_exactly_null(shape):
    X, Y = torch.randn(shape) * torch.tensor([1, 1e-12, 0]), torch.randn(shape[0], 1)
    assert solve(X, Y, rcond=0).rank == 2 and solve(X[:, :2], Y, rcond=0).rank == 2
    assert distance(lstsq(X, Y, 0.0).solution[:2], truth(X[:, :2], Y), X[:, :2]) < 1e-5


def test_a_wider_target_does_not_make_the_columns_more_precise():
    X = torch.randn(800, 3)
    X[:, 2] = X[:, 0] / 3 + X[:, 1] / 7
    found = solve(X, torch.randn(800, dtype=F64))
    assert found.rank == 2 and found.coef.dtype == F64


@pytest.mark.parametrize("dtype", [F32, F64])
def test_warm_starts_follow_the_rule(dtype):
    X = 20 + 4 * torch.randn(1500, 4, dtype=dtype)
    X[:, 1] = 1.8 * X[:, 0] + 300
    X = (X - X.mean(0)) / X.std(0) * torch.tensor([1, 1, 1e-20, 1])
    layer = nn.Linear(4, 1, dtype=dtype)
    init.lstsq_(layer, X, X[:, 0] + 1e20 * X[:, 2] + 0.1 * torch.randn(1500), ridge=0)
    assert layer.weight[0, 2].item() == pytest.approx(1e20, rel=0.02)
    X[:, 2] = torch.randn(1500)
    init.lstsq_(layer, X, X[:, 0] + 0.1 * torch.randn(1500), ridge=0)
    np.testing.assert_allclose(layer.weight[0, :2].detach(), 0.5, atol=0.02)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("case", ["kept", "dropped", "wide", "least norm declined"])
def test_derivatives_keep_the_forward_decision(case, large, monkeypatch):
    """The solution is linear in b at a fixed decision, so `<v, x> = <grad b, b>`."""
    if large:
        force_route(monkeypatch.setattr, "cg-columns")
    X = torch.randn(400, 4, dtype=F64) * torch.tensor([1, 1, 1, 1e-17], dtype=F64)
    b = torch.randn(400, 1, dtype=F64) + (1e17 * X[:, 3:] if case == "kept" else 0)
    if case == "wide":
        X, b = torch.randn(5, 90, dtype=F64), b[:5]
        X[4] = X[0] + 3e-15 * X[4]
    if case == "least norm declined":
        X, b = (3 * grid(400)) ** torch.arange(28), torch.sin(5 * grid(400)) + 0.01 * b
    found = lstsq(X, b.requires_grad_())
    if case == "least norm declined":  # There is no gap, so a few ranks are right.
        values = torch.linalg.svdvals(X / X.norm(dim=0))
        lowest, highest = ((values > level * values[0]).sum() for level in (1e-11, 1e-15))
        assert lowest <= found.rank <= highest < 28
    else:
        assert found.rank == {"kept": 4, "dropped": 3, "wide": 4}[case]
    v = torch.randn_like(found.solution)
    value = (v * found.solution).sum()
    (gradient,) = torch.autograd.grad(value, b)
    _, tangent = torch.func.jvp(lambda b: lstsq(X, b).solution, (b.detach(),), (2 * b.detach(),))
    assert (gradient * b).sum().item() == pytest.approx(value.item(), rel=1e-3)
    assert distance(tangent, 2 * found.solution) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("n", [130, 400])
def test_a_large_square_matrix_is_regular_unless_a_column_is_dependent(n, backend):
    U, V = (torch.linalg.qr(torch.randn(n, n, dtype=F64)).Q for _ in range(2))
    values = torch.linspace(1, 1 / n, n, dtype=F64)
    values[-1] = 5e-6  # under the band, as happens by chance
    X = (U * values @ V).float()
    Y = observe(X)
    found = lstsq(X, Y, backend=backend)
    assert found.rank == n
    assert_like_qr(X, Y, found.solution)
    for seed in range(5):
        torch.manual_seed(seed)
        X = torch.randn(n, n)
        X[:, 0] = X[:, 1] * (1 + 60 * eps(F32) * torch.randn(n))
        assert lstsq(X, Y, backend=backend).rank == n - 1


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_cutoff_holds_for_a_square_matrix_that_scaling_would_make_regular(backend):
    X = torch.linalg.qr(torch.randn(40, 40)).Q * torch.tensor([1, 1e-4]).repeat(20)
    Y = torch.randn(40, 2)
    found = lstsq(X, Y, rcond=1e-2, backend=backend)
    assert found.rank == 20 and distance(found.solution, truncated(X, Y, 20)) < 1e-5


@pytest.mark.parametrize("rows", [60_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"device": "cpu"}], ids=str)
def test_the_dummy_variable_trap_beside_a_weak_direction_that_is_real(options, rows):
    groups = torch.eye(6, dtype=F64)[torch.randint(6, (rows,))]
    x, wiggle = torch.randn(2, rows, 1, dtype=F64)
    # Its singular value is under `rows * eps`, where torch's cut-off would drop it.
    X = torch.cat([groups, torch.ones_like(x), x, x + 2.0**-39 * wiggle], 1)
    found = solve(X, 2 + groups[:, 0] + X[:, 8] - x[:, 0], tol=1e9, **options)
    assert found.rank == 8
    wanted = torch.tensor([8, 1, 1, 1, 1, 1, 13], dtype=F64) / 7
    assert (found.coef[:7] - wanted).abs().max() < 1e-7


def test_too_few_sweeps_to_check_the_rank_are_reported():
    groups = torch.eye(3, dtype=F64)[torch.randint(3, (50_000,))]
    X = torch.cat([groups, torch.ones(50_000, 1, dtype=F64)], 1)
    with pytest.warns(RuntimeWarning, match="max_sweeps"):
        found = solve(X, torch.randn(50_000, dtype=F64), max_sweeps=3)
    assert not found.converged and found.sweeps <= 3


@pytest.mark.parametrize(
    "dtype, offset, unit",
    [(F32, 1.5 * 2**23, 1), (F32, 1000, 2**-14), (F64, 1.5 * 2**52, 1), (torch.int64, 2**50, 1)],
    ids=str,
)
@pytest.mark.parametrize("rows", [300, 30_000])
def test_the_front_doors_agree_on_a_counter_with_a_large_offset(rows, dtype, offset, unit):
    steps, other, idle = torch.randint(4, (3, rows), dtype=F64)
    X = torch.stack([offset + unit * steps, other, idle, 0 * idle + offset], 1).to(dtype)
    y = (2 * steps + other + 0.01 * torch.randn(rows)).to(F32 if dtype == F32 else F64)
    layer = torch.nn.Linear(4, 1, dtype=y.dtype)
    fits = [solve(X, y, fit_intercept=True).coef]
    for ridge in (0.0, 1e-6 * unit**2):
        init.lstsq_(layer, X, y, ridge=ridge)
        fits.append(layer.weight.detach()[0].clone())
    for refit in (True, False):
        chosen = select_features(X, y, refit=refit)
        assert chosen.indices[:2].tolist() == [0, 1] and 3 not in chosen.indices
    for coef in fits:
        assert (
            coef * torch.tensor([unit, 1, 1, 1]) - torch.tensor([2, 1, 0, 0])
        ).abs().max() < 0.01


def test_a_layer_does_not_fit_last_bits_that_explain_nothing():
    X = torch.randn(3000, 3)
    X[:, 0] = 1000 + 2**-14 * torch.randint(2, (3000,))
    layer = torch.nn.Linear(3, 1)
    init.lstsq_(layer, X, X[:, 1] + torch.randn(3000), ridge=0.0)
    assert layer.weight.abs().max() < 1.1


@pytest.mark.parametrize("options", [{"backend": "torch"}, {"device": "cpu"}], ids=str)
@pytest.mark.parametrize("wide", [False, True])
def test_a_cutoff_is_exact_beside_directions_that_a_gram_matrix_cannot_resolve(wide, options):
    X = (1 + torch.rand(60, 1)) ** torch.arange(28)
    X = X.T if wide else X
    Y, values = torch.randn(len(X), 2), torch.linalg.svdvals(X.double())
    rank = int((values > 1e-5 * values[0]).sum())
    found = solve(X, Y, rcond=float(values[rank - 1] / values[0]) / 2, **options)
    assert found.rank == rank and distance(found.coef, truncated(X, Y, rank)) < 1e-5


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_slightly_wide_matrix_has_full_rank_unless_a_row_is_dependent(backend):
    U, V = (torch.linalg.qr(torch.randn(n, 300, dtype=F64)).Q for n in (300, 305))
    values = torch.linspace(1, 1 / 300, 300, dtype=F64)
    values[-1] = 8e-6  # under the band, as happens by chance
    X = (U * values @ V.T).float()
    Y = observe(X)
    found = lstsq(X, Y, backend=backend)
    assert found.rank == 300
    assert_like_qr(X, Y, found.solution)
    X = torch.randn(300, 305)
    X[0] = X[1] * (1 + 60 * eps(F32) * torch.randn(305))
    assert lstsq(X, Y, backend=backend).rank == 299


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("n, light", [(3, 1), (8, 1), (20, 3), (40, 1)])
def test_a_singular_square_system_keeps_its_equations_in_small_units(n, light, backend):
    unit = torch.randint(-4, 5, (n, n)).double() + 9 * torch.eye(n)
    unit[0], x = unit[1], torch.randint(1, 4, (n,)).double()
    A = (unit * torch.where(torch.arange(n) < n - light, 2.0**22, 1)[:, None]).float()
    found = lstsq(A, (A.double() @ x).float(), backend=backend)
    assert found.rank == n - 1
    assert distance(found.solution, torch.linalg.pinv(unit, 1e-10) @ unit @ x) < 1e-4
