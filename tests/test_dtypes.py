"""Every dtype of NumPy, SciPy, pandas, polars and Arrow, through every front door.

Each gives the answer, or an error that names the cause.
"""

import datetime
import decimal
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from hpscd_torch import init, select_features, solve

pl = pytest.importorskip("polars")
RNG = np.random.default_rng(0)
FLAGS, OTHER = RNG.integers(2, size=(40, 2)), RNG.normal(size=40)
Y = FLAGS @ [2.0, -3] + OTHER + 5


def by_layer(X, y):
    layer = torch.nn.Linear(np.shape(X)[1], 1, dtype=torch.float64)
    init.lstsq_(layer, X, y, ridge=0.0)
    return layer.weight.detach()[0]


def by_model(X, y):
    model = torch.nn.Sequential(torch.nn.Linear(np.shape(X)[1], 1, dtype=torch.float64))
    init.warm_start_(model, (X, y), ridge=0.0)
    return model[0].weight.detach()[0]


def by_selection(X, y):
    chosen = select_features(X, y, np.shape(X)[1])
    assert chosen.predict(X).shape == (40,) and chosen.transform(X).shape == np.shape(X)
    return chosen.coef[chosen.indices.argsort()]


DOORS = {
    "solve": lambda X, y: solve(X, y, fit_intercept=True).coef,
    "weighted": lambda X, y: solve(X, y, fit_intercept=True, weights=np.arange(40) > 0).coef,
    "hpscd": lambda X, y: solve(X, y, fit_intercept=True, method="hpscd").coef,
    "select_features": by_selection,
    "lstsq_": by_layer,
    "warm_start_": by_model,
}
NUMPY = [code for code in np.typecodes["All"] if np.dtype(code).kind in "biuf"] + [
    "O",
    ">f4",
    ">u2",
]
INTEGERS = [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
PANDAS = [*INTEGERS, "Float32", "Float64", "boolean", "object", "int8[pyarrow]", "float[pyarrow]"]
PANDAS += [
    "uint64[pyarrow]",
    "bool[pyarrow]",
    pd.SparseDtype(int, 0),
    pd.SparseDtype(float),
    pd.SparseDtype(bool),
]
POLARS = [*INTEGERS, "Int128", "UInt128", "Float16", "Float32", "Float64", "Boolean", "Decimal"]
COLUMNS = {
    **{f"numpy {code}": FLAGS[:, 0].astype(code) for code in NUMPY},
    **{f"pandas {dtype}": pd.Series(FLAGS[:, 0]).astype(dtype) for dtype in PANDAS},
    **{
        f"polars {name}": pl.Series(FLAGS[:, 0]).cast(getattr(pl, name)())
        for name in POLARS
        if hasattr(pl, name)
    },
    **{f"arrow {name}": pa.array(FLAGS[:, 0]).cast(name) for name in ("uint16", "float", "bool")},
    "pandas decimals": pd.Series([decimal.Decimal(int(flag)) for flag in FLAGS[:, 0]]),
}
DAYS = [datetime.date(2020, 1, 1 + flag) for flag in FLAGS[:, 0]]
TEXT = [str(flag) for flag in FLAGS[:, 0]]
REFUSED = {
    **{f"numpy {code}": FLAGS[:, 0].astype(code) for code in ("U", "S", "M8[s]", "m8[s]")},
    **{
        f"pandas {dtype}": pd.Series(FLAGS[:, 0]).astype(dtype)
        for dtype in ("category", "string", "datetime64[s]", "timedelta64[s]")
    },
    "pandas zoned": pd.Series(pd.to_datetime(DAYS, utc=True)),
    "pandas period": pd.Series(pd.to_datetime(DAYS)).dt.to_period("D"),
    "pandas interval": pd.cut(pd.Series(OTHER), 2),
    "polars Date": pl.Series(DAYS),
    "polars Time": pl.Series(FLAGS[:, 0]).cast(pl.Time),
    "polars Duration": pl.Series(FLAGS[:, 0]).cast(pl.Duration),
    "polars String": pl.Series(TEXT),
    "polars Binary": pl.Series(TEXT).cast(pl.Binary),
    "polars Categorical": pl.Series(TEXT).cast(pl.Categorical),
    "polars Enum": pl.Series(TEXT).cast(pl.Enum(["0", "1"])),
    "polars List": pl.Series(FLAGS.tolist()),
    "polars Array": pl.Series(FLAGS),
    "polars Struct": pl.DataFrame(FLAGS).to_struct(),
    "arrow dictionary": pa.array(FLAGS[:, 0]).dictionary_encode(),
}


def table_with(kind, column):
    if kind.startswith("numpy"):
        return np.stack([column, FLAGS[:, 1].astype(column.dtype)], 1).astype(column.dtype)
    make = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}[kind.split()[0]]
    return make({"shop": column, "x": FLAGS[:, 1].astype(float)})


def slopes(X, y, rows=slice(None)):
    return np.linalg.lstsq(np.c_[X, np.ones(len(X))][rows], y[rows], rcond=None)[0][:-1]


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("kind", COLUMNS)
def test_numbers_give_the_answer(kind, door):
    rows = slice(door == "weighted", None)
    if door == "warm_start_" and kind.startswith("numpy") and COLUMNS[kind].dtype.kind in "biu":
        # An array of integers may hold token numbers, so the model gets it as it is.
        with pytest.raises(RuntimeError, match="dtype"):
            by_model(table_with(kind, COLUMNS[kind]), Y)
        return
    found = DOORS[door](table_with(kind, COLUMNS[kind]), Y)
    np.testing.assert_allclose(found, slopes(FLAGS, Y, rows), atol=1e-5)
    X = np.c_[OTHER, FLAGS[:, 1]]
    np.testing.assert_allclose(
        DOORS[door](X, COLUMNS[kind]), slopes(X, FLAGS[:, 0], rows), atol=1e-5
    )


@pytest.mark.parametrize("kind", COLUMNS)
def test_numbers_serve_as_weights(kind):
    X, rows = OTHER[:, None], FLAGS[:, 0] > 0
    found = solve(X, Y, weights=COLUMNS[kind], fit_intercept=True).coef
    np.testing.assert_allclose(found, slopes(X, Y, rows), atol=1e-9)
    np.testing.assert_allclose(
        select_features(X, Y, 1, weights=COLUMNS[kind]).coef, found, atol=1e-9
    )


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("kind", REFUSED)
def test_anything_else_is_refused_by_name(kind, door):
    name = "(X|inputs)" if kind.startswith("numpy") else "'shop' of (X|inputs)"
    with pytest.raises(TypeError, match=f"{name} must hold"):
        DOORS[door](table_with(kind, REFUSED[kind]), Y)


def test_categories_are_classes_but_no_amounts():
    classes, layer = pd.Series(FLAGS[:, 0], dtype="category"), torch.nn.Linear(1, 2)
    assert init.lstsq_(layer, OTHER[:, None], classes, loss="cross_entropy").samples == 40
    with pytest.raises(TypeError, match="y must hold numbers, but holds categories"):
        solve(OTHER[:, None], classes)
    with pytest.raises(TypeError, match="targets must hold numbers, but holds categories"):
        init.lstsq_(torch.nn.Linear(1, 1), OTHER[:, None], classes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("door", ["solve", "select_features", "lstsq_", "warm_start_"])
def test_a_lazy_frame_is_to_be_collected(door):
    X, model = pl.DataFrame(FLAGS).lazy(), torch.nn.Linear(2, 1)
    call = {
        "solve": lambda: solve(X, Y),
        "select_features": lambda: select_features(X, Y),
        "lstsq_": lambda: init.lstsq_(model, X, Y),
        "warm_start_": lambda: init.warm_start_(model, (X, Y)),
    }[door]
    with pytest.raises(TypeError, match=r"collect\(\)"):
        call()


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"method": "hpscd"}], ids=str)
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr"])
@pytest.mark.parametrize("code", "?bBhHiIlLqQfdg")
def test_scipys_dtypes(code, form, options):
    X, y = scipy.sparse.coo_array(FLAGS.astype(code)).asformat(form), FLAGS @ [2.0, 3]
    np.testing.assert_allclose(solve(X, y, **options).coef, [2, 3], atol=1e-5)


def test_sparse_integers_beyond_the_signed_range():
    X = scipy.sparse.csr_array(FLAGS.astype("u8") << np.uint64(63))
    np.testing.assert_allclose(solve(X, FLAGS @ [2.0, 3]).coef * 2.0**63, [2, 3])


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo"])
@pytest.mark.parametrize("rows", [60, 300_000])
@pytest.mark.parametrize("dtype", [torch.float64, torch.uint8])
def test_repeated_entries_of_a_torch_tensor_add_up(dtype, rows, layout):
    n = 5 if rows == 60 else 70
    words = torch.randint(n, (rows, 4))
    counts = torch.zeros(rows, n, dtype=torch.float64).scatter_add_(
        1, words, torch.full((rows, 4), 200.0, dtype=torch.float64)
    )
    starts, values = torch.arange(0, 4 * rows + 1, 4), torch.full((4 * rows,), 200, dtype=dtype)
    places = torch.stack([torch.arange(rows).repeat_interleave(4), words.ravel()])
    X = {
        "csr": lambda: torch.sparse_csr_tensor(starts, places[1], values, (rows, n)),
        "csc": lambda: torch.sparse_csc_tensor(starts, places[1], values, (n, rows)),
        "bsr": lambda: torch.sparse_bsr_tensor(starts, places[1], values[:, None, None], (rows, n)),
        "coo": lambda: torch.sparse_coo_tensor(places, values, (rows, n)),
    }[layout]()
    counts = counts.T if layout == "csc" else counts
    y = torch.randn(len(counts), dtype=torch.float64)
    wanted = torch.linalg.lstsq(counts, y, driver="gels").solution
    assert (solve(X, y).coef - wanted).norm() < 1e-8 * wanted.norm()


def test_a_frame_of_sparse_columns_stays_sparse_or_says_so():
    shops = pd.Series(RNG.integers(400, size=20_000)).astype(str)
    X = pd.get_dummies(shops, sparse=True).assign(price=RNG.normal(size=20_000))
    y = 2 * X["price"] + (shops == "7")
    solve(X, y)  # so that imports do not count
    tracemalloc.start()
    found, peak = solve(X, y), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(
        found.coef, 2 * (X.columns == "price") + (X.columns == "7"), atol=1e-9
    )
    assert peak < X.size * 8 / 4
    with pytest.raises(ValueError, match="indexes"):
        solve(X, y[::-1])
    with pytest.raises(torch.linalg.LinAlgError, match="'price'"):
        solve(X.assign(price=np.nan), y)
    assert select_features(X, y, 2).names == ["price", "7"]
    with pytest.warns(UserWarning, match="made dense"):
        init.lstsq_(torch.nn.Linear(X.shape[1], 1), X, y, ridge=1.0)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("door", ["solve", "weighted", "positive", "select_features", "lstsq_"])
def test_the_rounding_of_float32_columns_is_not_fitted_beside_wider_ones(door, make):
    rng = np.random.default_rng(1)
    inches = rng.normal(size=3000).astype("f4")
    start, seconds = 1.7e9 + 3e7 * rng.random(3000), rng.random(3000)
    # The two times differ by less than float32 would resolve, and that matters.
    X = make(
        {"in": inches, "cm": inches * np.float32(2.54), "start": start, "end": start + seconds}
    )
    y = inches + (door != "positive") * seconds + 0.1 * rng.normal(size=3000)
    if door == "select_features":
        with pytest.warns(RuntimeWarning, match="Only 3"):
            chosen = select_features(X, y, 4)
        coef = torch.zeros(4, dtype=torch.float64).index_put_((chosen.indices,), chosen.coef)
    elif door == "lstsq_":
        coef = by_layer(X, y)
    else:
        weights = rng.random(3000) if door == "weighted" else None
        coef = solve(X, y, fit_intercept=True, positive=door == "positive", weights=weights).coef
    assert coef.abs().max() < 1.1 and abs(coef[0] + 2.54 * coef[1] - 1) < 0.02
    assert abs(coef[3] - float(door != "positive")) < 0.05


def test_a_selection_finds_its_columns_by_label_in_any_container():
    X = pd.DataFrame(RNG.normal(size=(50, 4)), columns=list("abcd"))
    y = 3 * X["a"] - X["c"]
    for chosen in (select_features(X, y, 2), select_features(pa.table(X), y.to_numpy(), 2)):
        turned = X[list("dcba")]
        for other in (pa.table(turned), pa.record_batch(turned), pl.from_pandas(turned)):
            np.testing.assert_allclose(chosen.predict(other), y, atol=1e-9)
        np.testing.assert_allclose(chosen.predict(turned.iloc[7]), y[7], atol=1e-9)
        np.testing.assert_allclose(chosen.transform(turned.iloc[7]), X.loc[7, chosen.names])
        with pytest.raises(ValueError, match="'a'"):
            chosen.predict(X.iloc[0][["b", "c", "d"]])


@pytest.mark.parametrize("value", [np.array([True, False]), [True], torch.ones(2), "yes"], ids=repr)
@pytest.mark.parametrize("option", ["positive", "fit_intercept"])
def test_a_switch_is_one_value(option, value):
    with pytest.raises(ValueError, match=f"{option} must be one of"):
        solve(FLAGS, Y, **{option: value})
