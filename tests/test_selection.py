"""`select_features` against brute force."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import F32, F64, LAYOUTS, brute_force, distance, peak_bytes, refit
from regressions import exact_fit, moments
from scipy.sparse import csr_array
from sklearn import datasets

from hpscd_torch import _kernels, select_features
from hpscd_torch._selection.table import Table

TABLES = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "digits": lambda: datasets.load_digits(return_X_y=True),
}


def planted(m, n, count, noise=0.5):
    X, true = torch.randn(m, n), torch.randperm(n)[:count]
    return X, X[:, true] @ (1 + torch.rand(count)) + noise * torch.randn(m), set(true.tolist())


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("intercept", [True, False])
def test_equals_brute_force_on_real_tables(table, dtype, intercept, device):
    X, y = (torch.tensor(t, dtype=dtype) for t in TABLES[table]())
    count = min(X.shape[1], 12)
    found = select_features(X.to(device), y.to(device), count, fit_intercept=intercept)
    expected = brute_force(X, y, count, intercept=intercept)
    assert found.indices.tolist() == expected
    path = [refit(X, y, expected[: i + 1], intercept)[1] for i in range(count)]
    assert found.history == pytest.approx(path, rel=1e-8)
    assert distance(found.coef, torch.tensor(refit(X, y, expected, intercept)[0])) < 1e-6
    assert float((found.predict(X).cpu() - y).square().sum()) == pytest.approx(path[-1], rel=1e-4)
    assert torch.equal(found.transform(X.numpy()), X[:, expected])


@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from(list(LAYOUTS)))
def test_equals_brute_force_in_any_units_and_offsets(seed, k, layout):
    torch.manual_seed(seed)
    X = torch.randn(40, 9) @ torch.randn(9, 9)
    Y = X @ torch.randn(9, k) + torch.randn(40, k)
    moved = (X + 100 * torch.randn(9)) * 10 ** (40 * torch.rand(9) - 20)
    found = select_features(LAYOUTS[layout](moved), Y, 5, keep=[seed % 9])
    assert found.indices.tolist() == brute_force(X, Y, 5, keep=[seed % 9])
    assert found.coef.shape == (5, k) and found.intercept.shape == (k,)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_extreme_float64(scale):
    X, y, true = planted(80, 10, 3)
    found = select_features(X.double() * scale, y.double(), 3)
    assert set(found.indices.tolist()) == true
    assert distance(found.coef * scale, select_features(X, y, 3).coef) < 1e-6


@pytest.mark.parametrize("refits", [True, False])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_constant_and_duplicate_columns_are_never_picked(refits, dtype):
    base = torch.randn(300, 3, dtype=dtype)
    X = torch.cat([3 * base + 1000, torch.full_like(base, 0.1), base, -base / 7, 0 * base], 1)
    with pytest.warns(RuntimeWarning, match="Only 3 of the 6"):
        found = select_features(X, base.sum(1) + torch.randn(300), 6, refit=refits)
    assert sorted(j % 3 for j in found.indices.tolist()) == [0, 1, 2] and len(found.history) == 3


def test_the_rank_runs_out_on_few_rows():
    with pytest.warns(RuntimeWarning, match="rank ran out"):
        assert len(select_features(torch.randn(6, 50), torch.randn(6), 10).indices) == 5


@pytest.mark.parametrize("intercept", [False, True])
def test_without_refit_it_is_the_papers_listing(intercept):
    X, y = TABLES["diabetes"]()
    A, e = (X - X.mean(0), y - y.mean()) if intercept else (X, y)
    a, chosen, history = np.zeros(10), [], []
    while len(chosen) < 7:
        da = A.T @ e / (A * A).sum(0)
        j = ((e[:, None] - A * da) ** 2).sum(0).argmin()
        a[j] += da[j]
        e = e - A[:, j] * da[j]
        if j not in chosen:
            chosen.append(j)
            history.append(e @ e)
    found = select_features(X, y, 7, refit=False, fit_intercept=intercept)
    assert found.indices.tolist() == chosen and found.history == pytest.approx(history)
    assert found.coef.numpy() == pytest.approx(a[chosen])


@pytest.mark.parametrize(
    "options", [{}, {"cv": 5}, {"refit": False}, {"cv": 5, "swap": True}], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_recovers_planted_features(options, seed):
    torch.manual_seed(seed)
    X, y, true = planted(600, 3000, 8)
    chosen = set(select_features(X, y, **options).indices.tolist())
    assert true <= chosen and len(chosen) <= 10


@pytest.mark.parametrize("k", [1, 4])
def test_noise_is_rarely_selected(k):
    counts = [
        len(
            select_features(
                torch.randn(150, 400), torch.randn(150, k) * torch.logspace(0, 1, k)
            ).indices
        )
        for _ in range(40)
    ]
    assert sum(counts) <= 6


def test_cross_validation_does_not_see_the_held_out_rows():
    found = select_features(torch.randn(100, 2000), torch.randn(100), cv=5)
    assert len(found.indices) <= 1 and found.cv_history[-1] > found.cv_history[0]


@pytest.mark.parametrize("options", [{}, {"cv": 4}], ids=str)
def test_an_exact_fit_stops_and_a_constant_target_selects_nothing(options):
    X, y, true = planted(200, 50, 4, noise=0)
    assert set(select_features(X, y, **options).indices.tolist()) == true
    empty = select_features(X, torch.full((200,), 0.3), **options)
    assert empty.indices.tolist() == [] and torch.allclose(empty.predict(X), torch.tensor(0.3))


def test_swap_drops_a_decoy():
    X = torch.randn(500, 6)
    y = X[:, 0] + X[:, 1]
    X[:, 2] = y + 0.5 * X[:, 2]
    assert 2 in select_features(X, y, 2).indices
    assert sorted(select_features(X, y, 2, swap=True).indices.tolist()) == [0, 1]
    assert select_features(X, y, 2, swap=True, keep=[2]).indices[0] == 2


@given(st.integers(0, 999))
def test_after_swap_no_exchange_helps(seed):
    torch.manual_seed(seed)
    X, y = torch.randn(30, 4) @ torch.randn(4, 10) + 0.3 * torch.randn(30, 10), torch.randn(30, 2)
    found = select_features(X, y, 4, swap=True)
    chosen = found.indices.tolist()
    assert found.history[-1] == pytest.approx(refit(X, y, chosen)[1])
    others = [
        refit(X, y, {*chosen, j} - {i})[1] for i in chosen for j in range(10) if j not in chosen
    ]
    assert found.history[-1] <= min(others) * (1 + 1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"refit": False}, {"keep": [1], "fit_intercept": False}], ids=str
)
def test_a_rehearsal_on_a_sample_alters_nothing(options, monkeypatch):
    X, y, _ = planted(9000, 40, 6, noise=10)
    X = X + 0.5 * X.roll(1, 1) + 3
    rehearsed = select_features(X, y, 9, **options)
    monkeypatch.setattr("hpscd_torch._selection.api._likely_choices", lambda *_: [])
    plain = select_features(X, y, 9, **options)
    assert torch.equal(rehearsed.indices, plain.indices)
    assert rehearsed.history == pytest.approx(plain.history, rel=1e-11)


@pytest.mark.slow
def test_one_pass_carries_many_steps(monkeypatch):
    passes, dots = [], Table.dots
    monkeypatch.setattr(Table, "dots", lambda *arguments: passes.append(1) or dots(*arguments))
    X, y, true = planted(3000, 5000, 10)
    assert set(select_features(X, y, 10).indices.tolist()) == true and len(passes) == 2


@pytest.mark.parametrize(
    "options, error, phrase",
    [
        ({"n_features": 5}, ValueError, "only 4 columns"),
        ({"n_features": 1.5}, TypeError, "integer"),
        ({"n_features": 1, "keep": [0, 1]}, ValueError, "keep already has 2"),
        ({"keep": [4]}, IndexError, "out of range"),
        ({"keep": [1, -3]}, ValueError, "twice"),
        ({"keep": [True]}, TypeError, "column indices"),
        ({"keep": [3]}, ValueError, "constant"),
        ({"cv": 11}, ValueError, "too few"),
        ({"cv": 1}, ValueError, "at least 2"),
        ({"swap": True, "refit": False}, ValueError, "needs refit"),
        ({"y": torch.tensor([0.0] * 9 + [torch.inf])}, torch.linalg.LinAlgError, r"y\[9\] is inf"),
        ({"X": torch.eye(10).log()}, torch.linalg.LinAlgError, r"X\[0, 1\] is -inf"),
    ],
)
def test_impossible_requests(options, error, phrase):
    X = torch.cat([torch.randn(10, 3), torch.ones(10, 1)], 1)
    with pytest.raises(error, match=phrase):
        select_features(**{"X": X, "y": torch.randn(10)} | options)


def test_progress_and_a_table_of_the_wrong_width(capsys):
    X, y, _ = planted(50, 6, 2)
    found = select_features(X, y, 2, progress=True)
    assert "2/2" in capsys.readouterr().err
    with pytest.raises(ValueError, match="the 6 columns"):
        found.predict(found.transform(X))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("offset", [2, 1e4])
def test_the_gram_kernel_makes_the_same_choices(offset, intercept, monkeypatch):
    X = torch.randn(3000, 60) + 0.5 * torch.randn(3000, 1) + offset
    X[:, 9], X[:, 11] = X[:, 4], 0
    y = X[:, :8] @ torch.randn(8, 2) + torch.randn(3000, 2)
    found = select_features(X, y, 12, fit_intercept=intercept)
    monkeypatch.setattr(_kernels, "preferred", lambda *_: "torch")
    expected = select_features(X, y, 12, fit_intercept=intercept)
    assert torch.equal(found.indices, expected.indices)
    assert found.history == pytest.approx(expected.history, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"swap": True}, {"cv": 4}], ids=str)
@pytest.mark.parametrize("dtype", ["f8", "i8"])
def test_double_precision_is_resolved_in_full(dtype, options):
    rng = np.random.default_rng(0)
    start, length = rng.integers(10**12, 2 * 10**12, 500), rng.integers(1000, size=500)
    X = np.c_[rng.integers(9, size=(500, 5)), start, start + length, start].astype(dtype)
    y = (length + start / 1e8 + rng.normal(size=500)).astype("f4")
    found = select_features(X, y, **options)
    assert {5, 6} <= set(found.indices.tolist()) and len(found.indices) <= 2 + ("cv" in options)
    real = float((found.predict(X).double() - torch.tensor(y)).square().sum())
    assert real == pytest.approx(found.history[-1], rel=1e-2) and real < 600


def test_a_float64_history_keeps_its_digits():
    X = torch.randn(100, 9, dtype=F64)
    y = X[:, 1] + 1e-10 * X[:, 5] + 1e-13 * torch.randn(100, dtype=F64)
    found = select_features(X, y)
    assert found.indices.tolist() == [1, 5]
    assert found.history[-1] == pytest.approx(refit(X, y - X[:, 1], [1, 5])[1], rel=1e-2, abs=0)


@pytest.mark.parametrize("refits", [True, False])
def test_one_targets_offset_does_not_hide_anothers_features(refits):
    X, y, true = planted(500, 40, 3, noise=0.1)
    found = select_features(X, torch.stack([y, 1e9 + 30 * torch.randn(500)], 1), refit=refits)
    assert set(found.indices.tolist()) == true


@pytest.mark.parametrize("share, k", [(0.003, 1), (0.03, 1), (0.01, 3)])
def test_skewed_noise_on_rare_indicators_is_rarely_selected(share, k):
    picks = [
        len(select_features(torch.rand(600, 200) < share, torch.randn(600, k).exp()).indices) > 0
        for _ in range(60)
    ]
    assert sum(picks) <= 7  # three are expected


def test_a_rare_indicator_with_a_real_effect_is_selected():
    X = torch.rand(1000, 200) < 0.01
    assert select_features(X, 10 * X[:, 7] + torch.randn(1000).exp()).indices.tolist() == [7]


@pytest.mark.parametrize(
    "options", [{}, {"refit": False}, {"swap": True}, {"fit_intercept": False}], ids=str
)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_whole_weights_are_repeated_rows(dtype, options):
    X, Y, counts = (
        torch.randn(80, 9, dtype=dtype) + 5,
        torch.randn(80, 2, dtype=dtype),
        torch.randint(4, (80,)),
    )
    expected = select_features(*(t.repeat_interleave(counts, 0) for t in (X, Y)), 4, **options)
    X[counts == 0], Y[counts == 0] = torch.nan, torch.inf
    found = select_features(X, Y, 4, weights=counts, **options)
    assert torch.equal(found.indices, expected.indices) and found.history == pytest.approx(
        expected.history
    )
    torch.testing.assert_close((found.coef, found.intercept), (expected.coef, expected.intercept))


@pytest.mark.parametrize("count", [None, 3])
def test_memory_is_linear_in_the_targets(count):
    X = torch.randn(60, 10)
    Y = X[:, :2] @ torch.randn(2, 5000) + torch.randn(60, 5000)
    found, peak = peak_bytes(lambda: select_features(X, Y, count))
    assert {0, 1} <= set(found.indices.tolist()) and peak < 16 * Y.nbytes


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [1e5, 1e9, 1e19])
@pytest.mark.parametrize("fault", ["far example", "heavy row", "row of fills"])
def test_a_far_row_hides_no_feature(fault, size, dtype):
    rng, weights = np.random.default_rng(0), np.ones(300)
    X = rng.normal(size=(300, 8))
    X[7, 5] *= size if fault == "far example" else 1
    y = X[:, [2, 5, 6]] @ [3, -1, -1] + 0.01 * rng.normal(size=300)
    if fault == "row of fills":  # The true coefficients add up to 1, so they fit it.
        X[7] = y[7] = size
    weights[7] = size**2 if fault == "heavy row" else 1
    X, y = X.astype(dtype), y.astype(dtype)
    found = select_features(X, y, 3, weights=weights, swap=True)
    assert sorted(found.indices.tolist()) == [2, 5, 6]
    wanted = exact_fit(moments(X[:, found.indices.numpy()], y, weights), 0, True)
    assert np.r_[found.coef, found.intercept] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"cv": 3}, {"n_features": 5, "refit": False}], ids=str)
def test_sparse_and_shuffled_rows_give_the_same_selection(options):
    rng = np.random.default_rng(0)
    X, weights = (
        rng.normal(size=(200, 30)) * (rng.random((200, 30)) < 0.2),
        rng.integers(3, size=200),
    )
    y, order = X[:, :4].sum(1) + 5 + 0.1 * rng.normal(size=200), rng.permutation(200)
    wanted, sparse = select_features(X, y, weights=weights, **options), csr_array(X[order])
    found = select_features(sparse, y[order], weights=weights[order], **options)
    assert found.indices.tolist() == wanted.indices.tolist()
    assert found.history == pytest.approx(wanted.history)
    assert (found.cv_history or []) == pytest.approx(wanted.cv_history or [])
    assert found.predict(sparse).numpy() == pytest.approx(wanted.predict(X).numpy()[order])
