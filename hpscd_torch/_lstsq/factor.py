"""`factor`: the work on a matrix, kept for targets that come later. Pickles name this module."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._support.devices import HALVES, plain_arithmetic, working
from .arguments import as_operands, as_options, as_ridges
from .batching import Kept, Operands
from .compute import compute
from .direct import direct_call
from .entry import call_operator
from .tracing import is_recorded_only, is_unobserved

# Rows that are shorter fill no vectors, so a matrix of them is read sooner by columns.
_SHORT_ROWS = 16


def factor(A: Tensor, rcond: float | None = None, ridge: float | Tensor = 0.0) -> "Factor":
    """Factorise `(*, m, n)` matrices once, to solve for any number of later targets.

    It holds a copy of A, so later changes to A do not reach it. `rcond` and `ridge` are as for
    `lstsq`.

    Raises:
        RuntimeError: if a derivative in A or in `ridge` could be wanted, since it gives none.
        torch.linalg.LinAlgError: on NaN or Inf.
    """
    return Factor(A, rcond, ridge)


class Factor:
    """What `factor` returns.

    Attributes:
        rank: of each matrix, as `lstsq` gives it for the latest targets, which have a say in it.
    """

    def __init__(self, A: Tensor, rcond: float | None, ridge: float | Tensor) -> None:
        is_matrix = isinstance(A, Tensor) and A.dim() > 1 and A.layout == torch.strided
        A, _, _ = as_operands(A, A.new_zeros(*A.shape[:-1], 1) if is_matrix else A)
        self._options = as_options(A, False, rcond, None, None, "auto")[0]._replace(residuals=False)
        self._dtype, ridges = A.dtype, as_ridges(ridge, A)
        for t in (A, A if ridges is None else ridges):
            is_dual = forward_ad.unpack_dual(t).tangent is not None
            if is_dual or (t.requires_grad and torch.is_grad_enabled()):
                raise RuntimeError(
                    "factor gives no derivatives in A or ridge, but one of them requires a "
                    "gradient. Pass A.detach(), or call lstsq, which is differentiable in both."
                )
        with torch.inference_mode(False):  # Autograd must be able to save them.
            self._A = A.detach().to(working(A.dtype), copy=True)
            if A.is_cpu and A.shape[-1] < min(_SHORT_ROWS, A.shape[-2]):
                self._A = self._A.mT.contiguous().mT
            self._ridges = None if ridges is None else ridges.detach().clone()
        self._factorise()

    def _factorise(self) -> None:
        A, self._kept = self._A, Kept(True, is_needed=True)
        self._direct: tuple[Any, Any, float] = None, None, 0.0
        with plain_arithmetic(A.device):
            operands = Operands(A, A.new_zeros(*A.shape[:-1], 1), self._ridges, None)
            self.rank = compute(operands, self._options, self._kept).rank

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_kept", "_direct")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factorise()

    def solve(self, b: Tensor) -> Tensor:
        """Return the solution for `(*, m, k)` or `(*, m)` targets. It is differentiable in them."""
        if (x := self._solve_directly(b)) is not None:
            return x
        is_half = isinstance(b, Tensor) and b.dtype == self._dtype and b.dtype in HALVES
        A, B, vector = as_operands(self._A, b.float() if is_half else b)
        B = B[(None,) * (A.dim() - B.dim())]
        x, _, rank, *_ = call_operator(A, B, self._ridges, None, *self._options, kept=self._kept)
        self.rank = rank if is_recorded_only(A, B) else self.rank
        return (x.squeeze(-1) if vector else x).to(b.dtype)

    def _solve_directly(self, b: Tensor) -> Tensor | None:
        """Targets of a shape that has passed the checks go straight to the extension's factors."""
        A = self._A
        if self._kept.factors is None or not is_unobserved(A, b, None) or b.dtype != self._dtype:
            return None
        if (
            (b.requires_grad and torch.is_grad_enabled())
            or not b.is_cpu
            or b.layout != torch.strided
        ):
            return None
        shape, call, ridge = self._direct
        if shape != b.shape:
            ridge = 0.0 if self._ridges is None else float(self._ridges.max())
            suits = b.dtype == A.dtype and (self._ridges is None or self._ridges.min() == ridge)
            call = (
                direct_call(A.shape, b.shape, A.dtype, ridge > 0, self._options) if suits else None
            )
            self._direct = b.shape, call, ridge
        found = call and call.again(A, b, ridge, self._kept)
        x, self.rank = found or (None, self.rank)
        return x
