"""A problem as the factorisations see it: in terms of T, the matrix turned tall.

- Tall: T is `√W X`, and the targets have its rows.
- Wide: T is `Xᴴ √W`, and the solution of least norm is `T z`. The targets and the weights then go
  with T's columns.

A ridge is `√ridge I` below T in both cases.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._matrix.matrix import GramSums
from .._matrix.qr import PanelQR
from .._numerics.estimate import estimate, solution_size
from .._numerics.rank import RankRule
from .._numerics.reduced import ByGram, Finished, Reduced
from .._numerics.scaling import largest, safe_norms, unit_scales
from .._numerics.verdict import Accuracy
from .._support.devices import abs2, double, double_device, is_single, send, to_host
from .problem import Outcome, Problem

# A GPU's factor is finished on the host up to this many elements, targets included. The rank rule
# branches dozens of times, and each branch on the device would be a wait.
_MOST_HOST_ELEMENTS = 1 << 23
# A residual that is under this share of the penalised objective loses digits to the subtraction.
_CANCELLED = 1e-3


class ShortSide(NamedTuple):
    """All that goes with the factor, and so moves to the host with it."""

    y: Tensor  # a wide system's weighted targets; it has no columns in a tall one
    ridge: float | Tensor  # in the caller's units
    x_scale: float | Tensor  # what X was multiplied by; `(*, 1, 1)` in a batch
    y_scale: float | Tensor  # what Y was multiplied by, of shape `(*, 1, k)`
    decided: Tensor | None  # see `RankRule`


class TallForm:
    """With `rescale`, double-precision data is brought into a range where it can be squared.

    Attributes:
        matrix: T, but for a wide system's weights, which are `roots` squared.
        Y: the targets that have T's rows. It has no columns in a wide system.
    """

    def __init__(self, problem: Problem, rescale: bool = False, tall: bool | None = None) -> None:
        self.problem, self.is_tall = problem, problem.is_tall if tall is None else tall
        X, Y, ridge = problem.X, problem.Y, problem.ridge
        rescale &= not is_single(problem.dtype)
        x_scale: float | Tensor = 1.0
        y_scale: float | Tensor = 1.0
        if X.dim() > 2:
            # A batch is summed in double precision, so it must be where that exists.
            X, Y = (t.to(double_device(t.device)) for t in (X, Y))
            if rescale:
                x_scale = unit_scales(largest(X, (-2, -1)).clamp(min=ridge**0.5))[..., None, None]
                y_scale = unit_scales(largest(Y, -2))[..., None, :]
                X, Y = X * x_scale, Y * y_scale
            self.matrix = replace(problem, X=X).matrix(self.is_tall)
        else:
            self.matrix = problem.matrix(self.is_tall)
            if rescale:
                Y, y_scale = problem.scaled_targets()
                y_scale = send(y_scale[None], self.matrix.double_device, y_scale.dtype)
                self.matrix.rescale(math.sqrt(ridge))
                x_scale = self.matrix.scale

        device, dtype = self.matrix.double_device, double(problem.dtype)
        self.Y, self.roots = Y, None
        y = torch.empty(*X.shape[:-2], self.matrix.columns, 0, dtype=dtype, device=device)
        if not self.is_tall:
            self.Y, y = self.matrix.no_targets, Y.to(device).to(dtype)
            if problem.weights is not None:
                self.roots = problem.weights.to(device).sqrt()
                y = self.roots[:, None] * y
        ridge = ridge.to(device).double() if isinstance(ridge, Tensor) else ridge
        self.short = ShortSide(y, ridge, x_scale, y_scale, problem.rule.decided)

    @property
    def rule(self) -> RankRule:
        return self.problem.rule._replace(decided=self.short.decided)

    @property
    def penalty(self) -> float | Tensor:
        """The root of the ridge, in the units of the scaled X; `(*, 1, 1)` in a batch."""
        ridge = self.short.ridge
        root = ridge.sqrt()[..., None, None] if isinstance(ridge, Tensor) else math.sqrt(ridge)
        return root * self.short.x_scale

    def gram(self, in_float64: bool) -> GramSums:
        """Return the normal equations of T, from one pass."""
        sums = self.matrix.gram(self.Y, in_float64)
        self.as_normal(sums.G)
        return sums

    def as_normal(self, G: Tensor) -> Tensor:
        """Turn the Gram matrix of `matrix` into that of T, in place."""
        if self.roots is not None:
            G.mul_(self.roots * self.roots[:, None])
        if self.rule.penalised:
            ridge = self.short.ridge
            G.diagonal(0, -2, -1).add_(ridge[..., None] if isinstance(ridge, Tensor) else ridge)
        return G

    def qr(self, Y: Tensor, **options: Any) -> PanelQR:
        """Return the QR factorisation of T, from one pass. See `PanelQR` for the options."""
        penalty = self.penalty if self.rule.penalised else None
        penalty = penalty[..., 0, 0] if isinstance(penalty, Tensor) else penalty
        return PanelQR(self.matrix, Y, penalty, self.roots, **options)

    def move_to_host(self, *values: Any) -> list[Any]:
        """Return a factor's tensors on the host, and move `short` there in the same wait."""
        n, k = self.matrix.columns, self.problem.Y.shape[-1]
        if n * (n + k) > _MOST_HOST_ELEMENTS:
            return list(values)
        moved = to_host(*values, *self.short)
        self.short = ShortSide(*moved[len(values) :])
        return moved[: len(values)]

    def times(self, z: Tensor) -> Tensor:
        """Return `T z` for a wide system, from products in double precision."""
        if self.roots is not None:
            z = self.roots[:, None] * send(z, self.roots.device, z.dtype)
        return self.matrix.product_in_float64(z)

    def conclude(
        self,
        reduced: Reduced,
        finished: Finished,
        method: str,
        expand: Callable[[Tensor], Tensor] | None = None,
    ) -> Outcome:
        """Return the solution and all that was asked about it, in the caller's units.

        `expand` multiplies by Q. Without it, a wide system's solution is `T z`.
        """
        problem, group = self.problem, self.problem.group
        y, _, x_scale, y_scale, _ = self.short
        measures = problem.want_residual or problem.want_error
        if self.is_tall:
            z = group.agree(finished.solve())
            coef = z * x_scale / y_scale if isinstance(y_scale, Tensor) else z
            top = coef
            residual = self.tall_residual(reduced, z) if measures else None
        else:
            w, z = finished.solve_adjoint(y)
            top = (w * x_scale / y_scale).abs() * math.sqrt(w.shape[-2])  # Q keeps w's norm.
            coef = self.times(z) if expand is None else expand(w * x_scale / y_scale)
            residual = self._wide_residual(reduced, y, w, z) if measures else None

        method = "svd" if finished.is_truncated else method
        outcome = Outcome(coef, finished.rank, method, backend=self.matrix.kernels.name)
        outcome.least_norm = finished.least_norm
        if top.is_cpu and not problem.X.is_cpu:
            outcome.largest = float(largest(top, tuple(range(top.dim()))))
        x_scale = x_scale[..., 0] if isinstance(x_scale, Tensor) else x_scale
        root = math.sqrt(problem.weight_scale)
        if residual is not None:
            residual = residual / (y_scale[..., 0, :] if isinstance(y_scale, Tensor) else 1)
            outcome.residual_norm = residual / root
        if residual is not None and problem.want_error:
            findings = finished.findings(self.matrix.rows)
            findings = findings._replace(norms=findings.norms / x_scale)
            size = solution_size(coef, findings.norms, self.is_tall)
            outcome.accuracy = estimate(findings, size, residual, self.is_tall)
        if problem.want_spectrum:
            outcome.singular_values = torch.linalg.svdvals(reduced.as_rows().R) / x_scale / root
        if group.shared:
            facts = int(finished.rank), bool(finished.least_norm), outcome.accuracy
            outcome.rank, outcome.least_norm, figures = group.first(facts)
            outcome.accuracy = figures and Accuracy(*figures)
        problem.record(outcome.residual_norm if coef.dim() == 2 else None)
        return outcome

    def tall_residual(self, reduced: Reduced, z: Tensor) -> Tensor:
        """Return the residual norms from the factor if it has their digits, and else by a pass."""
        z = send(z, reduced.column_squares().device, z.dtype)
        left, unreliable = reduced.squared_errors(z)
        if self.rule.penalised:
            unreliable = unreliable + _CANCELLED * left
            left = (left - abs2(self.penalty * z).sum(-2)).clamp(min=0)
        if self.problem.want_residual and self.problem.group.agreed((left < unreliable).any()):
            return self.matrix.residual_norms(self.Y, z).to(z.device)
        return left.sqrt()

    def _wide_residual(self, reduced: Reduced, y: Tensor, w: Tensor, z: Tensor) -> Tensor:
        fit = reduced.G @ z if isinstance(reduced, ByGram) else reduced.as_rows().R.mH @ w
        return safe_norms(
            y - fit + self.penalty * (self.penalty * z) if self.rule.penalised else y - fit
        )
