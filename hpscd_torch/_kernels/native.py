"""The C++ extension as a back end: loading it, and launching its passes."""

import ctypes
import os
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._support.errors import warn
from .._version import __version__
from . import plain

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
_owes_warning = failure is not None and os.environ.get(ISA_VARIABLE) != "none"
if TYPE_CHECKING:
    from .. import _extension as extension
else:
    extension = _module


def how_to_get_it() -> str:
    return (
        f"hpscd_torch's compiled extension is not available ({failure}). To build it, install GCC "
        "or Clang and Python's headers, and reinstall hpscd_torch with `pip install "
        "--force-reinstall --no-deps --no-cache-dir`, followed by its path or name."
    )


def is_loaded_or_warn() -> bool:
    """Tell whether the extension runs. The first call that misses it gets a warning."""
    global _owes_warning
    if _owes_warning:
        _owes_warning = False
        warn(
            f"{how_to_get_it()} Until then plain torch runs: slower, but as accurate.",
            RuntimeWarning,
        )
    return failure is None


class Native:
    """Has the methods of `Kernels`. Plain torch takes the operands that C++ cannot read."""

    solve_batch = staticmethod(plain.solve_batch)
    centred_gram = staticmethod(plain.centred_gram)

    def __init__(self, name: str) -> None:
        self.name = name

    def fused_pass(
        self,
        X: Tensor,
        P: Tensor,
        Y: Tensor,
        weights: Tensor | None,
        write_back: bool,
        statistics: bool,
    ) -> Tensor:
        sums = P.new_empty((len(P) + 1, P.shape[1] + 2 * statistics), dtype=torch.float64)
        if extension.fused_pass(X, P, Y, weights, write_back, statistics, sums):
            return sums
        return plain.fused_pass(X, P, Y, weights, write_back, statistics)

    def gram(self, X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool) -> Tensor:
        n, columns = X.shape[1], X.shape[1] + Y.shape[1]
        padded = columns + -columns % extension.row_padding
        sums = X.new_zeros((n + 1, padded), dtype=torch.float64)
        if extension.gram(X, Y, weights, in_float64 or torch.float64 in (X.dtype, Y.dtype), sums):
            return sums[:, :columns]
        return plain.gram(X, Y, weights, in_float64)

    def sweep(
        self, X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
    ) -> Tensor:
        steps = E.new_empty((X.shape[1], E.shape[1]))
        order = None if order is None else order.contiguous()
        if extension.sweep(X, E, inverse_squares, order, block, steps):
            return steps
        return plain.sweep(X, E, inverse_squares, order, block)
