"""`refit_`: making a student's layers give the outputs of a teacher's."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from ..._support import checks
from ..._support.errors import warn
from ..._support.progress import progress_bar
from ..fit import Report
from ..options import Options, Ridge
from ..reading.capture import undisturbed
from ..reading.layer import brief
from .data import Data
from .model import Model
from .repair import Repair
from .stage import Keeps


def refit_(
    student: nn.Module,
    teacher: nn.Module,
    data: Any,
    *,
    layers: Iterable[nn.Module | str] | Mapping[Any, str] | None = None,
    ridge: Ridge = "auto",
    keep_zeros: bool = True,
    keep_grid: bool = True,
    max_batches: int | None = None,
    unpack: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> list[Report]:
    """Refit the student's layers so that each gives the output of its partner in the teacher.

    Layers are fitted in the order that they run, so each makes up for the errors before it. Both
    models run in evaluation mode. On any error the student is left as it was.

    Args:
        student: a pruned, quantised or otherwise changed copy of the teacher.
        teacher: it is never changed.
        data: unlabelled batches (tensors, tuples of arguments or mappings of keywords), or one
            array or tokenizer's output. A generator's batches are held in memory. Padding is left
            out, by `attention_mask` and for a decoder by its own mask or its labels.
        layers: layers or blocks of the student, or their names. A mapping gives each the name of
            its partner in the teacher. By default, every linear or convolutional layer whose
            output has the shape of its namesake's, and whose weights differ from those. The
            unchanged ones after such a layer follow, for as long as they help.
        ridge: the penalty on the change of a weight; by default that of the lowest held-out loss.
        keep_zeros: weights that are 0, or under a mask of `torch.nn.utils.prune`, stay 0. A
            layer of nothing but zeros is fitted whole.
        keep_grid: a layer whose weights lie on an even grid of up to 256 levels stays on it. The
            grid may be one for the tensor, each output, or each group of 16 to 256 inputs.
        max_batches: use only so many.
        unpack: maps a batch to the models' inputs.
        progress: show a tqdm bar.

    Returns:
        A report for each layer, in the order that they run. Losses are mean squared errors.

    Warns:
        ConvergenceWarning: if fits take the student's output further from the teacher's. Those
            layers are put back, and their reports have `kept=False`.
        UserWarning: if the outputs cannot be compared, or if `layers` is None and a changed
            parameter is in no layer that can be refitted.
    """
    options = Options("mse", ridge)
    options.check()
    checks.one_of(keep_zeros, "keep_zeros", (False, True))
    checks.one_of(keep_grid, "keep_grid", (False, True))
    limit = None if max_batches is None else checks.whole_number(max_batches, "max_batches")
    ours, theirs = Model(student), Model(teacher)
    with (
        contextlib.ExitStack() as undo,
        undisturbed(ours.module, True),
        undisturbed(theirs.module, True),
    ):
        batches = Data(data, limit, unpack, ours, theirs)
        repair = Repair(ours, theirs, batches, layers, options, Keeps(keep_zeros, keep_grid))
        unfitted = repair.pairing.unfitted()
        if unfitted and layers is None:
            warn(
                f"The parameters {brief(unfitted)} differ from the teacher's, but were not "
                "refitted: only linear and convolutional layers that run can be. The layers after "
                "them make up for what they can.",
                UserWarning,
            )
        if not repair.old:
            return []
        undo.callback(repair.write, repair.old)
        with progress_bar(progress, "refit", " layers", len(repair.old)) as advance:
            reports = repair.run(advance)
        _comment(repair, reports)
        undo.pop_all()
    return [replace(report, unfitted=unfitted) for report in reports]


def _comment(repair: Repair, reports: list[Report]) -> None:
    if harmful := [report.layer for report in reports if not report.kept]:
        warn(
            f"The layers {brief(harmful)} were left as they were: their fits took the student's "
            f"output further from the teacher's. {repair.pairing.likely_cause(harmful)}"
        )
    if not repair.judge.can_compare:
        warn(
            "The student and the teacher return no finite array of one shape, so the refit could "
            "not be checked on their outputs. Evaluate the student before you use it.",
            UserWarning,
        )
