"""Routes for a GPU, where waiting for a result costs more than computing one in vain.

Each queues a fixed amount of work on data that is on the device, and waits once, for the few
numbers that tell whether to keep it. Both take batches.
"""

from .cholesky import by_cholesky
from .lu import by_lu

__all__ = ["by_cholesky", "by_lu"]
