"""Fits from a stream: the answers of the whole system, in any order and at any batch size."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import differential
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    DTYPES,
    F32,
    F64,
    assert_like_qr,
    distance,
    exact,
    matrix,
    observe,
    peak_bytes,
    truncated,
    wide,
)
from sklearn.linear_model import Ridge

from hpscd_torch import Accumulator, ConvergenceWarning, solve


def fed(X, y, size, weights=None, **options):
    fit = Accumulator(**options)
    for start in range(0, len(X), size):
        rows = slice(start, start + size)
        fit.update(X[rows], y[rows], None if weights is None else weights[rows])
    return fit


def reloaded(fit, **options):
    torch.save(fit.state_dict(), stored := io.BytesIO())
    other = Accumulator(**options)
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    return other


@pytest.mark.parametrize("shape", [(5000, 12), (30, 12), (12, 12), (5, 12)], ids=str)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_it_is_as_accurate_as_qr(shape, dtype, device):
    X = matrix(*shape, 1e3 if dtype.itemsize * (2 - dtype.is_complex) == 8 else 1e9, dtype)
    Y = observe(X, noise=1e-4)
    found = fed(X.to(device), Y.to(device), 700).solve()
    assert assert_like_qr(X, Y, found.coef) <= found.error_estimate
    assert found.converged and found.rank == min(shape)
    assert (found.coef.dtype, found.coef.device.type) == (dtype, device.type)


@pytest.mark.parametrize("seed", range(0, 405, 3))
def test_every_kind_of_matrix_gets_the_rank_and_accuracy_of_solve(seed, monkeypatch):
    def run(X, Y, route):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = fed(X, Y, 1 + seed).solve()
        return found.coef.numpy(), found.rank, found.error_estimate

    monkeypatch.setattr(differential, "run", run)
    differential.check(seed)


@given(st.lists(st.integers(0, 1500), min_size=1, max_size=6), st.booleans(), st.booleans())
def test_any_split_merge_and_checkpoint_gives_the_whole_fit(sizes, intercept, weighted):
    rng = np.random.default_rng(sizes)
    m = sum(sizes) + 3
    X, Y = rng.normal(1e3, 1, (m, 5)), rng.normal(size=(m, 2))
    weights = rng.uniform(0, 2, m) * (np.arange(m) % 7 != 6) if weighted else np.ones(m)
    whole = Accumulator(intercept)
    for rows in np.split(rng.permutation(m), np.cumsum(sizes)):
        part = Accumulator(intercept)
        part.update(X[rows], Y[rows], weights[rows] if weighted else None)
        whole.merge(reloaded(part, fit_intercept=intercept))
    found = whole.solve(ridge=0.5)
    wanted = Ridge(0.5, fit_intercept=intercept, solver="svd").fit(X, Y, weights)
    assert whole.samples == (weights > 0).sum()
    np.testing.assert_allclose(found.coef.T, wanted.coef_, atol=1e-9)
    np.testing.assert_allclose(found.intercept, wanted.intercept_ * np.ones(2), atol=1e-5)
    left = np.linalg.norm(weights[:, None] ** 0.5 * (Y - wanted.predict(X)), axis=0)
    np.testing.assert_allclose(found.residual_norm, left, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_dummies_a_constant_and_a_timestamp_beside_an_intercept(dtype, order):
    m = 60_000
    levels = torch.randint(6, (m,))
    levels = levels.sort().values if order == "sorted" else levels
    stamps = (1e6 if dtype == F32 else 1e15) + torch.arange(m, dtype=F64)[:, None]
    X = torch.cat([torch.eye(6)[levels], torch.full((m, 1), 0.1), stamps], 1).to(dtype)
    centred = wide(X) - wide(X[0])
    y = (levels + 1e-4 * centred[:, 7] + 0.1 * torch.randn(m)).to(dtype)[:, None]
    found = fed(X, y, 977, fit_intercept=True).solve()
    expected = truncated(centred - centred.mean(0), wide(y) - wide(y).mean(), 6)
    assert found.rank == 6 and found.converged and found.coef[6] == 0
    assert distance(found.coef, expected) < (1e-6 if dtype == F32 else 1e-9)


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("place", [0, 2500, 4999])
@pytest.mark.parametrize("dependent", [False, True])
def test_one_very_heavy_row_hides_no_other(dtype, place, dependent):
    X, weights = torch.randn(5000, 6, dtype=dtype), torch.ones(5000, dtype=F64)
    X[:, 0] = X[:, 1] if dependent else X[:, 0]
    Y, weights[place] = observe(X), 1e22
    found, expected = fed(X, Y, 300, weights).solve(), solve(X, Y, weights=weights)
    assert found.rank == expected.rank == 6 - dependent
    assert distance(found.coef, expected.coef) < 1e-5


@pytest.mark.parametrize("x_unit, y_unit", [(1e200, 1e180), (1e-200, 1e-180), (1, 1e-250)])
def test_units_do_not_matter(x_unit, y_unit):
    X = torch.randn(3000, 5, dtype=F64)
    Y = observe(X)
    found, truth = fed(X * x_unit, Y * y_unit, 500).solve(), exact(X, Y)
    assert distance(found.coef * x_unit / y_unit, truth) < 1e-14 and found.converged
    torch.testing.assert_close(found.residual_norm / y_unit, (Y - X @ truth).norm(dim=0))


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("rows", [7, 2000])
def test_non_negative_fits(dtype, rows):
    X = torch.rand(rows, 9, dtype=dtype)
    Y = observe(X, 3, noise=0.3)
    found = fed(X, Y, 300).solve(positive=True)
    wanted = np.array([scipy.optimize.nnls(wide(X), y)[0] for y in wide(Y).T]).T
    np.testing.assert_allclose(X @ found.coef, wide(X).numpy() @ wanted, atol=1e-5)
    assert found.coef.min() >= 0 and found.method == "active-set"


def test_penalties_for_each_target_and_chosen_ones():
    X = torch.randn(900, 20, dtype=F64)
    Y = X[:, :3] + torch.randn(900, 3) * torch.tensor([0.01, 1, 10])
    fit = fed(X, Y, 100, fit_intercept=True)
    chosen = fit.solve(ridge="auto")
    assert chosen.ridge[0] < chosen.ridge[1] < chosen.ridge[2]
    wanted = Ridge(chosen.ridge.numpy()).fit(X, Y).coef_.T
    for found in (chosen, fit.solve(ridge=chosen.ridge)):
        np.testing.assert_allclose(found.coef, wanted, atol=1e-12)


def test_no_correct_digit_is_not_converged():
    X, noise = matrix(3000, 8, 1e12, F64), torch.randn(3000, dtype=F64)
    Q = torch.linalg.qr(X).Q
    y = X.sum(1) + 1e-3 * (noise - Q @ (Q.T @ noise))
    with pytest.warns(ConvergenceWarning, match="no correct digit"):
        assert not fed(X, y, 500).solve().converged


def test_containers_masks_and_reused_buffers():
    X = torch.randn(90, 4, dtype=F64).numpy()
    y, fit, buffer = X @ np.arange(4), Accumulator(), np.empty((20, 4))
    for rows in (slice(0, 20), slice(20, 40)):
        buffer[:] = X[rows]
        fit.update(buffer, y[rows])
    buffer[:] = np.nan
    fit.update(buffer, y[:20], np.zeros(20))
    fit.update(pd.DataFrame(X[40:60]), pd.Series(y[40:60]))
    fit.update(scipy.sparse.csr_array(X[60:80]), y[60:80].tolist())
    fit.update(X[80:], np.ma.masked_array(y[80:] + (np.arange(10) == 3), np.arange(10) == 3))
    fit.update(torch.tensor(X[:0], requires_grad=True), y[:0])
    assert fit.samples == 89
    np.testing.assert_allclose(fit.solve().coef, np.arange(4), atol=1e-13)


@pytest.mark.parametrize(
    "change, error, words",
    [
        (lambda X, y: (X.assign(b=np.inf), y), torch.linalg.LinAlgError, "column 'b'"),
        (lambda X, y: (X, y, y * np.nan), torch.linalg.LinAlgError, "weights"),
        (lambda X, y: (X, y, -abs(y)), ValueError, "negative"),
        (lambda X, y: (X[["a"]], y), ValueError, "1 columns"),
        (lambda X, y: (X[["b", "a"]], y), ValueError, "labels"),
        (lambda X, y: (X, y[:, None]), ValueError, "shape"),
        (lambda X, y: (X.astype("f4"), y), ValueError, "precision"),
        (lambda X, y: (X.assign(a="text"), y), TypeError, "numbers"),
    ],
)
def test_a_bad_batch_leaves_no_trace(change, error, words):
    X, y = pd.DataFrame(torch.randn(50, 2).double().numpy(), columns=["a", "b"]), np.arange(50.0)
    fit = fed(X, y, 20)
    before = fit.solve().coef
    with pytest.raises(error, match=words):
        fit.update(*change(X, y))
    assert fit.samples == 50 and torch.equal(fit.solve().coef, before)


def test_misuse_is_named():
    fit = fed(torch.randn(9, 2), torch.randn(9), 9)
    for call, words in (
        (Accumulator().solve, "nothing to fit"),
        (lambda: Accumulator(True).merge(fit), "fit_intercept"),
        (lambda: reloaded(fit, fit_intercept=True), "fit_intercept"),
        (lambda: fit.load_state_dict({}), "state_dict"),
        (lambda: fit.solve(ridge=-1), "at least 0"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
    assert fit.samples == 9 and reloaded(Accumulator()).samples == 0


def test_memory_does_not_grow_with_a_batch():
    X, y = torch.randn(400_000, 40), torch.randn(400_000)
    assert peak_bytes(lambda: fed(X, y, len(X), fit_intercept=True).solve())[1] < X.nbytes / 3


def test_labelled_targets_and_penalties_are_never_mixed_up():
    X = pd.DataFrame(torch.randn(60, 2).numpy(), columns=["shape", "values"])
    Y, fit, other = (
        pd.DataFrame({"p": X["shape"], "q": 3 * X["values"]}),
        Accumulator(),
        Accumulator(),
    )
    fit.update(X, Y)
    other.update(X, Y[["q", "p"]])
    for change in (lambda: fit.update(X, Y[["q", "p"]]), lambda: fit.merge(other)):
        with pytest.raises(ValueError, match="labels of y"):
            change()
    found = fit.solve(ridge=pd.Series({"q": 0.0, "p": 1e12}))
    torch.testing.assert_close(found.coef, torch.tensor([[0.0, 0], [0, 3]]))


def test_threads_lose_no_rows():
    X, y, fit = torch.randn(40, 700, 9).double(), torch.randn(40, 700).double(), Accumulator()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(fit.update, X, y))
    assert fit.samples == 28_000
    assert_like_qr(X.flatten(0, 1), y.view(-1, 1), fit.solve().coef[:, None])


@pytest.mark.filterwarnings("ignore:.*(single process|distributed)")
@pytest.mark.parametrize("rows", [3, 2000])
def test_a_distributed_checkpoint_fills_a_new_one(rows, tmp_path):
    import torch.distributed.checkpoint as checkpoint

    old, new = Accumulator(), Accumulator()
    old.update(torch.randn(rows, 4), torch.randn(rows))
    checkpoint.save({"head": old}, checkpoint_id=tmp_path)
    checkpoint.load({"head": new}, checkpoint_id=tmp_path)
    assert new.samples == rows and torch.equal(new.solve().coef, old.solve().coef)


@pytest.mark.parametrize("damage", ["a key", "a part", "a value"])
def test_a_damaged_state_is_refused_and_changes_nothing(damage):
    fit = Accumulator()
    fit.update(torch.randn(2000, 4), torch.randn(2000))
    state, before = fit.state_dict(), fit.solve().coef
    if damage == "a value":
        state["content"][1]["data"][0, 1] += 1e-3
    else:
        state.pop("content") if damage == "a key" else state["content"][1].pop("data")
    with pytest.raises(ValueError, match="damaged"):
        fit.load_state_dict(state)
    assert torch.equal(fit.solve().coef, before)


def test_an_empty_batch_fixes_nothing_and_a_close_fit_has_its_residual():
    X, fit = torch.randn(3000, 4), Accumulator()
    y = X.sum(1) + 1e-6 * torch.randn(3000)
    fit.update(X[:0].double(), y[:0].double())
    fit.update(X, y)
    found, best = fit.solve(), torch.linalg.lstsq(X.double(), y.double(), driver="gels")
    assert found.coef.dtype == X.dtype
    assert float(found.residual_norm) == pytest.approx(float(best.residuals.sqrt()), rel=0.05)
