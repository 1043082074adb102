"""Fast, low-memory least squares for PyTorch, after N. P. Bakas, arXiv:2104.12570."""

from . import init
from ._lstsq import lstsq
from ._selection import Selection, select_features
from ._solution import Solution
from ._solve import solve
from ._support.errors import ConvergenceWarning

__version__ = "0.2.0"
__all__ = [
    "ConvergenceWarning",
    "Selection",
    "Solution",
    "init",
    "lstsq",
    "select_features",
    "solve",
]
