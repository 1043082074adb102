"""Penalties that are chosen from the data, and standard errors, where they are easily misled."""

import constrained
import numpy as np
import pytest
import scipy.sparse
import torch

from hpscd_torch import Accumulator, _kernels, solve

DOORS = ["dense", "sparse", "streamed", "accumulated"]


def fit(door, X, y, fit_intercept=False, **options):
    if door == "accumulated":
        gathered = Accumulator(fit_intercept)
        gathered.update(X, y)
        return gathered.solve(**options)
    given = scipy.sparse.csr_array(X) if door == "sparse" else X
    device = "cpu" if door == "streamed" else None
    return solve(given, y, fit_intercept=fit_intercept, device=device, **options)


def miss(found, truth):
    return np.linalg.norm(found.coef.numpy()[: len(truth)] - truth)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_constrained_fits_reach_the_exact_optimum(first):
    for seed in range(first, first + 30):
        constrained.check(seed)
        constrained.check_rounding_is_not_fitted(seed)


@pytest.mark.parametrize("compiled", [True, False])
def test_distant_bounds_a_lost_total_a_vertex_and_a_heavy_ridge(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(_kernels, "preferred", lambda *_: "torch")
    for seed in 270, 458, 587:
        constrained.check_rounding_is_not_fitted(seed)
    for seed in 381, 860, 1397, 1562, 2454, 2732, 2774, 3338, 3857, 4644:
        constrained.check(seed)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("obstacle", ["a free column", "a total", "a bound", "a huge effect"])
def test_a_lasso_path_covers_the_penalties_that_matter(obstacle, door):
    rng, options = np.random.default_rng(11), {}
    X, truth = rng.normal(size=(90, 60)) + 3, np.zeros(60)
    truth[1:4] = 1.5, -2, 1
    truth[0] = 3e5 if obstacle == "a huge effect" else 2e3
    if obstacle == "a free column":
        options["penalty_factor"] = np.arange(60) > 0
    elif obstacle == "a total":
        options["total"] = truth.sum()
    elif obstacle == "a bound":
        options["bounds"] = np.where(np.arange(60) > 0, -np.inf, 2e3), None
    y = X @ truth + 0.2 * rng.normal(size=90)
    assert miss(fit(door, X, y, lasso="auto", **options), truth) < 0.5


@pytest.mark.parametrize("door", DOORS[:3])
@pytest.mark.parametrize("options", [{"ridge": "auto"}, {"lasso": "auto"}], ids=str)
@pytest.mark.parametrize("m, n, draws", [(70, 60, 200), (40, 100, 150), (70, 60, 12_000)])
def test_a_bootstrap_sample_gets_the_penalty_of_its_weights(m, n, draws, options, door):
    rng = np.random.default_rng(12)
    X = rng.normal(size=(m, n))
    y, rows = X[:, :3].sum(1) + 1.5 * rng.normal(size=m), rng.integers(m, size=draws)
    weighted = solve(X, y, weights=np.bincount(rows, minlength=m), fit_intercept=True, **options)
    found = fit(door, X[rows], y[rows], True, **options)
    np.testing.assert_allclose(found.coef, weighted.coef, atol=1e-7)


def test_a_few_cases_that_recur_are_no_copies():
    X = np.eye(12)[np.arange(600) % 12]
    y = X @ np.arange(12.0)
    for options in ({"ridge": "auto"}, {"lasso": "auto"}):
        assert miss(solve(X, y, **options), np.arange(12)) < 1e-3


@pytest.mark.parametrize("door", DOORS)
def test_a_chosen_ridge_counts_what_the_constraints_already_do(door):
    rng = np.random.default_rng(13)
    X, truth = rng.normal(size=(45, 40)), np.r_[0.5, 0.3, 0.2, np.zeros(37)]
    y, options = X @ truth + 0.03 * rng.normal(size=45), {"positive": True, "total": 1.0}
    best = min(miss(solve(X, y, ridge=r, **options), truth) for r in np.geomspace(1e-4, 1e3, 15))
    assert miss(fit(door, X, y, ridge="auto", **options), truth) < 1.5 * best
    noise = fit(door, X, 3 * rng.normal(size=45), ridge="auto", bounds=(-5, 5))
    assert noise.coef.norm() < 1


@pytest.mark.parametrize("factor", [0.5, 0.9])
def test_standard_errors_under_decay_cover_the_spread_of_the_fits(factor):
    rng, fits, errors = np.random.default_rng(14), [], []
    for _ in range(40):
        gathered, later = Accumulator(True), Accumulator(True)
        for X in rng.normal(size=(60, 20, 2)):
            gathered.decay(factor)
            gathered.update(X, X.sum(1) + rng.normal(size=20))
        later.load_state_dict(gathered.state_dict())
        found = later.solve(statistics=True)
        fits.append(found.coef), errors.append(found.statistics.coef_errors)
    assert 1 < torch.stack(errors).mean() / torch.stack(fits).std(0).mean() < 1.8
    assert found.statistics.degrees_of_freedom == round(20 * (1 - factor**60) / (1 - factor) - 3)


@pytest.mark.parametrize("scale", [1e-290, 1e-220, 1e250])
@pytest.mark.parametrize("rows", [10, 1500])
def test_decay_keeps_weights_of_any_size_apart(rows, scale):
    X, y, weights = (torch.rand(2 * rows, *n, dtype=torch.float64) for n in ([3], [], []))
    gathered = Accumulator(True)
    for part in torch.arange(2 * rows).split(rows):
        gathered.decay(0.25)
        gathered.update(X[part], y[part], scale * weights[part])
    weights[:rows] /= 4
    torch.testing.assert_close(
        gathered.solve().coef, solve(X, y, weights=weights, fit_intercept=True).coef
    )


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_intercept_is_undetermined_only_if_a_dependency_holds_it(dtype, door):
    rng = np.random.default_rng(15)
    times, y = (1e6 + 30 * rng.normal(size=(50, 1))).round(), rng.normal(size=50).astype(dtype)
    dummies, x = np.eye(3)[np.arange(50) % 3], rng.normal(size=(50, 1))
    for columns, is_determined in (([times, 2 * times, dummies], False), ([times, x, 2 * x], True)):
        found = fit(door, np.hstack(columns).astype(dtype), y, True, statistics=True).statistics
        assert found.intercept_error.isfinite() == is_determined


@pytest.mark.parametrize("door", ["dense", "accumulated"])
def test_a_model_of_only_an_intercept(door):
    Y = np.random.default_rng(16).normal(size=(30, 2))
    found = fit(door, np.empty((30, 0)), Y, True, statistics=True)
    np.testing.assert_allclose(found.intercept, Y.mean(0))
    np.testing.assert_allclose(found.statistics.intercept_error, Y.std(0, ddof=1) / 30**0.5)
    assert found.statistics.degrees_of_freedom == 29 and not found.statistics.r_squared.any()
