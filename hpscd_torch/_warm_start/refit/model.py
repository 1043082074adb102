"""A student or a teacher: what runs in it, in what order, and with what inputs and outputs."""

import contextlib
import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from ..reading.affine import Affine
from ..reading.batches import Call, Caller
from ..reading.capture import run
from ..reading.layer import affine_layers, open_model

# For each of some modules, its input and output at each of its uses.
Seen = dict[str, list[tuple[Tensor, Tensor]]]


@dataclass
class Course:
    """What a module did in one forward pass. Times count the starts and ends of all modules."""

    start: int  # of its first use
    end: int = 0  # of its last
    shapes: list[tuple[int, ...] | None] = field(default_factory=list)  # of each use's output
    gives_tensors: bool = True  # and nothing else, such as a cache that later modules add to
    source: object = field(default_factory=object)  # equal for modules that have one input


class _Enough(Exception):
    """Ends a forward pass whose later layers are not needed."""


class Model:
    def __init__(self, wrapped: nn.Module) -> None:
        self.wrapped, (self.module, _) = wrapped, open_model(wrapped)
        if any(hasattr(p, "device_mesh") for p in self.module.parameters()):
            raise TypeError("This needs a whole model. Call it before sharding the model.")
        self.modules = {
            name: module
            for name, module in self.module.named_modules()
            if not isinstance(module, torch.jit.ScriptModule)
        }
        self.layers = {name: Affine(m) for name, m in affine_layers(self.module).items()}
        self.caller = Caller(self.module)

    def __call__(self, call: Call) -> Any:
        args, kwargs = _copy(call)
        return self.module(*args, **kwargs)

    def trace(self, call: Call) -> tuple[dict[str, Course], Any]:
        """Return the modules' courses, in the order that they start, and the model's result."""
        courses: dict[str, Course] = {}
        clock, sources = itertools.count(), WeakIdKeyDictionary()

        def start(name: str, _: nn.Module, args: tuple[Any, ...]) -> None:
            course = courses.setdefault(name, Course(next(clock)))
            # The version tells whether a tensor was written to. Inference tensors have none.
            if name in self.layers and args and not args[0].is_inference():
                versions = sources.setdefault(args[0], {})
                course.source = versions.setdefault(args[0]._version, course.source)

        def end(name: str, _: nn.Module, args: tuple[Any, ...], output: Any) -> None:
            course, first = courses[name], _first_tensor(output)
            course.end = next(clock)
            course.shapes.append(None if first is None else tuple(first.shape))
            course.gives_tensors &= all(map(_is_plain, tree_leaves(output)))

        with contextlib.ExitStack() as hooks:
            for name, module in self.modules.items():
                hooks.enter_context(
                    module.register_forward_pre_hook(functools.partial(start, name))
                )
                hooks.enter_context(module.register_forward_hook(functools.partial(end, name)))
            return courses, self(call)

    def watch(self, call: Call, uses: Mapping[str, int]) -> Seen:
        """Run the model only until each of these modules has run so often."""
        seen: Seen = {name: [] for name in uses}

        def note(name: str, x: Any, output: Any) -> None:
            found = _first_tensor(output)
            assert found is not None
            # Copies, since later layers may work in place. Only a layer's input is of use.
            given = _dense(x).clone() if name in self.layers else found
            seen[name].append((given, found.clone()))
            if all(len(seen[key]) >= count for key, count in uses.items()):
                raise _Enough

        with contextlib.suppress(_Enough):
            run(self.module, _copy(call), {name: self.modules[name] for name in uses}, note)
        return seen


def _copy(call: Call) -> Call:
    """A model may write to its inputs, which are the user's, and which run again."""
    return Call(*tree_map_only(Tensor, Tensor.clone, tuple(call)))


def _is_plain(leaf: object) -> bool:
    is_dense = type(leaf) is Tensor and leaf.layout == torch.strided and not leaf.is_nested
    return leaf is None or is_dense


def _first_tensor(output: Any) -> Tensor | None:
    return next((_dense(t) for t in tree_leaves(output) if isinstance(t, Tensor)), None)


def _dense(t: Tensor) -> Tensor:
    """`nn.TransformerEncoder` drops padding by nesting its sequences."""
    return torch.cat(t.unbind()) if t.is_nested else t
