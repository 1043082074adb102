"""`lstsq_` and `warm_start_`."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn
from torch.linalg import LinAlgError
from torch.nn.parameter import is_lazy

from .._matrix import ALONE, Group
from .._support import checks
from .._support.devices import CPU, FLOATS
from .._support.progress import progress_bar
from .batches import batches
from .capture import Tap, undisturbed
from .fit import Fit, Options, Report
from .layer import check_writable, find_layer, linear_layers, require_linear, unwrap

Loss = Literal["mse", "cross_entropy", "binary_cross_entropy"]
Ridge = Literal["auto", "best"] | float


def lstsq_(
    layer: nn.Linear,
    inputs: Tensor | np.ndarray,
    targets: Tensor | np.ndarray,
    *,
    loss: Loss = "mse",
    ridge: Ridge = "auto",
    weights: Tensor | np.ndarray | None = None,
    ignore_index: int = -100,
) -> Report:
    """Set a linear layer's weight and bias, in place, to their least-squares fit.

    On any error the layer is left as it was.

    Args:
        layer: an `nn.Linear` or `nn.LazyLinear`.
        inputs: `(*, in_features)`.
        targets: `(*, out_features)`; or `(*,)` for class indices or a single output.
        loss: the loss that the layer will be judged by. A classifier's fit is scaled into logits.
            `"cross_entropy"` turns binary for a single logit, or for rows that do not sum to 1.
        ridge: the penalty on the weight, never on the bias; 0 is ordinary least squares. Here
            `"auto"` and `"best"` both take the lowest held-out loss.
        weights: `(*,)` sample weights.
        ignore_index: a class index whose rows are left out.
    """
    options, layer = Options(loss, ridge, ignore_index), require_linear(layer)
    options.check()
    check_writable(layer, layer)
    X, Y = checks.as_tensor(inputs, "inputs"), checks.as_tensor(targets, "targets")
    if X.dim() == 0 or not (is_lazy(layer.weight) or X.shape[-1] == layer.in_features):
        raise ValueError(
            f"inputs must have shape (*, {layer.in_features}), but have shape {tuple(X.shape)}"
        )
    fit = Fit(
        layer, X.shape[-1], X.dtype if X.dtype in FLOATS else layer.weight.dtype, options, ALONE
    )
    fit.add(X, Y, None if weights is None else checks.as_tensor(weights, "weights"))
    return fit.finish("", will_train=False)


def warm_start_(
    model: nn.Module,
    data: Any,
    *,
    layer: nn.Module | str | None = None,
    loss: Loss = "mse",
    ridge: Ridge = "auto",
    process_group: Any = None,
    max_batches: int | None = None,
    unpack: Callable[[Any], Any] | None = None,
    ignore_index: int = -100,
    batch_statistics: bool = False,
    progress: bool = False,
) -> Report:
    """Fit one linear layer of a model, in one pass over `data` and in constant memory.

    The model runs in evaluation mode. Nothing but that layer's weight and bias changes, and on
    any error nothing at all. Follow it with a learning-rate warm-up of about 100 steps.

    Args:
        model: it may be compiled, wrapped in DDP, or in half precision.
        data: a DataLoader, any iterable of `(inputs, targets)`, or one such pair of tensors.
        layer: a module or its name; the targets are then for that layer's own output. By default,
            the last `nn.Linear` that the forward pass runs.
        loss: see `lstsq_`.
        ridge: `"auto"` gives up a little fit for small weights, which survive the training of the
            layers below. `"best"` takes the lowest held-out loss, for a frozen backbone; so does
            `"auto"` if no other parameter requires a gradient. Or a number.
        process_group: fit on all ranks' batches. A DDP model's own group is the default, so every
            rank must make the call.
        max_batches: stop after so many, on each rank.
        unpack: maps a batch to `(inputs, targets)` or `(inputs, targets, weights)`. A tuple of
            inputs is passed as positional arguments, and a mapping as keywords.
        ignore_index: a class index whose rows are left out.
        batch_statistics: let BatchNorm layers that are in training mode normalise by the batch, as
            training will. Use it if their running statistics are still untrained.
        progress: show a tqdm bar.
    """
    inner, own_group = unwrap(model)
    device = next((p.device for p in inner.parameters()), CPU)
    group = Group(own_group if process_group is None else process_group, device)
    options, fit = Options(loss, ridge, ignore_index), None
    with group.together():
        options.check()
        if max_batches is not None:
            checks.whole_number(max_batches, "max_batches")
        tap = Tap(inner, None if layer is None else find_layer(inner, model, layer), loss)
    group.require_same(vars(options))

    with (
        group.together(),
        undisturbed(inner, batch_statistics),
        progress_bar(progress, "warm start", " batches", max_batches) as advance,
    ):
        for index, batch in enumerate(batches(data, inner, unpack, max_batches)):
            features = tap.features(batch)
            fit = fit or _begin(inner, tap.name or "", options, group)
            try:
                fit.add(features, batch.targets, batch.weights)
            except (LinAlgError, ValueError) as error:
                raise type(error)(f"Batch {index}, at layer {tap.name!r}: {error}") from None
            advance(f"{fit.moments.count} samples")

    # A rank with no batches learns from the others which layer is meant.
    names = [name for name in group.exchange(fit and tap.name) if name is not None]
    if not names:
        raise ValueError("There is no data to fit: data gave no batches. Was a generator used up?")
    with group.together():
        fit = fit or _begin(inner, names[0], options, group)
    head = fit.layer
    group.require_same(
        {
            "the layer": tap.name or names[0],
            "its shape": (head.weight.shape, head.bias is None),
            "dtype": head.weight.dtype,
        }
    )
    own = {id(p) for p in head.parameters()}
    return fit.finish(
        names[0], any(p.requires_grad and id(p) not in own for p in inner.parameters())
    )


def _begin(model: nn.Module, name: str, options: Options, group: Group) -> Fit:
    layer = linear_layers(model)[name]
    check_writable(layer, model)
    return Fit(layer, layer.in_features, layer.weight.dtype, options, group)
