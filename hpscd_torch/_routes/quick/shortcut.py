"""What the shortcuts share."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.products import narrow_gram, thin_product
from ..._numerics.rank import RankRule
from ..._support.devices import is_single

# Squared sizes of double-precision data, and of its solution, that leave no product out of range.
SMALLEST, LARGEST = 1e-120, 1e120
# Squared column norms under this could make `Xᵀ y` underflow for one target, unseen beside others.
SMALLEST_COLUMN = 1e-24
LARGEST_SINGLE = torch.finfo(torch.float32).max ** 2


class Shortcut(NamedTuple):
    """All that is the same for every call of one shape."""

    rule: RankRule
    is_tall: bool
    is_square: bool  # and with no ridge, so that it has an inverse of its own
    is_single: bool
    rank: int
    level: float
    clear_below: float
    # Unscaled condition numbers, squared, that need no closer look: with an inverse as it is, and
    # after a step of refinement.
    benign: float
    refinable: float
    residuals: bool
    spectrum: bool
    gram_resolves: bool


class Quick(NamedTuple):
    x: Tensor
    good: Any = True  # or for a batch, an array that says which matrices it solved
    rank: Tensor | None = None  # None if it is full
    residuals: Tensor | None = None
    singular_values: Tensor | None = None


def prepare(rule: RankRule, is_tall: bool, residuals: bool, spectrum: bool) -> Shortcut:
    n = min(rule.rows, rule.columns)
    is_square = rule.rows == rule.columns and not rule.penalised
    single = is_single(rule.dtype)
    power = 4 if is_square else 2
    benign, refinable = (
        min(condition**power, rule.clear_below / n**0.5)
        for condition in (error_model.INVERSE_CONDITION, error_model.REFINED_INVERSE_CONDITION)
    )
    if not single:  # it has no digits to spare, so it is always refined
        benign, refinable = 0.0, benign
    return Shortcut(
        rule,
        is_tall,
        is_square,
        single,
        n,
        rule.level,
        rule.clear_below,
        benign,
        refinable,
        residuals,
        spectrum,
        error_model.gram_resolves(rule),
    )


def equilibrated(X: np.ndarray, H: np.ndarray, how: Shortcut) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the condition number of a square X with the inverse H, and its column scales.

    As in the rank rule, T's rows and then its columns are scaled alike, unless there is a cut-off.
    """
    entries, inverse = X * X, H * H
    if how.rule.rcond is not None:
        return (entries.sum((-2, -1)) * inverse.sum((-2, -1))) ** 0.5, np.ones_like(X[..., :1])
    T = entries if how.is_tall else entries.swapaxes(-1, -2)
    first = T.sum(-1, keepdims=True)
    second = T.swapaxes(-1, -2) @ (1 / first)
    rows, columns = (first, second) if how.is_tall else (second, first)
    return (how.rank * columns.swapaxes(-1, -2) @ (inverse @ rows))[..., 0, 0] ** 0.5, columns**0.5


def squares(t: np.ndarray) -> np.ndarray:
    """Each matrix's sum of squares. NumPy's BLAS would wake threads that fight torch's."""
    return np.einsum("...ij,...ij->...", t, t)


def is_finished(
    x: np.ndarray, dx: np.ndarray, scales: Any, condition: np.ndarray, how: Shortcut
) -> np.ndarray:
    """Whether a step of refinement was small enough, and the solution is in range."""
    size, step = squares(scales * x), squares(scales * dx)
    if how.is_single:
        slack = error_model.SINGLE_OVER_DOUBLE
        return error_model.is_refined(condition, step**0.5, slack * size**0.5) & (
            squares(x) < LARGEST_SINGLE
        )
    return (
        error_model.is_refined(condition, step**0.5, size**0.5)
        & (size > SMALLEST)
        & (size < LARGEST)
    )


def reduce(A: Tensor, B: Tensor, how: Shortcut) -> tuple[Tensor, Tensor, Tensor]:
    """Of a tall system: R and `Qᵀ B`, and all the rest of the rotated B.

    R is right in its upper triangle only.
    """
    n = how.rank
    if B.shape[-1] > 1:
        packed, tau = torch.geqrf(A.double())
        rotated = torch.ormqr(packed, tau, B.double(), transpose=True)
        return packed[..., :n, :], rotated[..., :n, :], rotated[..., n:, :]
    # One more column costs less than a call. Its own reflector gathers the residual in one entry.
    packed = torch.geqrf(torch.cat([A, B], -1).double())[0]
    return packed[..., :n, :n], packed[..., :n, n:], packed[..., n : n + 1, n:]


def normal_equations(X: Tensor, Y: Tensor, how: Shortcut) -> tuple[Tensor, Tensor]:
    """Both sides. The Gram matrix is right in its lower triangle only.

    The operands are in double precision, or else narrow, and then widened on the way.
    """
    if X.dtype == torch.float32:
        joint = narrow_gram(X, Y, how.rank)
        return joint[:, : how.rank].mT, joint[:, how.rank :]
    if how.is_tall:
        return thin_product(X.mT, X), thin_product(X.mT, Y)
    return thin_product(X, X.mT), Y
