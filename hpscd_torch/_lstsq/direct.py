"""Calling the compiled solver without posing a `Problem`, which takes longer than a small solve."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import _kernels
from .._core import compiled, routes
from .._plan.facts import Facts
from .._plan.steps import starts_small
from .._support.devices import CPU, HALVES, is_single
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
        targets = b_shape[len(batch) + 1 :]  # empty for a vector
        self._is_tall = options.is_tall(m, n)
        self._limits = compiled.limits(options.rule(m, n, dtype, penalised), dtype)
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
        system = self._count, A, B, ridge, self._is_tall, self._limits
        lowest = extension.solve_small(
            *system, x, ranks, residuals, values, None, flat, decided is not None, factors
        )
        if kept is not None and factors is not None and lowest not in (None, compiled.DECLINED):
            kept.again = compiled.again(factors, ridge, self._limits)
            kept.factors, kept.decision = factors, decision
        return lowest, Solved(x, residuals, ranks, values, decision)

    def gradients(
        self, A: Tensor, B: Tensor, x: Tensor, x_bar: Tensor, kept: Kept, needs_A: bool
    ) -> tuple[Tensor | None, Tensor] | None:
        """Return those of A and B, for a call with no ridge; None if the extension declines."""
        found = torch.empty_like(A) if needs_A else None, torch.empty_like(B)
        system = self._count, A, B, x, self._is_tall, kept.factors
        return found if extension.find_gradients(*system, x_bar, *found) else None


@functools.lru_cache(maxsize=1024)
def direct_call(
    shape: torch.Size, b_shape: torch.Size, dtype: torch.dtype, penalised: bool, options: Options
) -> DirectCall | None:
    """Return the call for a matrix or a stack on the host, if the plan starts with that solver.

    B has the same batch shape, and may lack its last dimension.
    """
    is_stack = len(shape) <= 3 and b_shape[: len(shape) - 1] == shape[:-1]
    # Half precision and `tol` need an error estimate.
    needs_estimate = dtype in HALVES or options.tol
    if needs_estimate or not is_stack or 0 in shape or 0 in b_shape:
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
