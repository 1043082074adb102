"""The options of `solve` that say how a fit is to be found."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.constraints import Wanted
from .._problem.problem import Schedule
from .._support import checks, tables
from .._support.errors import find_non_finite
from .._support.progress import require_tqdm
from .options import Layout


class Method(NamedTuple):
    name: str
    block_size: Any
    order: str
    generator: Any
    tol: Any
    max_sweeps: Any
    initial: Any
    rcond: Any
    backend: str
    progress: bool

    @property
    def schedule(self) -> Schedule | None:
        return None if self.name == "auto" else Schedule(*self[:4])

    def checked(self, wanted: Wanted, layout: Layout) -> "Method":
        """Return it with plain numbers, and with `initial` as an `(n, k)` tensor."""
        name, rcond = self.name, self.rcond
        checks.one_of(name, "method", ("auto", "hpscd", "hpscdp"))
        checks.one_of(self.order, "order", ("cyclic", "random"))
        if self.block_size is not None:
            checks.whole_number(self.block_size, "block_size")
            if name != "hpscdp":
                raise ValueError(f'block_size belongs to method="hpscdp", but method is "{name}"')
        if self.order == "random" and name == "auto":
            raise ValueError('order="random" needs method="hpscd" or "hpscdp": "auto" has no order')
        if not (self.generator is None or isinstance(self.generator, torch.Generator)):
            raise TypeError(f"generator must be a torch.Generator, but got {self.generator!r}")
        if rcond is not None and name != "auto":
            raise ValueError(f'rcond needs method="auto": "{name}" finds no singular values')
        if rcond is not None and wanted.constraints is not None:
            raise ValueError(
                "rcond cannot be used with positive=True, lasso, bounds, total or penalty_factor, "
                "which drop no singular values"
            )
        if wanted.statistics and name != "auto":
            raise ValueError(f'statistics=True needs method="auto": "{name}" has no factor')
        if self.progress:
            require_tqdm()
        tol, limit = self.tol, self.max_sweeps
        if rcond is None and tol is None and limit is None and self.initial is None:
            return self
        return self._replace(
            rcond=None if rcond is None else checks.non_negative(rcond, "rcond"),
            tol=None if tol is None else checks.non_negative(tol, "tol"),
            max_sweeps=None if limit is None else checks.whole_number(limit, "max_sweeps"),
            initial=None if self.initial is None else _as_initial(self.initial, layout),
        )

    def shared(self) -> dict[str, object]:
        """Return what all ranks must agree on, by the names that the caller knows."""
        names = ("rcond", "tol", "max_sweeps", "block_size", "order")
        start = self.initial is not None and self.initial.cpu().sum().item()
        return {"method": self.name, "initial": start} | {key: getattr(self, key) for key in names}


def _as_initial(value: Any, layout: Layout) -> Tensor:
    value = tables.in_order(value, layout.names, "initial", layout.target_names)
    initial, shape = checks.as_tensor(value, "initial"), (layout.columns, *layout.targets)
    if initial.shape != shape or (initial.is_complex() and not layout.dtype.is_complex):
        raise ValueError(
            f"initial must be like the result, {layout.dtype} of shape {shape}, "
            f"but is {initial.dtype} of shape {tuple(initial.shape)}"
        )
    if error := find_non_finite({"initial": initial}):
        raise error
    return initial if layout.targets else initial[:, None]
