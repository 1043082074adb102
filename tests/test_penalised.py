"""Lasso, bounds, a total and a penalty for each column, judged by the optimality conditions."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import distance, peak_bytes
from sklearn.linear_model import ElasticNet, LassoCV

from hpscd_torch import Accumulator, ConvergenceWarning, solve


def mixture(seed, most_columns=25):
    """Return correlated data, now and then with a repeated column, and random options for it."""
    rng = np.random.default_rng(seed)
    m, n, k = rng.choice([6, 30, 200]), rng.integers(1, most_columns), rng.integers(1, 4)
    X = rng.normal(size=(m, n)) + rng.choice([0, 1, 10]) * rng.normal(size=(m, 1))
    X = X * (rng.random((m, n)) < rng.choice([0.4, 1])) * 10 ** rng.uniform(-1, 1, n)
    X[:, 0] = X[:, -1] if rng.random() < 0.3 else X[:, 0]
    Y = X @ (rng.normal(size=(n, k)) * (rng.random((n, k)) < 0.4)) + rng.normal(size=(m, k)) + 2
    low, high = (np.where(rng.random(n) < 0.2, np.inf, rng.random(n) + 0.3) for _ in range(2))
    choices = {
        "lasso": 10 ** rng.uniform(-2, 2, k),
        "ridge": 10 ** rng.uniform(-2, 1, k),
        "penalty_factor": rng.random(n) * (rng.random(n) < 0.8),
        "bounds": (-low, high),
        "positive": True,
        "total": 0.25,
        "weights": rng.random(m) + 0.01,
        "fit_intercept": True,
    }
    options = {key: value for key, value in choices.items() if rng.random() < 0.45}
    return X, Y, options if options.keys() & {"bounds", "total"} else options | {"lasso": 1.0}


def assert_optimal(X, Y, options, found):
    """No feasible change of one coefficient, or under a total of two, lowers the objective."""
    a, n = found.coef.cpu().numpy(), X.shape[1]
    weights, factor = options.get("weights", np.ones(len(Y))), options.get("penalty_factor", 1)
    low, high = (np.broadcast_to(t, n)[:, None] for t in options.get("bounds", (-np.inf, np.inf)))
    low = np.maximum(low, 0) if options.get("positive") else low
    ridge, lasso = (np.outer(factor * np.ones(n), options.get(p, 0)) for p in ("ridge", "lasso"))
    residual = weights[:, None] * (Y - X @ a - found.intercept.cpu().numpy())
    slope = 2 * (ridge * a - X.T @ residual)
    up = np.where(a < high, slope + np.where(a < 0, -lasso, lasso), np.inf).min(0)
    down = np.where(a > low, np.where(a > 0, -lasso, lasso) - slope, np.inf).min(0)
    sizes = weights[:, None] * (abs(Y) + abs(X) @ abs(a))
    rounding = 1e-11 * (abs(X).T @ sizes + sizes.sum(0) + lasso).max(0)
    assert found.converged and (low <= a).all() and (a <= high).all()
    assert ((up + down if "total" in options else np.minimum(up, down)) >= -rounding).all()
    assert "total" not in options or (abs(a.sum(0) - 0.25) <= 1e-13 * (1 + abs(a).sum(0))).all()
    assert not options.get("fit_intercept") or (abs(residual.sum(0)) <= rounding).all()


def by_accumulator(X, Y, fit_intercept=False, weights=None, **options):
    fit = Accumulator(fit_intercept)
    for rows in np.array_split(np.arange(len(X)), 3):
        fit.update(X[rows], Y[rows], None if weights is None else weights[rows])
    return fit.solve(**options)


DOORS = {
    "auto": solve,
    "torch": lambda X, Y, **options: solve(X, Y, backend="torch", **options),
    "sparse": lambda X, Y, **options: solve(scipy.sparse.csr_array(X), Y, **options),
    "streamed": lambda X, Y, **options: solve(X, Y, device="cpu", **options),
    "accumulator": by_accumulator,
}


@pytest.mark.parametrize("door", DOORS)
@given(st.integers(0, 10**6))
def test_any_mixture_is_optimal(door, seed):
    X, Y, options = mixture(seed)
    assert_optimal(X, Y, options, DOORS[door](X, Y, **options))


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_any_mixture_is_optimal_by_sparse_iteration(seed):
    X, Y, options = mixture(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hpscd_torch._core.paths.is_quickly_factorised", lambda *_: False)
        assert_optimal(X, Y, options, DOORS["sparse"](X, Y, **options))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux")
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_any_mixture_is_optimal_on_triton(seed):
    X, Y, options = mixture(seed, 5)
    operands = (
        torch.tensor(t, device="cuda" if torch.cuda.is_available() else "cpu") for t in (X, Y)
    )
    assert_optimal(X, Y, options, solve(*operands, backend="triton", **options))


@pytest.mark.parametrize("shape", [(3000, 40), (60, 900)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_manuals_conversion_gives_scikit_learns_elastic_net(shape, dtype):
    rng, m, alpha, l1_ratio = np.random.default_rng(0), shape[0], 0.2, 0.7
    X = (rng.normal(size=shape) + rng.normal(size=(m, 1))).astype(dtype)
    y = (X[:, :8].sum(1) + rng.normal(size=m) + 5).astype(dtype)
    peer = ElasticNet(alpha, l1_ratio=l1_ratio, tol=1e-14, max_iter=10**5)
    wanted = torch.tensor(peer.fit(X.astype("f8"), y.astype("f8")).coef_)
    lasso, ridge = 2 * m * alpha * l1_ratio, m * alpha * (1 - l1_ratio)
    found = solve(X, y, fit_intercept=True, lasso=lasso, ridge=ridge)
    assert torch.equal(found.coef == 0, wanted == 0) and found.method == "active-set"
    assert distance(found.coef, wanted) < (1e-6 if dtype == "f4" else 1e-10)


def test_bounds_are_scipys_and_are_met_exactly():
    X, y = torch.randn(80, 12).double().numpy(), torch.randn(80).double().numpy()
    peer = scipy.optimize.lsq_linear(X, y, (-0.05, 0.1), "bvls", tol=1e-14)
    coef = solve(X, y, bounds=(-0.05, 0.1)).coef.numpy()
    assert abs(coef - peer.x).max() < 1e-12
    assert (
        (coef == 0.1) * 1 - (coef == -0.05) == peer.active_mask
    ).all() and peer.active_mask.any()


def test_a_large_sparse_lasso_stays_sparse():
    X = scipy.sparse.random_array((20_000, 9000), density=5e-4, rng=0, format="csr")
    Y = X[:, :20].sum(1)[:, None] * 10.0 + 0.1 * torch.randn(20_000, 1).numpy()
    found, peak = peak_bytes(lambda: solve(X, Y, lasso=2.0))
    assert_optimal(X, Y, {"lasso": 2.0}, found)
    assert peak < 9000**2


@pytest.mark.parametrize("door", ["auto", "sparse", "accumulator"])
def test_a_chosen_lasso_predicts_like_scikit_learns_in_any_row_order(door):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(1120, 50))
    y = X[:, :4] @ [2, -1, 1, 3] + rng.normal(size=len(X))
    found, again = (
        DOORS[door](X[rows], y[rows], fit_intercept=True, lasso="auto")
        for rows in (np.arange(120), rng.permutation(120))
    )
    ours, theirs = found.predict(X[120:]).numpy(), LassoCV().fit(X[:120], y[:120]).predict(X[120:])
    assert np.var(ours - y[120:]) < 1.1 * np.var(theirs - y[120:])
    assert float(found.lasso) == pytest.approx(float(again.lasso)) and found.lasso > 0
    assert (
        distance(found.coef, solve(X[:120], y[:120], fit_intercept=True, lasso=found.lasso).coef)
        < 1e-9
    )


def test_a_fit_that_is_not_optimal_says_so(monkeypatch):
    monkeypatch.setattr("hpscd_torch._core.compiled.constrained", lambda *_: None)
    for name, stub in (
        ("_propose", lambda *_: torch.ones(1).double()),
        ("finish", lambda *t: (t[3], 1.0)),
    ):
        monkeypatch.setattr(f"hpscd_torch._penalties.constrained.solver.{name}", stub)
    with pytest.warns(ConvergenceWarning, match="optimality conditions"):
        assert not solve(torch.randn(30, 4), torch.randn(30), lasso=0.1).converged


@pytest.mark.parametrize(
    "options, name",
    [
        ({"lasso": -1}, "lasso"),
        ({"lasso": [1, 2]}, "lasso"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"bounds": ([0, 0], None)}, "bounds"),
        ({"bounds": (None, -1), "positive": True}, "bounds"),
        ({"bounds": (0, 0.1), "total": 1}, "total"),
        ({"total": float("nan")}, "total"),
        ({"penalty_factor": [1, -1, 1], "lasso": 1}, "penalty_factor"),
        ({"lasso": 1, "ridge": "auto"}, "lasso"),
        ({"lasso": 1, "rcond": 0.1}, "rcond"),
        ({"ridge": 1, "statistics": True}, "statistics"),
    ],
)
def test_a_senseless_mixture_is_named(options, name):
    with pytest.raises(ValueError, match=name):
        solve(torch.randn(9, 3), torch.randn(9), **options)


@pytest.mark.parametrize("name, value", [("lasso", 1), ("bounds", (0, 1)), ("total", 1)])
def test_complex_data_has_no_order(name, value):
    with pytest.raises(ValueError, match=name):
        solve(torch.randn(9, 3, dtype=torch.complex64), torch.randn(9), **{name: value})


def test_predictions_and_options_find_columns_by_name():
    table = pd.get_dummies(pd.DataFrame({"size": np.arange(12.0), "kind": list("abc") * 4}))
    y, high = np.arange(12.0) ** 1.1, pd.Series({"kind_c": 0, "kind_b": 9, "kind_a": 9, "size": 1})
    found = pickle.loads(pickle.dumps(solve(table, y, bounds=(None, high))))
    assert found.names == list(table) and found.coef[0] == 1 and found.coef[3] == 0
    wanted = torch.tensor(table.to_numpy(float)) @ found.coef
    shuffled = table[table.columns[::-1]]
    for rows in (shuffled, table.to_numpy(float), scipy.sparse.csr_array(table.to_numpy(float))):
        torch.testing.assert_close(found.predict(rows), wanted)
    with pytest.raises(ValueError, match="size"):
        found.predict(table.drop(columns="size"))
    with pytest.raises(ValueError, match="note"):
        found.predict(table.assign(note="unused"))


@pytest.mark.parametrize("door", ["auto", "sparse", "accumulator"])
@pytest.mark.parametrize("is_dependent", [False, True])
def test_statistics_are_the_textbooks(door, is_dependent):
    rng = np.random.default_rng(2)
    X, weights = rng.normal(size=(90, 3)) * [1, 50, 0.01] + 3, rng.random(90)
    y, A = X[:, 0] + rng.normal(size=90), np.c_[X, np.ones(90)]
    inverse = np.linalg.inv(A.T * weights @ A)
    squares = weights @ (y - A @ inverse @ (A.T * weights @ y)) ** 2
    errors = np.sqrt(inverse.diagonal() * squares / 86)
    X = np.c_[X, 2 * X[:, 2]] if is_dependent else X
    found = DOORS[door](X, y, weights=weights, fit_intercept=True, statistics=True).statistics
    known = 2 if is_dependent else 3
    assert found.coef_errors[:known].numpy() == pytest.approx(errors[:known])
    assert not found.coef_errors[known:].isfinite().any() and found.degrees_of_freedom == 86
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    assert [found.intercept_error, found.r_squared] == pytest.approx(
        [errors[3], 1 - squares / total]
    )
