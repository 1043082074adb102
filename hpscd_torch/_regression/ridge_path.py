"""Ridge solutions and their held-out errors for any penalty, from one SVD of the reduced problem.

With `R = U S Vᴴ` and `c = Uᴴ C`, the penalty λ gives `z = V S / (S² + λ) c`. It leaves the share
`λ / (S² + λ)` of each entry of c in the residual (Golub, Heath and Wahba, 1979).
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._numerics.reduced import ByQR
from .._numerics.triangles import svd
from .._support.devices import abs2

# Penalties that are tried: so many in a decade, from this share of the smallest eigenvalue to this
# multiple of the largest. Beyond those two, the solution no longer changes.
_PER_DECADE, _LEAST_SHARE, _MOST_MULTIPLE = 4, 1e-6, 1e4
# A singular value under this share of the largest is the SVD's own rounding.
_RESOLVED = 1e-14


class RidgePath:
    """`most_rank` bounds the rank, as the rows and an intercept do."""

    def __init__(self, reduced: ByQR, most_rank: int) -> None:
        self._reduced = reduced
        U, S, Vh = svd(reduced.R)
        self._V = Vh.mH
        self._squares, self._c = S.square()[:, None], U.mH @ reduced.C
        self._rank = min(most_rank, int(S.gt(_RESOLVED * S[0]).sum()))

    def condition(self, ridges: Tensor) -> Tensor:
        """Return the condition number of R under each of the `(k,)` penalties."""
        return ((self._squares[0] + ridges) / (self._squares[-1] + ridges)).sqrt()

    def solve(self, ridges: Tensor, targets: Tensor) -> Tensor:
        """Return `(n, k)` solutions for these places among the targets, with a penalty each."""
        R, V, squares = self._reduced.R, self._V, self._squares
        z = V @ (squares.sqrt() / (squares + ridges) * self._c[:, targets])
        # An SVD is not blind to the columns' units, which one step of refinement makes up for.
        gradient = R.mH @ (self._reduced.C[:, targets] - R @ z) - ridges * z
        return z + V @ (V.mH @ gradient / (squares + ridges))

    def candidates(self) -> tuple[Tensor, Tensor]:
        """Return the penalties to try, largest first, and the `(count, rank)` shares they leave."""
        squares = self._squares[: self._rank, 0]
        smallest, largest = squares[[-1, 0]].tolist() if self._rank else (1.0, 1.0)
        low, high = math.log10(_LEAST_SHARE * smallest), math.log10(_MOST_MULTIPLE * largest)
        count = math.ceil(_PER_DECADE * (high - low)) + 1
        ridges = torch.logspace(high, low, count, dtype=squares.dtype, device=squares.device)
        return ridges, ridges[:, None] / (squares + ridges[:, None])

    def generalised_errors(self, freedom: int) -> Tensor:
        """Return `(candidates, k)` errors by generalised cross-validation, up to a common factor.

        It is leave-one-out with every row at the mean leverage, so it needs no rows. `freedom` is
        their number, less one for an intercept.
        """
        _, left = self.candidates()
        c, rank = abs2(self._c), self._rank
        squares = self._reduced.outside + c[rank:].sum(0) + left.square() @ c[:rank]
        return squares / (freedom - rank + left.sum(1, keepdim=True)).square()

    def leave_one_out_errors(
        self, panels: Iterable[tuple[Tensor, Tensor, Tensor | float]]
    ) -> Tensor:
        """Return the `(candidates, k)` sums of squared errors with each row left out in turn.

        A row's error is then its residual over `1 - h`, where h is its leverage. `panels` have the
        weighted, centred rows of X and Y, and the leverage that an intercept gives those.
        """
        (_, left), rank = self.candidates(), self._rank
        basis, c = self._V[:, :rank] * self._squares[:rank, 0].rsqrt(), self._c[:rank]
        total = left.new_zeros(len(left), c.shape[1])
        for X, Y, of_intercept in panels:
            U = X.to(basis.device) @ basis
            residual, squares = Y.to(U.device) - U @ c, abs2(U)
            free = (1 - of_intercept - squares.sum(1, keepdim=True)).clamp(min=0) + squares @ left.T
            for place, shares in enumerate(left):
                errors = abs2(torch.addmm(residual, U, shares[:, None] * c))
                total[place] += free[:, place].pow(-2).nan_to_num(0, 0) @ errors
        return total

    def best(self, errors: Tensor) -> Tensor:
        """Return each target's penalty of least error. Of equal ones it takes the largest."""
        return self.candidates()[0][errors.argmin(0)]
