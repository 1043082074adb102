"""What a few far entries cost the fit of the usual rows.

An error in scaled coefficients goes by the columns' norms, and so by the far entries alone. It says
nothing of the other rows. Those keep their digits if a far row is equally far in all columns, since
sorting the rows then suffices. Otherwise QR would need column pivoting (Cox and Higham, 1998).
"""

import math

import torch
from torch import Tensor

from .._support.devices import epsilon
from .centring import FAR
from .verdict import Accuracy

# A column has a usual size if the quartiles of its entries' sizes are within this factor. The tails
# of a narrow basis function have none, and its peak is not far.
_BULK = 100
# Roundings of a far entry that reach the other rows.
_ROUNDINGS = 100
# The rank rule may drop what the usual rows say if it is under so many roundings: of a second far
# column, and of a far target.
_NULL, _DOUBTFUL = 10, 1000
_MOST_ERROR = 1e-4
# From this size of a fit over its residual, single precision's rounding of it may be that error.
CLOSE = _MOST_ERROR / epsilon(torch.float32)
_LOST = (
    "A few rows lie so far from the others that rounding hides those. Drop or mask them if they "
    "hold fill values."
)


def usual_sizes(deviations: Tensor) -> Tensor:
    """Return the size of each column's usual entry among these few rows, or infinity if none."""
    sizes = deviations.abs()
    sizes, count = sizes.where(sizes > 0, math.inf).sort(0).values, (sizes > 0).sum(0, keepdim=True)
    low, high = (sizes.gather(0, (count - 1).clamp(min=0) * q // 4)[0] for q in (1, 3))
    return high.where((high < _BULK * low) & (count[0] > 2), math.inf)


def error_of_usual_rows(
    excess: Tensor,
    n: int,
    dtype: torch.dtype,
    rank: Tensor | int | None,
    is_mixed: bool = False,
    unsorted_error: float = 0.0,
    is_biased: bool = False,
) -> float:
    """Return the relative error of their fit.

    `excess` has the root mean square of each column of `[X Y]`, over its `usual_sizes`.
    `is_mixed` says that centring has mixed a far row into all, so that no sorting can help.
    `unsorted_error` is that of the scaled coefficients, if the rows may not have been sorted.
    `is_biased` says that dropping columns that are small, perhaps only beside a far entry, has left
    the coefficients no digit.
    """
    of_X, of_Y = excess.nan_to_num(1, 1).clamp(min=1).tensor_split([n])
    *_, second, first = [1.0, *sorted(of_X.tolist())]
    unevenness, target = math.inf if is_mixed else first / float(of_X.min()), float(of_Y.max())
    hidden = max(_NULL * second, _DOUBTFUL * target) * epsilon(dtype)
    if rank != n and unevenness > FAR and (hidden > 1 or is_biased):
        return 1.0
    rounding = max(_ROUNDINGS * epsilon(torch.float64), unsorted_error * (second > _BULK))
    return rounding * (min(max(target, second), unevenness) - 1)


def with_error_of_usual_rows(accuracy: Accuracy, error: float) -> Accuracy:
    reason = _LOST if error > _MOST_ERROR else None
    return accuracy._replace(error=accuracy.error + error, unfinished=accuracy.unfinished or reason)
