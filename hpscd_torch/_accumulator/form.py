"""What all the batches of an accumulator must have in common. Pickles name this module."""

import functools
import json
import zlib
from typing import Any, NamedTuple

import torch

from .._core.stream import Stream
from .._inputs.given import Given
from .._matrix import Group
from .._support import checks, tables
from .._support.devices import CPU, FLOATS, double, is_single, working

DTYPES = {str(dtype): dtype for dtype in FLOATS}


class Form(NamedTuple):
    """It holds only numbers and text, so that a checkpoint or another rank can take it."""

    columns: int
    targets: int | None  # None if y is a vector
    result: str  # the dtype of the solution
    data: str  # the dtype whose rounding X carries
    single_columns: str  # a 0 or 1 for each column, or empty; see `RankRule`
    labels: int | None  # a checksum of a data frame's labels
    # The labels themselves, of X and of y. Release 0.3 did not record them.
    names: list[Any] | None = None
    target_names: list[Any] | None = None

    @property
    def single(self) -> tuple[bool, ...] | None:
        return tuple(flag == "1" for flag in self.single_columns) if self.single_columns else None

    def no_rows(self, fit_intercept: bool) -> Stream:
        result = working(DTYPES[self.result])
        dtype = result if is_single(DTYPES[self.data]) else double(result)
        return Stream(self.columns, dtype, fit_intercept, keeps_residual=True)


class Gathered(NamedTuple):
    """All that an accumulator has seen. It is replaced whole, and never changed."""

    form: Form
    stream: Stream
    device: torch.device


def form_of(given: Given) -> Form:
    X, y, (table, targets) = given.X, given.y, given.operands.values()
    form = _bare_form(X.shape[1], y.shape[1:], X.dtype, checks.result_dtype(X, y, X.device))
    if type(table) in tables.BARE and type(targets) in tables.BARE:
        return form
    single, labels = (
        None if is_single(X.dtype) else tables.single_columns(table),
        tables.labels_of(table),
    )
    return form._replace(
        single_columns="".join("01"[flag] for flag in single or ()),
        labels=None if labels is None else zlib.crc32(repr(labels).encode()),
        names=tables.plain_labels(labels),
        target_names=tables.plain_labels(tables.labels_of(targets)),
    )


@functools.lru_cache(maxsize=64)
def _bare_form(columns: int, targets: torch.Size, held: torch.dtype, result: torch.dtype) -> Form:
    data = working(held if held in FLOATS else result)
    # Any later batch may have integers that single precision would round.
    if held not in FLOATS and held.itemsize >= 4:
        data = torch.float64
    return Form(columns, targets[0] if targets else None, str(result), str(data), "", None)


def common_form(old: Form, new: Form, subject: str) -> Form:
    """Return the form of both together, or raise an error that starts with `subject`."""
    if new.columns != old.columns:
        raise ValueError(f"{subject} has {new.columns} columns, but the others have {old.columns}")
    if new.targets != old.targets:
        ours, theirs = ("(m,)" if k is None else f"(m, {k})" for k in (new.targets, old.targets))
        raise ValueError(f"{subject} has a y of shape {ours}, but the others have {theirs}")
    if None not in (old.labels, new.labels) and old.labels != new.labels:
        detail = tables.first_difference(new.names, old.names)
        raise ValueError(
            f"{subject} has other column labels than the others, or another order{detail}"
        )
    # Targets from `add_targets` have no labels until a batch gives them some.
    if any(a != b for a, b in zip(old.target_names or (), new.target_names or ())):
        detail = tables.first_difference(new.target_names, old.target_names)
        raise ValueError(
            f"{subject} has other labels of y than the others, or another order{detail}"
        )
    results = DTYPES[old.result], DTYPES[new.result]
    is_like = working(results[0]) == working(results[1]) and old.data == new.data
    if not is_like or old.single_columns != new.single_columns:
        raise ValueError(
            f"{subject} has another precision than the others: X and y in {new.data} and "
            f"{new.result}, against {old.data} and {old.result}, or other columns in float32. "
            "Convert every batch to the same dtypes."
        )
    return old._replace(
        result=str(torch.promote_types(*results)),
        labels=new.labels if old.labels is None else old.labels,
        names=old.names or new.names,
        target_names=max(old.target_names or [], new.target_names or [], key=len) or None,
    )


def form_over(group: Group, form: Form | None) -> Form | None:
    """Return the common form of the ranks that have had a batch, if any has. Collective."""
    if not group.shared:
        return form
    # The labels may be too long for a message of text.
    state = {"form": torch.tensor(list(json.dumps(form).encode()), dtype=torch.uint8, device=CPU)}
    states = (group.broadcast(state, rank, CPU)["form"] for rank in range(group.size))
    forms = [Form(*own) for text in states if (own := json.loads(bytes(text.tolist())))]
    return (
        functools.reduce(lambda a, b: common_form(a, b, "Another rank"), forms) if forms else None
    )
