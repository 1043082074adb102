"""The package's warning, and the naming of non-finite input."""

import os
import sys
import warnings
from collections.abc import Mapping
from types import FrameType

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from .devices import FLOATS, has_finite_sum

_SCAN_ELEMENTS = 1 << 20
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = (_PACKAGE + os.sep, os.path.dirname(torch.__file__) + os.sep)


class ConvergenceWarning(RuntimeWarning):
    """The result does not have the accuracy that was asked for."""


class NonFiniteError(Exception):
    """A pass met NaN or Inf. The public function catches this and names the entry."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's line, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def non_finite_error(name: str, index: list[int], value: complex) -> Exception:
    error = LinAlgError(
        f"{name} must be finite, but {name}{index} is {value}. Remove or impute NaN and Inf first."
    )
    error.entry = name, index  # type: ignore[attr-defined]  # for `tables.naming_columns`
    return error


def find_non_finite(
    operands: Mapping[str, Tensor | None], rows: Tensor | None = None
) -> Exception | None:
    """An error that names the first NaN or Inf, if there is one in the `rows` that count."""
    for name, t in operands.items():
        if t is None or t.numel() == 0 or (t.is_cpu and t.dtype in FLOATS and has_finite_sum(t)):
            continue
        step = max(1, _SCAN_ELEMENTS * len(t) // t.numel())
        for start in range(0, len(t), step):
            bad = ~t[start : start + step].isfinite()
            if rows is not None:
                bad &= rows[start : start + step].to(t.device).view(-1, *[1] * (t.dim() - 1))
            if bad.any():
                index = bad.cpu().nonzero()[0].tolist()
                index[0] += start
                return non_finite_error(name, index, t[tuple(index)].item())
    return None


def too_large_error(names: list[str]) -> Exception:
    """For a pass that met NaN or Inf although the operands hold none."""
    return LinAlgError(
        f"{' and '.join(names)}: the values are finite, but too large to compute with. "
        "Rescale them."
    )
