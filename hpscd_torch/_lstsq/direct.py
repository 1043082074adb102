"""Calling the compiled solver without posing a `Problem`, which takes longer than a small solve."""

import functools

import torch
from torch import Tensor

from .. import _kernels, _plan
from .._kernels.native import extension
from .._routes import small
from .._support.devices import CPU
from .batching import Solved
from .options import Options


class DirectCall:
    """Holds all that is the same for every call with one shape, dtype and set of options."""

    def __init__(
        self, shape: torch.Size, b_shape: torch.Size, dtype: torch.dtype, penalised: bool, options: Options
    ) -> None:
        *batch, m, n = shape
        targets = b_shape[len(batch) + 1 :]  # empty for a vector
        rule, self._is_tall = options.rule(m, n, dtype, penalised)
        self._limits = small.limits(rule, dtype)
        self._count = batch[0] if batch else -1
        self._x, self._ranks = (*batch, n, *targets), tuple(batch)
        self._residuals = (*batch, *(targets or [1])) if options.residuals else None
        self._values = (*batch, min(m, n)) if options.spectrum else None
        self.options, self.full_rank = options, min(m, n)

    def __call__(self, A: Tensor, B: Tensor, ridge: float | Tensor) -> tuple[int | None, Solved]:
        """Return the lowest rank as `solve_small` does, and the fields without a decision."""
        empty = A.new_empty
        x, ranks = empty(self._x), empty(self._ranks, dtype=torch.int64)
        residuals = self._residuals and empty(self._residuals)
        values = self._values and empty(self._values)
        lowest = extension.solve_small(
            self._count, A, B, ridge, self._is_tall, self._limits, x, ranks, residuals, values, None
        )
        return lowest, Solved(x, residuals, ranks, values, None)


@functools.lru_cache(maxsize=1024)
def direct_call(
    shape: torch.Size, b_shape: torch.Size, dtype: torch.dtype, penalised: bool, options: Options
) -> DirectCall | None:
    """Return the call for a matrix or a stack on the host, if the plan starts with that solver.

    B has the same batch shape, and may lack its last dimension.
    """
    is_stack = len(shape) <= 3 and b_shape[: len(shape) - 1] == shape[:-1]
    # Half precision and `tol` need an error estimate.
    needs_estimate = dtype not in (torch.float32, torch.float64) or options.tol
    if needs_estimate or not is_stack or 0 in shape or 0 in b_shape:
        return None
    facts = _plan.Facts(
        *shape[-2:],
        targets=b_shape[-1] if len(b_shape) == len(shape) else 1,
        batch=shape[0] if len(shape) == 3 else 0,
        single=dtype == torch.float32,
        kernels=_kernels.preferred(options.backend, CPU, dtype),
        penalised=penalised,
        want_spectrum=options.spectrum,
    )
    return DirectCall(shape, b_shape, dtype, penalised, options) if _plan.starts_small(facts) else None


def at_full_rank(A: Tensor, B: Tensor, options: Options) -> Tensor | None:
    """Return the solution if full rank is proved. A and B must be unobserved."""
    call = direct_call(A.shape, B.shape, A.dtype, False, options)
    if call is None:
        return None
    lowest, found = call(A, B, 0.0)
    return found.x if lowest == call.full_rank else None
