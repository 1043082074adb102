"""The paper's three algorithms in plain torch, in its letters.

N. P. Bakas, "Algorithmic Solution for Systems of Linear Equations, in O(mn) time",
arXiv:2104.12570. X is `(m, n)` with no zero column, and y is `(m,)`.
"""

import torch
from torch import Tensor


def hpscd(X: Tensor, y: Tensor, sweeps: int) -> Tensor:
    """Algorithm 1: each column in turn takes the step that lowers `|e|` most."""
    a = X.new_zeros(X.shape[1])
    e = y - X @ a
    for _ in range(sweeps):
        for j in range(X.shape[1]):
            da = torch.vdot(X[:, j], e) / torch.vdot(X[:, j], X[:, j])
            e = e - X[:, j] * da
            a[j] += da
    return a


def hpscdp(X: Tensor, y: Tensor, sweeps: int, block: int) -> Tensor:
    """Algorithm 2: a block of columns takes its steps from the same `e`.

    The paper has no safeguard. Without one, correlated columns make it diverge.
    """
    a = X.new_zeros(X.shape[1])
    e = y - X @ a
    for _ in range(sweeps):
        for J in torch.arange(X.shape[1], device=X.device).split(block):
            da = (X[:, J].mH @ e) / X[:, J].abs().square().sum(0)
            change = X[:, J] @ da
            if (e - change).norm() > e.norm():  # the safeguard: an exact line search
                da = da * torch.vdot(change, e).real / change.norm().square()
            e = e - X[:, J] @ da
            a[J] += da
    return a


def hpscdf(X: Tensor, y: Tensor, features: int) -> tuple[list[int], Tensor]:
    """Algorithm 3: only the column whose step lowers `|e|` most takes it.

    Returns the chosen columns, and `a`. A column that wins again is not listed twice.
    """
    a = X.new_zeros(X.shape[1])
    e = y - X @ a
    J: list[int] = []
    while len(J) < features:
        da = (X.mH @ e) / X.abs().square().sum(0)
        E = (e[:, None] - X * da).abs().square().sum(0)
        j = int(E.argmin())
        if j not in J:
            J.append(j)
        a[j] += da[j]
        e = e - X[:, j] * da[j]
    return J, a
