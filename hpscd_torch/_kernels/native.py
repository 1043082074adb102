"""The C++ extension as a back end: launching its passes."""

import os

from torch import Tensor

from .._support.devices import double, is_single
from .._support.errors import warn
from .._support.extension import ISA_VARIABLE, extension, failure
from . import plain

_owes_warning = failure is not None and os.environ.get(ISA_VARIABLE) != "none"


def how_to_get_it() -> str:
    tools = "GCC or Clang and Python's headers"
    if os.name == "nt":  # Left to itself, CMake picks MSVC there, which lacks vector extensions.
        tools = "MinGW-w64's GCC and Ninja, set CMAKE_GENERATOR=Ninja and CXX=g++"
    return (
        f"hpscd_torch's compiled extension is not available ({failure}). To build it, install "
        f"{tools}, and reinstall hpscd_torch with `pip install --force-reinstall --no-deps "
        f"--no-cache-dir`, followed by its path or name. {ISA_VARIABLE}=none does without it."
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

    small_solver = staticmethod(plain.small_solver)
    centred_gram = staticmethod(plain.centred_gram)
    threshold_sweeps = staticmethod(plain.threshold_sweeps)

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
        sums = P.new_empty((len(P) + 1, P.shape[1] + 2 * statistics), dtype=double(P.dtype))
        if extension.fused_pass(X, P, Y, weights, write_back, statistics, sums):
            return sums
        return plain.fused_pass(X, P, Y, weights, write_back, statistics)

    def gram(self, X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool) -> Tensor:
        n, columns = X.shape[1], X.shape[1] + Y.shape[1]
        padded = columns + -columns % extension.row_padding
        sums = X.new_zeros((n + 1, padded), dtype=double(X.dtype))
        is_wide = in_float64 or not (is_single(X.dtype) and is_single(Y.dtype))
        if extension.gram(X, Y, weights, is_wide, sums):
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
