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
_originals: dict[Callable[..., Any], Callable[..., Any]] = {}  # by the functions that replace them


def patch() -> "Patch":
    """Make `torch.linalg.lstsq` ours at once, in all threads, until the handle is removed.

    The handle is also a context manager. Operands that `lstsq` does not support go to torch. Code
    that has already run `from torch.linalg import lstsq` keeps torch's.
    """
    return Patch()


class Patch:
    """Handles may be removed in any order. The last to go puts torch's function back."""

    def __init__(self) -> None:
        with _lock:
            if not _handles or torch.linalg.lstsq not in _originals:
                torch.linalg.lstsq = _around(_originals.get(torch.linalg.lstsq, torch.linalg.lstsq))
            _handles.add(self)

    def remove(self) -> None:
        with _lock:
            _handles.discard(self)
            if not _handles:
                torch.linalg.lstsq = _originals.get(torch.linalg.lstsq, torch.linalg.lstsq)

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


def _around(original: Callable[..., Any]) -> Callable[..., Any]:
    """Return the patch of a function. Each has its own, as the function may wrap an earlier one."""
    for earlier, inner in _originals.items():
        if inner is original:
            return earlier

    def patched(*args: Any, **kwargs: Any) -> Any:
        operands = [*args[:2], *(kwargs[name] for name in ("input", "b") if name in kwargs)]
        # A library may have kept this function beyond the last handle.
        is_ours = len(_handles) > 0 and len(operands) == 2 and all(map(_is_supported, operands))
        return (lstsq if is_ours else original)(*args, **kwargs)

    # TorchScript cannot compile ours, so code that is scripted under a patch gets torch's.
    torch.jit._builtins._register_builtin(patched, "aten::linalg_lstsq")
    _originals[patched] = original
    return patched
