"""From batches of a layer's inputs to its new weight and bias. Pickles name this module."""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._matrix import Group
from .._support.devices import double_device, matmul_dtype, plain_arithmetic, working
from .fitting.classifier import Classifier
from .fitting.regressor import Regressor, Structure
from .options import Options
from .reading.affine import Affine, apply
from .reading.targets import Examples, as_rows


@dataclass(frozen=True)
class Report:
    """What a warm start did.

    Attributes:
        samples: rows fitted, over all ranks; ignored and zero-weight rows do not count.
        ridge: the penalty on `|weight|²`, beside a sum (not a mean) of squared errors. A
            classifier adds it to the inputs' scatter matrix. The mean over a convolution's groups.
        scale: what least-squares scores must be multiplied by to be as spread out as a
            classifier's logits; 1 for `"mse"`.
        loss_before: mean loss of the old weights. For a classifier with more than 4,096 rows it
            is taken on a uniform sample, as is `loss_after`. NaN if a lazy layer had no weights.
        loss_after: mean loss of the weights that the layer now has, on the same rows.
        held_out_loss: an estimate of the fit's loss on new data.
        layer: the layer's name in the model.
        kept: False if the model itself showed the fit to be bad. The layer is then as it was, and
            a warning has said why.
        classes: how many classes the targets held; None for `"mse"`.
        unfitted: from `refit_`, the student's parameters that differ from the teacher's and that
            it did not refit, such as stacked experts. All reports of one call have the same.
    """

    samples: int
    ridge: float
    scale: float
    loss_before: float
    loss_after: float
    held_out_loss: float
    layer: str
    kept: bool = True
    classes: int | None = None
    unfitted: tuple[str, ...] = ()


def put_back(report: Report) -> Report:
    """Return the report for a layer that has its old weights again."""
    return replace(report, kept=False, loss_after=report.loss_before)


class Fitted(NamedTuple):
    weight: Tensor  # see `Affine`
    bias: Tensor
    report: Report


class Fit:
    """Gathers batches, and never touches the layer.

    With `adds_on`, the targets are for a change to the layer, so a ridge pulls it toward the
    weights that it has. With `outputs`, they are those of several layers that share their input,
    side by side, and only its parts are finished.
    """

    def __init__(
        self,
        affine: Affine,
        channels: int,
        dtype: torch.dtype,
        options: Options,
        has_skip: bool = False,
        adds_on: bool = False,
        outputs: int | None = None,
    ) -> None:
        self.affine = affine
        self._options = options
        self._dtype = working(dtype)
        n = affine.row_length(channels)
        k = self._outputs = outputs or affine.outputs
        device = affine.layer.weight.device
        if not (n and k):
            raise ValueError(
                f"The layer has {n} inputs and {k} outputs, so there is nothing to fit"
            )
        if options.loss != "mse":  # Its products are in this dtype, which TF32 must not round.
            self._dtype = matmul_dtype(self._dtype, double_device(device))
        self.count = 0
        self._adds_on = adds_on
        self._device = double_device(device)
        like = torch.empty(0, n, dtype=self._dtype, device=self._device)
        self._model: Regressor | Classifier = (
            Regressor(affine, like, options, k)
            if options.loss == "mse"
            else Classifier(affine, like, options, has_skip)
        )

    def add(self, examples: Examples) -> None:
        with plain_arithmetic(examples.features.device):
            for rows in as_rows(examples, self._outputs, self._options, self._dtype):
                self._model.add(rows.to(self._device))
                self.count += len(rows.X)

    def part(
        self, affine: Affine, outputs: slice, structure: Structure, earlier: "Fit | None" = None
    ) -> "Fit":
        """Return the regression of one layer on the rows so far. More can be added to this one.

        The layer keeps its `structure`. The part takes its ridge from an `earlier`
        one, which was finished on fewer rows.
        """
        part, tuned = copy.copy(self), earlier._model if earlier else None
        assert isinstance(self._model, Regressor) and not isinstance(tuned, Classifier)
        part.affine, part._model = affine, self._model.part(outputs, structure, tuned)
        return part

    def finish(self, name: str, group: Group, limit: float = math.inf) -> Fitted:
        """Collective. A chosen ridge keeps the weight's spectral norm within the `limit`.

        For a regression that is in units of the targets' deviation.
        """
        count = sum(group.exchange(self.count))
        model = self._model
        dtype = self.affine.layer.weight.dtype
        if not count:
            raise ValueError(
                "There is no data to fit: no rows, or all are ignored or have no weight"
            )
        with plain_arithmetic(self.affine.layer.weight.device):
            model.close(group)
            old = None
            if self.affine.channels is not None:  # a lazy layer has no weights yet
                old = [t.to(self._device) for t in self.affine.read()]
            with group.together():
                found = model.solve(limit)
                exact = found[:2]
                if old and self._adds_on:
                    exact = (found.weight + old[0], found.bias + old[1])
                weight, bias = self._rounded(*exact, dtype)
                before = self._loss(old, old)
                after = self._loss([weight, bias], old)
            if group.shared:
                weight, bias = (group.agree(t.double()).to(dtype) for t in (weight, bias))
            figures = group.first([found.ridge, found.scale, before, after, found.held_out_loss])
        classes = model.classes if isinstance(model, Classifier) else None
        report = Report(count, *figures, layer=name, classes=classes)  # type: ignore[misc]
        return Fitted(weight, bias, report)

    def _rounded(self, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The bias absorbs the effect of the weight's rounding on a typical row."""
        rounded = weight.to(dtype)
        if rounded is not weight:
            bias = apply(self._model.mean[None].to(weight.dtype), weight - rounded, bias)[0]
        bias = bias.to(dtype) * self.affine.has_bias
        if not (rounded.isfinite().all() and bias.isfinite().all()):
            raise ValueError(f"The fitted weights overflow {dtype}. Raise ridge, or rescale.")
        return rounded, bias

    def _loss(self, point: list[Tensor] | None, old: list[Tensor] | None) -> float:
        if point and old and self._adds_on:
            point = [new.double() - was for new, was in zip(point, old)]
        return self._model.loss(*point) if point else math.nan
