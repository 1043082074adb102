"""Fast, low-memory least squares for PyTorch, after N. P. Bakas, arXiv:2104.12570."""

from . import init
from ._info import info
from ._lstsq import lstsq
from ._selection import Selection, select_features
from ._solution import Solution
from ._solve import solve
from ._support.errors import ConvergenceWarning
from ._version import __version__ as __version__

__all__ = [
    "ConvergenceWarning",
    "Selection",
    "Solution",
    "info",
    "init",
    "lstsq",
    "select_features",
    "solve",
]
