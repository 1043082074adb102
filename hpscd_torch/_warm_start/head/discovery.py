"""Finding a model's head and its link, by replacing a layer's output and watching the result."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..._support.errors import warn
from ..options import Options
from ..reading.affine import Affine
from ..reading.batches import Batch
from ..reading.capture import agree, check_is_affine, run, same_randomness
from ..reading.layer import LORA_ADVICE, affine_layers, check_writable, has_lora
from ..reading.targets import loss_of_outputs
from .head import Head, Link, own_loss, picked, signal_like, tensors_of, unchanged

Activation = Callable[[Tensor], Tensor]
# What may follow a head without spoiling its fit.
_SOFTMAXES: list[Activation] = [lambda t: t.log_softmax(-1), lambda t: t.softmax(-1)]
_SIGMOIDS: list[Activation] = [torch.sigmoid, nn.functional.logsigmoid]
# Each one that is tried costs a few forward passes.
_MOST_CANDIDATES = 4
# A model's own loss is ours if they are this near, under a signal that keeps others far.
_SAME_LOSS = 0.01


class NoHeadError(ValueError):
    """No layer's output is the model's."""


def find_head(model: nn.Module, name: str | None, batch: Batch, options: Options) -> Head:
    """The named layer, or else the last whose output is the model's."""
    layers = affine_layers(model)
    if name is not None:
        direct = Head(model, name, layers[name], Link(Affine(layers[name]).is_convolution))
        head = _linked(direct, batch, options)
        # Its targets are for its own output, unless the model shows how to line them up.
        if (
            head is None
            or head.link.has_skip
            or head.link.channels_first != direct.link.channels_first
        ):
            head = direct
    else:
        head = _unnamed(model, batch, options)
    check_writable(head.affine.layer, model)
    return head


def _unnamed(model: nn.Module, batch: Batch, options: Options) -> Head:
    layers = affine_layers(model)
    shapes: dict[str, torch.Size] = {}

    def note(name: str, x: Tensor, output: Tensor) -> None:
        shapes.pop(name, None)
        shapes[name] = Affine(layers[name]).channels_last(output).shape

    run(model, batch.call, layers, note)
    if not shapes:
        advice = ""
        if any(isinstance(m, torch.jit.ScriptModule) for m in model.modules()):
            advice = ". Those in TorchScript cannot be seen: fit the model before scripting it"
        raise ValueError(f"No nn.Linear or convolution ran, so there are no inputs to fit{advice}")
    *earlier, last = shapes
    if any(
        has_lora(m) for name, m in model.named_modules() if last.startswith(f"{name}.") and name
    ):
        raise ValueError(
            f"The head has a LoRA adapter, {last!r}, so it has no single fit. {LORA_ADVICE}"
        )
    fitting = [name for name in shapes if _could_match(shapes[name], batch.targets, options)]
    tried = [last, *(name for name in reversed(earlier) if name in fitting)][:_MOST_CANDIDATES]
    heads = []
    for name in tried:
        try:
            head = _linked(Head(model, name, layers[name], Link(False)), batch, options)
        except ValueError:  # it is shared or not affine, which matters only for the last
            if name == last:
                raise
            continue
        if head:
            heads.append(head)
    if not heads:
        raise NoHeadError(
            f"The model's output is not that of its last linear layer, {last!r}: an "
            "activation or another operation follows it, so fitting the layer to the targets "
            f"would be meaningless. If they are meant for the layer itself, pass layer={last!r}."
        )
    heads = [head for head in heads if head.name in fitting] or heads[:1]
    rivals = [name for name in fitting if name == last or any(h.name == name for h in heads)]
    if len(rivals) > 1:
        warn(
            f"The targets could be meant for any of the heads {rivals}. Fitting "
            f"{heads[0].name!r}; pass layer= to choose.",
            UserWarning,
        )
    return heads[0]


def _could_match(shape: torch.Size, targets: Tensor, options: Options) -> bool:
    """By the count of targets: for every position or for one an example, as rows or as indices."""
    k = shape[-1]
    has_indices = options.loss == "cross_entropy" and not targets.is_floating_point()
    rows = (shape[:-1].numel(), shape[0] if len(shape) > 1 else 1)
    if has_indices and targets.numel() in rows and (k > 1 or int(targets.max()) <= 1):
        return k > int(targets.max()) or k == 1
    return targets.numel() in [count * k for count in rows]


def _linked(head: Head, batch: Batch, options: Options) -> Head | None:
    """Return the head with its link, or None if the model's result does not follow from it.

    A few examples settle a plain link. Anything else is read again from the whole batch.
    """
    if (few := batch.few()) is not None:
        with contextlib.suppress(Exception):  # The model may need the whole batch.
            trial = Head(head.model, head.name, head.affine.layer, head.link)
            found = _linked_on(trial, few, options, is_strict=True)
            if found and found.link.is_plain:
                return found
    return _linked_on(head, batch, options, is_strict=False)


def _linked_on(head: Head, batch: Batch, options: Options, is_strict: bool) -> Head | None:
    """If `is_strict`, a model that takes the labels must give the loss that the link implies."""
    x, output, _ = head.run(batch.call)
    check_is_affine(head.name, head.affine, x, head.affine.as_output(output))
    with_labels = None
    if batch.labelled is not None:
        try:
            with same_randomness(head.model):
                with_labels = head.run(batch.labelled, lambda t: _pointing_at(batch.targets, t))
        except (TypeError, ValueError, RuntimeError, IndexError):  # they are not its labels
            pass
    needs_labels = with_labels is not None and with_labels[1].shape != output.shape
    head.link = replace(head.link, needs_labels=needs_labels)
    link = _read_link(head, batch, options)
    if link and link.scores_options:  # The model's own loss is a softmax, and the fit's is binary.
        head.link = link
        return head
    loss = None if with_labels is None else own_loss(with_labels[2])
    head.link = replace(link or head.link, needs_labels=needs_labels, has_own_loss=loss is not None)
    unconfirmed = head if link and not (is_strict and batch.labelled) else None
    if with_labels is None or loss is None or head.link.picks_one or head.link.has_skip:
        return unconfirmed
    has_positions = min(batch.targets.dim(), output.dim() - 1) > 1
    for is_shifted in (False, True) if has_positions else (False,):
        trial_link = replace(head.link, is_shifted=is_shifted)
        trial = Head(head.model, head.name, head.affine.layer, trial_link)
        if _gives_loss(trial, with_labels[1], batch, options, loss):
            return trial
    return unconfirmed


def _gives_loss(head: Head, output: Tensor, batch: Batch, options: Options, loss: float) -> bool:
    try:
        ours = loss_of_outputs(head.match(output, 1, batch._replace(weights=None)), options)
    except ValueError:  # the targets are not of its shape
        return False
    return abs(ours - loss) <= _SAME_LOSS * max(1.0, abs(loss))


def _signal(output: Tensor) -> Tensor:
    return signal_like(output).to(output.dtype)


def _pointing_at(targets: Tensor, output: Tensor) -> Tensor:
    """A signal that gets the targets right as they stand. One of noise would get any about as
    wrong as any other, shifted or not.
    """
    targets = targets.to(output.device)
    signal = _signal(output) / 4
    if targets.shape == output.shape:
        return signal + targets.to(output.dtype)
    if targets.shape != output.shape[:-1] or targets.is_floating_point():
        return signal
    return signal.scatter_(-1, targets.long().clamp(0, output.shape[-1] - 1)[..., None], 8.0)


def _read_link(head: Head, batch: Batch, options: Options) -> Link | None:
    runs = []
    for replacement in (_signal, torch.zeros_like):
        with same_randomness(head.model):
            runs.append(head.run(head.call_of(batch), replacement))
    signal = runs[0][1].float()
    activations = [unchanged, *_harmless(signal, batch.targets, options)]
    orders = [False, True] if signal.dim() > 2 else [False]
    if head.affine.is_convolution:  # with one channel or one position, both orders agree
        orders.reverse()
    for place, (shown, at_zero) in enumerate(zip(*(tensors_of(found[2]) for found in runs))):
        if not shown.is_floating_point() or shown.shape != at_zero.shape:
            continue
        for first in orders:
            arranged = [after(signal).movedim(-1, 1 if first else -1) for after in activations]
            if agree(shown - at_zero, arranged[0]):
                is_choice = signal.shape[-1] == 1 and _is_choice(shown, batch.targets, options)
                return Link(first, place, has_skip=bool(at_zero.any()), scores_options=is_choice)
            for after, expected in zip(activations[1:], arranged[1:]):
                if agree(shown, expected) and bool((at_zero == at_zero.flatten()[0]).all()):
                    return Link(first, place, after)
        if signal.dim() > 2 and shown.numel() == len(signal) * signal.shape[-1]:
            for after in activations:
                rows = after(signal).flatten(1, -2)
                chosen = rows[torch.arange(len(rows), device=rows.device), picked(rows, shown)]
                # Among many positions, one is near any value. Only an exact copy is proof.
                is_exact = torch.equal(chosen.flatten(), shown.float().flatten())
                is_copy = is_exact or after is not unchanged
                if agree(shown, chosen) and is_copy:
                    return Link(False, place, after, picks_one=True)
    return None


def _is_choice(shown: Tensor, targets: Tensor, options: Options) -> bool:
    """Whether the targets are class indices for `(examples, options)` logits."""
    has_indices = options.loss == "cross_entropy" and not targets.is_floating_point()
    has_options = shown.dim() == 2 and shown.shape[1] > 1
    return has_indices and has_options and targets.shape == shown.shape[:1]


def _harmless(output: Tensor, targets: Tensor, options: Options) -> list[Activation]:
    if options.loss != "cross_entropy":
        return [] if options.loss == "mse" else _SIGMOIDS
    if output.shape[-1] == 1:
        return _SIGMOIDS
    return _SOFTMAXES + _SIGMOIDS if targets.numel() == output.numel() else _SOFTMAXES
