"""Finding the even grid that a quantised layer's weights lie on, from the weights alone.

A grid is inferred from the levels that are in use. So it is the quantiser's own or a part of it,
and whatever stays on it can be packed as before.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.devices import to_double

# Eight bits, and the sizes of the groups of inputs that may have a scale of their own.
_MOST_STEPS, _GROUPS = 255, range(256, 15, -1)
# A few values lie near some grid by chance. It is believed if the odds of that are under e⁻²⁰.
_EVIDENCE = 20
# Values may be so many eps off, in root mean square, but no more than this share of a step. Those
# that lie anywhere are 0.29 steps off.
_ROUNDINGS, _MOST_MISS = 0.6, 0.15
# So many groups are tried first, as most layers have no grid.
_SAMPLE = 4


class Grid(NamedTuple):
    """A weight may be `low + step * level`, for a level from 0 to `top`. All have its shape."""

    low: Tensor
    step: Tensor
    top: Tensor
    # A group's extremes stay, so that a quantiser which goes by them finds the same grid again.
    is_pinned: Tensor


def find_grid(weight: Tensor) -> Grid | None:
    """Return that of an `(inputs, outputs)` weight, with as few scales as will do."""
    eps, W = torch.finfo(weight.dtype).eps, to_double(weight)
    # A layer may have been quantised in single precision, and then widened.
    eps = max(eps, 4 * torch.finfo(torch.float32).eps)
    if not W.isfinite().all() or len(W[W != 0][:4096].unique()) < 2:
        return None
    # Under an offset, the zeros of a pruned layer are not on its grid.
    for has_zero in (True, False)[: 1 + bool((W == 0).any())]:
        for lines, size, is_turned in _groupings(W):
            sample = _grouped(lines[:: max(1, len(lines) // _SAMPLE)], size)[:_SAMPLE]
            if _fit(sample, has_zero, eps) is None:
                continue
            groups = _grouped(lines, size)
            found = _fit(groups, has_zero, eps)
            # Zeros are no evidence, and neither is the filling.
            own = torch.nn.functional.pad(lines, (0, -lines.shape[1] % size)).reshape(-1, size)
            if found and _evidence(own, found, eps) > _EVIDENCE:
                parts = (t.expand_as(groups).reshape(len(lines), -1) for t in found)
                parts = (
                    t[:, : lines.shape[1]].reshape(W.mT.shape if is_turned else W.shape)
                    for t in parts
                )
                return Grid(*(t.mT if is_turned else t for t in parts))
    return None


def _groupings(W: Tensor) -> Iterator[tuple[Tensor, int, bool]]:
    """Yield lines, the size of their groups, and whether they are W's columns.

    Groups lie along an output's inputs, or along the other side in a layer that is stored turned.
    """
    if len(W.flatten()[: 1 << 16].unique()) <= _MOST_STEPS + 2:
        yield W.reshape(1, -1), W.numel(), False
    for lines, is_turned in ((W.mT, True), (W, False)):
        length = lines.shape[1]
        if length > 2:  # Any two values lie on a grid.
            yield lines, length, is_turned
        for size in _GROUPS:
            if size < length and (length % size == 0 or size & (size - 1) == 0):
                yield lines, size, is_turned


def _grouped(lines: Tensor, size: int) -> Tensor:
    """A short last group is filled up with its last value."""
    filling = lines[:, -1:].expand(-1, -lines.shape[1] % size)
    return torch.cat([lines, filling], 1).view(-1, size)


def _evidence(groups: Tensor, grid: Grid, eps: float) -> float:
    """Return the log odds against values that lie anywhere coming so near to their grids.

    Any two values lie on a grid, and a finer one had more tries.
    """
    rounding = _ROUNDINGS * eps * groups.square().mean(1, keepdim=True).sqrt()
    chance = (rounding / grid.step).clamp(eps, _MOST_MISS) * math.sqrt(12)
    spare = ((groups != 0) & ~grid.is_pinned).sum(1, keepdim=True)
    return float((-spare * chance.log() - grid.top.log()).sum())


def _fit(groups: Tensor, has_zero: bool, eps: float) -> Grid | None:
    """Give each group the coarsest grid that holds it, or return None if one has none."""
    values = groups
    if not has_zero:
        values = groups.where(groups != 0, groups.gather(1, groups.abs().argmax(1, keepdim=True)))
    ordered = values.sort(1).values
    low, span = ordered[:, :1].clone(), ordered[:, -1:] - ordered[:, :1]
    slack = 2 * eps * ordered.abs().amax(1, keepdim=True)
    gaps = ordered.diff(dim=1)
    least = gaps.where(gaps > slack / 4, math.inf).amin(1, keepdim=True)
    top = (span / (least + slack)).floor().clamp(min=1)
    step, places = torch.ones_like(low), (span > 0)[:, 0].nonzero()[:, 0]
    while len(places):
        own, count = ordered[places], top[places]
        if count.max() > _MOST_STEPS:
            return None
        # The line through the levels, since the extremes have their own rounding.
        levels = ((own - own[:, :1]) * (count / span[places])).round()
        middle, centre = levels.mean(1, keepdim=True), own.mean(1, keepdim=True)
        levels -= middle
        slope = (levels * own).sum(1, keepdim=True) / levels.square().sum(1, keepdim=True)
        miss = (own - centre - slope * levels).square().mean(1, keepdim=True).sqrt()
        rounding = _ROUNDINGS * eps * own.square().mean(1, keepdim=True).sqrt()
        holds = (miss <= rounding.minimum(_MOST_MISS * slope))[:, 0]
        step[places], low[places] = slope, centre - slope * middle
        places = places[~holds]
        top[places] += 1
    zero = (-low / step).round()
    low = low.where((low + zero * step).abs() > slack, -zero * step)  # so that 0 is exactly 0
    is_pinned = (span == 0).expand_as(groups).clone()
    for extreme in (ordered[:, :1], ordered[:, -1:]):
        is_pinned.scatter_(1, (groups == extreme).byte().argmax(1, keepdim=True), True)
    return Grid(low, step, top, is_pinned)
