"""Routes for small, near-square and batched systems, which factorise X whole."""

from .cholesky import by_cholesky
from .kernel import by_batch_kernel
from .lu import by_lu
from .qr import by_qr

__all__ = ["by_batch_kernel", "by_cholesky", "by_lu", "by_qr"]
