"""Loading the C++ extension. `extension` is None if that fails, and `failure` then says why."""

import ctypes
import os
from typing import TYPE_CHECKING

import torch

from .._version import __version__

# Names an instruction set to use in place of the best one, or "none" to use plain torch.
ISA_VARIABLE = "HPSCD_TORCH_ISA"


def _load() -> tuple[object, str | None]:
    """Return the module, or None and the reason why it cannot be used."""
    wanted = os.environ.get(ISA_VARIABLE)
    if wanted == "none":
        return None, f"{ISA_VARIABLE} is none"
    try:
        from .. import _extension
    except ImportError as error:
        return None, str(error)
    if _extension.version != __version__:
        return None, f"it was built for version {_extension.version}, and this is {__version__}"
    if wanted:
        if wanted not in (choices := [*_extension.instruction_sets(), "none"]):
            raise ValueError(f"{ISA_VARIABLE} must be one of {choices} here, but is {wanted!r}")
        _extension.use_instruction_set(wanted)
    _extension.use_thread_pool(_torchs_thread_pool())
    return _extension, None


def _torchs_thread_pool() -> int:
    """Return the address of `torch_parallel_for`, or 0 before torch 2.10 and on Windows.

    A second OpenMP runtime would fight torch's threads on Linux, and abort on macOS.
    """
    try:
        function = ctypes.CDLL(torch._C.__file__).torch_parallel_for
    except (OSError, AttributeError):
        return 0
    return ctypes.cast(function, ctypes.c_void_p).value or 0


_module, failure = _load()
if TYPE_CHECKING:
    from .. import _extension as extension
else:
    extension = _module
