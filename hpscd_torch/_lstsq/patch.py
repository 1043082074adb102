"""`patch`: serving the calls that other libraries make to `torch.linalg.lstsq`."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.devices import FLOATS
from .api import lstsq

_lock = threading.Lock()
_handles: set["Patch"] = set()
_original: Callable[..., Any] = torch.linalg.lstsq


def patch() -> "Patch":
    """Make `torch.linalg.lstsq` ours at once, in all threads, until the handle is removed.

    The handle is also a context manager. Operands that `lstsq` does not support go to torch. Code
    that has already run `from torch.linalg import lstsq` keeps torch's.
    """
    return Patch()


class Patch:
    """Handles may be removed in any order. The last to go puts torch's function back."""

    def __init__(self) -> None:
        global _original
        with _lock:
            if not _handles and torch.linalg.lstsq is not _patched:
                _original = torch.linalg.lstsq
            _handles.add(self)
            torch.linalg.lstsq = _patched

    def remove(self) -> None:
        with _lock:
            _handles.discard(self)
            if not _handles and torch.linalg.lstsq is _patched:
                torch.linalg.lstsq = _original

    def __enter__(self) -> "Patch":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


def _is_supported(t: Any) -> bool:
    if not isinstance(t, Tensor) or t.layout != torch.strided or t.is_nested:
        return False
    # A subclass with a dispatch of its own, such as a distributed tensor, knows only torch's.
    is_plain = type(t).__torch_dispatch__ is Tensor.__torch_dispatch__  # type: ignore[comparison-overlap]
    return t.dtype in FLOATS and (torch.compiler.is_compiling() or is_plain)


def _patched(*args: Any, **kwargs: Any) -> Any:
    operands = [*args[:2], *(kwargs[name] for name in ("input", "b") if name in kwargs)]
    # A library may have kept this function beyond the last handle.
    is_ours = len(_handles) > 0 and len(operands) == 2 and all(_is_supported(t) for t in operands)
    return (lstsq if is_ours else _original)(*args, **kwargs)


# TorchScript cannot compile ours, so code that is scripted under a patch gets torch's.
torch.jit._builtins._register_builtin(_patched, "aten::linalg_lstsq")
