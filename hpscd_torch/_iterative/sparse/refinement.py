"""Conjugate gradients on the normal equations, restarted from true residuals until rounding."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.conjugate import Conjugate
from ..._numerics.scaling import reciprocal
from ..._support.devices import column_norms, epsilon, on_host
from ..._support.extension import extension
from .system import SparseSystem

_EPS = epsilon(torch.float64)
# What one run of steps reduces the gradient by, and the most runs.
_REDUCTION, _MOST_RUNS = 1e-11, 5
# A gradient under this many times its own rounding is noise, which may not lie in the range of Aᴴ.
_NOISE = 4
# A gradient that has grown to this many times its least is following such noise.
_DIVERGED = 1e5


class Refined(NamedTuple):
    a: Tensor
    error: np.ndarray  # of each column, relative
    is_done: np.ndarray


class Refinement:
    """`preconditioner` is a diagonal; a column with a zero there keeps its coefficient."""

    def __init__(self, system: SparseSystem, preconditioner: Tensor, most_steps: float) -> None:
        self._system, self._preconditioner, self.steps_left = system, preconditioner, most_steps
        self._spread = math.sqrt(max(1.0, len(system.X.values) / system.rows))
        # A column's products are added one after another.
        longest = int(system.adjoint.starts.diff().max())
        self._arithmetic = error_model.sequential_arithmetic(torch.float64, longest)
        # Estimates of the preconditioned Gram matrix's extreme eigenvalues.
        self._largest = self._inverse_smallest = 0.0

    @property
    def condition(self) -> float:
        return math.sqrt(max(1.0, self._largest * self._inverse_smallest))

    def run(self, B: Tensor, a: Tensor, goal: float, probes: int = 0) -> Refined:
        """Until every column but the last `probes` has an error under `goal`, or only rounding."""
        system = self._system
        root = self._preconditioner.sqrt()
        k = B.shape[1] - probes
        unscale = reciprocal(root)
        step = np.full(B.shape[1], np.inf)
        for runs in range(_MOST_RUNS + 1):
            E = B - system.multiply(a)
            g = system.multiply_adjoint(E)
            norms = [column_norms(t) for t in (root * g, unscale * a, E)]
            gradient, size, residual = on_host(torch.stack(norms))
            with np.errstate(all="ignore"):
                left = np.fmin(gradient * (self._inverse_smallest or np.inf), step)
            left = np.where(gradient == 0, 0, left)
            rounding = error_model.solution_error(
                self._arithmetic, self.condition, size, residual, system.rows
            )
            is_done = (left <= np.maximum(goal * size, rounding / 16)) | (runs > 1) & (
                left <= rounding
            )
            if (is_done[:k].all() and runs) or runs == _MOST_RUNS or self.steps_left <= 0:
                break
            floor = np.maximum(_REDUCTION * gradient, _NOISE * _EPS * self._spread * residual)
            change, finished = self._steps(g, torch.from_numpy(floor).to(g.device))
            a = a + change
            # A finished run leaves far less than it moved.
            step = np.where(on_host(finished), on_host(column_norms(unscale * change)), np.inf)
        return Refined(
            a, error_model.relative_error(left + rounding, size, residual, _EPS), is_done
        )

    def _steps(self, g: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Solve `Aᴴ A x = g`. Also gives the columns whose gradient came down to the `floor`."""
        x, figures = self._compiled_steps(g, floor) or self._plain_steps(g, floor)
        squares, lengths, shortest = figures
        # The lengths add up to the sum of the inverse Ritz values, and none is under 1 / largest.
        self._inverse_smallest = max(self._inverse_smallest, float(lengths.max()))
        self._largest = max(self._largest, 2 / float(shortest.min()))
        return x, squares <= floor.square()

    def _count(self) -> None:
        self.steps_left -= 1
        self._system.problem.passes.count()

    def _compiled_steps(self, g: Tensor, floor: Tensor) -> tuple[Tensor, Tensor] | None:
        system = self._system
        first, second = (system.gram, None) if system.gram else (system.X, system.adjoint)
        if not system.is_compiled:
            return None
        x, figures = torch.empty_like(g), g.new_empty(3, g.shape[1])
        H = first.arrays(), None if second is None else second.arrays(), system.means
        operands = *H, system.penalty, self._preconditioner, g, floor, system.weight
        limits = _DIVERGED, math.ceil(self.steps_left), self._count
        call = *operands, *limits, x, figures
        is_done = extension.sparse_steps(*call)
        return (x, figures) if is_done else None

    def _plain_steps(self, g: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Return x, and the squared gradients, the sums of the steps' lengths and the shortest."""
        search, x = Conjugate(g, self._preconditioner.mul), torch.zeros_like(g)
        least, lengths = search.squares, torch.zeros_like(floor)
        shortest = torch.full_like(floor, math.inf)
        while self.steps_left > 0:
            moves = (search.squares > floor.square()) & (search.squares < _DIVERGED**2 * least)
            if not moves.any():
                break
            self._count()
            length = search.step(self._system.multiply_normal, x, moves).length
            least = least.minimum(search.squares).where(length > 0, 0)
            lengths, shortest = (
                lengths + length,
                shortest.minimum(length).where(length > 0, shortest),
            )
        return x, torch.stack([search.squares, lengths, shortest])
