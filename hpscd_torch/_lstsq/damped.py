"""An operator for systems whose ridge keeps them well conditioned. It never waits for a GPU."""

from typing import Any

import torch
from torch import Tensor

from .._support.devices import has_double, is_single
from . import queued
from .api import lstsq
from .normal import NormalEquations
from .operator import inside_operator
from .options import Options

_NAME = "hpscd_torch::_damped_lstsq"
torch.library.define(_NAME, "(Tensor A, Tensor B, float ridge) -> Tensor")


@torch.library.register_fake(_NAME)
def _empty_solution(A: Tensor, B: Tensor, ridge: Any) -> Tensor:
    return A.new_empty(A.shape[1], B.shape[1])


def _solve(A: Tensor, B: Tensor, ridge: float) -> Tensor:
    if A.is_cpu or not has_double(A.device):
        return lstsq(A, B, ridge=ridge, check_errors=False).solution
    options = Options(lenient=True)
    if call := queued.kernel_call(A, B, None, None, options):
        return call.start(A, B, None, ridge, is_final=True).x
    equations = NormalEquations(A, B, A.new_full((), ridge, dtype=torch.float64), options)
    return equations.solve(None, any_rank=not is_single(A.dtype)).x.contiguous()


@torch.library.impl(_NAME, "CompositeExplicitAutograd")
def _implementation(A: Tensor, B: Tensor, ridge: float) -> Tensor:
    with inside_operator(A.device):
        return _solve(A, B, ridge)


def damped_lstsq(A: Tensor, B: Tensor, ridge: float) -> Tensor:
    """Return the ridge solution for two detached matrices, or NaN if they have NaN or Inf.

    The ridge must be at least about a millionth of A's sum of squares.
    """
    return torch.ops.hpscd_torch._damped_lstsq(A, B, ridge)  # type: ignore[no-any-return]
