"""The course of a refit: stage after stage, each judged by the whole model's output."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..fit import Fitted, Report, put_back
from ..options import Options
from .data import Data, with_shorter_targets
from .judge import Judge, outputs_of
from .model import Model
from .pairing import Pairing
from .replay import Replay
from .stage import Keeps, Stage

# The output's error may end this many times above its lowest, which a few batches cannot resolve.
_SLACK = 1.1
# An unchanged layer is refitted if that leaves at most this share of the output's error.
_HELPS = 0.95

Weights = Mapping[str, tuple[Tensor, Tensor]]


class _Step(NamedTuple):
    error: float  # of the model's output, after it
    reports: list[Report]  # none for unchanged layers that stayed so
    has_run: bool = True


class Repair:
    """`old` has the weights that the chosen layers had, on the host."""

    def __init__(
        self,
        student: Model,
        teacher: Model,
        data: Data,
        layers: Any,
        options: Options,
        keeps: Keeps,
    ) -> None:
        self._student, self._teacher, self._data = student, teacher, data
        self._options, self._keeps = options, keeps
        first = data[0]
        self._theirs = teacher.trace(first.teacher)[0]
        self._ours, result = student.trace(first.student)
        self._shapes = {key: t.shape for key, t in outputs_of(result).items()}
        del result
        self.pairing = Pairing(student, teacher, self._ours, self._theirs, layers)
        self.pairing.check(first.student, keeps.zeros)
        self._stages = self.pairing.stages()
        self._decoder_layers, decoder_outputs = self._decoders_side()
        self.judge = Judge(student, teacher, data, self._shapes, decoder_outputs)
        self._before = self.judge.error()
        self.old = self._read(list(self.pairing.partners))

    def _decoders_side(self) -> tuple[set[str], set[Any]]:
        """Return the layers and the outputs whose positions are a decoder's."""
        call = with_shorter_targets(self._student, self._data[0].student)
        if call is None:
            return set(), set()
        try:
            courses, result = self._student.trace(call)
        except (RuntimeError, ValueError):  # Its decoder has a fixed length, so names must do.
            decoders = {name for name in self._ours if "decoder" in name}
            return decoders, set(self._shapes)
        layers = {
            n for n, c in courses.items() if n in self._ours and c.shapes != self._ours[n].shapes
        }
        return layers, {k for k, t in outputs_of(result).items() if t.shape != self._shapes.get(k)}

    def run(self, advance: Callable[[str], None]) -> list[Report]:
        """Refit the layers, and return their reports.

        One layer's fit may do harm that the next one's mends, as when hidden units were reordered.
        So at first all are kept. Only if that ends badly is each judged by itself.
        """
        steps = self._go_on([], advance, is_strict=False)
        if self._is_harm(steps[-1].error, steps):
            hoped = self._read(list(self.old))
            sound = next(i for i, step in enumerate(steps) if self._is_harm(step.error, steps[:i]))
            self.write({name: self.old[name] for names in self._stages[sound:] for name in names})
            strict = self._go_on(steps[:sound], lambda _: None, is_strict=True)
            if strict[-1].error <= steps[-1].error:
                steps = strict
            else:
                self.write(hoped)
        reports = {report.layer: report for step in steps for report in step.reports}
        return [reports[name] for name in self.pairing.partners if name in reports]

    def _is_harm(self, error: float, steps: list[_Step]) -> bool:
        lowest = min((step.error for step in steps), default=math.inf)
        return error > min(self._before, _SLACK * lowest) + self.judge.rounding

    def _go_on(
        self, steps: list[_Step], advance: Callable[[str], None], is_strict: bool
    ) -> list[_Step]:
        """Take the stages that follow these steps. If `is_strict`, none that does harm is kept."""
        can_check = self._data.held - self.judge.batches >= 2
        replays = (
            Replay(self._student, self._ours, can_check),
            Replay(self._teacher, self._theirs, can_check),
        )
        for names in self._stages[len(steps) :]:
            error = steps[-1].error if steps else self._before
            is_next = bool(steps and steps[-1].reports) or names[0] in self.pairing.after_change
            if names[0] not in self.pairing.followers or (is_next and error > self.judge.rounding):
                steps = [*steps, self._take(names, replays, steps, is_strict)]
            else:
                steps = [*steps, _Step(error, [], has_run=False)]
            for name in names:
                advance(name)
        return steps

    def _take(
        self, names: list[str], replays: tuple[Replay, Replay], steps: list[_Step], is_strict: bool
    ) -> _Step:
        """Fit a stage and judge it. The judge's batches are held out until then, and then join."""
        student, data, judge = self._student, self._data, self.judge
        partners = {name: self.pairing.partners[name] for name in names}
        layers = {name: student.layers[name] for name in names}
        is_decoders = names[0] in self._decoder_layers
        stage = Stage(layers, partners, is_decoders, self._options, self._keeps)
        ours, theirs = replays
        ours.aim(names, will_change=True)
        theirs.aim(list(partners.values()), will_change=False)

        def add(places: Iterable[int]) -> None:
            for index in places:
                pair = data[index]
                seen = ours.watch(index, pair.student), theirs.watch(index, pair.teacher)
                stage.add(index, pair, *seen)

        places = list(range(judge.batches, data.held))
        if sum(step.has_run for step in steps) % 2:  # See `Replay`.
            places[:2] = reversed(places[:2])
        add(places)
        for index, pair in enumerate(data.others(), data.held):
            stage.add(index, pair, ours.plainly(pair.student), theirs.plainly(pair.teacher))
        is_held_out = judge.held_out and stage.count > 0
        if not is_held_out:
            add(range(judge.batches))
        fitted = stage.solve()
        self._set(fitted)
        error = judge.error()
        self.write({name: self.old[name] for name in names})
        reports = [found.report for found in fitted.values()]
        # No later layer mends an overfitted one, though it would seem so once it saw these batches.
        overfits = any(report.held_out_loss > report.loss_before for report in reports)
        last = steps[-1].error if steps else self._before
        if names[0] in self.pairing.followers and (overfits or not error < _HELPS * last):
            return _Step(last, [])
        if (is_strict or overfits) and self._is_harm(error, steps):
            return _Step(last, [*map(put_back, reports)])
        if is_held_out:
            add(range(judge.batches))
            fitted = stage.solve()
        self._set(fitted)
        return _Step(error, [found.report for found in fitted.values()])

    def _read(self, names: list[str]) -> Weights:
        found = ((name, self._student.layers[name].read()) for name in names)
        return {name: (weight.cpu(), bias.cpu()) for name, (weight, bias) in found}

    def _set(self, fitted: dict[str, Fitted]) -> None:
        self.write({name: (found.weight, found.bias) for name, found in fitted.items()})

    def write(self, weights: Weights) -> None:
        for name, pair in weights.items():
            self._student.layers[name].write(*pair)
