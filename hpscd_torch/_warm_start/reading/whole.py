"""Data that is given whole, and not in batches: arrays, or a tokenizer's output."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..._support import tables
from ..._support.checks import as_operands, as_tensor

# The examples in a batch. Those of a mapping are texts or images, which take much more memory.
ARRAY_BATCH, _MAPPING_BATCH = 1024, 32
# Of arrays, about this many examples show what the head is, and judge the fit.
_ARRAY_SAMPLE = 256


class Whole(NamedTuple):
    """`parts` is shaped like a batch, and has all the examples."""

    parts: Any
    examples: int
    batch_size: int

    def first(self, batches: int | None) -> "Whole":
        """Return the examples of so many batches."""
        count = self.examples if batches is None else min(self.examples, batches * self.batch_size)
        return Whole(_take(self.parts, slice(count)), count, self.batch_size)

    def split(self, interleave: bool, size: int | None = None) -> Iterator[Any]:
        """Yield batches. With `interleave` each is like the whole, even if that is sorted."""
        size = min(self.batch_size, size or self.batch_size)
        count = -(-self.examples // size)
        for i in range(count):
            rows = slice(i, None, count) if interleave else slice(i * size, (i + 1) * size)
            yield _take(self.parts, rows)

    def sample(self) -> Any:
        """Return one batch that is like the whole, or None if there are no examples."""
        return next(self.split(True, _ARRAY_SAMPLE), None)


def as_whole(data: Any) -> Whole | None:
    """Return `(inputs, targets)` or a mapping, unless `data` is something else, such as batches."""
    if isinstance(data, Mapping):
        parts = _tensors(data)
        return Whole(parts, _common_length(parts), _MAPPING_BATCH)
    if not (isinstance(data, tuple | list) and len(data) == 2 and _is_table(data[1])):
        return None
    if isinstance(data[0], Mapping):
        inputs, labels = _tensors(data[0]), as_tensor(data[1], "targets", classes=True)
        return Whole((inputs, labels), _common_length(inputs | {"targets": labels}), _MAPPING_BATCH)
    if not _is_table(data[0]):
        return None
    X, y, _ = as_operands({"inputs": data[0], "targets": data[1], "weights": None}, classes=True)
    if len(X) != len(y):
        raise ValueError(f"data has {len(X)} inputs but {len(y)} targets")
    if (masked := tables.masked_rows(list(data), (len(X),))) is not None:
        X, y = X[~masked], y[~masked]
    return Whole((X, y), len(X), ARRAY_BATCH)


def _tensors(mapping: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in mapping.items():
        rows = value if _is_list_of_numbers(value) else []
        if len({len(row) for row in rows if isinstance(row, list)}) > 1:
            raise ValueError(f"The rows of {key!r} differ in length. Tokenize with padding=True.")
    return {
        key: as_tensor(value, key, classes=True) if _is_table(value) else value
        for key, value in mapping.items()
    }


def _common_length(parts: dict[str, Any]) -> int:
    lengths = {key: len(t) for key, t in parts.items() if isinstance(t, Tensor) and t.dim()}
    if len(set(lengths.values())) != 1:
        raise ValueError(
            f"data must have arrays of one length, but their lengths are {lengths}. If it is a "
            "single batch, pass [data]."
        )
    return max(lengths.values())


def _take(parts: Any, rows: slice) -> Any:
    if isinstance(parts, dict):
        return {key: _take(part, rows) for key, part in parts.items()}
    if isinstance(parts, tuple):
        return tuple(_take(part, rows) for part in parts)
    if isinstance(parts, Tensor) and parts.dim():
        return parts[rows] if rows.start is None else parts[rows].contiguous()
    return parts[rows] if isinstance(parts, list) else parts


def _is_list_of_numbers(value: Any) -> bool:
    """At any depth. A batch that is a list holds tensors."""
    is_list = isinstance(value, list)
    while isinstance(value, list) and value:
        value = value[0]
    return is_list and isinstance(value, int | float)


def _is_table(value: Any) -> bool:
    return hasattr(value, "__array__") or tables.is_lazy(value) or _is_list_of_numbers(value)
