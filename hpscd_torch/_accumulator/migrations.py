"""Opening the checkpoints and pickles of releases 0.3 and 0.4."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.stream import Held, Stream
from .._core.summary import Summary as NewSummary
from .._core.summary import merge, triangle_of
from .._numerics.outliers import split
from .form import Form, Gathered

_FAR = "far."  # what the keys of the far rows' sums started with
_PANEL_ROWS = 1024


class Moments:
    """It only receives the fields of a pickle."""


class Summary:
    """Likewise."""


# Pickles name these modules, after `Accumulator` has imported this one.
for _name in ("moments", "summary"):
    sys.modules[f"hpscd_torch._regression.{_name}"] = sys.modules[__name__]


def from_state(sums: Mapping[str, Any], empty: Stream) -> Stream:
    """Return the stream that a checkpoint of format 1, 2 or 3 holds."""
    if "held" in sums:
        return empty.add(sums["held"], sums["weights"])
    near = {key: value for key, value in sums.items() if not key.startswith(_FAR)}
    far = {key.removeprefix(_FAR): value for key, value in sums.items() if key.startswith(_FAR)}
    return _stream([near, far] if far else [near] * bool(near), empty)


def from_pickle(state: Mapping[str, Any]) -> Gathered | None:
    """Return what the fields of a pickled `Accumulator` hold."""
    gathered = state.get("_gathered")
    if "_form" in state and state["_form"] is not None:  # Release 0.3 stored the parts apart.
        gathered = Gathered(state["_form"], state["_moments"], state["_device"])
    if gathered is None or isinstance(gathered.stream, Stream):
        return gathered
    form: Form = gathered.form
    old = vars(gathered.stream)
    parts = [vars(old[key]) for key in ("_summary", "_far") if old.get(key) is not None]
    stream = _stream(parts, form.no_rows(state["_fit_intercept"])).decayed(old.get("_owed", 1.0))
    held = tuple(Held(rows, weights, stream.now) for rows, weights in old["_held"])
    stream = stream._replace(held=held, waiting=sum(len(part.rows) for part in held))
    return gathered._replace(stream=stream)


def _stream(parts: list[dict[str, Any]], empty: Stream) -> Stream:
    summaries = [_summary(part, empty.has_intercept) for part in parts]
    if len(summaries) == 2:
        summaries = [merge(summaries[0], summaries[1])]
    return empty._replace(summary=summaries[0] if summaries else None)


def _summary(old: dict[str, Any], has_intercept: bool) -> NewSummary:
    n, count, gram, levels = old["n"], old["count"], old["gram"], old.get("levels")
    rows: Tensor = torch.cat([old["rows"], pad(old["outside"], (n, 0))[None]])
    present, logs = old["sizes"].tolist()[:2]  # of the rows that are not zero, less their decay
    far = None
    if old["row_scaled"] is not None:  # Heavy rows are in the triangle.
        size = math.exp(logs / present) * math.sqrt(count)
        units = rows.real.new_full((n,), size)
        rows, far = split(pad(rows, (1, 0)), units, units)
        rows = rows[:, 1:]
    summary = NewSummary(
        torch.cat(
            [
                triangle_of(rows, n) if gram is None else gram,
                old["origin"][None],
                old["shift"][None],
            ]
        ),
        gram is not None,
        count,
        float(old["weight"]) * has_intercept,
        min(count, _PANEL_ROWS) + old["panels"],
        count if levels is None else present,
        levels=levels,
    )
    return summary if far is None else replace(summary, outliers=far if len(far) else None)
