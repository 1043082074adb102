"""From batches of a layer's inputs to its new weight and bias."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._matrix import Group
from .._matrix.moments import Moments
from .._numerics.products import slices
from .._routes.regression import Regression
from .._support import checks
from .._support.devices import double_device, plain_arithmetic, to_double, working
from .calibration import mean_loss
from .layer import write
from .reservoir import Reservoir
from .targets import LOSSES, as_rows, dense
from .tuning import Tuner

# Rows kept for held-out predictions, and rows widened to float64 at a time: at most, at least,
# and in elements.
_MOST_ROWS, _LEAST_ROWS, _ELEMENTS = 4096, 256, 1 << 23
# Half-precision probabilities sum to 1 no better than this.
_SUM_TOLERANCE = 0.02


@dataclass(frozen=True)
class Report:
    """What a warm start did.

    Attributes:
        samples: rows fitted, over all ranks; ignored and zero-weight rows do not count.
        ridge: the penalty on `|weight|²`, beside a sum (not a mean) of squared errors.
        scale: what the fit was multiplied by to give logits; the mean over a multi-label head's
            labels, and 1 for `"mse"`.
        loss_before: mean loss of the old weights. For a classifier with more than 4,096 rows it
            is taken on a uniform sample, as is `loss_after`. NaN if a lazy layer had no weights.
        loss_after: mean loss of the new weights, on the same rows.
        held_out_loss: an estimate of the loss on new data, by leaving one row out at a time.
        layer: the layer's name in the model.
    """

    samples: int
    ridge: float
    scale: float
    loss_before: float
    loss_after: float
    held_out_loss: float
    layer: str


@dataclass(frozen=True)
class Options:
    loss: str
    ridge: Any
    ignore_index: int

    def check(self) -> None:
        checks.one_of(self.loss, "loss", LOSSES)
        if not isinstance(self.ridge, str):
            checks.non_negative(self.ridge, "ridge")
        elif self.ridge not in ("auto", "best"):
            raise ValueError(f'ridge must be "auto", "best" or a number, but got {self.ridge!r}')
        checks.whole_number(self.ignore_index, "ignore_index", -(2**63))


class Fit:
    """Gathers batches, and touches the layer only when the whole fit has succeeded."""

    def __init__(
        self, layer: nn.Linear, n: int, dtype: torch.dtype, options: Options, group: Group
    ) -> None:
        self.layer, self._options, self._group = layer, options, group
        self._device, k = double_device(layer.weight.device), layer.out_features
        if not (n and k):
            raise ValueError(
                f"The layer has {n} inputs and {k} outputs, so there is nothing to fit"
            )
        self._height = max(_LEAST_ROWS, min(_MOST_ROWS, _ELEMENTS // (n + k)))
        self.moments = Moments(n, k, working(dtype), layer.bias is not None, self._device)
        self._sample = Reservoir(self._height, self.moments.mean.expand(0, -1), group)
        self._multi_label = k == 1 or options.loss == "binary_cross_entropy"

    def add(self, features: Tensor, targets: Tensor, weights: Tensor | None) -> None:
        n, k, options = self.moments.n, self.layer.out_features, self._options
        with plain_arithmetic(features.device):
            batch = as_rows(features, targets, weights, k, options.loss, options.ignore_index)
            for span in slices(len(batch.features), self._height):
                Y = dense(batch.targets[span], k, self._device)
                if options.loss == "cross_entropy" and batch.targets.dim() == 2:
                    self._multi_label |= bool(((Y.sum(1) - 1).abs() > _SUM_TOLERANCE).any())
                rows = Y.new_empty(len(Y), n + k)
                rows[:, :n], rows[:, n:] = batch.features[span].to(self._device), Y
                w = (
                    None
                    if batch.weights is None
                    else to_double(batch.weights[span]).to(self._device)
                )
                self._sample.add(rows, w)
                self.moments.add(rows, w)

    def finish(self, name: str, will_train: bool) -> Report:
        """Collective. `will_train` says that the layer's inputs will move in training."""
        group, layer, moments, n = self._group, self.layer, self.moments, self.moments.n
        counts, multi_label = zip(*group.exchange((moments.count, self._multi_label)))
        if not sum(counts):
            raise ValueError(
                "There is no data to fit: no rows, or all are ignored or have no weight"
            )
        kind = self._options.loss
        kind = "binary_cross_entropy" if kind != "mse" and any(multi_label) else kind
        with plain_arithmetic(layer.weight.device):
            moments.close(group)
            regression = Regression(moments)
            sample, weights = self._sample.close()
            X, Y = sample[:, :n], sample[:, n:]

            def loss_of(weight: Tensor, bias: Tensor | None) -> float:
                W = to_double(weight).T
                b = torch.zeros_like(W[0]) if bias is None else to_double(bias)
                if kind == "mse" and len(sample) < moments.count:
                    return float(regression.squared_error(W, b) / moments.weight / len(b))
                return mean_loss(kind, X @ W + b, Y, weights)

            with group.together():
                tuner, ridge = Tuner(regression, kind, X, Y, weights), self._options.ridge
                if not isinstance(ridge, str):
                    trial = tuner.fixed(float(ridge))
                else:
                    trial = tuner.safe() if ridge == "auto" and will_train else tuner.best()
                scale, offset, _ = trial.calibration
                weight = (regression.solve(trial.ridge) * scale).T.to(layer.weight.dtype)
                # From the rounded weight, so that the bias absorbs the rounding's mean effect.
                bias = (offset - weight.to(offset.dtype) @ regression.x_mean).to(weight.dtype)
                if not (weight.isfinite().all() and bias.isfinite().all()):
                    raise ValueError(
                        f"The fitted weights overflow {weight.dtype}. Raise ridge, or rescale."
                    )
                before = torch.nan if is_lazy(layer.weight) else loss_of(layer.weight, layer.bias)
                figures = [
                    trial.ridge,
                    float(scale.mean()),
                    before,
                    loss_of(weight, bias),
                    trial.loss,
                ]
            weight, bias = (group.agree(t.double()).to(t.dtype) for t in (weight, bias))
            chosen, factor, before, after, held_out = group.exchange(figures)[0]
            write(layer, weight, bias)
        return Report(moments.count, chosen, factor, before, after, held_out, name)
