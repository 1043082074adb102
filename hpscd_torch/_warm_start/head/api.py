"""`lstsq_` and `warm_start_`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ..._matrix import ALONE, Group
from ..._support import checks, tables
from ..._support.devices import CPU, FLOATS
from ..._support.errors import warn
from ..._support.progress import progress_bar
from ..compiled import fit_at_once
from ..fit import Fit, Report, put_back
from ..fitting.census import shortage
from ..options import Loss, Options, Ridge
from ..reading.affine import Affine
from ..reading.batches import Caller, iterate
from ..reading.capture import batch_norms_in_training, undisturbed
from ..reading.layer import check_writable, find_layer, open_model, require_affine
from ..reading.targets import Examples
from ..reading.whole import as_whole
from .gathering import Gathering
from .modes import in_other_mode
from .stability import norm_limit
from .verification import Audition, objection


def lstsq_(
    layer: nn.Module,
    inputs: Any,
    targets: Any,
    *,
    loss: Loss = "mse",
    ridge: Ridge = "auto",
    weights: Any = None,
    ignore_index: int = -100,
) -> Report:
    """Fit a layer's weight and bias to its inputs and targets, in place.

    On any error the layer is left as it was.

    Args:
        layer: an `nn.Linear`, `Conv1d`, `Conv2d` or `Conv3d`, which may be lazy.
        inputs: as the layer takes them.
        targets: shaped like its output; without the channels for class indices or a single output.
        loss: the loss that the layer will be judged by.
            `"cross_entropy"` turns binary for a single logit, or for rows that do not sum to 1.
        ridge: the penalty on the weight, never on the bias; 0 is ordinary least squares. Here
            `"auto"` and `"best"` both take the lowest held-out loss.
        weights: one for each example or position.
        ignore_index: a class index whose rows are left out.
    """
    options = Options(loss, ridge, ignore_index, tables.single_columns(inputs))
    affine = Affine(require_affine(layer))
    options.check()
    check_writable(affine.layer, affine.layer)
    given = {"inputs": inputs, "targets": targets, "weights": weights}
    X, Y, w = checks.as_operands(given, classes=loss != "mse")
    dims = 1 + len(affine.kernel)
    if X.dim() < dims or affine.channels not in (None, X.shape[-dims]):
        raise ValueError(
            f"inputs must have shape (*, {affine.channels}{', size' * (dims - 1)}), "
            f"but have shape {tuple(X.shape)}"
        )
    w = checks.without_masked_rows(w, given.values(), X.shape[:-dims])
    if w is None and (report := fit_at_once(affine, X, Y, options)):
        return report
    dtype = X.dtype if X.dtype in FLOATS else affine.layer.weight.dtype
    fit = Fit(affine, X.shape[-dims], dtype, options)
    Y = affine.channels_last(Y) if Y.dim() == X.dim() else Y
    with tables.naming_columns(given):
        fit.add(Examples(affine.patches(X), dims, Y, w, None, [X]))
    weight, bias, report = fit.finish("", ALONE)
    if said := shortage(report.classes, affine.outputs, is_cut_short=False):
        warn(f"The fit {said}", UserWarning)
    affine.write(weight, bias)
    return report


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
    batch_statistics: bool | None = None,
    progress: bool = False,
) -> Report:
    """Fit a model's head, in one pass over `data` and in bounded memory.

    The model runs in the modes that it is in, as training will run it; call `model.eval()` first
    to fit it for inference. It sets the head's weight and bias, and gives batch norms that are in
    training mode the running statistics of the data. On any error nothing changes.

    Args:
        model: it may be compiled, wrapped in DDP, sharded by FSDP2, or in half precision.
        data: a DataLoader, any iterable of `(inputs, targets)` or of mappings with a key such as
            `"labels"`, or one such pair or mapping with all the examples.
        layer: a module or its name; the targets are then for that layer's own output. By default,
            the last linear or convolutional layer whose output is the model's.
        loss: see `lstsq_`.
        ridge: `"auto"` takes the closest fit whose weights are small enough for the layers below
            to train. `"best"` takes the lowest held-out loss, for a frozen backbone; so does
            `"auto"` if no other parameter requires a gradient. Or a number.
        process_group: fit on all ranks' batches. A DDP model's own group is the default, so every
            rank must make the call.
        max_batches: stop after so many, on each rank.
        unpack: maps a batch to `(inputs, targets)` or `(inputs, targets, weights)`. A tuple of
            inputs is passed as positional arguments, and a mapping as keywords.
        ignore_index: a class index whose rows are left out.
        batch_statistics: False runs the whole model in evaluation mode, whatever mode it is in. For
            a model that is in that mode, it says that it will stay there.
        progress: show a tqdm bar.

    Warns:
        ConvergenceWarning: if the model's loss with the fit is worse than before, or far from the
            report's, if the targets had one class, or if batch norms met batches that were sorted
            by their targets. The model is then as it was, and `kept` is False.
        UserWarning: if many classes were missing, or if the layers below will train and the fit
            does not hold in the model's other mode.
    """
    inner, own_group = open_model(model)
    device = next((p.device for p in inner.parameters()), CPU)
    group = Group(own_group if process_group is None else process_group, device)
    options = Options(loss, ridge, ignore_index)
    evaluate = batch_statistics is False
    with group.together():
        options.check()
        if max_batches is not None:
            checks.whole_number(max_batches, "max_batches")
        caller = Caller(inner)
        name = None if layer is None else find_layer(inner, model, layer)
    group.require_same(vars(options) | {"batch_statistics": evaluate})

    with undisturbed(inner, evaluate):
        gathering = Gathering(inner, name, options)
        with (
            group.together(),
            progress_bar(progress, "warm start", " batches", max_batches) as advance,
        ):
            frames = {}
            if (whole := as_whole(data)) is not None:
                frames = {} if isinstance(data, Mapping) else dict(zip(("inputs", "targets"), data))
                data = whole.split(interleave=bool(batch_norms_in_training(inner)))
                sample = whole.first(max_batches).sample()
                gathering.sample = caller.batch(sample, unpack) if sample else None
            batches = (caller.batch(batch, unpack) for batch in iterate(data, max_batches))
            with tables.naming_columns(frames):
                gathering.read(batches, advance)
        head, fit = gathering.agree(group)
        is_sorted = gathering.norms.close(group)
        own = {id(p) for p in head.affine.layer.parameters()}
        will_train = any(p.requires_grad and id(p) not in own for p in inner.parameters())
        limit = math.inf
        if will_train and ridge == "auto":
            limit = norm_limit(head, gathering.witnesses, loss != "mse", group)
        fitted = fit.finish(head.name, group, limit)
        report, is_cut_short = fitted.report, any(group.exchange(max_batches is not None))
        missing = shortage(report.classes, head.affine.outputs, is_cut_short)
        audition = Audition(head, gathering.witnesses, fitted, options, group)
        losses = audition.losses()
    left = f"The layer {head.name!r} was left as it was"
    if report.classes == 1:
        warn(f"{left}: the fit {missing}")
        return put_back(report)
    if is_sorted:
        warn(
            f"{left}: the batches are sorted by their targets, so the batch norms, which are in "
            "training mode, take away what the head should learn. Shuffle the data."
        )
        return put_back(report)
    if reason := objection(report, *losses):
        warn(f"{left}: with the fit, {reason}.")
        return put_back(report)
    if missing:
        warn(f"The fit of {head.name!r} {missing}", UserWarning)
    with undisturbed(inner, False):
        gathering.norms.write()
        said = in_other_mode(audition, losses, will_train, evaluate)
    if said:
        warn(f"The layer {head.name!r} {said}", UserWarning)
    gathering.norms.write()
    head.affine.write(fitted.weight, fitted.bias)
    return report
