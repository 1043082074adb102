"""Judging a fit by the model itself, on batches that are run as training will run them."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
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
from ..reading.targets import Examples, as_rows, kind_of, loss_of_outputs
from .head import Head, own_loss, unchanged

_WITNESSES = 2
# A loss on a batch or two must be this much higher before it counts as worse.
_WORSE = 1.05
# The real loss is far off if it exceeds the expected by this factor, and by this share of the old.
_FAR_OFF, _NOTICEABLE = 1.5, 0.05
# Losses under this share of the outputs' mean square are rounding.
_ROUNDING = 1e-9
# A real loss this near to the expected one shows that the fit sees all that the model does.
_SAME = 0.01


class Witness(NamedTuple):
    batch: Batch
    examples: Examples | None = None  # what the head got from it, if that is known for this mode


class Witnesses:
    """Copies of a few batches, drawn uniformly from those that go by."""

    def __init__(self) -> None:
        self.kept: list[Witness] = []
        self._seen, self._rng = 0, private_rng(Stream.WITNESSES)

    def offer(self, batch: Batch, examples: Examples) -> None:
        self._seen += 1
        place = len(self.kept) if self._seen <= _WITNESSES else int(self._rng.integers(self._seen))
        if place < _WITNESSES:  # A loader may reuse its buffers. The features are a copy already.
            batch, rest = tree_map_only(Tensor, Tensor.clone, (batch, examples[2:]))
            self.kept[place : place + 1] = [Witness(batch, Examples(*examples[:2], *rest))]


class Losses(NamedTuple):
    real: float  # the model's own if it has one, and else ours of its output
    expected: float  # what the fit's picture of the model says
    rounding: float

    def agree(self) -> bool:
        return abs(self.real - self.expected) <= _SAME * self.expected + self.rounding


class Audition(NamedTuple):
    """A fit, and the batches that the model runs to judge it."""

    head: Head
    witnesses: list[Witness]
    fitted: Fitted
    options: Options
    group: Group

    def losses(self) -> tuple[Losses, Losses]:
        """Return those without the fit and with it. The layer ends as it was. Collective."""
        with self.group.together():
            found = [pair for witness in self.witnesses if (pair := self._measure(witness))]
        everyone = [pair for part in self.group.exchange(found) for pair in part]
        before, after = np.mean(everyone or np.zeros((1, 2, 3)), axis=0).tolist()
        return Losses(*before), Losses(*after)

    def _measure(self, witness: Witness) -> list[Losses] | None:
        """Return the losses on one batch, or None if no row of it counts.

        The head's inputs give the expected ones. If the model bears those out on a few examples,
        it need not run the others.
        """
        batch, few = witness.batch, witness.batch.few()
        expected = self._expected(batch, witness.examples)
        if math.isnan(expected[0].expected):
            return None
        if few is not None and self.head.link.is_plain:
            with contextlib.suppress(Exception):  # The model may need the whole batch.
                if all(losses.agree() for losses in self._real(few, self._expected(few, None))):
                    return expected
        # The model must draw the same dropout for both kinds of loss.
        return self._real(batch, self._expected(batch, None) if witness.examples else expected)

    def _points(self) -> list[tuple[Tensor, Tensor]]:
        return [self.head.affine.read(), self.fitted[:2]]

    def _expected(self, batch: Batch, examples: Examples | None) -> list[Losses]:
        """Return the losses as the fit pictures them, which stand in for the real ones too."""
        if examples is None:
            with same_randomness(self.head.model):
                examples = self.head.examples(batch)
        if self.head.link.has_own_loss:  # That knows nothing of the caller's weights.
            examples = examples._replace(weights=None)
        pairs = (_expected(self.head, examples, point, self.options) for point in self._points())
        return [Losses(loss, loss, rounding) for loss, rounding in pairs]

    def _real(self, batch: Batch, expected: list[Losses]) -> list[Losses]:
        head, points, found = self.head, self._points(), []
        try:
            for point, losses in zip(points, expected):
                head.affine.write(*point)
                with same_randomness(head.model):
                    real = _real(head, batch, self.options, losses.expected)
                found.append(losses._replace(real=real))
        finally:
            head.affine.write(*points[0])
        return found


def _expected(
    head: Head, examples: Examples, point: tuple[Tensor, Tensor], options: Options
) -> tuple[float, float]:
    """Return the loss and its rounding, which are NaN if no row counts."""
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
