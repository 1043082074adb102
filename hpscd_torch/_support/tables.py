"""Data frames, series, lists and masked arrays, as NumPy arrays. No frame library is imported."""

import contextlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch.linalg import LinAlgError

_MISSING = ("NoneType", "NAType", "MaskedConstant")


def labels_of(value: Any) -> list[Any] | None:
    """Of a frame's columns."""
    return list(value.columns) if hasattr(value, "columns") and hasattr(value, "dtypes") else None


def columns_of(frame: Any) -> list[Any]:
    """Its series, from polars or from pandas."""
    if hasattr(frame, "get_columns"):
        return list(frame.get_columns())
    return [column for _, column in frame.items()]


def as_array(value: Any, name: str) -> np.ndarray:
    """Of a dtype that torch has. A missing value becomes NaN."""
    if hasattr(value, "tocsr"):
        raise TypeError(f"{name} must be dense here. Only the X of solve may be sparse.")
    labels = labels_of(value)
    if labels is not None and not _is_one_array(value):
        return side_by_side(columns_of(value), labels, name, len(value))
    if not (hasattr(value, "__array__") or isinstance(value, list | tuple | range)):
        raise TypeError(
            f"{name} must be a tensor, an array, a data frame or a list, "
            f"but got {type(value).__name__}"
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    return _numeric(array, name)


def _is_one_array(frame: Any) -> bool:
    """If so, it needs no copy."""
    dtypes = set(frame.dtypes)
    return (
        len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "biufc"
    )


def side_by_side(series: list[Any], labels: list[Any], name: str, rows: int) -> np.ndarray:
    columns = []
    for label, column in zip(labels, series):
        columns.append(_numeric(np.asarray(column), f"The column {label!r} of {name}"))
        if columns[-1].ndim != 1:
            raise TypeError(f"The column {label!r} of {name} must hold one number in each row")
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
    return array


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
    return value.data if isinstance(value, np.ma.MaskedArray) else value


def masked_rows(operands: list[Any], lead: tuple[int, ...]) -> np.ndarray | None:
    """Which rows, of shape `lead`, any of the operands masks. None if there are none."""
    masks = [np.ma.getmaskarray(t) for t in operands if isinstance(t, np.ma.MaskedArray)]
    rows = np.zeros(lead if masks else (), bool)
    for mask in masks:
        if mask.any():
            dims = min(mask.ndim, len(lead))
            own = mask.reshape(*mask.shape[:dims], -1).any(-1)
            rows |= own.reshape(*own.shape, *[1] * (len(lead) - dims))
    return rows if rows.any() else None


def require_aligned(operands: Mapping[str, Any]) -> None:
    """Rows are matched by place, which is not what pandas's users expect of unlike indexes."""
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
