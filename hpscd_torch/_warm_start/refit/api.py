"""`refit_`: making a student's layers give the outputs of a teacher's."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._matrix import ALONE
from ..._support import checks
from ..._support.devices import working
from ..._support.errors import warn
from ..._support.progress import progress_bar
from ..fit import Fit, Report
from ..head.head import tensors_of
from ..options import Options, Ridge
from ..reading.affine import Affine
from ..reading.batches import NO_BATCHES, PAIR_BATCH, Call, Caller, iterate, naming_batch
from ..reading.capture import check_is_affine, run, undisturbed
from ..reading.layer import affine_layers, check_writable, find_layer, open_model
from ..reading.targets import Examples


def refit_(
    student: nn.Module,
    teacher: nn.Module,
    data: Any,
    *,
    layers: Iterable[nn.Module | str] | None = None,
    ridge: Ridge = "auto",
    max_batches: int | None = None,
    unpack: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> list[Report]:
    """Refit the student's layers so that each gives the output of the teacher's of that name.

    Layers are fitted in the order that they run, so each makes up for the errors before it. Both
    models run in evaluation mode. On any error the student is left as it was.

    Args:
        student: a pruned, quantised or otherwise changed copy of the teacher.
        teacher: it is never changed.
        data: unlabelled batches: tensors, tuples of arguments or mappings of keywords. They are
            read once for each layer, so a generator's are held in memory. Positions where an
            `attention_mask` is 0 are left out.
        layers: modules of the student or their names. By default, every linear or convolutional
            layer whose output has the teacher's shape and whose weights differ from its.
        ridge: the penalty on the change of a weight; by default that of the lowest held-out loss.
        max_batches: use only so many.
        unpack: maps a batch to the models' inputs.
        progress: show a tqdm bar.

    Returns:
        A report for each layer, in the order that they run. Losses are mean squared errors.
    """
    options = Options("mse", ridge)
    options.check()
    limit = None if max_batches is None else checks.whole_number(max_batches, "max_batches")
    ours, theirs = _Model(student), _Model(teacher)
    if isinstance(data, Tensor | np.ndarray):
        data = [data[i : i + PAIR_BATCH] for i in range(0, len(data), PAIR_BATCH)]
    elif isinstance(data, Mapping):
        data = [data]
    elif isinstance(data, Iterator):
        data = list(iterate(data, limit))

    def calls() -> Iterator[tuple[Call, Call]]:
        for batch in iterate(data, limit):
            inputs = batch if unpack is None else unpack(batch)
            yield ours.caller.unlabelled(inputs), theirs.caller.unlabelled(inputs)

    reports: list[Report] = []
    with (
        contextlib.ExitStack() as undo,
        undisturbed(ours.module, True),
        undisturbed(theirs.module, True),
    ):
        first = next(calls(), None)
        if first is None:
            raise ValueError(NO_BATCHES)
        is_container = isinstance(layers, nn.ModuleList | nn.Sequential)
        if isinstance(layers, str | nn.Module) and not is_container:
            layers = [layers]
        wanted = None if layers is None else [find_layer(ours.module, student, x) for x in layers]
        chosen = _choose(ours, theirs, first, wanted)
        with progress_bar(progress, "refit", " layers", len(chosen)) as advance:
            for name, uses in chosen.items():
                affine = ours.layers[name]
                fit = Fit(
                    affine, affine.channels or 0, affine.layer.weight.dtype, options, adds_on=True
                )
                for index, pair in enumerate(calls()):
                    with naming_batch(index, name):
                        for examples in _differences(ours, theirs, name, uses, pair):
                            fit.add(examples)
                weight, bias, report = fit.finish(name, False, ALONE)
                undo.callback(affine.write, *affine.read())
                affine.write(weight, bias)
                reports.append(report)
                advance(name)
        undo.pop_all()
    return reports


class _Enough(Exception):
    """Ends a forward pass whose later layers are not needed."""


class _Model:
    def __init__(self, wrapped: nn.Module) -> None:
        self.module, _ = open_model(wrapped)
        if any(hasattr(p, "device_mesh") for p in self.module.parameters()):
            raise TypeError("refit_ needs whole models. Refit the student before sharding it.")
        self.layers = {name: Affine(m) for name, m in affine_layers(self.module).items()}
        self.caller = Caller(self.module)

    def shapes(self, call: Call) -> dict[str, list[torch.Size]]:
        """Of each layer's outputs, in the order that the layers first run."""
        found: dict[str, list[torch.Size]] = {}

        def note(name: str, x: Tensor, output: Tensor) -> None:
            found.setdefault(name, []).append(_dense(output).shape)

        run(self.module, call, {name: a.layer for name, a in self.layers.items()}, note)
        return found

    def watch(self, call: Call, name: str, uses: int) -> list[tuple[Tensor, Tensor]]:
        """The layer's input and output at each of its uses."""
        seen = []

        def note(_: str, x: Tensor, output: Tensor) -> None:
            seen.append((_dense(x).clone(), _dense(output).clone()))
            if len(seen) == uses:
                raise _Enough

        with contextlib.suppress(_Enough):
            run(self.module, call, {name: self.layers[name].layer}, note)
        return seen


def _dense(t: Tensor) -> Tensor:
    """`nn.TransformerEncoder` drops padding by nesting its sequences."""
    return torch.cat(t.unbind()) if t.is_nested else t


def _choose(
    ours: _Model, theirs: _Model, first: tuple[Call, Call], wanted: list[str] | None
) -> dict[str, int]:
    """The layers to refit, in order, and how often each runs."""
    shapes, expected = ours.shapes(first[0]), theirs.shapes(first[1])
    for name in wanted or ():
        if name not in shapes or name not in expected:
            whose = "student" if name not in shapes else "teacher"
            raise ValueError(f"No linear or convolutional layer {name!r} runs in the {whose}")
        if shapes[name] != expected[name]:
            raise ValueError(
                f"The layer {name!r} gives {[*map(tuple, shapes[name])]} in the student but "
                f"{[*map(tuple, expected[name])]} in the teacher. Refit the layer after it."
            )
    if wanted is None:
        alike = [name for name in shapes if shapes[name] == expected.get(name)]
        wanted = [name for name in alike if _differ(ours.layers[name], theirs.layers[name])]
        if not wanted:
            warn(
                "Nothing was refitted: no layer of the student has the name and output shape of "
                "one of the teacher's, and other weights. Pass layers= to name some.",
                UserWarning,
            )
    shared = {id(p) for p in theirs.module.parameters()}
    for name in wanted:
        affine = ours.layers[name]
        if any(id(p) in shared for p in affine.layer.parameters()):
            raise ValueError(
                f"The layer {name!r} shares parameters with the teacher. Deep-copy it."
            )
        try:
            check_writable(affine.layer, ours.module)
        except (TypeError, ValueError) as error:
            raise type(error)(f"At layer {name!r}: {error}") from None
        if not affine.is_plain():
            check_is_affine(name, affine, *ours.watch(first[0], name, 1)[0])
    return {name: len(shapes[name]) for name in shapes if name in wanted}


def _differ(a: Affine, b: Affine) -> bool:
    pairs = zip(a.read(), b.read())
    return not all(torch.equal(x, y.to(x.device).to(x.dtype)) for x, y in pairs)


def _differences(
    ours: _Model, theirs: _Model, name: str, uses: int, calls: tuple[Call, Call]
) -> Iterator[Examples]:
    """The student's inputs to a layer, with what its outputs lack."""
    affine, mask = ours.layers[name], ours.caller.argument(calls[0], "attention_mask")
    seen = zip(ours.watch(calls[0], name, uses), theirs.watch(calls[1], name, uses), strict=True)
    for (x, output), (_, wanted) in seen:
        dtype = working(output.dtype)
        lacking = affine.channels_last(wanted.to(output.device).to(dtype) - output.to(dtype))
        lead, weights = lacking.shape[:-1], None
        if isinstance(mask, Tensor) and lead in (mask.shape, (mask.numel(),)):
            weights = (mask != 0).reshape(lead)
        inputs = tensors_of(calls[0])
        yield Examples(affine.patches(x), len(affine.kernel) + 1, lacking, weights, None, inputs)
