"""A linear layer's regression in one call of the extension, which declines all that is in doubt."""

import math

import torch
from torch import Tensor

from .. import _kernels
from .._kernels.limits import limits
from .._numerics.error_model import gram_resolves
from .._numerics.rank import RankRule
from .._support.devices import CPU, HALVES, is_single, working
from .._support.extension import extension
from .fit import Report
from .fitting.regressor import sampled_rows
from .fitting.reservoir import KEY_STEP
from .fitting.tuning import held_rows
from .options import Options
from .reading.affine import Affine


def fit_at_once(affine: Affine, X: Tensor, Y: Tensor, options: Options) -> Report | None:
    """Do what `Fit` would with one batch of equal weights, and set the layer."""
    is_plain = options.loss == "mse" and not (
        isinstance(options.ridge, str) or options.single_columns
    )
    if not (
        is_plain and type(affine.layer) is torch.nn.Linear and X.dim() == 2 and Y.dim() in (1, 2)
    ):
        return None
    (m, n), k, dtype, ridge = X.shape, affine.outputs, working(X.dtype), float(options.ridge)
    old, old_bias = affine.layer.weight, affine.layer.bias
    suits = m > n > 0 < k and Y.shape[0] == m and Y.numel() == m * k and old.dtype not in HALVES
    if not suits or not X.is_cpu or _kernels.preferred("auto", CPU, dtype) != "native":
        return None
    rule = RankRule(dtype, m, n, penalised=ridge > 0)
    weight, bias = old.new_empty(k, n), None if old_bias is None else old.new_empty(k)
    how = ridge, is_single(dtype) and gram_resolves(rule), limits(rule, dtype)
    sample = sampled_rows(n, k), held_rows(n, k), KEY_STEP
    losses = extension.fit_layer(X, Y, *how, *sample, old, old_bias, weight, bias)
    if losses is None or not math.isfinite(sum(losses)):
        return None
    affine.assign(weight, bias)
    return Report(m, ridge, 1.0, *losses, "")
