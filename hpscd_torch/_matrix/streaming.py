"""Moving a host matrix through a device in panels of bounded size."""

import collections
import contextlib
import functools
import mmap
import os
import pathlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

PANEL_BYTES = 1 << 25
# The host runs no further ahead of the device, which bounds the memory of both.
_PANELS_AHEAD = 2


def is_memory_mapped(X: Any) -> bool:
    """Whether reading X may mean reading a file."""
    while isinstance(X, (np.ndarray, memoryview)):
        X = X.base if isinstance(X, np.ndarray) else X.obj
    if not isinstance(X, Tensor):
        return isinstance(X, mmap.mmap)
    if (
        X.layout != torch.strided
        or not X.is_cpu
        or X.nbytes < 1 << 20
        or X.untyped_storage().resizable()
    ):
        return False
    # torch does not record where such a storage came from, but Linux does.
    try:
        with open("/proc/self/maps") as regions:
            for region in regions:
                span, _, _, _, inode, *path = region.split()
                start, stop = (int(bound, 16) for bound in span.split("-"))
                if start <= X.data_ptr() < stop:
                    return inode != "0" and not path[0].startswith("/dev/")
    except OSError:
        pass
    return False


def fits_page_cache(X: Tensor) -> bool:
    """Tell whether a mapped matrix would stay in memory after one pass.

    It goes by size. Asking what is cached now would let repeated calls take different routes.
    """
    return 2 * X.nbytes < _memory_bytes()


@functools.cache
def _memory_bytes() -> int:
    """Return the machine's memory, or its container's if that is less; 0 if it is not known."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=0)


def stream(parts: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Yield each part on `device`, in memory that is reused only once the caller lets go of it.

    Work on a panel is queued without waiting, so the host goes on to stage the next part, whose
    copy runs on a side stream.
    """
    if device.type != "cuda":  # MPS shares its memory and has one stream
        yield from (part.to(device) for part in parts)
        return
    main, side = torch.cuda.current_stream(device), _side_stream(device)
    used: collections.deque[torch.cuda.Event] = collections.deque()
    for part in parts:
        if len(used) == _PANELS_AHEAD:
            used.popleft().synchronize()
        staged = torch.empty_like(part, pin_memory=True).copy_(part)
        with torch.cuda.stream(side):
            panel = staged.to(device, non_blocking=True)
        main.wait_stream(side)
        panel.record_stream(main)
        yield panel
        used.append(main.record_event())


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """It is kept, since the allocator holds freed memory for each stream apart."""
    return torch.cuda.Stream(device)
