"""What `solve` accepts, and what it says about the rest."""

import sys

import numpy as np
import pytest
import torch
from oracles import F32, F64, distance, exact

from hpscd_torch import ConvergenceWarning, lstsq, solve

X, y = torch.randn(30, 4, generator=torch.Generator().manual_seed(0)), torch.linspace(0, 1, 30)


@pytest.mark.parametrize(
    "change, error, phrase",
    [
        ({"X": X[0]}, ValueError, "X must be a matrix"),
        ({"X": {"a": 1}}, TypeError, "a tensor, an array, a data frame or a list"),
        ({"y": X[:, 0].to_sparse()}, TypeError, "dense"),
        ({"X": X.to("meta")}, ValueError, "meta"),
        ({"X": np.full((30, 4), "a")}, TypeError, "must hold numbers"),
        ({"initial": np.ma.masked_all(X.shape[1])}, ValueError, "masked"),
        ({"y": y[:5]}, ValueError, r"\(30,\) or \(30, k\)"),
        ({"method": "qr"}, ValueError, "method must be one of"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"order": "random"}, ValueError, "no order"),
        ({"block_size": 2}, ValueError, "belongs to"),
        ({"method": "hpscdp", "block_size": 0}, ValueError, "at least 1"),
        ({"method": "hpscd", "rcond": 0.1}, ValueError, "rcond needs"),
        ({"max_sweeps": 2.5}, TypeError, "integer"),
        ({"tol": -1}, ValueError, "tol must be finite"),
        ({"ridge": float("nan")}, ValueError, "ridge must be finite"),
        ({"weights": y - 0.5}, ValueError, r"weights\[0\] is -0.5"),
        ({"weights": y[:3]}, ValueError, "weights must be real"),
        ({"initial": y}, ValueError, "initial must be like the result"),
        ({"generator": 3}, TypeError, "torch.Generator"),
        ({"device": "nowhere"}, RuntimeError, "not available"),
        ({"process_group": "world"}, TypeError, "process_group"),
    ],
)
def test_bad_input_names_its_cause(change, error, phrase):
    with pytest.raises(error, match=phrase):
        solve(**{"X": X, "y": y} | change)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backend": "native"},
        {"device": "cpu"},
        {"method": "hpscd"},
        {"method": "hpscdp", "ridge": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", [(40, 9), (9, 40)], ids=str)
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize(
    "name, index", [("X", (7, 2)), ("y", (7,)), ("weights", (7,)), ("initial", (7,))]
)
def test_a_non_finite_entry_is_named(name, index, value, shape, options):
    m, n = shape
    operands = {
        "X": torch.randn(shape),
        "y": torch.randn(m),
        "weights": torch.ones(m),
        "initial": torch.ones(n),
    }
    operands[name][index] = value
    given = {key: t for key, t in operands.items() if key in ("X", "y", name)}
    with pytest.raises(torch.linalg.LinAlgError) as caught:
        solve(**given, **options)
    assert f"{name}{list(index)} is {value}" in str(caught.value)


@pytest.mark.parametrize("backend", ["auto", "native"])
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f4"),
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: torch.tensor(a).requires_grad_(),
        lambda a: torch.tensor(-1j * a).conj().imag,
    ],
)
def test_data_as_users_hold_it(convert, backend):
    found = solve(convert(X.numpy()), convert(y.numpy()), backend=backend)
    assert (
        found.coef.shape == (4,)
        and found.residual_norm.shape == ()
        and not found.coef.requires_grad
    )
    assert distance(found.coef, exact(X, y)) < 1e-5


@pytest.mark.parametrize(
    "options", [{}, {"backend": "native"}, {"method": "hpscd"}, {"device": "cpu"}], ids=str
)
@pytest.mark.parametrize(
    "x_type, y_type, result",
    [
        (torch.uint8, F32, F32),
        (torch.bool, torch.long, F64),
        (F32, F64, F64),
        (torch.half, F32, F32),
        (F32, torch.complex64, torch.complex64),
    ],
)
def test_dtypes_are_promoted(x_type, y_type, result, options):
    A, b = torch.randint(2, (300, 4)), torch.randint(9, (300,))
    found = solve(A.to(x_type), b.to(y_type), **options)
    assert found.coef.dtype == result and distance(found.coef, exact(A.float(), b)) < 1e-5


@pytest.mark.parametrize("m, n, k", [(0, 3, 2), (3, 0, 2), (3, 2, 0)])
def test_empty(m, n, k):
    found = solve(torch.ones(m, n), torch.ones(m, k))
    assert torch.equal(found.coef, torch.zeros(n, k)) and found.converged


def test_an_overflowing_solution_is_not_silent():
    with pytest.warns(ConvergenceWarning, match="overflows"):
        assert not solve(X * 1e-30, y * 1e30).converged


def test_progress(capsys, monkeypatch):
    solve(X, y, method="hpscd", progress=True)
    assert "residual" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(X, y, progress=True)


@pytest.mark.parametrize("row", [0, 4100, 5002])
def test_one_huge_target_among_many_rows_is_rescaled(row):
    X, Y = torch.ones(5003, 1), torch.zeros(5003, 3)
    Y[row, 1] = -3e38
    found = solve(X, Y, backend="torch", max_sweeps=20)
    # The residual is 70 times the fit, and rounding grows with it.
    torch.testing.assert_close(found.coef, Y.mean(0, keepdim=True), rtol=70 * 2**-23, atol=0)
    assert found.residual_norm.isfinite().all()


@pytest.mark.filterwarnings("ignore:.*nested")
@pytest.mark.parametrize("call", [lstsq, solve])
def test_a_nested_tensor_is_named(call):
    A = torch.nested.nested_tensor([torch.randn(5, 2), torch.randn(4, 2)])
    with pytest.raises((RuntimeError, TypeError), match="nested"):
        call(A, A)
