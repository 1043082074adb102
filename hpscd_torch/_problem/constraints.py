"""What a fit adds to the squared error, where that is more than one ridge."""

from typing import NamedTuple

from torch import Tensor


class Constraints(NamedTuple):
    """`Σ factor (ridge a² + lasso |a|)`, with `low <= a <= high`, and `Σ a = total` if that is set.

    Tensors are in float64 on the host. A penalty has an entry for each target, and is None while it
    is still to be chosen. The others have one for each column.
    """

    ridge: Tensor | None
    lasso: Tensor | None
    factor: Tensor
    low: Tensor
    high: Tensor
    total: float | None

    def times(self, scale: float) -> "Constraints":
        """Return them for row weights that were multiplied by `scale`."""
        ridge, lasso = (None if t is None else t * scale for t in (self.ridge, self.lasso))
        return self._replace(ridge=ridge, lasso=lasso)

    @property
    def is_complete(self) -> bool:
        return self.ridge is not None and self.lasso is not None

    def chosen(self, penalties: Tensor) -> "Constraints":
        """Return them with the penalty that they lack."""
        if self.lasso is None:
            return self._replace(lasso=penalties)
        return self._replace(ridge=penalties)
