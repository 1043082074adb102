"""What `solve` and `lstsq` hand to the solvers, and what they get back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._kernels import Kernels
from .._matrix import ALONE, Group, Matrix
from .._numerics.factor import RankRule
from .._numerics.scaling import in_range, largest, unit_scale
from .._support.devices import to_double
from .._support.errors import NonFiniteError


@dataclass
class Problem:
    """Minimise `|√weights (Y - X a)|² + ridge |a|²`. The input is checked and not empty."""

    X: Tensor
    Y: Tensor
    rule: RankRule
    kernels: Kernels
    rows: int  # over all ranks
    ridge: float = 0.0
    weights: Tensor | None = None
    initial: Tensor | None = None
    tol: float | None = None
    max_sweeps: int | None = None
    device: torch.device | None = None  # set to stream X through it
    mapped: bool = False
    group: Group = ALONE
    force_passes: bool = False  # iterate even where a factorisation would be quicker
    want_residual: bool = True
    want_spectrum: bool = False
    on_sweep: Callable[[str], None] = lambda remark: None

    @property
    def dtype(self) -> torch.dtype:
        return self.rule.dtype

    @property
    def is_tall(self) -> bool:
        return self.rows >= self.X.shape[1]

    def matrix(self, data: Tensor, weights: Tensor | None = None) -> Matrix:
        """X, or a transpose of it, with this problem's placement."""
        return Matrix(
            data,
            self.dtype,
            self.kernels,
            weights=weights,
            device=self.device,
            mapped=self.mapped,
            group=self.group,
            rows=self.rows if data is self.X else None,
        )

    def in_range(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """`t` with any extreme column rescaled, and the scales, in float64 on the host."""
        t = t if t.is_floating_point() or t.is_complex() else t.to(self.dtype)
        local = largest(t if len(t) else t.new_zeros(1, t.shape[1]), 0)
        sizes = self.group.gather(to_double(local)).amax(0).tolist()
        if not all(map(math.isfinite, sizes)):
            raise NonFiniteError
        scales = [1.0 if in_range(s, self.dtype) else unit_scale(s, self.dtype) for s in sizes]
        scale = torch.tensor(scales, dtype=torch.float64, device="cpu")
        if any(s != 1 for s in scales):
            t = t.to(self.dtype if t.is_complex() else self.dtype.to_real())
            t = t * scale.to(self.dtype.to_real()).to(t.device)
        return t.resolve_neg(), scale


@dataclass
class Outcome:
    coef: Tensor  # (n, k), in at least working precision
    residual_norm: Tensor | None  # (k,)
    error: float
    rank: int | None
    method: str
    backend: str
    history: list[float] = field(default_factory=list)
    singular_values: Tensor | None = None
    shortfall: str | None = None  # why the accuracy was not reached, and what to do
