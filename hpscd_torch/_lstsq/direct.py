"""Calling the compiled solver without posing a `Problem`, which takes longer than a small solve."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._core import compiled, routes
from .._core.facts import Facts
from .._core.plan import starts_small
from .._kernels.limits import limits
from .._numerics.verdict import Accuracy, judge
from .._support.devices import CPU, HALVES, is_single, working
from .._support.extension import extension
from .batching import Kept, Solved
from .options import Options

# Up to this size a tensor is kept as a model, since `empty_like` takes half the time of `empty`.
_MODEL_ELEMENTS = 1024


def _allocator(shape: Sequence[int], dtype: torch.dtype) -> Callable[[], Tensor]:
    allocate = functools.partial(torch.empty, shape, dtype=dtype, device=CPU)
    is_small = math.prod(shape) <= _MODEL_ELEMENTS
    return functools.partial(torch.empty_like, allocate()) if is_small else allocate


class DirectCall:
    """Holds all that is the same for every call with one shape, dtype and set of options."""

    def __init__(
        self,
        shape: torch.Size,
        b_shape: torch.Size,
        dtype: torch.dtype,
        penalised: bool,
        options: Options,
    ) -> None:
        *batch, m, n = shape
        # Half precision is written in single, and needs an error estimate as a `tol` does.
        self._half, dtype = dtype if dtype in HALVES else None, working(dtype)
        self._is_judged = bool(self._half or options.tol)
        targets = b_shape[len(batch) + 1 :]  # empty for a vector
        self._is_tall = options.is_tall(m, n)
        self._limits = limits(options.rule(m, n, dtype, penalised), dtype)
        self._dtype, self._flat_decision = dtype, _allocator([2 * math.prod(batch)], torch.int64)
        self._count = batch[0] if batch else -1
        self._x = _allocator((*batch, n, *targets), dtype)
        self._ranks = _allocator(batch, torch.int64)
        self._decision, real = _allocator((*batch, 2), torch.int64), dtype.to_real()
        self._residuals = (
            _allocator((*batch, *(targets or [1])), real) if options.residuals else None
        )
        self._values = _allocator((*batch, min(m, n)), real) if options.spectrum else None
        self.options, self.full_rank = options, min(m, n)

    def __call__(
        self,
        A: Tensor,
        B: Tensor,
        ridge: float | Tensor,
        decided: Tensor | None = None,
        kept: Kept | None = None,
        weights: Tensor | None = None,
    ) -> tuple[int | None, Solved]:
        """Return the lowest rank as `solve_small` does, and the fields.

        There is a decision only for a call that repeats one, or that has `kept` to fill.
        """
        x, ranks = self._x(), self._ranks()
        residuals = None if self._residuals is None else self._residuals()
        values = None if self._values is None else self._values()
        if routes.override is not None:
            return None, Solved(x, residuals, ranks, values, None)
        decision = flat = factors = None
        if decided is not None or kept is not None:
            decision = (
                self._decision()
                if decided is None
                else decided.clone(memory_format=torch.contiguous_format)
            )
            flat = decision if self._count < 0 else decision.view(-1)
            factors = extension.Factors() if kept is not None and kept.is_wanted else None
        system = self._count, A, B, weights, ridge, self._is_tall, self._limits
        report = extension.Report() if self._is_judged else None
        lowest = extension.solve_small(
            *system, x, ranks, residuals, values, None, report, flat, decided is not None, factors
        )
        found = Solved(x, residuals, ranks, values, decision)
        if report is not None and lowest is not None:
            # The general path says what is wrong, or tries harder.
            if lowest == compiled.DECLINED or not self._is_accurate(report):
                return None, found
            if (half := self._half) is not None:
                residuals, values = (t if t is None else t.to(half) for t in (residuals, values))
                found = Solved(x.to(half), residuals, ranks, values, decision)
        if kept is not None and factors is not None and lowest not in (None, compiled.DECLINED):
            kept.lock = threading.Lock()
            is_again = weights is None and self._half is None
            kept.again = (
                compiled.again(factors, ridge, self._limits, kept.lock) if is_again else None
            )
            kept.factors, kept.decision = factors, decision
        return lowest, found

    def _is_accurate(self, report: Any) -> bool:
        dtype = self._half or self._dtype
        accuracy = Accuracy(report.error, report.underflow_sensitivity)
        is_finite = report.largest < torch.finfo(dtype).max
        return judge(accuracy, self.options.tol, dtype, is_finite).shortfall is None

    def again(self, A: Tensor, B: Tensor, ridge: float, kept: Kept) -> tuple[Tensor, Tensor] | None:
        """Return the solution and the ranks for other targets, from A's factors."""
        x, ranks, decision = self._x(), self._ranks(), self._flat_decision()
        system = self._count, A, B, None, ridge, self._is_tall, self._limits
        outputs = x, ranks, None, None, None, None, decision
        with kept.lock:
            lowest = extension.solve_small(*system, *outputs, False, kept.factors)
        return None if lowest is None or lowest == compiled.DECLINED else (x, ranks)

    def gradients(
        self, given: Sequence[Any], x: Tensor, x_bar: Tensor, kept: Kept, needs: Sequence[bool]
    ) -> list[Tensor | None] | None:
        """Return those of A, B, the weights and the ridge, or None if the extension declines."""
        A, B, weights, ridge = given
        found = [
            torch.empty_like(t) if is_needed else None for t, is_needed in zip(given[:3], needs)
        ]
        ridges = torch.empty(A.shape[:-2], dtype=torch.float64, device=CPU) if needs[3] else None
        system = self._count, A, B, weights, float(ridge), self._is_tall, x, kept.factors
        if not extension.find_gradients(*system, x_bar, found[0], found[1], found[2], ridges):
            return None
        return [*found, ridges if ridges is None or self._count < 0 else ridges.sum()]


@functools.lru_cache(maxsize=1024)
def direct_call(
    shape: torch.Size, b_shape: torch.Size, dtype: torch.dtype, penalised: bool, options: Options
) -> DirectCall | None:
    """Return the call for a matrix or a stack on the host, if the plan starts with that solver.

    B has the same batch shape, and may lack its last dimension.
    """
    is_stack = len(shape) <= 3 and b_shape[: len(shape) - 1] == shape[:-1]
    if not is_stack or 0 in shape or 0 in b_shape:
        return None
    facts = Facts(
        rows=shape[-2],
        columns=shape[-1],
        targets=b_shape[-1] if len(b_shape) == len(shape) else 1,
        batch=shape[0] if len(shape) == 3 else 0,
        single=is_single(dtype),
        real=not dtype.is_complex,
        kernels=_kernels.preferred(options.backend, CPU, dtype),
        penalised=penalised,
        has_cutoff=options.rcond is not None,
        want_spectrum=options.spectrum,
    )
    return DirectCall(shape, b_shape, dtype, penalised, options) if starts_small(facts) else None
