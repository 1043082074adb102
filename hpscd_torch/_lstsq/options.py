"""The operator's options."""

from typing import NamedTuple

import torch

from .._numerics.rank import RankRule


class Options(NamedTuple):
    """The operator's arguments after its tensors, in their order."""

    rcond: float | None = None
    tol: float | None = None
    backend: str = "auto"
    residuals: bool = False
    spectrum: bool = False
    vector: bool = False  # the caller's b lacks the last dimension
    lenient: bool = False  # give NaN for a system with NaN or Inf, as a loss scaler needs
    adjoint: bool = False  # A is the adjoint of the matrix that `decided` was found for

    def rule(self, m: int, n: int, dtype: torch.dtype, penalised: bool) -> RankRule:
        """Return the rank rule for an `(m, n)` matrix."""
        rows, columns = (n, m) if self.adjoint else (m, n)
        return RankRule(dtype, rows, columns, self.rcond, penalised)

    def is_tall(self, m: int, n: int) -> bool:
        """Tell whether routes factorise an `(m, n)` matrix as it stands, and not its adjoint."""
        return bool(m > n if self.adjoint else m >= n)
