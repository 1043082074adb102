"""The searches and iterations that the extension runs whole give what plain torch defines."""

import copy
from dataclasses import astuple

import numpy as np
import pytest
import scipy.sparse
import torch
from oracles import F32, F64, eps, exact
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from hpscd_torch import Accumulator, init, lstsq, select_features, solve
from hpscd_torch._support.extension import extension

pytestmark = pytest.mark.skipif(extension is None, reason="needs the extension")


@pytest.fixture
def both(monkeypatch):
    """Return a call's result with a kernel, which must answer, and with that kernel declining."""

    def run(name, call, has_answered=bool):
        kernel, answers = getattr(extension, name), []
        monkeypatch.setattr(extension, name, lambda *a: answers.append(kernel(*a)) or answers[-1])
        compiled = call()
        assert answers and all(map(has_answered, answers))
        monkeypatch.setattr(extension, name, lambda *a: None)
        return compiled, call()

    return run


def table(m, n, k, dtype):
    X = (torch.randn(m, n) + torch.randn(m, 1) + 3) * 10 ** (2 * torch.rand(n) - 1)
    Y = X @ (torch.randn(n, k) * (torch.rand(n, 1) < 0.5)) + 2 * torch.randn(m, k)
    return X.to(dtype), Y.to(dtype)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("shape", [(20, 1, 1), (45, 17, 3), (900, 33, 2)])
def test_chosen_ridges(shape, fit_intercept, dtype, both):
    X, Y = table(*shape, dtype)
    found, wanted = both(
        "choose_ridges", lambda: solve(X, Y, ridge="auto", fit_intercept=fit_intercept)
    )
    assert_close(found.ridge, wanted.ridge, rtol=1e-5, atol=0)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"keep": [5, 2]}, {"weights": ...}]
)
@pytest.mark.parametrize("shape", [(30, 60, 1), (700, 21, 3)])
def test_selection(shape, options, dtype, both):
    X, Y = table(*shape, dtype)
    if "weights" in options:
        options = {"weights": torch.rand(len(X)) * (torch.arange(len(X)) % 7 > 0)}
        X[:, 3] = 1
    found, wanted = both("select", lambda: select_features(X, Y, 9, **options))
    assert found.indices.tolist() == wanted.indices.tolist()
    assert_close((found.coef, found.intercept), (wanted.coef, wanted.intercept))
    assert found.history == pytest.approx(wanted.history, rel=1e-7)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"tol": 0, "max_sweeps": 3}])
@pytest.mark.parametrize("method", ["hpscd", "hpscdp"])
def test_sweeps(method, options, dtype, both):
    X, Y = torch.randn(43, 700, dtype=dtype).T, torch.randn(700, 2, dtype=dtype)
    found, wanted = both("run_sweeps", lambda: solve(X, Y, method=method, **options))
    assert (found.converged, found.rank) == (wanted.converged, wanted.rank)
    assert abs(found.sweeps - wanted.sweeps) <= (0 if options else 3)
    assert_close(found.coef, wanted.coef, rtol=0, atol=20 * eps(dtype))
    assert found.history[:3] == pytest.approx(wanted.history[:3], rel=1e-5)


@pytest.mark.slow
def test_the_probe_gets_below_the_rounding_of_thousands_of_steps(both):
    X = torch.randn(3000, 15_000).T
    a = torch.randn(3000)
    for found in both("run_sweeps", lambda: solve(X, X @ a, method="hpscd")):
        assert found.converged and found.rank == 3000 and found.sweeps < 40
        assert (found.coef - a).norm() < 1e-5 * a.norm()


@pytest.mark.parametrize("options", [{}, {"ridge": 0.5}, {"fit_intercept": True}])
@pytest.mark.parametrize("density", [0.004, 0.02])
def test_sparse_steps(density, options, both):
    rng = np.random.default_rng(0)
    X, Y = scipy.sparse.random_array((6000, 500), density=density, rng=rng), rng.random((6000, 2))
    found, wanted = both("sparse_steps", lambda: solve(X, Y, **options))
    assert_close(found.coef, wanted.coef, rtol=0, atol=1e-12)
    assert abs(found.sweeps - wanted.sweeps) <= 4


@pytest.mark.parametrize("options", [{}, {"fit_intercept": True, "ridge": 0.1}, {"bounds": (0, 1)}])
def test_sparse_sweeps_save_the_active_set_its_steps(options, both):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((500, 5000), density=0.002, rng=rng)
    y = rng.standard_normal(500)
    found, wanted = both("sparse_sweeps", lambda: solve(X, y, lasso=2.0, **options))
    assert_close(found.coef, wanted.coef, rtol=0, atol=1e-10)
    assert found.sweeps < wanted.sweeps


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("shape", [(3, 9), (4, 21, 50), (40, 2, 5)])
def test_gradients_of_a_wide_ridge(shape, dtype, both):
    given = torch.randn(shape), torch.randn(*shape[:-1], 7), torch.tensor(0.7)
    A, B, ridge = (t.to(dtype).requires_grad_() for t in given)

    def gradients(solution):
        return torch.autograd.grad(solution.sin().sum(), (A, B, ridge))

    K = A.double() @ A.double().mT + ridge * torch.eye(shape[-2], dtype=F64)
    wanted = gradients(A.double().mT @ torch.linalg.solve(K, B.double()))
    for found in both("find_gradients", lambda: gradients(lstsq(A, B, ridge=ridge).solution)):
        assert_close(found, wanted, rtol=1e3 * eps(dtype), atol=1e3 * eps(dtype))


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("door", ["solve", "update", "finish"])
def test_a_small_fit_takes_under_twenty_operations(door, dtype):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += 1
            return func(*args, **kwargs or {})

    (X, Y), fit = table(200, 6, 1, dtype), Accumulator(fit_intercept=True)
    by_columns = X.T.contiguous().T  # It does not go to the tray.
    fit.update(X, Y)
    call = {
        "solve": lambda: solve(X, Y, fit_intercept=True),
        "update": lambda: [fit.update(rows, Y) for rows in (X, by_columns)],
        "finish": fit.solve,
    }[door]
    with Counter() as counter:
        call()
    assert 0 < counter.count < 20
    wanted = exact(torch.nn.functional.pad(X, (0, 1), value=1), Y)[:-1]
    assert_close(fit.solve().coef.double(), wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("ridge, bias", [(0.0, True), (3.0, True), (0.5, False)])
@pytest.mark.parametrize("shape", [(30, 6, 1), (700, 101, 3), (3000, 9, 70), (9000, 5, 2)])
def test_a_layer_and_its_report(shape, ridge, bias, dtype, both):
    (X, Y), first = table(*shape, dtype), torch.nn.Linear(*shape[1:], bias, dtype=dtype)

    def fitted():
        layer = copy.deepcopy(first)
        return init.lstsq_(layer, X, Y, ridge=ridge), [*layer.parameters()]

    (found, ours), (wanted, theirs) = both("fit_layer", fitted, lambda losses: sum(losses) > 0)
    assert_close(ours, theirs)
    assert astuple(found)[:6] == pytest.approx(astuple(wanted)[:6], rel=1e-6)


def test_copies_of_a_row_are_not_held_out_alone():
    X, Y = table(40, 20, 1, F64)
    once, twice = (
        init.lstsq_(torch.nn.Linear(20, 1), X.repeat(count, 1), Y.repeat(count, 1), ridge=0.0)
        for count in (1, 2)
    )
    assert twice.held_out_loss == pytest.approx(once.held_out_loss, rel=1e-5)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("height", [1, 7, 300])
def test_batches_that_wait_in_the_tray(height, dtype):
    (X, Y), fits = table(1500, 60, 1, dtype), [Accumulator(True) for _ in range(2)]
    room, y, weights = torch.empty(height, 60, dtype=dtype), Y[:, 0], torch.ones(1500, dtype=F64)
    for start in range(0, 1500, height):
        rows = slice(start, start + height)
        batch = room[: len(X[rows])].copy_(X[rows])
        if start == 2 * height:
            weights[:start] = 0.5
            for fit in fits:
                fit.decay(0.5)
        for fit in fits:
            fit.update(batch, y[rows])
        if start % (100 * height) == 3 * height:  # Neither these nor reading leave a trace.
            for bad in (batch * torch.nan, y[rows]), (batch, Y[rows]), (batch[:, 1:], y[rows]):
                with pytest.raises((ValueError, torch.linalg.LinAlgError)):
                    fits[0].update(*bad)
            fits[0].solve(ridge=1.0), fits[0].state_dict()
    with pytest.raises(torch.linalg.LinAlgError, match=r"y\[0\] is inf"):
        fits[0].update(X[:1], y[:1] + torch.inf)
    assert [fit.samples for fit in fits] == [1500, 1500]
    assert torch.equal(fits[0].solve().coef, fits[1].solve().coef)
    assert_close(fits[0].solve().coef, solve(X, y, weights=weights, fit_intercept=True).coef)
