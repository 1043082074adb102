"""Ridge solutions and their held-out errors for any penalty, from one SVD of the reduced problem.

With `R = U S Vᴴ` and `c = Uᴴ C`, the penalty λ gives `z = V S / (S² + λ) c`. It leaves the share
`λ / (S² + λ)` of each entry of c in the residual (Golub, Heath and Wahba, 1979).
"""

import functools
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._numerics.error_model import LOSSLESS_GRAM_CONDITION
from .._numerics.products import slices
from .._numerics.reduced import ByGram, Reduced
from .._numerics.scaling import reciprocal
from .._numerics.triangles import svd
from .._support.devices import abs2, column_norms
from .held_out import RowLimits, generalised_divisors, magnification

# Penalties that are tried: so many in a decade, from this share of the smallest eigenvalue to this
# multiple of the largest. Beyond those two, the solution no longer changes.
PER_DECADE, LEAST_SHARE, MOST_MULTIPLE = 4, 1e-6, 1e4
# A direction that is shorter than this share of the columns that it combines is rounding.
_RESOLVED = 1e-14
# An SVD and an eigendecomposition resolve singular values down to these shares of the largest.
_ONE_SVD, ONE_EIGH = 1e-9, 1e-4
# The squares of singular values over this range are all within that of double precision.
_WIDEST_RANGE = 1e-100
# Errors of rows that are left out are found so many at a time.
_BLOCK_ELEMENTS = 1 << 16


def _graded_svd(R: Tensor, of_gram: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return U, S and V, with the digits of the small values if small columns are their cause.

    An SVD's error goes by the largest value. So the directions that it leaves unresolved are
    cleared of the others, and take another one. Values that are only rounding become zero. If R
    came from a Gram matrix, the first decomposition is of that, which takes half the time.
    """

    def resolve(done: int) -> None:
        for _ in range(3):
            V[:, done:] -= V[:, :done] @ (U[:, :done].mH @ (R @ V[:, done:]) / S[:done, None])
        left, S[done:], right = svd(U[:, done:].mH @ (R @ V[:, done:]))
        U[:, done:], V[:, done:] = U[:, done:] @ left, V[:, done:] @ right.mH

    norms = column_norms(R)[:, None]
    order, done = norms[:, 0].argsort(descending=True), 0
    if of_gram and R.any():
        V = torch.linalg.eigh(R.mH @ R).eigenvectors.flip(1)
        U = R @ V
        S = column_norms(U)
        resolved, U = int(S.gt(ONE_EIGH * S[0]).sum()), U * reciprocal(S)
        if resolved < len(S):
            U[:, resolved:] = torch.linalg.qr(U[:, :resolved], "complete").Q[:, resolved:]
            resolve(resolved)
    else:
        U, S, Vh = svd(R[:, order])
        V, values = Vh.mH[order.argsort()], S.tolist()
        if values[-1] > _ONE_SVD * values[0]:
            return U, S, V
    while done < len(S):
        is_real = _RESOLVED * column_norms(norms * V) < S
        top, done = float(S[done]), done + int(S[done:].gt(_ONE_SVD * S[done]).sum())
        rest = column_norms(norms * V[:, done:])
        # Columns of like size hide nothing under their own rounding.
        if top <= _WIDEST_RANGE * S[0] or not (rest < 1e-3 * top).any():
            break
        resolve(done)
    S = S * (is_real & (_WIDEST_RANGE * S[0] < S))
    order = S.argsort(descending=True, stable=True)
    return U[:, order], S[order], V[:, order]


class RidgePath:
    """`freedom` is the number of rows, less one for an intercept, and so bounds the rank."""

    def __init__(self, given: Reduced, freedom: int) -> None:
        reduced = given.as_rows()
        self._reduced, self._freedom = reduced, freedom
        U, S, V = _graded_svd(reduced.R, isinstance(given, ByGram))
        most = max(1, freedom)
        self._V, self._squares, self._c = V[:, :most], S[:most, None].square(), U.mH @ reduced.C
        self.rank = min(freedom, int(S.count_nonzero()))

    def condition(self, ridges: Tensor) -> Tensor:
        """Return the condition number of R under each of the `(k,)` penalties."""
        return ((self._squares[0] + ridges) / (self._squares[-1] + ridges)).sqrt()

    def is_easy(self, ridges: Tensor) -> Tensor:
        """Tell under which penalties no rank is in doubt, and `solve` loses no digits."""
        return self.condition(ridges) <= LOSSLESS_GRAM_CONDITION

    def solve(self, ridges: Tensor, targets: Tensor) -> Tensor:
        """Return `(n, k)` solutions for these places among the targets, with a penalty each."""
        R, V, squares = self._reduced.R, self._V, self._squares
        z = V @ (squares.sqrt() / (squares + ridges) * self._c[: len(squares), targets])
        # An SVD is not blind to the columns' units, which one step of refinement makes up for.
        gradient = R.mH @ (self._reduced.C[:, targets] - R @ z) - ridges * z
        return z + V @ (V.mH @ gradient / (squares + ridges))

    @functools.cached_property
    def candidates(self) -> tuple[Tensor, Tensor]:
        """The penalties to try, largest first, and the `(count, rank)` shares they leave."""
        squares = self._squares[: self.rank, 0]
        smallest, largest = (float(squares[-1]), float(squares[0])) if self.rank else (1.0, 1.0)
        low, high = math.log10(LEAST_SHARE * smallest), math.log10(MOST_MULTIPLE * largest)
        count = math.ceil(PER_DECADE * (high - low)) + 1
        ridges = torch.logspace(high, low, count, dtype=squares.dtype, device=squares.device)
        return ridges, ridges[:, None] / (squares + ridges[:, None])

    def generalised_errors(self, levels: Tensor) -> Tensor:
        """Return `(candidates, k)` errors that need no rows, but only their `weight_levels`."""
        _, left = self.candidates
        c, rank = abs2(self._c), self.rank
        squares = self._reduced.outside + c[rank:].sum(0) + left.square() @ c[:rank]
        return squares.log() - generalised_divisors(self._freedom - rank + left.sum(1), levels)

    def leave_one_out_errors(
        self, panels: Iterable[tuple[Tensor, Tensor, Tensor]], of_intercept: float, most: RowLimits
    ) -> Tensor:
        """Return the `(candidates, k)` sums of squared errors with each row left out in turn.

        A row's error is then its residual over `1 - h`, where h is its leverage. `panels` have the
        weighted, centred rows of X and Y, and their weights. An intercept adds `of_intercept` to
        the leverage for each unit of weight.
        """
        (_, left), rank = self.candidates, self.rank
        basis, c = self._V[:, :rank] * self._squares[:rank, 0].rsqrt(), self._c[:rank]
        total = left.new_zeros(len(left), c.shape[1])
        for X, Y, weights in panels:
            U, weights = X.to(basis.device) @ basis, weights.to(basis.device)
            residual, squares = Y.to(U.device) - U @ c, abs2(U)
            free = (1 - of_intercept * weights - squares.sum(1, keepdim=True)).clamp(min=0)
            factors = magnification(free + squares @ left.T, weights / most.weight)
            worst = weights * most.error.to(U.device)
            counted = (most.weight / weights).clamp(max=1)[:, 0]
            for span in slices(len(left), max(1, _BLOCK_ELEMENTS // residual.numel())):
                fits = U @ (left[span].T[..., None] * c[:, None]).flatten(1)
                errors = abs2(fits.view(len(U), -1, c.shape[1]).add_(residual[:, None]))
                errors = errors.mul_(factors[:, span, None]).fmin(worst[:, None])
                total[span] += (counted @ errors.flatten(1)).view(-1, c.shape[1])
        return total

    def best(self, errors: Tensor) -> Tensor:
        """Return each target's penalty of least error. Of equal ones it takes the largest."""
        ridges, places = self.candidates[0], errors.argmin(0)
        # The last stands for no penalty. A fit through every row keeps it, being that limit.
        return ridges[places] * (places < len(ridges) - (self.rank != self._freedom))
