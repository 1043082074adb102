"""Feature selection: the paper's Algorithm 3 and its variants."""

from .api import select_features
from .result import Selection

__all__ = ["Selection", "select_features"]
