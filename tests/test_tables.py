"""Data as people hold it, at every front door that takes it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from oracles import distance, refit
from sklearn.model_selection import KFold, TimeSeriesSplit
from torch import nn

from hpscd_torch import Accumulator, init, select_features, solve

pl = pytest.importorskip("polars")
RNG = np.random.default_rng(0)
X = np.c_[RNG.normal(size=50), RNG.integers(2, size=50), RNG.integers(9, size=50)]
Y = X @ [1, 2, 3.0] + 0.1 * RNG.normal(size=50)
NAMES = ["a", "b", "c"]


def frame(**types):
    return pd.DataFrame(X, columns=NAMES).astype(types)


def by_layer(fit):
    def call(X, y):
        layer = nn.Linear(3, 1).double()
        fit(layer, X, y)
        return layer.weight[0]

    return call


DOORS = {
    "solve": lambda X, y: solve(X, y, fit_intercept=True).coef,
    "select": lambda X, y: select_features(X, y, 3, keep=[0, 1, 2]).coef,
    "lstsq_": by_layer(lambda layer, X, y: init.lstsq_(layer, X, y, ridge=0)),
    "warm_start_": by_layer(lambda layer, X, y: init.warm_start_(layer, (X, y), ridge=0)),
}
door = pytest.mark.parametrize("door", DOORS)
FORMS = {
    "pandas": lambda: (frame(b=bool, c="int8"), pd.Series(Y)),
    "nullable": lambda: (frame(a="Float64", b="boolean", c="Int64"), pd.Series(Y, dtype="Float64")),
    "objects": lambda: (frame(b=bool).astype(object), Y.astype(object)),
    "polars": lambda: (pl.DataFrame(X, NAMES).cast({"b": pl.Boolean, "c": pl.UInt8}), pl.Series(Y)),
    "lists": lambda: (X.tolist(), Y.tolist()),
    "long doubles": lambda: (X.astype(np.longdouble), Y.astype(np.longdouble)),
    "nothing masked": lambda: (np.ma.array(X), np.ma.array(Y, mask=False)),
}


@door
@pytest.mark.parametrize("form", FORMS)
def test_forms(form, door):
    expected = refit(torch.tensor(X), torch.tensor(Y), range(3))[0]
    assert distance(DOORS[door](*FORMS[form]()), torch.tensor(expected)) < 1e-12


@door
def test_masked_rows_are_left_out_whatever_they_hold(door):
    A, y = X.copy(), Y.copy()
    A[3, 1], y[7] = np.inf, 1e20
    found = DOORS[door](np.ma.masked_invalid(A), np.ma.masked_greater(y, 1e9))
    assert distance(found, DOORS[door](np.delete(X, [3, 7], 0), np.delete(Y, [3, 7]))) < 1e-12


FAULTS = {
    "text": (lambda: (frame(b=str), Y), TypeError, "column 'b'.*numbers"),
    "polars text": (lambda: (pl.DataFrame(X, NAMES).cast({"c": pl.String}), Y), TypeError, "'c'"),
    "dates": (lambda: (frame().assign(a=pd.Timestamp(0)), Y), TypeError, "column 'a'"),
    "missing": (
        lambda: (frame(c="Int64").assign(c=lambda t: t.c.mask(t.index == 4)), Y),
        torch.linalg.LinAlgError,
        r"column 'c'.*\[4, 2\]",
    ),
    "polars null": (
        lambda: (pl.DataFrame(X, NAMES).with_columns(b=pl.Series([None, *[True] * 49])), Y),
        torch.linalg.LinAlgError,
        "column 'b'",
    ),
    "indexes": (lambda: (frame(), pd.Series(Y)[::-1]), ValueError, "indexes"),
    "ragged": (lambda: ([[1.0, 2, 3], [1.0]], [1.0, 2]), ValueError, "equal length"),
    "nested": (
        lambda: (
            torch.nested.nested_tensor([torch.ones(3)] * 2, layout=torch.jagged),
            torch.ones(2),
        ),
        TypeError,
        "nested",
    ),
}


@door
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault, door):
    make, error, phrase = FAULTS[fault]
    with pytest.raises(error, match=phrase):
        DOORS[door](*make())


def test_a_missing_value_in_a_row_that_does_not_count():
    table, weights = frame(c="Int64"), pd.Series(np.arange(50) != 4)
    table.loc[4, "c"] = pd.NA
    assert (
        distance(solve(table, Y, weights=weights).coef, solve(X[weights], Y[weights]).coef) < 1e-12
    )
    assert select_features(table, Y, 2, weights=weights).names == ["c", "b"]


@pytest.mark.slow
def test_no_frame_library_is_imported():
    code = "import sys, hpscd_torch as h; h.solve([[1], [2]], [1, 2]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "hpscd_torch" in loaded and not {"pandas", "polars", "scipy"} & set(loaded)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_selection_finds_its_columns_by_name(library):
    table = library.DataFrame(dict(zip(NAMES, X.T)))
    found = select_features(table, Y, 2, keep=["a"])
    assert found.names == ["a", "c"] and select_features(X, Y, 2).names is None
    other = library.DataFrame({"c": X[:, 2], "note": ["text"] * 50, "a": X[:, 0]})
    torch.testing.assert_close(found.predict(other), found.predict(X))
    with pytest.raises(ValueError, match=r"\['c'\]"):
        found.transform(table[["a", "b"]])
    with pytest.warns(UserWarning, match="by their places"):
        assert torch.equal(found.transform(pd.DataFrame(X)), found.transform(X))


@pytest.mark.parametrize("splitter", [KFold(3), TimeSeriesSplit(3)], ids=["blocks", "time"])
def test_the_callers_folds(splitter):
    weights, folds = RNG.random(50), list(splitter.split(X))
    found = select_features(frame(), Y, cv=splitter, weights=weights)
    assert found.cv_history == select_features(X, Y, cv=iter(folds), weights=weights).cv_history
    errors = [
        weights[test] @ (Y[test] - np.average(Y[train], weights=weights[train])) ** 2
        for train, test in folds
    ]
    assert found.cv_history[0] == pytest.approx(sum(errors))
    with pytest.raises(ValueError, match="both train and test"):
        select_features(X, Y, cv=[(range(30), range(20, 50))])


@pytest.mark.parametrize("index", [None, "day"])
def test_a_pandas_index_that_arrow_stored_is_no_column(index):
    frame = pd.DataFrame(X, columns=NAMES).iloc[[3, 1, *range(5, 50)]].rename_axis(index)
    table, y = pa.Table.from_pandas(frame), Y[frame.index]
    for given in [table] + [pl.from_arrow(table)] * (index is None):
        found = solve(given, y)
        assert found.names == list(NAMES) and torch.equal(found.coef, solve(frame, y).coef)
        assert distance(found.predict(given), found.predict(frame)) < 1e-14
        assert select_features(given, y, len(NAMES)).transform(given).shape == frame.shape


def test_predict_takes_exactly_the_columns_of_the_fit():
    names, y = ["*", "^b$", "c"], X[:, :3] @ [1.0, 2, 3]
    frame = pl.DataFrame(X[:, :3], names)
    found = solve(frame, y)
    assert distance(found.predict(pl.DataFrame(frame.get_columns()[::-1])), torch.tensor(y)) < 1e-12
    with pytest.raises(ValueError, match=r"unknown labels.*'new'"):
        found.predict(frame.with_columns(new=1.0))
    twice = pa.table(list(X[:, :3].T), names=["a", "a", "b"])
    assert distance(solve(twice, y).predict(twice), torch.tensor(y)) < 1e-12
    with pytest.raises(ValueError, match=r"repeated.*'a'"):
        solve(twice, y).predict(twice.select([2, 0, 1]))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_series_as_the_only_column(library):
    dose = library.Series(name="dose", **{"data" if library is pd else "values": [1.0, 2.0, 4.0]})
    with pytest.raises(ValueError, match=r"X\.to_frame\(\)"):
        solve(dose, [3.0, 6, 12])
    found = solve(dose.to_frame(), [3.0, 6, 12])
    assert found.predict(dose).tolist() == pytest.approx([3, 6, 12])
    assert found.predict(dose[1:2]).tolist() == pytest.approx([6])
    with pytest.raises(ValueError, match="dose"):
        found.predict(dose.rename("weight"))


def test_bounds_that_could_be_read_two_ways_are_refused():
    A, y = X[:, [0, 2]], X[:, [0, 2]] @ [0.3, 0.6]
    ranges = [(0, 1), (0, 1)], ((0, 1), (2, 3)), np.array([[0, 1], [0, 1]]), [(0, None), (0, None)]
    for bounds in (*ranges, ([0, 1], [0, 1]), {0: (0, 1), 1: (0, 1)}, {0, 1}):
        with pytest.raises(ValueError, match="bounds"):
            solve(A, y, bounds=bounds)
    for bounds in ((0, 1), ([0, 0.1], [1, 2]), [[0, 0], [1, 1]], ((0, 0), (1, 1))):
        assert solve(A, y, bounds=bounds).coef.tolist() == pytest.approx([0.3, 0.6])


def test_an_error_about_a_batchs_labels_names_them():
    frame, fit = pd.DataFrame(X[:, :2], columns=["age", "size"]), Accumulator()
    fit.update(frame, Y)
    with pytest.raises(ValueError, match="'size' is in place 0, and not 'age'"):
        fit.update(frame[["size", "age"]], Y)
