"""Running each part of a model once, though its layers are fitted one after another.

A module that ends before the layers in hand begin will not change again. So its output for a batch
is stored, and later passes return that without running it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..._support.devices import CPU
from ..reading.batches import Call
from .model import Course, Model, Seen

# The outputs of each model take at most this much of the host's memory.
_BUDGET = 1 << 30
# A replayed pass must be this close to a plain one. A GPU's sums need not repeat exactly.
_SAME = 1e-3


class _Stored:
    def __init__(self, output: Any) -> None:
        leaves, self._spec = tree_flatten(output)
        self._leaves = [t if t is None else (t.to(CPU, copy=True), t.device) for t in leaves]
        self.size = sum(leaf[0].nbytes for leaf in self._leaves if leaf)

    def output(self) -> Any:
        leaves = [leaf and leaf[0].to(leaf[1], copy=True) for leaf in self._leaves]
        return tree_unflatten(leaves, self._spec)


class Replay:
    """A module may do more than return its output, and then skipping it changes what follows.

    So the first batch for each set of layers is run both ways, and a difference ends all replays.
    The first two must take turns at that, or a module might still hold the checked batch's state.
    """

    def __init__(self, model: Model, courses: dict[str, Course], is_on: bool) -> None:
        self._model, self._courses, self._is_on = model, courses, is_on
        self._stored: dict[int, dict[str, _Stored]] = {}
        self._room = _BUDGET

    def aim(self, names: list[str], will_change: bool) -> None:
        """Turn to these modules. Layers that will not change count as finished too."""
        self._uses = {name: len(self._courses[name].shapes) for name in names}
        self._watched = 0
        start = min(self._courses[name].start for name in names)
        settled = set() if will_change else self._model.layers.keys() & names
        self._finished = {
            name
            for name, course in self._courses.items()
            if course.end < start or name in settled
            if len(course.shapes) == 1 and course.gives_tensors
        }
        self._outermost, end = set(), -1
        for name, course in self._courses.items():
            if name in self._finished and course.start > end:
                self._outermost.add(name)
                end = course.end

    def plainly(self, call: Call) -> Seen:
        """Return the modules' inputs and outputs, from a pass that skips and stores nothing."""
        return self._model.watch(call, self._uses)

    def watch(self, index: int, call: Call) -> Seen:
        """Return the modules' inputs and outputs for the batch that has this place in the data."""
        replayed, self._watched = None, self._watched + 1
        if self._is_on:
            is_recalled = bool(self._stored.get(index, {}).keys() & self._finished)
            # An error that is the model's own comes again below.
            with contextlib.suppress(Exception), self._skipping(index):
                replayed = self._model.watch(call, self._uses)
            if replayed is not None and (self._watched > 1 or not is_recalled):
                return replayed
        plain = self.plainly(call)
        if replayed is None or not _agree(replayed, plain):
            self._is_on, self._stored = False, {}
        return plain

    @contextlib.contextmanager
    def _skipping(self, index: int) -> Iterator[None]:
        stored, begun = self._stored.setdefault(index, {}), set()

        def forward(name: str, own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if name in begun:  # It runs more often for this batch than for the one that was traced.
                return own(*args, **kwargs)
            begun.add(name)
            if name in stored:
                return stored[name].output()
            output = own(*args, **kwargs)
            # The batches that are checked must skip all that any other does.
            if self._room > 0 or self._watched <= 2:
                stored[name] = _Stored(output)
                self._room -= stored[name].size
            return output

        with contextlib.ExitStack() as stack:
            for name in self._outermost | (stored.keys() & self._finished):
                module = self._model.modules[name]
                stack.enter_context(
                    _replacing(module, functools.partial(forward, name, module.forward))
                )
            yield
        for name in stored.keys() - self._outermost:
            self._room += stored.pop(name).size


@contextlib.contextmanager
def _replacing(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    own = vars(module).get("forward")
    vars(module)["forward"] = forward
    try:
        yield
    finally:
        del vars(module)["forward"]
        if own is not None:
            vars(module)["forward"] = own


def _agree(replayed: Seen, plain: Seen) -> bool:
    ours, theirs = (_tensors(seen) for seen in (replayed, plain))
    return [t.shape for t in ours] == [t.shape for t in theirs] and all(
        torch.dist(a, b) <= _SAME * b.norm() for a, b in zip(ours, theirs)
    )


def _tensors(seen: Mapping[str, list[tuple[Tensor, Tensor]]]) -> list[Tensor]:
    """Padding may be NaN."""
    return [t.float().nan_to_num(0, 0, 0) for uses in seen.values() for use in uses for t in use]
