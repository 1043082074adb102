"""An accumulator's checkpoint."""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._core.stream import Stream
from .._support.devices import double_device, plain_arithmetic
from . import migrations
from .form import Form, Gathered

# Formats 1 to 3 had other sums. The first had its `_PARTS` as keys of their own, and no checksum.
_FORMAT, _SHARDED_FORMAT = 4, 5
# Among several ranks, each also has its content and checksum under a key of its own.
_SHARDED_FORMATS, _RANK_KEY = (3, _SHARDED_FORMAT), "rank "
_PARTS = ("form", "moments", "device")


def stored(fit_intercept: bool, gathered: Gathered | None) -> dict[str, Any]:
    """Return the same keys whatever was gathered.

    `torch.distributed.checkpoint` loads only the keys that the receiver has, and into tensors of
    the receiver's shapes. It takes a tuple whole. Of ranks' equal keys it saves only one.
    """
    content: tuple[Any, ...] = ()
    if gathered is not None:
        form, stream, device = gathered
        with plain_arithmetic(device):
            sums = _cloned(stream.state())
        # An empty tensor marks the device, so that `map_location` moves that too.
        content = form._asdict(), sums, torch.empty(0, device=device)
    state: dict[str, Any] = {"format": _FORMAT, "fit_intercept": fit_intercept}
    state |= {"content": content, "checksum": _checksum(content)}
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        key = f"{_RANK_KEY}{dist.get_rank()} of {dist.get_world_size()}"
        state |= {"format": _SHARDED_FORMAT, key: (content, state["checksum"])}
    return state


def restored(state: Any, fit_intercept: bool) -> Gathered | None:
    """Return what a checkpoint holds. Raises ValueError unless it is whole."""
    if not isinstance(state, Mapping) or state.get("format") not in range(1, _SHARDED_FORMAT + 1):
        raise ValueError("state must come from Accumulator.state_dict, of no later release")
    if state.get("fit_intercept") != fit_intercept:
        raise ValueError(
            f"The state has fit_intercept={state.get('fit_intercept')}, but this accumulator has "
            f"fit_intercept={fit_intercept}"
        )
    own = [value for key, value in state.items() if str(key).startswith(_RANK_KEY)]
    if state["format"] in _SHARDED_FORMATS and not own:
        raise ValueError(
            "Several ranks saved this checkpoint, each with its own rows. Load it with as many."
        )
    try:
        if state["format"] in _SHARDED_FORMATS:
            state = {**state, **dict(zip(("content", "checksum"), own[0], strict=True))}
        if state["format"] == 1:
            content = [state[key] for key in _PARTS] if state.keys() & set(_PARTS) else []
        elif _checksum(content := state["content"]) != state["checksum"]:
            raise ValueError("it does not match its checksum")
        if not content:
            return None
        form, device = Form(**content[0]), content[2].device
        sums = _cloned(content[1], double_device(device))
        empty, is_old = form.no_rows(fit_intercept), state["format"] < _FORMAT
        with plain_arithmetic(device):
            stream = migrations.from_state(sums, empty) if is_old else empty.with_state(sums)
        _check(stream, form)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"The Accumulator's state is incomplete or damaged: {error!r}") from None
    return Gathered(form, stream, device)


def _check(stream: Stream, form: Form) -> None:
    """Raise unless the sums have the form's shape and are numbers. Format 1 has no other guard."""
    width, summary = form.columns + (1 if form.targets is None else form.targets), stream.summary
    for sums in [part.rows for part in stream.held] if summary is None else [summary.data]:
        if sums.shape[1] != width or (summary and summary.n != form.columns) or sums.isnan().any():
            raise ValueError("its sums do not fit its columns")


def _checksum(content: Any) -> int:
    total = 0
    for key, value in (item for part in content[:2] for item in sorted(part.items())):
        if isinstance(value, Tensor):
            total = zlib.crc32(value.cpu().resolve_conj().contiguous().numpy().tobytes(), total)
            value = list(value.shape)
        total = zlib.crc32(repr((key, value)).encode(), total)
    return total


def _cloned(state: Mapping[str, Any], device: torch.device | None = None) -> dict[str, Any]:
    return {
        key: t.to(device, copy=True) if isinstance(t, Tensor) else t for key, t in state.items()
    }
