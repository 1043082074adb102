"""One step of a refit: the layers that share an input, fitted from one Gram matrix."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._matrix import ALONE
from ..._support.devices import working
from ..fit import Fit, Fitted
from ..fitting.grid import find_grid
from ..fitting.regressor import Structure
from ..head.head import tensors_of
from ..options import Options
from ..reading.affine import Affine
from ..reading.batches import naming_batch
from ..reading.targets import Examples
from .data import Pair, counted
from .model import Seen


class Keeps(NamedTuple):
    """Which kinds of compression a refit keeps."""

    zeros: bool
    grid: bool

    def of(self, affine: Affine) -> Structure:
        weight = affine.read()[0]
        grid = find_grid(weight) if self.grid else None
        return Structure(affine.free() if self.zeros else None, grid, grid and weight)


class Stage:
    """Each layer is fitted to what its output lacks. It is not touched here.

    Args:
        layers: the student's, by name.
        partners: for each of those, the name of the teacher's module.
        is_decoders: whether their rows are the positions of a decoder.
    """

    def __init__(
        self,
        layers: dict[str, Affine],
        partners: dict[str, str],
        is_decoders: bool,
        options: Options,
        keeps: Keeps,
    ) -> None:
        self._layers, self._partners, self._is_decoders = layers, partners, is_decoders
        self._name, self._first = next(iter(layers.items()))
        self._structures = {name: keeps.of(affine) for name, affine in layers.items()}
        ends = [0, *itertools.accumulate(affine.outputs for affine in layers.values())]
        self._spans = dict(zip(layers, map(slice, ends, ends[1:])))
        first, dtype = self._first, self._first.layer.weight.dtype
        self._fit = Fit(first, first.channels or 0, dtype, options, adds_on=True, outputs=ends[-1])
        self._parts: dict[str, Fit] = {}

    @property
    def count(self) -> int:
        return self._fit.count

    def add(self, index: int, pair: Pair, ours: Seen, theirs: Seen) -> None:
        with naming_batch(index, self._name):
            for examples in self._differences(pair, ours, theirs):
                self._fit.add(examples)

    def _differences(self, pair: Pair, ours: Seen, theirs: Seen) -> Iterator[Examples]:
        first, inputs = self._first, tensors_of(pair.student)
        by_layer = [
            [
                _lacking(affine, output, wanted)
                for (_, output), (_, wanted) in zip(
                    ours[name], theirs[self._partners[name]], strict=True
                )
            ]
            for name, affine in self._layers.items()
        ]
        for (x, _), parts in zip(ours[self._name], zip(*by_layer, strict=True)):
            lacking = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
            weights = counted(pair, lacking.shape[:-1], self._is_decoders)
            yield Examples(first.patches(x), len(first.kernel) + 1, lacking, weights, None, inputs)

    def solve(self) -> dict[str, Fitted]:
        """Fit the rows so far. After more rows, a second call keeps the first one's ridges."""
        found = {}
        for name, affine in self._layers.items():
            earlier = self._parts.pop(name, None)
            own = self._spans[name], self._structures[name]
            self._parts[name] = self._fit.part(affine, *own, earlier)
            del earlier
            found[name] = self._parts[name].finish(name, ALONE)
        return found


def _lacking(affine: Affine, output: Tensor, wanted: Tensor) -> Tensor:
    dtype = working(output.dtype)
    return affine.channels_last(wanted.to(output.device).to(dtype) - output.to(dtype))
