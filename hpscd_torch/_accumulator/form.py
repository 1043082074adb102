"""What all the batches of an accumulator must have in common."""

import zlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._matrix import Group
from .._support import checks, tables
from .._support.devices import CPU, FLOATS, is_single, working

DTYPES = {str(dtype): dtype for dtype in FLOATS}


class Form(NamedTuple):
    """It holds only numbers and text, so that a checkpoint or another rank can take it."""

    columns: int
    targets: int | None  # None if y is a vector
    result: str  # the dtype of the solution
    data: str  # the dtype whose rounding X carries
    single_columns: str  # a 0 or 1 for each column, or empty; see `RankRule`
    labels: int | None  # a checksum of a data frame's labels


def form_of(given: Any, X: Tensor, y: Tensor) -> Form:
    """`given` is X as the caller holds it."""
    result = checks.result_dtype(X, y, X.device)
    data = working(X.dtype if X.dtype in FLOATS else result)
    # Any later batch may have integers that single precision would round.
    if X.dtype not in FLOATS and X.itemsize >= 4:
        data = torch.float64
    single = None if is_single(X.dtype) else tables.single_columns(given)
    labels = tables.labels_of(given)
    return Form(
        X.shape[1],
        y.shape[1] if y.dim() == 2 else None,
        str(result),
        str(data),
        "".join("01"[flag] for flag in single or ()),
        None if labels is None else zlib.crc32(repr(labels).encode()),
    )


def common_form(old: Form, new: Form, subject: str) -> Form:
    """Return the form of both together, or raise an error that starts with `subject`."""
    if new.columns != old.columns:
        raise ValueError(f"{subject} has {new.columns} columns, but the others have {old.columns}")
    if new.targets != old.targets:
        ours, theirs = ("(m,)" if k is None else f"(m, {k})" for k in (new.targets, old.targets))
        raise ValueError(f"{subject} has a y of shape {ours}, but the others have {theirs}")
    if None not in (old.labels, new.labels) and old.labels != new.labels:
        raise ValueError(f"{subject} has other column labels than the others, or another order")
    results = DTYPES[old.result], DTYPES[new.result]
    is_like = working(results[0]) == working(results[1]) and old.data == new.data
    if not is_like or old.single_columns != new.single_columns:
        raise ValueError(
            f"{subject} has another precision than the others: X and y in {new.data} and "
            f"{new.result}, against {old.data} and {old.result}, or other columns in float32. "
            "Convert every batch to the same dtypes."
        )
    labels = new.labels if old.labels is None else old.labels
    return old._replace(result=str(torch.promote_types(*results)), labels=labels)


def forms_of_all_ranks(form: Form | None, group: Group) -> list[Form]:
    """Return the forms of the ranks that have had a batch. Collective."""
    if not group.shared:
        return [] if form is None else [form]
    state: dict[str, Any] = {}
    if form is not None:  # The flags may be too long for a message of text.
        flags = torch.tensor(list(form.single_columns.encode()), dtype=torch.uint8, device=CPU)
        state = form._asdict() | {"single_columns": flags}
    states = [group.broadcast(state, rank, CPU) for rank in range(group.size)]
    for state in filter(None, states):
        state["single_columns"] = bytes(state["single_columns"].tolist()).decode()
    return [Form(**state) for state in states if state]
