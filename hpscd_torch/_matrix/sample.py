"""What a few rows show of a matrix: facts that steer the plan, and whether its rows are stiff."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics.rank import RankRule
from .._support.devices import abs2, to_double, to_host
from .group import Group
from .matrix import Matrix

SAMPLE_ROWS = 256
# Unit columns are dependent if their Gram matrix has an eigenvalue under this.
_DEPENDENT = 1e-10


class SampleFacts(NamedTuple):
    correlation: float
    density: float  # the share of the entries that are not zero


def correlation(sample: Tensor, group: Group) -> float:
    """Return the variance of the eigenvalues of the columns' correlation matrix C. Collective.

    For independent standardised rows z and z', the mean of `<z, z'>²` is the trace of C². So a
    sample measures it even if it has fewer rows than columns.
    """
    X = to_double(sample)
    s, n = X.shape
    sums = X.real.new_zeros(2)
    if s > 2:
        dependent = has_dependent_columns(X)
        X = X - X.mean(0)
        norms = abs2(X).sum(0).sqrt()
        Z = X / norms.masked_fill(norms == 0, 1)
        varying = (norms > 0).sum().clamp(min=1)
        total = abs2(Z.mH @ Z if n <= s else Z @ Z.mH).sum()
        between = total - abs2(Z).sum(1).square().sum()
        # Centring correlates the rows, which adds `varying / s²` to each pair's mean.
        spread = (between * s / (s - 1) - (varying / (s - 1)) ** 2) / varying - 1
        spread = torch.where(dependent > 0, math.inf, spread)
        sums = s * torch.stack([spread, torch.ones_like(spread)])
    spread, count = group.agree(group.sum(sums)).tolist()
    return max(0.0, spread / count) if count and math.isfinite(spread) else math.inf


def has_dependent_columns(X: Tensor, counts_zeros: bool = False) -> Tensor:
    """Return non-zero if a sample has a dependency, as dummies beside an intercept do.

    A column of zeros is one only with `counts_zeros`.
    """
    s, n = X.shape
    if s < 2 * n:
        return X.new_zeros((), dtype=torch.bool)
    G = X.mH @ X
    diagonal = G.diagonal().mul_(1 - _DEPENDENT)  # A pivot that is lost in this margin fails.
    if not counts_zeros:
        diagonal.add_(diagonal == 0)
    return torch.linalg.cholesky_ex(G).info


def sampled_row_norms(matrix: Matrix) -> Tensor:
    return torch.linalg.vector_norm(to_double(matrix.sample(SAMPLE_ROWS)), dim=-1)


def row_cap(
    matrix: Matrix,
    rule: RankRule,
    squares: Tensor | None = None,
    sample: Tensor | None = None,
    norms: Tensor | None = None,
) -> Tensor | None:
    """Return `RankRule.row_cap` on the host, or None if no matrix is stiff. Collective.

    Heavy rows of a tall system escape a sample, but then it falls short of `squares`, the trace of
    the Gram matrix. Without that sum, and for a wide system, it takes a pass. `sample` is
    `sampled_row_norms`, and `norms` those of all rows, if the caller has them.
    """
    group, is_sampled = matrix.group, rule.is_tall or matrix.group.shared
    if squares is None or not is_sampled:
        sample = matrix.row_norms() if norms is None else norms
        if is_sampled:
            squares = group.sum(abs2(sample).sum(-1))
            sample = sample[..., :: matrix.own_rows // SAMPLE_ROWS | 1]
    else:
        squares = squares - matrix.columns * matrix.ridge
        sample = sampled_row_norms(matrix) if sample is None else sample
    sizes, total = to_host(group.concatenate(sample), squares)
    cap = group.agree(rule.row_cap(sizes, total / matrix.rows if is_sampled else None))
    return cap if cap.isfinite().any() else None
