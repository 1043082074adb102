"""Data frames, series, lists and masked arrays, as NumPy arrays. No frame library is imported."""

import contextlib
import numbers
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.linalg import LinAlgError

from .errors import warn

# These have no labels, masks or columns of their own.
BARE = frozenset({Tensor, np.ndarray, type(None), bool, int, float, str})
_MISSING = ("NoneType", "NAType", "MaskedConstant")
# How NumPy, pandas, polars and Arrow spell these dtypes.
_SINGLE = re.compile(r"float(16|32)|complex64|^(half)?float(\[pyarrow\])?$", re.IGNORECASE)
_CATEGORICAL = re.compile(r"category|Categorical|Enum|dictionary")
_INDEX = re.compile(r"__index_level_\d+__")  # Arrow's name for an index that has none
# A frame is held as a sparse matrix if it stores under this share of its entries.
_MOST_STORED = 0.25
# Writing out so many entries of a sparse frame deserves a warning.
_LARGE_COPY = 1 << 22


class Widened(NamedTuple):
    """A table that has been converted to one tensor, with what was known of its columns."""

    data: Any
    single_columns: tuple[bool, ...] | None
    labels: list[Any] | None


def labels_of(value: Any) -> list[Any] | None:
    """Return the labels of the columns of a table from pandas, polars or Arrow."""
    if type(value) in BARE:
        return None
    if isinstance(value, Widened):
        return value.labels
    if not _is_table(value):
        return None
    value = _without_index(value)
    columns = value.columns if hasattr(type(value), "dtypes") else value.column_names
    return list(columns.tolist() if hasattr(columns, "tolist") else columns)


def _is_table(value: Any) -> bool:
    # A series answers to the labels of its entries as attributes.
    kind = type(value)
    is_frame = hasattr(kind, "columns") and hasattr(kind, "dtypes")
    return not is_lazy(value) and (
        is_frame or (hasattr(kind, "column_names") and hasattr(value, "schema"))
    )


def _without_index(table: Any) -> Any:
    """Return an Arrow or polars table without the columns that hold a pandas frame's index."""
    if hasattr(type(table), "get_columns"):
        names, index = table.columns, []
    elif hasattr(type(table), "column_names") and hasattr(table, "schema"):
        names, index = (
            table.column_names,
            (table.schema.pandas_metadata or {}).get("index_columns", []),
        )
    else:
        return table
    places = [i for i, name in enumerate(names) if not (name in index or _INDEX.fullmatch(name))]
    return table if len(places) == len(names) else _at_places(table, places)


def _at_places(table: Any, places: list[int]) -> Any:
    """Not by name, which may be repeated, and which polars may take for a pattern."""
    if hasattr(type(table), "get_columns"):
        return type(table)([table.to_series(place) for place in places])
    return table.select(places)


def first_difference(given: list[Any] | None, wanted: list[Any] | None) -> str:
    """Return the end of a sentence that says how two lists of labels differ, if they are known."""
    pairs = enumerate(zip(given or (), wanted or ()))
    return next((f": {a!r} is in place {i}, and not {b!r}" for i, (a, b) in pairs if a != b), "")


def plain_labels(labels: list[Any] | None) -> list[Any] | None:
    """Return labels that any checkpoint can hold: whole numbers, and text for all else."""
    return labels and [int(x) if isinstance(x, numbers.Integral) else str(x) for x in labels]


def row_labels_of(value: Any) -> list[Any] | None:
    """Return the index of a pandas series, which labels the entries if it is one row of a table."""
    is_series = hasattr(getattr(value, "index", None), "equals") and labels_of(value) is None
    return list(value.index) if is_series else None


def in_order(value: Any, labels: Any, name: str, across: Any = None) -> Any:
    """Return a pandas series or frame with its rows in the order of `labels`, matched by name.

    A frame's columns are put in the order of `across`. Whatever has no labels to match, or only
    pandas's default numbers, goes by place.
    """
    if not hasattr(type(value), "iloc"):
        return value
    for axis, wanted in enumerate((labels, across)[: value.ndim]):
        own = list(value.axes[axis])
        is_numbered = own == list(range(len(own)))
        if wanted is not None and not (is_numbered and set(own) != set(wanted)):
            value = value.take(places_of(wanted, own, name), axis=axis)
    return value


def places_of(wanted: Any, own: list[Any], name: str) -> list[int]:
    """Return where each of the wanted labels is among those that the operand `name` has."""
    wanted, own = plain_labels(list(wanted)) or [], plain_labels(own) or []
    if wanted == own:
        return list(range(len(own)))
    places = {label: place for place, label in enumerate(own)}
    if missing := [label for label in wanted if label not in places]:
        raise ValueError(f"{name} lacks the labels {missing!s:.200}")
    distinct = set(wanted)
    if unknown := [label for label in own if label not in distinct]:
        raise ValueError(f"{name} has the unknown labels {unknown!s:.200}")
    if repeated := [
        label for side in (wanted, own) for label, count in Counter(side).items() if count > 1
    ]:
        raise ValueError(
            f"{name} cannot be matched by name, since some labels are repeated: {repeated!s:.200}"
        )
    return [places[label] for label in wanted]


def is_lazy(value: Any) -> bool:
    # Asked of the class, since polars warns if a lazy frame is asked for its columns.
    return hasattr(type(value), "collect") and hasattr(type(value), "collect_schema")


def columns_of(table: Any) -> list[Any]:
    table = _without_index(table)
    if hasattr(type(table), "get_columns"):
        return list(table.get_columns())
    return [column for _, column in table.items()] if hasattr(table, "items") else table.columns


def single_columns(value: Any) -> tuple[bool, ...] | None:
    """Tell which columns of a table were stored in single precision or less, if any were."""
    if isinstance(value, Widened):
        return value.single_columns
    if type(value) in BARE or not _is_table(value):
        return None
    value = _without_index(value)
    dtypes = list(value.dtypes) if hasattr(type(value), "dtypes") else value.schema.types
    singles = {dtype for dtype in set(dtypes) if _SINGLE.search(str(dtype))}
    return tuple(dtype in singles for dtype in dtypes) if singles else None


def as_array(value: Any, name: str, classes: bool = False) -> np.ndarray:
    """Return an array of a dtype that torch has. A missing value becomes NaN.

    With `classes` the values are class indices, which may be held as categories.
    """
    if hasattr(type(value), "tocsr"):
        raise TypeError(
            f"{name} must be dense here. Only the X of solve or select_features may be sparse."
        )
    if is_lazy(value):
        raise TypeError(f"{name} is a lazy frame, which has no values yet. Pass {name}.collect().")
    is_table = _is_table(value)
    if is_table and not _is_one_array(value):
        labels = labels_of(value) or []
        if is_sparse_frame(value) and len(value) * len(labels) >= _LARGE_COPY:
            warn(
                f"{name} has sparse columns, and is made dense here. solve keeps it sparse.",
                UserWarning,
            )
        return side_by_side(columns_of(value), labels, name, len(value))
    if not (hasattr(value, "__array__") or isinstance(value, list | tuple | range)):
        raise TypeError(
            f"{name} must be a tensor, an array, a data frame or a list, "
            f"but got {type(value).__name__}"
        )
    return _numeric(value.to_numpy(), name) if is_table else _values(value, name, classes)


def _values(value: Any, name: str, classes: bool = False) -> np.ndarray:
    own = getattr(value, "dtype", getattr(value, "type", ""))
    dtype = "" if isinstance(own, np.dtype) else str(own)
    if _CATEGORICAL.match(dtype) and not classes:
        raise TypeError(
            f"{name} must hold numbers, but holds categories. Encode them as dummies, or convert "
            "them to a numeric dtype if they are amounts."
        )
    if dtype in ("Int128", "UInt128"):  # polars' own; NumPy has no such type
        value = value.cast(float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    return _numeric(array, name)


def is_sparse_frame(value: Any) -> bool:
    """Tell whether it is a pandas frame in which sparse columns leave most entries unstored."""
    if not (
        hasattr(value, "iloc") and _is_table(value) and any(map(_has_zero_fill, set(value.dtypes)))
    ):
        return False
    stored = sum(
        column.array.npoints if _has_zero_fill(column.dtype) else len(column)
        for column in columns_of(value)
    )
    return bool(stored < _MOST_STORED * value.size)


def _has_zero_fill(dtype: Any) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, numbers.Number | np.bool_) and fill == 0


def stored_entries(frame: Any, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and values of a frame for which `is_sparse_frame` holds."""
    rows, values = [], []
    for label, column in frame.items():
        is_sparse = _has_zero_fill(column.dtype)
        rows.append(column.array.sp_index.indices if is_sparse else np.arange(len(column)))
        values.append(
            _values(column.array.sp_values if is_sparse else column, _column(label, name))
        )
    columns = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
    return np.concatenate(rows), columns, np.concatenate(values)


def _column(label: Any, name: str) -> str:
    return f"The column {label!r} of {name}"


def _is_one_array(frame: Any) -> bool:
    """If so, it needs no copy."""
    dtypes = set(getattr(frame, "dtypes", ()))
    return (
        len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "biufc"
    )


def side_by_side(series: list[Any], labels: list[Any], name: str, rows: int) -> np.ndarray:
    columns = []
    for label, column in zip(labels, series):
        columns.append(_values(column, _column(label, name)))
        if columns[-1].ndim != 1:
            raise TypeError(f"{_column(label, name)} must hold one number in each row")
    return np.stack(columns).T if columns else np.empty((rows, 0))


def _numeric(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufc":
        held = "text" if array.dtype.kind in "UST" else f"values of dtype {array.dtype}"
        raise TypeError(f"{name} must hold numbers, but holds {held}. Encode or drop it.")
    if array.dtype.char in "gG":  # torch has no long double
        with np.errstate(over="ignore"):
            return array.astype("d" if array.dtype.kind == "f" else "D")
    # Some types go by two names, such as long and long long, of which torch knows only one.
    return array.view(array.dtype.str)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    flat = array.ravel()
    kinds = set(map(type, flat))
    missing = {kind for kind in kinds if kind.__name__ in _MISSING}
    for kind in kinds - missing:
        if not issubclass(kind, numbers.Number | np.bool_):
            place = next(i for i, value in enumerate(flat) if type(value) is kind)
            index = [int(i) for i in np.unravel_index(place, array.shape)]
            raise TypeError(
                f"{name} must hold numbers, but holds {flat[place]!r:.40} at {index}. "
                "Encode or drop it."
            )
    if missing:
        flat = np.array([np.nan if type(value) in missing else value for value in flat], object)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return flat.astype(complex if is_complex else float).reshape(array.shape)


def unmasked(value: Any) -> Any:
    return value.data if isinstance(value, (np.ma.MaskedArray, Widened)) else value


def with_nan(value: Any) -> Any:
    """Return it with NaN for any masked entries."""
    return np.ma.filled(value * 1.0, np.nan) if np.ma.is_masked(value) else unmasked(value)


def some_columns(table: Any, places: list[int]) -> Any:
    """Return these columns of a table, or these entries of a series."""
    if places == list(range(len(labels_of(table) or table))):
        return table
    if hasattr(type(table), "iloc"):
        return table.take(places, table.ndim - 1)
    return _at_places(_without_index(table), places)


def masked_rows(operands: Collection[Any], lead: tuple[int, ...]) -> np.ndarray | None:
    """Which rows, of shape `lead`, any of the operands masks. None if there are none."""
    masks = [np.ma.getmaskarray(t) for t in operands if isinstance(t, np.ma.MaskedArray)]
    if not masks:
        return None
    rows = np.zeros(lead, bool)
    for mask in masks:
        if mask.any():
            dims = min(mask.ndim, len(lead))
            own = mask.reshape(*mask.shape[:dims], -1).any(-1)
            rows |= own.reshape(*own.shape, *[1] * (len(lead) - dims))
    return rows if rows.any() else None


def require_aligned(operands: Mapping[str, Any]) -> None:
    """Rows are matched by place, which is not what pandas's users expect of unlike indexes."""
    if BARE.issuperset(map(type, operands.values())):
        return
    indexes = {name: getattr(value, "index", None) for name, value in operands.items()}
    named = [(name, index) for name, index in indexes.items() if hasattr(index, "equals")]
    for name, index in named[1:]:
        if not index.equals(named[0][1]):  # type: ignore[union-attr]
            raise ValueError(
                f"The indexes of {named[0][0]} and {name} differ, so their rows may not match. Use "
                f"{name}.loc[{named[0][0]}.index] to align them, or .to_numpy() to match by place."
            )


@contextlib.contextmanager
def naming_columns(operands: Mapping[str, Any]) -> Iterator[None]:
    """Adds a frame's label to an error about one of its entries."""
    try:
        yield
    except LinAlgError as error:
        cause: BaseException | None = error
        while cause is not None and not hasattr(cause, "entry"):
            cause = cause.__context__
        name, index = getattr(cause, "entry", ("", []))
        labels = labels_of(operands.get(name))
        if labels is None or len(index) != 2 or index[1] >= len(labels):
            raise
        raise LinAlgError(f"In the column {labels[index[1]]!r}: {error}") from None
