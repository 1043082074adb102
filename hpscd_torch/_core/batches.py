"""Running routes on a batch: in chunks, with only the hard matrices going on to the next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._numerics.outliers import far_targets
from .._numerics.products import slices
from .._numerics.verdict import worst
from .._problem.problem import Outcome, Passes, Problem
from .._problem.step import Step
from .._support.devices import send

# Routes copy and widen this many elements at a time: on the host, and on other devices.
_CHUNK_ELEMENTS = {True: 1 << 21, False: 1 << 27}


def items(problem: Problem, index: slice | Tensor | int) -> Problem:
    """The problem of some of the matrices."""
    rule, ridge = problem.rule, problem.ridge
    place = index
    if isinstance(index, Tensor) and rule.decided is not None:
        place = index.to(rule.decided.device)
    return replace(
        problem,
        X=problem.X[index],
        Y=problem.Y[index],
        ridge=ridge[index] if isinstance(ridge, Tensor) else ridge,
        rule=rule if rule.decided is None else rule._replace(decided=rule.decided[place]),
    )


class Collector:
    """Puts the outcomes of parts of a batch together."""

    def __init__(self, problem: Problem) -> None:
        X = problem.X
        count, m, n = problem.X.shape
        k = problem.Y.shape[-1]
        self._real = real = problem.dtype.to_real()
        self._rank = X.new_empty(count, dtype=torch.long)
        self._least_norm = X.new_empty(count, dtype=torch.bool)
        self.outcome = Outcome(X.new_empty(count, n, k, dtype=problem.dtype), self._rank, "")
        self.outcome.least_norm = self._least_norm
        self.outcome.largest = 0.0
        if problem.want_residual:
            self.outcome.residual_norm = X.new_empty(count, k, dtype=real)
        if problem.want_spectrum:
            self.outcome.singular_values = X.new_empty(count, min(m, n), dtype=real)

    def add(self, index: slice | Tensor | int, part: Outcome) -> None:
        """What it has for unsolved matrices is overwritten by a later part."""
        whole = self.outcome
        for target, value in (
            (whole.coef, part.coef),
            (self._rank, 0 if part.rank is None else part.rank),
            (self._least_norm, part.least_norm),
            (whole.residual_norm, part.residual_norm),
            (whole.singular_values, part.singular_values),
        ):
            if target is not None and isinstance(value, Tensor):
                target[index] = value.to(target.dtype).to(target.device)
            elif target is not None and value is not None:
                target[index] = value
        whole.method, whole.backend = part.method, part.backend
        if part.largest is None or whole.largest is None:
            whole.largest = None
        else:
            whole.largest = max(whole.largest, part.largest)
        if part.accuracy is not None:
            whole.accuracy = worst([whole.accuracy or part.accuracy, part.accuracy])


def escalate(
    problem: Problem,
    steps: list[Step],
    take: Callable[[Problem, Step], Outcome | None],
    run_alone: Callable[[Problem], Outcome],
) -> Outcome:
    """Give each step the matrices that are still unsolved. Any that are left then run alone."""
    X, Y = problem.X, problem.Y
    chunk = max(1, _CHUNK_ELEMENTS[X.is_cpu] // (X.shape[1] * (X.shape[2] + Y.shape[2])))
    collector, left, alone = None, np.arange(len(X)), []
    if X.is_cpu and problem.is_tall:
        # Only a matrix that runs alone has its outliers kept apart.
        is_far = far_targets(Y.to(problem.dtype))
        left, alone = left[~is_far], left[is_far].tolist()
    for step in steps:
        if not len(left):
            break
        # The compiled solvers copy nothing, and a GPU's first try must wait only once.
        takes_all = step.route == "small" or not (X.is_cpu or step.route == "qr")
        unsolved = np.ones(len(left), bool)
        for span in slices(len(left), len(left) if takes_all else chunk):
            index: slice | Tensor = span
            if len(left) < len(X):
                index = send(torch.from_numpy(left[span]), X.device, torch.long)
            is_all = span.stop - span.start == len(X)
            part = take(problem if is_all else items(problem, index), step)
            if part is None:
                continue
            if is_all and part.unsolved is None:
                return part
            collector = collector or Collector(problem)
            collector.add(index, part)
            unsolved[span] = False if part.unsolved is None else part.unsolved
        left = left[unsolved]
    collector = collector or Collector(problem)
    for i in alone + left.tolist():
        one = items(problem, i)
        collector.add(i, run_alone(replace(one, ridge=float(one.ridge), passes=Passes())))
    return collector.outcome
