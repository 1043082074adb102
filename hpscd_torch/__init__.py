"""Fast, low-memory least squares for PyTorch, after N. P. Bakas, arXiv:2104.12570."""

import importlib
from typing import TYPE_CHECKING, Any

from ._lstsq import lstsq  # It registers the operators that exported programs call.
from ._support.errors import ConvergenceWarning
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import init
    from . import nn as nn
    from ._accumulator import Accumulator
    from ._info import info
    from ._lstsq.factor import factor
    from ._lstsq.patch import patch
    from ._selection import Selection, select_features
    from ._solution import Solution
    from ._solve import solve

__all__ = [
    "Accumulator",
    "ConvergenceWarning",
    "Selection",
    "Solution",
    "factor",
    "info",
    "init",
    "lstsq",
    "patch",
    "select_features",
    "solve",
]  # `nn` is left out, or a star import would hide torch's.

# These load on first use, because importing them all takes longer than a large solve.
_MODULES = {
    "Accumulator": "._accumulator",
    "Selection": "._selection",
    "Solution": "._solution",
    "factor": "._lstsq.factor",
    "info": "._info",
    "init": ".init",
    "nn": ".nn",
    "patch": "._lstsq.patch",
    "select_features": "._selection",
    "solve": "._solve",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(_MODULES[name], __name__)
        globals()[name] = module if name in ("init", "nn") else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})
