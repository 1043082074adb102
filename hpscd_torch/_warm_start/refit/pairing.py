"""Which of the student's layers are refitted, and to which of the teacher's modules."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy

from ..._support.errors import warn
from ..reading.affine import Affine, mask_of
from ..reading.batches import Call
from ..reading.capture import check_is_affine
from ..reading.layer import affine_layers, check_writable, find_layer, find_module, plain_name
from .model import Course, Model

# Two layers are copies of one, however pruned or rounded, if their weights have this cosine.
_ALIKE = 0.6


class Pairing:
    """`partners` maps the chosen layers, in the order that they run, to the teacher's modules.

    `followers` are those among them that are unchanged, and only there to make up for earlier ones.
    `after_change` are the followers that come straight after a changed module.
    """

    def __init__(
        self,
        student: Model,
        teacher: Model,
        ours: dict[str, Course],
        theirs: dict[str, Course],
        layers: Any,
    ) -> None:
        self._student, self._teacher, self._ours, self._theirs = student, teacher, ours, theirs
        self._unwrapped = {plain_name(name): name for name in theirs if name in teacher.layers}
        pairs = self._within("", "") if layers is None else self._named(layers)
        found = self._changed(pairs) if layers is None else pairs
        self.followers: set[str] = set()
        self.after_change: set[str] = set()
        if layers is None:
            self._find_followers(pairs, found)
        found = found | {name: pairs[name] for name in self.followers}
        if layers is None and not found:
            warn(
                "Nothing was refitted: no layer of the student has the name and output shape of "
                "one of the teacher's, and other weights. Pass layers= to name some.",
                UserWarning,
            )
        self.partners = {name: found[name] for name in ours if name in found}

    def _find_followers(self, pairs: dict[str, str], changed: dict[str, str]) -> None:
        theirs = {
            plain_name(name): p
            for name, p in self._teacher.module.named_parameters(remove_duplicate=False)
        }
        shared = {id(p) for p in theirs.values()}
        has_changed = is_fresh = False
        for name in self._ours:
            module = self._student.modules[name]
            if has_changed and name in pairs and name not in changed:
                if not any(id(p) in shared for p in module.parameters()) and self._can_set(name):
                    self.followers.add(name)
                    self.after_change.update([name] * is_fresh)
                    is_fresh = False
                continue
            own = module.named_parameters(name, recurse=False)
            if name in changed or any(_is_unlike(p, theirs.get(plain_name(key))) for key, p in own):
                has_changed = is_fresh = True

    def _can_set(self, name: str) -> bool:
        affine = self._student.layers[name]
        try:
            check_writable(affine.layer, self._student.module)
        except (TypeError, ValueError):  # as a head that is tied to the embeddings
            return False
        return affine.is_plain()

    def _named(self, layers: Any) -> dict[str, str]:
        is_container = isinstance(layers, nn.ModuleList | nn.Sequential)
        if isinstance(layers, str | nn.Module) and not is_container:
            layers = [layers]
        # The values of any other mapping, such as `dict(model.named_modules())`, mean nothing.
        is_map = isinstance(layers, Mapping) and all(isinstance(v, str) for v in layers.values())
        found: dict[str, str] = {}
        for key in layers:
            ours = _name_of(self._student, key, "student")
            theirs = _name_of(self._teacher, layers[key], "teacher") if is_map else None
            found |= self._pairs(ours, theirs)
        return found

    def _pairs(self, name: str, partner: str | None) -> dict[str, str]:
        """Pair a layer, or those in a block."""
        module = self._student.module.get_submodule(name)
        if name not in self._student.layers and affine_layers(module):
            inside = self._within(name, name if partner is None else partner)
            if not inside:
                raise ValueError(
                    f"No layer in the student's {name!r} has the name and output shape of one in "
                    f"the teacher's {partner or name!r}"
                )
            return self._changed(inside) or inside
        name = find_layer(self._student.module, self._student.wrapped, module)
        partner = self._namesake(name) if partner is None else partner
        if name not in self._ours:
            raise ValueError(f"No linear or convolutional layer {name!r} runs in the student")
        if partner not in self._theirs:
            raise ValueError(
                f"No linear or convolutional layer {partner!r} runs in the teacher. If it has "
                f"another name there, pass layers={{{name!r}: that name}}."
            )
        shapes, expected = self._ours[name].shapes, self._theirs[partner].shapes
        if shapes != expected:
            raise ValueError(
                f"The layer {name!r} gives {shapes} in the student but {expected} in the teacher. "
                "Refit the layer after it."
            )
        return {name: partner}

    def _namesake(self, name: str) -> str:
        return name if name in self._teacher.layers else self._unwrapped.get(plain_name(name), name)

    def _within(self, block: str, partner: str) -> dict[str, str]:
        """Pair the layers that have the same place in two blocks, and outputs of one shape."""
        found = {}
        for name in self._ours.keys() & self._student.layers.keys():
            if not block or name.startswith(f"{block}."):
                other = self._namesake(f"{partner}.{name[len(block) :].lstrip('.')}".lstrip("."))
                is_layer = other in self._theirs and other in self._teacher.layers
                if is_layer and self._ours[name].shapes == self._theirs[other].shapes:
                    found[name] = other
        return found

    def _changed(self, pairs: dict[str, str]) -> dict[str, str]:
        ours, theirs = self._student.layers, self._teacher.layers
        return {a: b for a, b in pairs.items() if _differ(ours[a], theirs[b])}

    def unfitted(self) -> tuple[str, ...]:
        """Return the student's changed parameters that are in no chosen layer.

        One that has only lost some rows or entries of the teacher's is pruned, and needs no fit.
        """
        theirs = {plain_name(name): p for name, p in self._teacher.module.named_parameters()}
        layers = (self._student.layers[name].layer for name in self.partners)
        chosen = {id(p) for layer in layers for p in layer.parameters()}
        return tuple(
            name
            for name, p in self._student.module.named_parameters()
            if id(p) not in chosen and _is_changed(p, theirs.get(plain_name(name)))
        )

    def check(self, call: Call, keeps_zeros: bool) -> None:
        """Raise unless each chosen layer can be fitted and set."""
        student, shared = self._student, {id(p) for p in self._teacher.module.parameters()}
        for name in self.partners:
            layer = student.layers[name].layer
            if any(id(p) in shared for p in layer.parameters()):
                raise ValueError(
                    f"The layer {name!r} shares parameters with the teacher. Deep-copy it."
                )
            if not keeps_zeros and any(
                mask_of(layer, key) is not None for key in ("weight", "bias")
            ):
                raise ValueError(
                    f"The layer {name!r} is parametrised by a mask, so it needs keep_zeros=True."
                )
            try:
                check_writable(layer, student.module, keeps_zeros)
            except (TypeError, ValueError) as error:
                raise type(error)(f"At layer {name!r}: {error}") from None
        if unusual := [name for name in self.partners if not student.layers[name].is_plain()]:
            for name, uses in student.watch(call, dict.fromkeys(unusual, 1)).items():
                check_is_affine(name, student.layers[name], *uses[0])

    def stages(self) -> list[list[str]]:
        """Return the layers in the order of their fits. Those that have one input go together."""
        stages: dict[object, list[str]] = {}
        for name in self.partners:
            affine, course = self._student.layers[name], self._ours[name]
            is_simple = len(course.shapes) == 1 and affine.groups == 1
            key = (course.source, _geometry(affine), name in self.followers) if is_simple else name
            stages.setdefault(key, []).append(name)
        return list(stages.values())

    def likely_cause(self, harmful: list[str]) -> str:
        """Guess why these layers, which have their old weights, did harm."""
        for name in harmful:
            twin = self._twin(self._student.layers[name])
            if twin not in (None, self.partners[name]):
                assert twin is not None
                ours, theirs = _blocks(name, twin)
                return (
                    f"{name!r} has the weights of the teacher's {twin!r}, so blocks seem to be "
                    f"renumbered. Pair them, as in layers={{{ours!r}: {theirs!r}}}."
                )
        norms = [
            sum(isinstance(model.modules[name], _BatchNorm) for name in courses)
            for model, courses in ((self._student, self._ours), (self._teacher, self._theirs))
        ]
        if norms[0] < norms[1]:
            return (
                "The student has fewer batch norms, so they seem to be folded into its layers. "
                "Pair each layer with the teacher's batch norm, as in layers={'conv1': 'bn1'}."
            )
        return (
            "Either the data is too little, or the teacher's layers of those names have another "
            "job. Pair them with layers={name: the teacher's name}."
        )

    def _twin(self, affine: Affine) -> str | None:
        """Return the teacher's layer that this one was most likely copied from."""
        weight, best, twin = affine.read()[0].flatten().float(), _ALIKE, None
        for name, other in self._teacher.layers.items():
            if other.layer.weight.shape == affine.layer.weight.shape:
                theirs = other.read()[0].flatten().to(weight)
                if (cosine := float(torch.cosine_similarity(weight, theirs, 0))) > best:
                    best, twin = cosine, name
        return twin


def _name_of(model: Model, key: Any, whose: str) -> str:
    module = find_module(model.module, model.wrapped, key, whose) if isinstance(key, str) else key
    name = next((name for name, found in model.module.named_modules() if found is module), None)
    return find_layer(model.module, model.wrapped, module) if name is None else name


def _is_unlike(ours: torch.Tensor, theirs: torch.Tensor | None) -> bool:
    """Unlike `_is_changed`, this counts a parameter that has lost rows."""
    is_known = theirs is not None and not (is_lazy(ours) or is_lazy(theirs))
    return _is_changed(ours, theirs) or (is_known and ours.shape != theirs.shape)  # type: ignore[union-attr]


def _is_changed(ours: torch.Tensor, theirs: torch.Tensor | None) -> bool:
    if theirs is None or is_lazy(ours) or is_lazy(theirs):
        return False
    theirs = theirs.to(ours.device).to(ours.dtype)
    if ours.shape == theirs.shape:
        return not torch.equal(ours, theirs)
    # Stacked weights that lost inputs lost a part of their outputs too.
    return ours.dim() == 3 and ours.shape[1:] != theirs.shape[1:]


def _differ(a: Affine, b: Affine) -> bool:
    pairs = zip(a.read(), b.read())
    return not all(torch.equal(x, y.to(x.device).to(x.dtype)) for x, y in pairs)


def _geometry(affine: Affine) -> tuple[Any, ...]:
    """Layers make the same rows of one input if they agree in these."""
    names = ("stride", "padding", "dilation", "padding_mode") if affine.is_convolution else ()
    weight = affine.layer.weight
    own = affine.kernel, affine.has_bias, weight.dtype, weight.device
    return *own, *(getattr(affine.layer, name) for name in names)


def _blocks(ours: str, theirs: str) -> tuple[str, str]:
    """Return both names without the ending that they share."""
    a, b = ours.split("."), theirs.split(".")
    while min(len(a), len(b)) > 1 and a[-1] == b[-1]:
        a.pop(), b.pop()
    return ".".join(a), ".".join(b)
