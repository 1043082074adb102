"""Judging a fit by the model itself, on batches that are run as training will run them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._matrix import Group
from ..._support.devices import plain_arithmetic
from ..._support.randomness import Stream, private_rng
from ..fit import Fitted, Report
from ..options import Options
from ..reading.batches import Batch
from ..reading.capture import same_randomness
from ..reading.targets import as_rows, kind_of, loss_of_outputs
from .head import Head, own_loss, unchanged

_WITNESSES = 2
# A loss on a batch or two must be this much higher before it counts as worse.
_WORSE = 1.05
# The real loss is far off if it exceeds the expected by this factor, and by this share of the old.
_FAR_OFF, _NOTICEABLE = 1.5, 0.05
# Losses under this share of the outputs' mean square are rounding.
_ROUNDING = 1e-9


class Witnesses:
    """Copies of a few batches, drawn uniformly from those that go by."""

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self._seen, self._rng = 0, private_rng(Stream.WITNESSES)

    def offer(self, batch: Batch) -> None:
        self._seen += 1
        place = (
            len(self.batches) if self._seen <= _WITNESSES else int(self._rng.integers(self._seen))
        )
        if place < _WITNESSES:  # a loader may reuse its buffers
            self.batches[place : place + 1] = [tree_map_only(Tensor, Tensor.clone, batch)]


class Losses(NamedTuple):
    real: float  # the model's own if it has one, and else ours of its output
    expected: float  # what the fit's picture of the model says
    rounding: float


class Audition(NamedTuple):
    """A fit, and the batches that the model runs to judge it."""

    head: Head
    batches: list[Batch]
    fitted: Fitted
    options: Options
    group: Group

    def losses(self) -> tuple[Losses, Losses]:
        """Return those without the fit and with it. The layer ends as it was. Collective."""
        head, batches, fitted, options, group = self
        old, new = head.affine.read(), fitted[:2]
        before = _measure(head, batches, old, options, group)
        try:
            head.affine.write(*new)
            return before, _measure(head, batches, new, options, group)
        finally:
            head.affine.write(*old)


def _measure(
    head: Head, batches: list[Batch], point: tuple[Tensor, Tensor], options: Options, group: Group
) -> Losses:
    """Means over all ranks, with the head at this weight and bias. Collective."""
    found = []
    with group.together():
        for batch in batches:
            with same_randomness(head.model):
                expected, rounding = _expected(head, batch, point, options)
            with same_randomness(head.model):
                real = _real(head, batch, options, expected)
            if not math.isnan(expected):
                found.append((real, expected, rounding))
    everyone = [losses for part in group.exchange(found) for losses in part] or [(0.0, 0.0, 0.0)]
    return Losses(*(sum(values) / len(everyone) for values in zip(*everyone)))


def _expected(
    head: Head, batch: Batch, point: tuple[Tensor, Tensor], options: Options
) -> tuple[float, float]:
    """NaN if no row counts. The model's own loss knows nothing of the caller's weights."""
    examples = head.examples(batch._replace(weights=None) if head.link.has_own_loss else batch)
    k, total, squares, weight = head.affine.outputs, 0.0, 0.0, 0.0
    with plain_arithmetic(examples.features.device):
        for rows in as_rows(examples, k, options, torch.float64):
            share = float(rows.weights.sum())
            total += share * rows.mean_loss(kind_of(options, k, rows.is_multi_label()), *point)
            squares += (
                share * float(rows.targets.square().mean()) if options.loss == "mse" else share
            )
            weight += share
    # The model computes in its own precision, and the expectation in double.
    level = max(_ROUNDING, 10 * torch.finfo(examples.features.dtype).eps ** 2)
    return (total / weight, level * squares / weight) if weight else (math.nan, math.nan)


def _real(head: Head, batch: Batch, options: Options, expected: float) -> float:
    link = head.link
    if link.has_own_loss and batch.labelled is not None:
        loss = own_loss(head.run(batch.labelled)[2])
        return expected if loss is None else loss
    _, output, result = head.run(head.call_of(batch))
    if link.place is not None and link.after is unchanged:
        output = head.shown(result, output)
    elif link.picks_one:  # behind a softmax, which cannot be undone
        return expected
    if not output.isfinite().all():
        output = output.nan_to_num(1e30, 1e30, -1e30)  # padding may be NaN, and is left out below
    with plain_arithmetic(output.device):
        return loss_of_outputs(head.match(output, 1, batch), options)


def objection(report: Report, before: Losses, after: Losses) -> str | None:
    """Why the fit should not be kept."""
    if not math.isfinite(before.real + before.expected):  # nothing can be worse
        return None
    # A model's own loss may be a sum, or have further terms, which the old weights show too.
    factor = before.real / before.expected if before.expected > before.rounding else 1.0
    shift = before.real - before.expected

    def as_real(loss: float) -> float:
        return max(loss, factor * loss, loss + shift)

    if report.loss_after > _WORSE * report.loss_before + after.rounding:
        return f"the loss would rise from {report.loss_before:.4g} to {report.loss_after:.4g}"
    # These batches may happen to suit the old weights.
    old = max(before.real, as_real(report.loss_before))
    if not after.real <= old + (_WORSE - 1) * abs(old) + after.rounding:
        return f"the model's loss would rise from {before.real:.4g} to {after.real:.4g}"
    allowed = _FAR_OFF * as_real(after.expected) + _NOTICEABLE * abs(before.real) + after.rounding
    if after.real > allowed:
        return (
            f"the model's loss would be {after.real:.4g} where the fit expects "
            f"{after.expected:.4g}, so it does something to the layer's output or to the targets "
            "that the fit does not see"
        )
    return None
