"""Moving a host matrix through a device in panels of bounded size."""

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


def is_memory_mapped(X: Any) -> bool:
    """Whether reading X may mean reading a file."""
    while isinstance(X, np.ndarray | memoryview):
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
    """Each part, on `device`, valid until the next is asked for. None is larger than the first two.

    Work on a panel is queued without waiting, so the host goes on to stage the next part, whose
    copy runs on a side stream. On the CPU the streams and events do nothing.
    """
    if device.type not in ("cpu", "cuda"):  # MPS shares its memory and has one stream
        yield from (part.to(device) for part in parts)
        return
    api = torch.get_device_module(device)
    main = api.current_stream(device)
    side = api.Stream(device) if device.type == "cuda" else api.Stream()
    slots: list[_Slot] = []
    for index, part in enumerate(parts):
        if index < 2:
            slots.append(_Slot(api, part.numel(), part.dtype, device))
            slots[index].used.record(main)  # the allocator may hand out memory still in use there
        slot = slots[index % 2]
        slot.copied.synchronize()
        staged, panel = _shaped_like(slot.host, part), _shaped_like(slot.remote, part)
        staged.copy_(part)
        slot.used.wait(side)
        with api.stream(side):
            panel.copy_(staged, non_blocking=True)
        slot.copied.record(side)
        slot.copied.wait(main)
        yield panel
        slot.used.record(main)


class _Slot:
    def __init__(self, api: Any, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.host = torch.empty(size, dtype=dtype, device="cpu", pin_memory=device.type == "cuda")
        self.remote = self.host
        if device.type != "cpu":
            self.remote = torch.empty(size, dtype=dtype, device=device)
        self.copied, self.used = api.Event(), api.Event()


def _shaped_like(buffer: Tensor, part: Tensor) -> Tensor:
    """A view in the part's own layout, so that the copy reads it in memory order."""
    if part.stride(0) < part.stride(1):
        return buffer[: part.numel()].view(part.shape[::-1]).mT
    return buffer[: part.numel()].view(part.shape)
