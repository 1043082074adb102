"""Far rows, far units and uneven weights. `regressions.py` draws more of them at random."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from oracles import distance, rational_solution

from hpscd_torch import Accumulator, ConvergenceWarning, init, lstsq, solve


def by_solve(X, y, weights=None, **options):
    found = solve(X, y, weights=weights, fit_intercept=True, **options)
    return np.r_[found.coef, found.intercept]


def by_stream(X, y, weights=None, **options):
    fit = Accumulator(fit_intercept=True)
    for rows in np.array_split(np.arange(len(X)), 7):
        fit.update(X[rows], y[rows], None if weights is None else weights[rows])
    found = fit.solve(**options)
    return np.r_[found.coef, found.intercept]


def by_layer(X, y, weights=None, ridge=0.0):
    X, y = torch.tensor(X), torch.tensor(y)
    layer = torch.nn.Linear(X.shape[1], 1, dtype=X.dtype)
    init.lstsq_(layer, X, y, weights=weights, ridge=ridge)
    return torch.cat([layer.weight[0], layer.bias]).detach().numpy()


DOORS = pytest.mark.parametrize("door", [by_solve, by_stream, by_layer])


def line(m, n=3):
    rng = np.random.default_rng(m)
    X = rng.normal(size=(m, n))
    return X, X @ np.arange(1.0, n + 1) - 7 + 0.1 * rng.normal(size=m)


def error(fit, X, y):
    return np.sqrt(np.mean((X @ fit[:-1] + fit[-1] - y) ** 2))


@DOORS
@pytest.mark.parametrize("fill", [-999_999.0, 9.97e36])
@pytest.mark.parametrize("m, place", [(50, 0), (2600, 2599)])
def test_a_fill_value_leaves_the_other_rows_their_say(m, place, fill, door):
    X, y = line(m)
    X[place] = fill
    wanted = rational_solution(np.c_[X, np.ones(m)], y[:, None])[:, 0]
    assert abs(door(X, y) - wanted).max() < 1e-7


def by_sparse(X, y):
    return by_solve(scipy.sparse.csr_array(X), y)


def by_panels(X, y):
    return by_solve(X, y, device="cpu")


def by_lstsq(X, y):
    return lstsq(torch.tensor(np.c_[X, np.ones(len(X), X.dtype)]), torch.tensor(y)).solution.numpy()


def by_batch(X, y):
    A, b = torch.tensor(np.c_[X, np.ones(len(X), X.dtype)]), torch.tensor(y)
    return (
        lstsq(torch.stack([A.clamp(-9, 9), A]), torch.stack([b.clamp(-9, 9), b]))
        .solution[1]
        .numpy()
    )


FILLS = {
    "a row": [np.s_[17]],
    "copies": [np.s_[[17, 40, 41], :4]],
    "copies with their targets": [np.s_[[17, 40, 290]]],
    "an entry with its target": [np.s_[9, 0], np.s_[9, 4]],
    "two patterns": [np.s_[[4, 50], :2], np.s_[[7, 9, 260], 2:4]],
    "most rows": [np.s_[:210]],
}


@pytest.mark.parametrize(
    "door", [by_solve, by_stream, by_layer, by_sparse, by_panels, by_lstsq, by_batch]
)
@pytest.mark.parametrize(
    "dtype, fill", [("f4", 1e20), ("f8", -9999999.0), ("f8", 9.97e36), ("f8", 1e150)]
)
@pytest.mark.parametrize("kind", FILLS)
def test_rows_of_fill_values_get_the_exact_fit(kind, dtype, fill, door):
    rows = np.column_stack(line(300, 4)).astype(dtype)
    for place in FILLS[kind]:
        rows[place] = fill
    X, y = rows[:, :4], rows[:, 4]
    wanted = rational_solution(np.c_[X, np.ones(300)], y[:, None])[:, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert abs(door(X, y) - wanted).max() < (1e-5 if dtype == "f4" else 1e-6)


@pytest.mark.parametrize("door", [by_solve, by_stream, by_layer, by_sparse])
def test_fill_values_beside_dependent_columns_keep_the_least_norm(door):
    X, y = line(300, 4)
    X[[17, 140]] = y[[17, 140]] = 1e20
    wanted = rational_solution(np.c_[X, np.ones(300)], y[:, None])[:, 0]
    found = door(np.c_[X, X[:, 0]], y)
    assert abs(found - np.r_[wanted[0] / 2, wanted[1:4], wanted[0] / 2, wanted[4]]).max() < 1e-9


@pytest.mark.parametrize("door", [by_solve, by_stream, by_layer])
def test_a_fill_value_in_a_wide_table_leaves_the_other_rows_fitted(door):
    X, y = line(8, 20)
    X[3] = 1e12
    assert error(door(X, y), X[4:], y[4:]) < 1e-9


def test_a_solve_that_cannot_keep_far_rows_apart_warns():
    X, y = line(400)
    X[[9, 11]] = 1e20
    with pytest.warns(ConvergenceWarning):
        assert not solve(X, y, max_sweeps=2).converged


@DOORS
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("kind", ["peaks", "powers", "noisy dummies"])
def test_the_peak_of_a_basis_function_is_not_far(kind, is_sorted, dtype, door):
    rng = np.random.default_rng(0)
    t = (np.sort if is_sorted else np.asarray)(rng.random(3000))[:, None]
    X = {
        "peaks": np.exp(-(((t - np.linspace(0, 1, 30)) / 0.02) ** 2)),
        "powers": t ** np.arange(1, 25, 4),
        "noisy dummies": np.eye(12)[(12 * t[:, 0]).astype(int)]
        + 1e-4 * rng.normal(size=(3000, 12)),
    }[kind].astype(dtype)
    X = np.c_[X, X[:, :1]]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert error(door(X, X[:, 5]), X, X[:, 5]) < 1e-5


@DOORS
@pytest.mark.parametrize("fault", ["nanoseconds", "negligible rows", "heavy row", "far input"])
def test_a_chosen_penalty_is_never_much_worse_than_none(fault, door):
    (X, y), weights = line(1500, 12), np.ones(500)
    if fault == "nanoseconds":
        X[:, 0], y = 1.8e18 + 1e15 * X[:, 0], y - X[:, 0]
    elif fault == "negligible rows":
        weights[25:] = 1e-14
    elif fault == "heavy row":
        weights[3] = 1e18
    else:
        X[3, 4] = 1e9
    chosen, plain = (door(X[:500], y[:500], weights, ridge=ridge) for ridge in ("auto", 0.0))
    assert error(chosen, X[500:], y[500:]) < 1.3 * error(plain, X[500:], y[500:])


@pytest.mark.parametrize("weight", [1e10, 1e20])
def test_a_heavy_row_is_a_constraint_on_a_non_negative_fit(weight):
    X, y = line(30)
    heavy = solve(np.r_[X, [[1, 1, 1]]], np.r_[y, 4], weights=[1] * 30 + [weight], positive=True)
    assert distance(heavy.coef, solve(X, y, positive=True, total=4).coef) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_each_of_several_ridges_gives_what_it_would_alone(dtype):
    X = torch.randn(15, 3, dtype=dtype) @ torch.randn(3, 40, dtype=dtype)
    Y, ridges = torch.randn(15, 3, dtype=dtype), [1e-9, 2.0, 0.0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        alone = [solve(X, y, ridge=ridge).coef for y, ridge in zip(Y.T, ridges)]
        assert distance(solve(X, Y, ridge=ridges).coef, torch.stack(alone, 1)) < 1e-5


@pytest.mark.parametrize("copies", [2, 5])
def test_identical_rows_of_fill_values_with_an_intercept(copies):
    X, y = torch.randn(300, 4), torch.randn(300)
    X[:copies] = 1e20
    # Such rows only force the slopes to add up to 0.
    others = torch.cat([X[copies:, :3] - X[copies:, 3:], torch.ones(300 - copies, 1)], 1).double()
    slopes = torch.linalg.lstsq(others, y[copies:, None].double()).solution[:3, 0]
    found = solve(X, y, fit_intercept=True).coef[:3].double()
    torch.testing.assert_close(found, slopes, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("shape", [(3, 200, 6), (9, 40, 4), (1, 40, 4)])
def test_a_batch_sees_a_row_that_is_far_only_in_a_small_column(shape, backend):
    A, B = torch.randn(shape), torch.randn(*shape[:-1], 1)
    A[::2, :, 0] *= 1e-20
    A[::2, 5, 0], B[::2, 5] = 1, 1e20
    for a, b, x in zip(A, B, lstsq(A, B, backend=backend).solution):
        exact = torch.as_tensor(rational_solution(a.double().numpy(), b.double().numpy()))
        torch.testing.assert_close(x.double(), exact.view(-1, 1), rtol=1e-4, atol=1e-5)
