"""A problem as tensors that LAPACK can take, and its solution as an `Outcome`."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._matrix.sample import SAMPLE_ROWS
from ..._numerics import products
from ..._numerics.estimate import Findings, estimate, solution_size
from ..._numerics.scaling import largest, least_size, safe_norms, unit_scales
from ..._numerics.triangles import with_ridge
from ..._support.devices import double, double_device, on_host, to_double
from ..problem import Outcome, Problem

# Targets are widened and solved this many elements at a time, on the host and elsewhere.
_BLOCK_ELEMENTS = {True: 1 << 18, False: 1 << 26}
# Fewer at a time would make products inefficient.
_LEAST_TARGETS = 32
_MODERATE_EXPONENT = 100


class DenseSystem:
    """`A a = B`, with the weights applied and the ridge as extra rows or columns.

    For a wide system the extra unknowns are the residuals, and the least norm balances the two.
    """

    def __init__(self, problem: Problem, precise: bool, tall: bool | None = None) -> None:
        self.problem = problem
        self.is_tall = problem.is_tall if tall is None else tall
        self.dtype = double(problem.dtype) if precise else problem.dtype
        X = problem.X if problem.kept is None else problem.X[problem.kept]
        self.rows, self.columns = X.shape[-2:]
        self._root = None if problem.weights is None else problem.weights.sqrt()[:, None]
        self._scale: Tensor | None = None
        if problem.centre is not None:
            high, low, _ = problem.centre
            X = (to_double(X).to(high.device) - high).sub_(low)
        self.A = self._weighted(X)
        if problem.rule.penalised:
            ridge = problem.ridge
            ridge = to_double(ridge) if isinstance(ridge, Tensor) else ridge
            self.A = with_ridge(self.A, ridge, self.is_tall)

    def _weighted(self, t: Tensor) -> Tensor:
        if not t.is_cpu:
            t = t.to(double_device(t.device))
        if t.dtype != self.dtype:
            t = t.to(self.dtype)
        return t if self._root is None else self._root.to(t.device) * t

    @property
    def T(self) -> Tensor:
        return self.A if self.is_tall else self.A.mH

    @property
    def is_widened(self) -> bool:
        """If so, no square or product of the data can leave the range."""
        return self.dtype != self.problem.dtype

    @property
    def has_many_targets(self) -> bool:
        return self.problem.Y.shape[-1] > min(self.rows, self.columns)

    def rescale(self) -> None:
        """Bring A, and each target, near 1 by powers of two."""
        self._scale = unit_scales(largest(self.A, (-2, -1)))[..., None, None]
        if self._scale.log2().abs().max() < _MODERATE_EXPONENT:  # which spares a copy
            self._scale = torch.ones_like(self._scale)
        else:
            self.A = self.A * self._scale

    def _blocks(self) -> list[Tensor]:
        Y = self.problem.Y
        width = max(_LEAST_TARGETS, _BLOCK_ELEMENTS[Y.is_cpu] // (self.rows + self.columns))
        return [Y] if Y.shape[-1] <= width else list(Y.split(width, -1))

    def _prepare(self, Y: Tensor) -> tuple[Tensor, Tensor | None]:
        B, scale = self._weighted(Y), None
        if self._scale is not None:
            scale = unit_scales(largest(B, -2))[..., None, :]
            B = B * scale
        if self.is_tall and self.problem.rule.penalised:
            B = torch.nn.functional.pad(B, (0, 0, 0, self.columns))
        return B, scale

    def targets(self) -> Iterator[Tensor]:
        """B, by blocks of columns."""
        return (self._prepare(Y)[0] for Y in self._blocks())

    def solve(
        self,
        solver: Callable[[Tensor], Tensor],
        findings: Callable[[], Findings],
        method: str,
        good: np.ndarray | None = None,
    ) -> Outcome | None:
        """Apply `solver` to every block of targets. None if no matrix got a finite solution.

        `good` says which matrices it can solve, and it may clear more of them as it goes.
        """
        problem, blocks = self.problem, self._blocks()
        measure = problem.want_error or problem.want_residual
        known = findings() if problem.want_error else None
        coef, residuals, sizes, start = None, [], [], 0
        for Y in blocks:
            B, scale = self._prepare(Y)
            x = solver(B)
            if good is not None and not math.isfinite(abs(x.sum().item())):
                good &= on_host(x.isfinite().all(-1).all(-1))
            if good is not None and not good.any():
                return None
            units = 1 if scale is None else scale[..., 0, :]
            if measure:
                residuals.append(self._residual_norms(x, B) / units)
            if x.shape[-2] > self.columns:
                x = x[..., : self.columns, :]
            if known is not None:
                sizes.append(solution_size(x, known.norms, self.is_tall) / units)
            if scale is not None and self._scale is not None:
                x = x * self._scale / scale
            if len(blocks) == 1:
                coef = x
                break
            if coef is None:
                coef = x.new_empty((*x.shape[:-1], problem.Y.shape[-1]), dtype=problem.dtype)
            coef[..., start : start + x.shape[-1]] = x
            start += x.shape[-1]

        assert coef is not None
        outcome = Outcome(coef, min(self.A.shape[-2:]), method)
        if good is not None and not good.all():
            outcome.unsolved = ~good
        if measure:
            residual = torch.cat(residuals, -1)
            outcome.residual_norm = residual / math.sqrt(problem.weight_scale)
        if known is not None:
            unit = 1 if self._scale is None else self._scale[..., 0]
            size = torch.cat(sizes, -1)
            outcome.accuracy = estimate(known, size, residual, self.is_tall, unit, good)
        return outcome

    def _residual_norms(self, x: Tensor, B: Tensor) -> Tensor:
        """Of the caller's rows and columns, without those of the ridge."""
        m, n = self.rows, self.columns
        fit = products.long_product(self.A[..., :m, :n], x[..., :n, :].to(B.dtype))
        return safe_norms(B[..., :m, :] - fit)

    def singular_values(self, R: Tensor, good: np.ndarray | None = None) -> Tensor:
        """Of A in the caller's units, from a factor that need only exist where it is `good`."""
        if good is not None and not good.all():
            R = R.nan_to_num(0, 0, 0)
        values = torch.linalg.svdvals(R)
        return values if self._scale is None else values / self._scale[..., 0]

    def row_cap(self) -> Tensor | None:
        """See `RankRule.row_cap`. None if no matrix is stiff."""
        rule, T = self.problem.rule, self.T
        if rule.is_tall and T.shape[-2] > 2 * SAMPLE_ROWS:
            sample = T[..., :: T.shape[-2] // SAMPLE_ROWS | 1, :]
            mean_square = torch.linalg.matrix_norm(T).square() / T.shape[-2]
            cap = rule.row_cap(torch.linalg.vector_norm(sample, dim=-1), mean_square)
        else:
            cap = rule.row_cap(torch.linalg.vector_norm(T, dim=-1))
        return cap if cap.isfinite().any() else None

    def is_in_range(self, squares: Tensor) -> np.ndarray:
        """Which matrices have no column so small that its products could underflow."""
        return on_host(squares).min(-1) > least_size(self.dtype)

    def check_size(self, size: np.ndarray, B: Tensor, good: np.ndarray) -> None:
        """Clear `good` where a solution is so small that underflow may have spoilt it."""
        tiny = size < least_size(self.dtype)
        if tiny.any():
            good &= ~(tiny & (on_host(largest(B, -2)) != 0)).any(-1)
