"""How far the student's output is from the teacher's, on batches that no fit has seen yet."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.devices import plain_arithmetic, working
from ..fitting.reservoir import thinned
from .data import Data, Pair, counted
from .model import Model

# The first batches judge, until they have so many rows of output or are this share of the data.
# Where one batch is more than that share, it is fitted too.
_ENOUGH_ROWS, _ONE_IN = 64, 4
# Of each output, at most so many values are compared.
_MOST_VALUES = 1 << 22
# An error under this, or under so many times the square of the precision, is rounding.
_ROUNDING, _ROUNDINGS = 1e-9, 10


def outputs_of(result: Any) -> dict[Any, Tensor]:
    """Return the logits, or else all the floating-point arrays that a model returns directly."""
    if isinstance(result, Tensor | tuple | list):
        result = dict(enumerate([result] if isinstance(result, Tensor) else result))
    entries = result if isinstance(result, Mapping) else getattr(result, "__dict__", {})
    found = {
        key: t
        for key, t in entries.items()
        if isinstance(t, Tensor) and t.is_floating_point() and not t.is_nested and t.numel()
    }
    arrays = {key: t for key, t in found.items() if t.dim()} or found
    return {"logits": arrays["logits"]} if "logits" in arrays else arrays


class _Expected(NamedTuple):
    batch: int
    key: Any
    shape: torch.Size
    rows: Tensor  # the places of those that are compared
    values: Tensor


class Judge:
    """`batches` is how many of the first batches it runs. They are `held_out` if data allows.

    Args:
        shapes: those of the student's outputs for the first batch.
        decoders: the outputs whose positions are a decoder's.
    """

    def __init__(
        self,
        student: Model,
        teacher: Model,
        data: Data,
        shapes: dict[Any, torch.Size],
        decoders: set[Any],
    ) -> None:
        self._student, self._data = student, data
        self._expected: list[_Expected] = []
        self.rounding, keys, rows = _ROUNDING, [], 0
        for batch in range(max(1, data.held // _ONE_IN)):
            pair, self.batches = data[batch], batch + 1
            outputs = outputs_of(teacher(pair.teacher))
            if not batch:
                keys = [key for key, t in outputs.items() if t.shape == shapes.get(key)]
            counts = [self._expect(batch, pair, key, outputs[key], key in decoders) for key in keys]
            rows += max(counts, default=0)
            if not keys or rows >= _ENOUGH_ROWS:
                break
        self.can_compare = rows > 0
        self.held_out = self.can_compare and data.held >= _ONE_IN

    def _expect(self, batch: int, pair: Pair, key: Any, output: Tensor, is_decoders: bool) -> int:
        """Keep some rows of one of the teacher's outputs, and return how many."""
        values = _rows(output)
        # A logit of minus infinity is a class that is ruled out.
        counts = (values.isfinite() | (values.isneginf() & (key == "logits"))).all(1)
        if (mask := counted(pair, output.shape[:-1], is_decoders)) is not None:
            counts &= mask.flatten().to(counts.device)
        rows = counts.nonzero()[:, 0]
        most = max(_ENOUGH_ROWS, _MOST_VALUES // values.shape[1])
        rows = rows[thinned(len(rows), most, rows.device)]
        kept = values[rows].to(working(output.dtype))
        self._expected.append(_Expected(batch, key, output.shape, rows, kept))
        self.rounding = max(self.rounding, _ROUNDINGS * torch.finfo(output.dtype).eps ** 2)
        return len(rows)

    def error(self) -> float:
        """Return the divergence of the logits, or else the squared error over the variance."""
        if not self.can_compare:
            return 0.0
        found: dict[Any, list[tuple[Tensor, Tensor]]] = {}
        for batch in range(self.batches):
            outputs = outputs_of(self._student(self._data[batch].student))
            for _, key, shape, rows, wanted in (e for e in self._expected if e.batch == batch):
                if key not in outputs or outputs[key].shape != shape:
                    return math.inf
                ours = _rows(outputs[key]).to(wanted.device)[rows].to(wanted.dtype)
                found.setdefault(key, []).append((ours, wanted))
        with plain_arithmetic(self._expected[0].values.device):
            total = sum(_distance(key, pairs) for key, pairs in found.items())
        return total / len(found) if math.isfinite(total) else math.inf


def _rows(output: Tensor) -> Tensor:
    return output.reshape(-1, output.shape[-1] if output.dim() > 1 else 1)


def _distance(key: Any, pairs: list[tuple[Tensor, Tensor]]) -> float:
    count = sum(len(wanted) for _, wanted in pairs)
    if not count:
        return 0.0
    # A language model's logits share a large offset, which would swamp their squared error.
    if key == "logits" and pairs[0][1].shape[1] > 1:
        return sum(_divergence(*pair) for pair in pairs) / count
    ours, wanted = (torch.cat([t.flatten() for t in part]) for part in zip(*pairs))
    scale = wanted.abs().amax().clamp(min=torch.finfo(wanted.dtype).tiny)
    spread = float((wanted / scale).var(correction=0)) or 1.0
    return float(((ours - wanted) / scale).square().mean()) / spread


def _divergence(ours: Tensor, wanted: Tensor) -> float:
    """Kullback and Leibler's, as a sum of terms that are not negative and so do not cancel."""
    logs = wanted.log_softmax(1)
    gap, p = ours.log_softmax(1) - logs, logs.exp()
    terms = torch.where(gap < 1, p * (gap.expm1() - gap), (logs + gap).exp() - p * (1 + gap))
    return float(terms.where(logs.isfinite(), ours.softmax(1)).sum())
