"""The options that say which fit is wanted, which `solve` and `Accumulator.solve` share."""

import functools
import math
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.constraints import Constraints, Wanted
from .._support import checks, tables
from .._support.devices import CPU

_CONSTANTS = frozenset({type(None), bool, int, float, str})


class Layout(NamedTuple):
    """Of the result, and so of the options that have a value for each column or target."""

    columns: int
    targets: tuple[int, ...]  # the shape of a row of y
    dtype: torch.dtype
    device: torch.device
    names: list[Any] | None
    target_names: list[Any] | None


class Options(NamedTuple):
    """As the caller gave them."""

    ridge: Any
    lasso: Any
    positive: Any
    bounds: Any
    total: Any
    penalty_factor: Any
    statistics: Any

    def checked(self, layout: Layout) -> Wanted:
        """Its tensors may be shared with other calls, so they must not be written to."""
        if _CONSTANTS.issuperset(map(type, self)):
            return _checked_constants(layout.columns, layout.targets, layout.dtype, *self)
        return self._checked(layout)

    def _checked(self, layout: Layout) -> Wanted:
        for name in ("positive", "statistics"):
            checks.one_of(getattr(self, name), name, (False, True))
        ridges, lassos = (_penalties(getattr(self, key), key, layout) for key in ("ridge", "lasso"))
        has_lasso = lassos is None or bool(lassos.any())
        used = ["positive=True"] * bool(self.positive) + ["lasso"] * has_lasso
        used += [name for name in self._fields[3:6] if getattr(self, name) is not None]
        if self.statistics and (used or ridges is None or ridges.any()):
            raise ValueError(
                f"statistics=True is for plain and weighted fits. With {(*used, 'ridge')[0]} the "
                "usual standard errors would be wrong."
            )
        if not used:
            return Wanted(ridges, None, bool(self.statistics))
        if layout.dtype.is_complex:  # Releases raised a TypeError for `positive`.
            raise _NotRealError(f"{used[0]} needs real X and y")
        if ridges is None and (has_lasso or self.penalty_factor is not None):
            raise ValueError('ridge="auto" cannot be used with lasso or penalty_factor. Give one.')
        factor = _of_columns(
            self.penalty_factor, "penalty_factor", 1.0, layout.columns, layout.names
        )
        if not ((factor >= 0) & factor.isfinite()).all():
            raise ValueError("penalty_factor must be finite and at least 0")
        low, high = self._bounds(layout)
        total = self._total(low, high, torch.finfo(layout.dtype).eps)
        return Wanted(ridges, Constraints(ridges, lassos, factor, low, high, total), False)

    def _bounds(self, layout: Layout) -> tuple[Tensor, Tensor]:
        if (pair := self.bounds) is None:
            ends = 0.0 if self.positive else -math.inf, math.inf
            return _of_columns(None, "", ends[0], layout.columns, None), _of_columns(
                None, "", ends[1], layout.columns, None
            )
        is_ordered = not isinstance(pair, str | Mapping | Set) and tables.labels_of(pair) is None
        if not (is_ordered and hasattr(pair, "__len__") and len(pair) == 2):
            raise ValueError(
                "bounds must be a pair (low, high), each a number or one for each column, "
                f"but got {pair!r:.80}"
            )
        low, high = (
            _of_columns(value, "bounds", default, layout.columns, layout.names)
            for value, default in zip(pair, (-math.inf, math.inf))
        )
        if layout.columns == 2 and _may_be_ranges(pair, low, high):
            raise ValueError(
                f"bounds={pair!r:.80} could be (low, high), or a range for each of the two "
                "columns. Write it as a tuple of two lists: ([low0, low1], [high0, high1])."
            )
        low = low.clamp(min=0) if self.positive else low
        if not (is_sound := (low <= high) & (low < math.inf) & (high > -math.inf)).all():
            at = int((~is_sound).nonzero()[0])
            raise ValueError(
                f"bounds{' with positive=True' * bool(self.positive)} leave no value for "
                f"coefficient {at}: low is {low[at]:g} and high is {high[at]:g}"
            )
        # Rounded inward, so that the stored coefficients are within them too.
        near_low, near_high = low.to(layout.dtype), high.to(layout.dtype)
        above = near_low.where(near_low >= low, near_low.nextafter(near_low + math.inf)).double()
        below = near_high.where(near_high <= high, near_high.nextafter(near_high - math.inf))
        has_room = above <= below
        return above.where(has_room, low), below.double().where(has_room, high)

    def _total(self, low: Tensor, high: Tensor, eps: float) -> float | None:
        if self.total is None:
            return None
        total = _of_columns(self.total, "total", 0.0, 1, None).item()
        slack = 4 * eps * abs(total)  # Ten tenths must make one.
        if not (math.isfinite(total) and low.sum() - slack <= total <= high.sum() + slack):
            raise ValueError(
                f"total={total:g} cannot be reached: the coefficients can add up to between "
                f"{low.sum():g} and {high.sum():g}"
            )
        return total


@functools.lru_cache(maxsize=64, typed=True)
def _checked_constants(
    columns: int, targets: tuple[int, ...], dtype: torch.dtype, *given: Any
) -> Wanted:
    return Options(*given)._checked(Layout(columns, targets, dtype, CPU, None, None))


def _may_be_ranges(pair: Any, low: Tensor, high: Tensor) -> bool:
    """Tell whether 2 x 2 bounds may be meant by columns, as SciPy's `minimize` takes them."""
    if not all(hasattr(side, "__len__") and len(side) == 2 for side in pair):
        return False
    if isinstance(pair, tuple) and not any(isinstance(side, tuple) for side in pair):
        return bool((low == high).all() and low[0] < low[1])  # This would leave nothing to fit.
    # None has been read as the side's default, where a range would have its own.
    ranges = torch.stack([low, high])
    return bool(((ranges[:, 0] < ranges[:, 1]) | ranges.isinf().any(1)).all() and low[1] != high[0])


class _NotRealError(ValueError, TypeError):
    """Complex data with an option that orders the coefficients."""


def _penalties(given: Any, name: str, layout: Layout) -> Tensor | None:
    """Return one for each target, or None for "auto"."""
    given, shape = tables.in_order(given, layout.target_names, name), layout.targets
    if isinstance(given, str):
        if given != "auto":
            raise TypeError(
                f'{name} must be a number, one for each target or "auto", not {given!r}'
            )
        return None
    values = [given]
    if hasattr(given, "__len__"):
        array = checks.as_tensor(given, name)
        if array.numel() != 1 and array.shape != shape:
            raise ValueError(
                f"{name} must be a number, or have the shape {tuple(shape)} of a row of y, "
                f"but has shape {tuple(array.shape)}"
            )
        values = array.flatten().tolist()
    values = [checks.non_negative(value, name) for value in values]
    return torch.tensor(values, dtype=torch.float64, device=CPU).expand(math.prod(shape))


def _of_columns(given: Any, name: str, default: float, n: int, labels: Any) -> Tensor:
    """Return `(n,)` values in float64 on the host. None, alone or in a list, is the default."""
    if given is None:
        return torch.full((n,), default, dtype=torch.float64, device=CPU)
    given = tables.in_order(given, labels, name)
    if isinstance(given, list | tuple) or not hasattr(given, "__len__"):
        entries = given if isinstance(given, list | tuple) else [given]
        given = [default if entry is None else entry for entry in entries]
    values = checks.as_tensor(given, name)
    if values.is_complex() or values.dim() > 1 or values.numel() not in (1, n):
        raise ValueError(
            f"{name} must be a real number{f' or {n} of them' * (n > 1)}, "
            f"but has shape {tuple(values.shape)} and dtype {values.dtype}"
        )
    return values.to(CPU).double().reshape(-1).expand(n).clone()
