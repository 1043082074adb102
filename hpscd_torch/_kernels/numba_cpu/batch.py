"""Launching the kernel for batches of tiny tall systems."""

import numpy as np
import torch
from torch import Tensor

from ..._support.devices import working
from .buffers import Array, chunks, flat
from .native import launch
from .threads import worker_count


def solve_batch(
    A: Tensor, B: Tensor, refine: bool, residuals: bool
) -> tuple[Tensor, Tensor, Array]:
    (count, m, n), k = A.shape, B.shape[2]
    x = torch.empty(count, n, k, dtype=working(A.dtype), device="cpu")
    norms = np.empty((count * residuals, k))
    facts = np.empty((3, count))
    tasks, chunk = chunks(count, 8 * m * n)
    workers = worker_count(tasks)
    # Spare rows keep workers off each other's cache lines.
    scratch = (np.zeros((workers, *shape)) for shape in ((n + 16, m), (n + 16, n), (4, m + 16)))
    operands = (flat(A), A.stride(), flat(B), B.stride(), x.numpy(), norms, facts)
    launch("batch.solve", tasks, workers, *operands, 1 + refine, *scratch, chunk)
    return x, torch.from_numpy(norms), facts
