"""X as the solvers see it: resident, streamed in panels, or sharded over ranks."""

from .group import ALONE, Group
from .matrix import Matrix
from .streaming import is_memory_mapped

__all__ = ["ALONE", "Group", "Matrix", "is_memory_mapped"]
