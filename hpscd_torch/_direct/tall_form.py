"""A problem as the factorisations see it: in terms of T, the matrix turned tall.

- Tall: T is `√W X`, and the targets have its rows.
- Wide: T is `Xᴴ √W`, and the solution of least norm is `T z`. The targets and the weights then go
  with T's columns.

A ridge is `√ridge I` below T in both cases.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._matrix.qr import PanelQR
from .._numerics.conditioning import Conditioning
from .._numerics.decision import WideTargets
from .._numerics.estimate import estimate, solution_size
from .._numerics.factor import Factor
from .._numerics.rank import RankRule
from .._numerics.reduced import ByQR, Reduced
from .._numerics.scaling import largest, safe_norms, unit_scales
from .._numerics.verdict import Accuracy
from .._problem.problem import Outcome, Problem
from .._support.devices import abs2, column_norms, double, double_device, is_single, send, to_host

# A GPU's factor is finished on the host up to this many elements, targets included. The rank rule
# branches dozens of times, and each branch on the device would be a wait.
_MOST_HOST_ELEMENTS = 1 << 23
# A residual that is under this share of the penalised objective loses digits to the subtraction.
_CANCELLED = 1e-3


class ShortSide(NamedTuple):
    """All that goes with the factor, and so moves to the host with it."""

    y: Tensor  # a wide system's weighted targets; it has no columns in a tall one
    penalty: float | Tensor  # the root of the ridge, for the scaled X; `(*, 1, 1)` in a batch
    x_scale: float | Tensor  # what X was multiplied by; `(*, 1, 1)` in a batch
    y_scale: float | Tensor  # what Y was multiplied by, of shape `(*, 1, k)`
    decided: Tensor | None  # see `RankRule`


class TallForm:
    """With `rescale`, double-precision data is brought into a range where it can be squared.

    Attributes:
        matrix: T.
        Y: the targets that have T's rows. It has no columns in a wide system.
    """

    def __init__(self, problem: Problem, rescale: bool = False, tall: bool | None = None) -> None:
        self.problem, self.is_tall = problem, problem.is_tall if tall is None else tall
        self.sample: Sequence[Any] = ()  # what shows outliers, and goes to the host with a factor
        X, Y, ridge = problem.X, problem.Y, problem.ridge
        rescale &= not is_single(problem.dtype)
        x_scale: float | Tensor = 1.0
        y_scale: float | Tensor = 1.0
        if X.dim() > 2:
            # A batch is summed in double precision, so it must be where that exists.
            X, Y = (t.to(double_device(t.device)) for t in (X, Y))
            ridge = ridge.to(X.device).double() if isinstance(ridge, Tensor) else ridge
            if rescale:
                x_scale = unit_scales(largest(X, (-2, -1)).clamp(min=ridge**0.5))[..., None, None]
                y_scale = unit_scales(largest(Y, -2))[..., None, :]
                X, Y = X * x_scale, Y * y_scale
            self.matrix = replace(problem, X=X, ridge=ridge).matrix(self.is_tall)
            if rescale and self.matrix.penalty is not None:
                self.matrix.penalty = self.matrix.penalty * x_scale
        else:
            self.matrix = problem.matrix(self.is_tall)
            if rescale:
                Y, y_scale = problem.scaled_targets()
                y_scale = send(y_scale[None], self.matrix.double_device, y_scale.dtype)
                self.matrix.rescale(math.sqrt(ridge))
                x_scale = self.matrix.scale

        device, dtype = self.matrix.double_device, double(problem.dtype)
        self.Y, penalty = Y, self.matrix.penalty
        y = torch.empty(*X.shape[:-2], self.matrix.columns, 0, dtype=dtype, device=device)
        if not self.is_tall:
            self.Y, y = self.matrix.no_targets, self.matrix.scaled(Y.to(device).to(dtype))
        penalty = 0.0 if penalty is None else penalty * self.matrix.scale
        self.short = ShortSide(y, penalty, x_scale, y_scale, problem.rule.decided)

    @property
    def rule(self) -> RankRule:
        compiled = self.problem.backend != "torch"
        return self.problem.rule._replace(decided=self.short.decided, compiled=compiled)

    def move_to_host(self, *values: Any) -> list[Any]:
        """Return a factor's tensors on the host, and move `short` there in the same wait."""
        n, k = self.matrix.columns, self.problem.Y.shape[-1]
        if n * (n + k) > _MOST_HOST_ELEMENTS:
            return list(values)
        is_remote = self.matrix.device.type != "cpu" and not self.problem.group.shared
        if is_remote and self.problem.may_have_outliers:
            self.sample = self.problem.sample()
        moved = to_host(*values, *self.short, *self.sample)
        end = len(values) + len(self.short)
        self.short, self.sample = ShortSide(*moved[len(values) : end]), moved[end:]
        return moved[: len(values)]

    def conclude(
        self, reduced: Reduced, found: Conditioning | None = None, qr: PanelQR | None = None
    ) -> Outcome:
        """Return the solution and all that was asked about it, in the caller's units.

        `found` is the result of `reduced.assess`, and `qr` what made it, unless a Gram matrix did.
        """
        problem, group = self.problem, self.problem.group
        y, _, x_scale, y_scale, _ = self.short
        measures = problem.want_residual or problem.want_error
        wide = None if self.is_tall else self._wide_targets(reduced, qr)
        factor = reduced.factorise(self.rule, found, group.agreed, wide)
        if self.is_tall:
            z = group.agree(factor.solve(reduced.C))
            coef = z * x_scale / y_scale if isinstance(y_scale, Tensor) else z
            top = coef
            residual = self.tall_residual(reduced, z) if measures else None
        else:
            z = factor.solve_adjoint(y)
            coef = self.matrix.product(z) if qr is None else qr.expand(z * x_scale / y_scale)
            # Q keeps the norm, which bounds every coefficient.
            top = column_norms(factor.whiten(y))[..., None, :] * x_scale / y_scale
            residual = self._wide_residual(reduced, factor, z) if measures else None

        method = "pivoted" if factor.is_pivoted else "cholesky" if qr is None else "qr"
        outcome = Outcome(coef, factor.rank, method, backend=self.matrix.kernels.name)
        outcome.least_norm, outcome.sample = factor.least_norm, self.sample
        is_lasting = not (problem.needs_factor and factor.by_targets)
        if problem.want_factor and is_lasting and (qr is None or qr.keeps_reflectors):
            outcome.again = functools.partial(self._solve_again, factor, qr)
        if top.is_cpu and not problem.X.is_cpu:
            outcome.largest = float(largest(top, tuple(range(top.dim()))))
        x_scale = x_scale[..., 0] if isinstance(x_scale, Tensor) else x_scale
        root, outcome.norms = math.sqrt(problem.weight_scale), factor.norms / x_scale
        if residual is not None:
            residual = residual / (y_scale[..., 0, :] if isinstance(y_scale, Tensor) else 1)
            outcome.residual_norm = residual / root
        if residual is not None and problem.want_error:
            findings = factor.findings(reduced.arithmetic, self.matrix.rows)
            findings = findings._replace(norms=findings.norms / x_scale)
            size = solution_size(coef, findings.norms, self.is_tall)
            outcome.accuracy = estimate(findings, size, residual, self.is_tall)
        if problem.want_spectrum:
            outcome.singular_values = torch.linalg.svdvals(reduced.as_rows().R) / x_scale / root
        if group.shared:
            facts = int(factor.rank), bool(factor.least_norm), outcome.accuracy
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
            left = (left - abs2(self.short.penalty * z).sum(-2)).clamp(min=0)
        if self.problem.want_residual and self.problem.group.agreed((left < unreliable).any()):
            return self.matrix.residual_norms(self.Y, z).to(z.device)
        return left.sqrt()

    def _solve_again(
        self, factor: Factor, qr: PanelQR | None, A: Tensor, B: Tensor, is_tall: bool, *_: Any
    ) -> Tensor:
        """See `Again`. The problem has no weights and no intercept."""
        device, dtype, scale = factor.R.device, factor.R.dtype, self.short.x_scale
        if is_tall:
            C = self.matrix.adjoint_product(B) if qr is None else qr.reduce(B)
            return send(factor.solve(C.to(device)) * scale, A.device, A.dtype)
        z = factor.solve_adjoint(B.to(device).to(dtype)) * scale
        return self.matrix.product(z) if qr is None else qr.expand(z)

    def _wide_targets(self, reduced: Reduced, qr: PanelQR | None) -> WideTargets:
        def scaled_size(z: Tensor) -> Tensor:
            assert qr is not None
            self.problem.passes.count()
            sizes = self.matrix.row_norms()[..., None]
            return safe_norms(sizes * qr.expand(z).to(sizes.device)).to(z.device)

        is_stiff = isinstance(reduced, ByQR) and reduced.row_scaled is not None
        return WideTargets(self.short.y, reduced.adjoint_fit, scaled_size if is_stiff else None)

    def _wide_residual(self, reduced: Reduced, factor: Factor, z: Tensor) -> Tensor:
        y, penalty = self.short[:2]
        residual = y - reduced.adjoint_fit(z)
        if self.rule.penalised:  # The penalty's rows of T took up this much.
            residual += penalty * (penalty * factor.unwhiten(factor.whiten(y)))
        return safe_norms(residual)
