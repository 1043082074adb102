"""What a fit adds to the squared error, and what else is wanted of it."""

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
        if scale == 1:
            return self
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


class Wanted(NamedTuple):
    ridges: Tensor | None  # (k,), in float64 on the host; None if they are to be chosen
    constraints: Constraints | None  # None for plain least squares, with or without ridge
    statistics: bool

    @property
    def largest_ridge(self) -> float:
        """Of those that become rows of X. The constrained solver scales its own."""
        return 0.0 if self.ridges is None or self.constraints else max([0.0, *self.ridges.tolist()])

    def fingerprint(self) -> int:
        """Return a number that ranks can compare in place of the options."""
        parts = [self.ridges, self.statistics, *(self.constraints or ())]
        lists = (part.tolist() if isinstance(part, Tensor) else part for part in parts)
        return hash(tuple(-1.5 if v is None else tuple(v) if type(v) is list else v for v in lists))
