"""A small deficient system by one SVD, where its singular values leave nothing to decide."""

import math

import numpy as np
import torch
from torch import Tensor

from .shortcut import Quick, Shortcut


def by_clear_gap(A: Tensor, B: Tensor, ridge: float, how: Shortcut) -> Quick | None:
    """None if no matrix has such a gap. The plan leaves it out if there is a ridge."""
    is_vector = B.dim() < A.dim()
    B = B.unsqueeze(-1) if is_vector else B
    X, Y = (A.double(), B.double()) if how.is_single else (A, B)
    T = X.numpy() if how.is_tall else X.numpy().swapaxes(-1, -2)
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("...ij,...ij->...j", T, T))
        if not math.isfinite(norms.sum()):
            return None
        if not (how.is_single or norms.all()):  # a column may be too small to square
            norms = np.where((norms == 0) & T.any(-2), np.finfo(float).tiny, norms)
        U, S, Vh = torch.linalg.svd(X, full_matrices=False)
        kept, good = how.rule.judge_gap(
            S.numpy(), norms, np.sqrt(np.einsum("...ij,...ij->...i", T, T))
        )
        if not good.any():
            return None
        gains = torch.from_numpy(np.where(kept, 1 / S.numpy(), 0)[..., None])
    x = Vh.mT @ (gains * (U.mT @ Y))
    residuals = (Y - X @ x).square().sum(-2).to(A.dtype) if how.residuals else None
    x = x.to(A.dtype)
    if not math.isfinite(x.sum().item()):
        return None
    rank = torch.from_numpy(np.asarray(kept.sum(-1), np.int64)).clone()
    values = S.to(A.dtype) if how.spectrum else None
    return Quick(
        x.squeeze(-1) if is_vector else x, True if good.all() else good, rank, residuals, values
    )
