"""Layer-sequential unit variance (Mishkin and Matas, arXiv:1511.06422), with centring."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import LinAlgError

from ..._matrix import Group
from ..._support import checks
from ..._support.devices import CPU, epsilon, plain_arithmetic, to_double
from ..._support.randomness import Stream, private_rng
from ..reading.affine import Affine
from ..reading.capture import undisturbed
from ..reading.layer import open_model
from ..refit.data import Data, counted
from ..refit.model import Model
from ..refit.replay import Replay
from .roles import hidden_layers

# The deviation of the units' means. With none, all units would bend at the middle of the data.
_SPREAD = 0.5
# A layer that runs twice moves its own inputs, so it is set so many times.
_ROUNDS_IF_REUSED = 3
# Outputs that vary by under so many eps of their size are constant.
_CONSTANT = 4


def standardize_(
    model: nn.Module,
    data: Any,
    *,
    max_batches: int | None = None,
    unpack: Callable[[Any], Any] | None = None,
) -> list[str]:
    """Scale and shift a new network's hidden layers, so that their outputs have a usual size.

    Each linear or convolutional layer gets outputs of deviation 1, about means that are spread by
    a half. It leaves alone the heads, and layers that are frozen, tied, all zeros, or followed
    straight by a norm. The model runs in the modes that it is in. On any error nothing changes.

    Args:
        model: it may be compiled, or wrapped in DDP, where every rank must make the call.
        data: as for `refit_`; targets are ignored.
        max_batches: use only so many, on each rank.
        unpack: maps a batch to the model's inputs.

    Returns:
        The names of the layers that it changed, in the order that they run.

    Raises:
        torch.linalg.LinAlgError: if a layer's outputs have NaN or Inf.
    """
    inner, own_group = open_model(model)
    group = Group(own_group, next((p.device for p in inner.parameters()), CPU))
    changed = []
    with contextlib.ExitStack() as undo, undisturbed(inner, False):
        with group.together():
            limit = None if max_batches is None else checks.whole_number(max_batches, "max_batches")
            ours = Model(model)
            batches = Data(data, limit, unpack, ours, ours)
            courses = ours.trace(batches[0].student)[0]
            names = hidden_layers(ours, batches[0].student)
        group.require_same({"the number of hidden layers that run": len(names)})
        replay = Replay(ours, courses, batches.held >= 2)
        for place, name in enumerate(names):
            affine = ours.layers[name]
            undo.callback(affine.write, *(t.cpu() for t in affine.read()))
            for _ in range(1 if len(courses[name].shapes) == 1 else _ROUNDS_IF_REUSED):
                replay.aim([name], will_change=True)
                outputs = _outputs(name, affine, batches, replay, place)
                if _rescale(name, affine, outputs, place, group) and name not in changed:
                    changed.append(name)
        undo.pop_all()
    return changed


def _outputs(name: str, affine: Affine, data: Data, replay: Replay, turn: int) -> Iterator[Tensor]:
    """Yield a layer's outputs as rows, without those of padding."""
    places = list(range(data.held))
    if turn % 2:  # See `Replay`.
        places[:2] = reversed(places[:2])
    held = ((data[i], replay.watch(i, data[i].student)) for i in places)
    others = ((pair, replay.plainly(pair.student)) for pair in data.others())
    for part in (held, others):
        for pair, seen in part:
            for _, output in seen[name]:
                rows = affine.channels_last(output)
                mask = counted(pair, rows.shape[:-1], False)
                yield rows.reshape(-1, affine.outputs) if mask is None else rows[mask]


def _rescale(name: str, affine: Affine, outputs: Iterator[Tensor], seed: int, group: Group) -> bool:
    """Set the layer by its outputs, unless those are constant. Collective."""
    weight, bias = affine.read()
    sums, eps = to_double(bias.new_zeros(3, len(bias))), epsilon(weight.dtype)
    with group.together():
        for rows in outputs:
            wide, eps = to_double(rows), max(eps, torch.finfo(rows.dtype).eps)
            sums += torch.stack([torch.ones_like(wide).sum(0), wide.sum(0), wide.square().sum(0)])
    count, total, squares = group.sum(sums)
    if not count[0]:
        raise ValueError(f"There is no data for the layer {name!r}: all of its rows are padding")
    if not squares.isfinite().all():
        raise LinAlgError(f"The outputs of the layer {name!r} have NaN or Inf. Check the data.")
    with plain_arithmetic(weight.device):
        mean = total / count * affine.has_bias
        variance = float((squares / count - mean.square()).mean())
        if not variance > (_CONSTANT * eps) ** 2 * float((squares / count).mean()):
            return False
        means = torch.from_numpy(private_rng(Stream.UNIT_MEANS, seed).normal(0, _SPREAD, len(bias)))
        scale = variance**-0.5
        new = scale * to_double(weight), scale * (to_double(bias) - mean) + means.to(mean.device)
        weight, bias = (t.to(weight.dtype) for t in new)
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise ValueError(
            f"The weights of {name!r} would overflow {weight.dtype}. Rescale the data."
        )
    affine.write(weight, bias)
    return True
