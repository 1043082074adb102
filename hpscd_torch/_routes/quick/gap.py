"""A small deficient system by one SVD, where its singular values leave nothing to decide."""

import math

import numpy as np
import torch
from torch import Tensor

from .shortcut import Quick, Shortcut, reduce

# Rows that stand for the rest, in telling whether some are stiff.
_SAMPLE_ROWS = 64


def by_clear_gap(
    A: Tensor,
    B: Tensor,
    ridge: float,
    how: Shortcut,
    reduced: tuple[Tensor, Tensor, Tensor] | None = None,
) -> Quick | None:
    """None if no matrix has such a gap. There must be no ridge."""
    is_vector = B.dim() < A.dim()
    B = B.unsqueeze(-1) if is_vector else B
    outside = None
    # Forming a long U would cost more than QR.
    if how.is_tall and (reduced or A.shape[-2] > 2 * how.rank):
        R, Y, outside = reduced or reduce(A, B, how)
        M = R.triu()
    else:
        M, Y = A.double(), B.double()
    entries, given = M.numpy(), A.numpy()
    T, whole = (t if how.is_tall else t.swapaxes(-1, -2) for t in (entries, given))
    with np.errstate(all="ignore"):
        squares = np.einsum("...ij,...ij->...j", T, T)
        if not math.isfinite(squares.sum()):
            return None
        if not (how.is_single or squares.all()):  # a column may be too small to square
            squares[(squares == 0) & T.any(-2)] = np.finfo(float).tiny
        sample = whole[..., :: whole.shape[-2] // _SAMPLE_ROWS + 1, :]
        rows = np.einsum("...ij,...ij->...i", sample, sample, dtype=np.float64)
        U, S, Vh = torch.linalg.svd(M, full_matrices=False)
        values = S.numpy()
        kept, good = how.rule.judge_gap(values, squares, rows)
        if not good.any():
            return None
        gains = torch.from_numpy((kept / (values + ~kept))[..., None])
    x = Vh.mT @ (gains * (U.mT @ Y))
    residuals = None
    if how.residuals:
        left = Y - M @ x if outside is None else torch.cat([Y - M @ x, outside], -2)
        residuals = (left * left).sum(-2).to(A.dtype)
    x = x.float() if how.is_single else x
    if not math.isfinite(x.sum().item()):
        return None
    rank = torch.from_numpy(np.asarray(kept.sum(-1), np.int64)).clone()
    spectrum = S.to(A.dtype) if how.spectrum else None
    return Quick(
        x.squeeze(-1) if is_vector else x, bool(good.all()) or good, rank, residuals, spectrum
    )
