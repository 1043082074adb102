"""Householder QR in double precision, with the fewest calls. It suits any conditioning."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.conditioning import identity
from ..._support.devices import abs2
from .gap import by_clear_gap
from .shortcut import SMALLEST, Quick, Shortcut, reduce, squares


def by_quick_qr(A: Tensor, B: Tensor, ridge: float, how: Shortcut) -> Quick | None:
    """If no matrix has full rank, `by_clear_gap` follows. There must be no ridge."""
    is_vector = B.dim() < A.dim()
    eye = identity(how.rank, torch.float64)
    given, reduced = B, None
    B = B.unsqueeze(-1) if is_vector else B
    if how.is_tall or how.is_square:
        R, C, rest = reduced = reduce(A, B, how)
    else:
        Q, R = torch.linalg.qr(A.double().mT)
    inverse = torch.linalg.solve_triangular(R, eye, upper=True)
    good = _judge(R, inverse, how)
    if good is False:
        return by_clear_gap(A, given, ridge, how, reduced)

    residuals = values = None
    if how.is_tall or how.is_square:
        x = torch.linalg.solve_triangular(R, C, upper=True)
        residuals = abs2(rest).sum(-2).to(A.dtype) if how.residuals else None
    else:
        x = Q @ torch.linalg.solve_triangular(R.mT, B.double(), upper=False)
    if how.spectrum:
        values = torch.linalg.svdvals(R.triu().nan_to_num_(0, 0, 0)).to(A.dtype)
    x = x.float() if how.is_single else x
    if not math.isfinite(x.sum().item()):
        good = good & x.isfinite().all(-1).all(-1).numpy()
    return Quick(x.squeeze(-1) if is_vector else x, good, None, residuals, values)


def _judge(R: Tensor, inverse: Tensor, how: Shortcut) -> bool | np.ndarray:
    """Whether all matrices, or none, are clearly of full rank and not stiff; or else which."""
    R, limit = R.triu(), error_model.STIFFNESS_SHOWS
    if R.dim() == 2:
        size = torch.linalg.vector_norm(R).item()
        bound = size * torch.linalg.vector_norm(inverse).item()
        if bound < limit and bound * bound < how.clear_below and size * size > SMALLEST:
            return True
    with np.errstate(all="ignore"):
        upper, rows = R.numpy(), inverse.numpy()
        if R.dim() == 3:
            sizes = squares(upper)
            bounds = sizes * squares(rows)
            if bounds.max() < min(limit * limit, how.clear_below) and sizes.min() > SMALLEST:
                return True
        diagonal = np.einsum("...ij,...ij->...j", upper, upper)
        condition, good = how.rule.judge_diagonals(
            diagonal, np.einsum("...ij,...ij->...i", rows, rows)
        )
        good &= (condition < limit * how.rank) & (diagonal.min(-1) > SMALLEST)
    return bool(good.all()) if good.all() or not good.any() else good
