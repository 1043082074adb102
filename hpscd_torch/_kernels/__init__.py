"""The passes over X that each back end provides, and the choice among back ends."""

import functools
import importlib
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._support.errors import warn
from . import plain
from .speeds import SPEEDS

__all__ = ["BACKENDS", "COMPILED", "SPEEDS", "Kernels", "check", "choose", "preferred"]

COMPILED = ("numba", "triton")
BACKENDS = ("auto", "torch", *COMPILED)
# Below this many elements a fused kernel saves less than loading its compiler costs.
FUSED_FROM = 1 << 21


class Kernels(Protocol):
    """X has any strides and is never copied. The other operands are in its working dtype."""

    name: str

    def fused_pass(
        self,
        X: Tensor,
        P: Tensor,
        Y: Tensor,
        weights: Tensor | None,
        write_back: bool,
        statistics: bool,
    ) -> Tensor:
        """With `E = Y - X P`, return `Xᴴ W E` above one more row, the sums of `W |E|²`.

        Y may have fewer columns than P; the rest count as zero. `write_back` replaces Y by E.
        `statistics` adds two columns: the weighted column sums above the total weight, and the
        weighted sums of squares.
        """

    def gram(self, X: Tensor, Y: Tensor, weights: Tensor | None, precise: bool) -> Tensor:
        """`Xᴴ W [X Y]`, above one more row that ends with the sums of `W |Y|²`.

        With `precise` the products are taken in double precision, and so are the weights given.
        """

    def solve_batch(
        self, A: Tensor, B: Tensor, refine: bool, residuals: bool
    ) -> tuple[Tensor, Tensor, np.ndarray] | None:
        """Tiny tall systems by Cholesky in double precision; None if there is no such kernel.

        Gives the solutions, the residual norms if wanted, and three facts of each system: its
        amplification, the bound of `RankRule.clears`, and the refinement's step over the
        solution's size. They are NaN or Inf for a system that is singular or out of range.
        """

    def sweep(
        self, X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
    ) -> Tensor:
        """One sweep of Algorithm 2, or with `block == 1` of Algorithm 1.

        Updates the column-major residual E in place and returns each coefficient's step.
        """


def preferred(
    backend: str, device: torch.device, dtype: torch.dtype, elements: int, batch: int = 0
) -> str:
    """The back end that `choose` would try. It depends on the problem, never on earlier calls."""
    if backend == "torch" or dtype.is_complex:
        return "torch"
    if backend != "auto":
        return backend
    if elements < FUSED_FROM:
        return "torch"
    return _automatic(device, dtype).name


def check(backend: str, device: torch.device) -> None:
    """Raise unless the back end is known and, if it is named, can run on the device."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, but got {backend!r}")
    if backend in COMPILED:
        _require(backend, device)


def choose(
    backend: str, device: torch.device, dtype: torch.dtype, elements: int, batch: int = 0
) -> Kernels:
    """The kernels to run."""
    if preferred(backend, device, dtype, elements, batch) == "torch":
        return plain
    return _automatic(device, dtype) if backend == "auto" else _require(backend, device)


def _load(backend: str) -> Kernels:
    return importlib.import_module(
        {"numba": ".numba_cpu", "triton": ".triton_gpu"}[backend], __name__
    )


def _require(backend: str, device: torch.device) -> Kernels:
    if backend == "numba" and device.type != "cpu":
        raise RuntimeError(f'backend="numba" runs on the CPU, but the data is on {device}')
    try:
        kernels = _load(backend)
    except ImportError as error:
        raise _MissingBackendError(
            f'backend="{backend}" needs {backend.title()}, which cannot be imported ({error}). '
            f'Run `pip install {backend}`, or use backend="auto".'
        ) from error
    if backend == "triton" and device.type != "cuda":
        from .triton_gpu import interpreted

        if not (interpreted() and device.type == "cpu"):
            raise RuntimeError(
                f'backend="triton" needs a CUDA or ROCm tensor, but the data is on {device}. To '
                "run it on the CPU, slowly, set TRITON_INTERPRET=1 before Triton is imported."
            )
    return kernels


class _MissingBackendError(ImportError, RuntimeError):
    """A RuntimeError too, like every other reason for which a back end cannot run."""


@functools.cache
def _automatic(device: torch.device, dtype: torch.dtype) -> Kernels:
    backend = {"cpu": "numba", "cuda": "triton"}.get(device.type)
    if backend is None:
        return plain
    try:
        kernels = _load(backend)
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and backend in str(error)):
            warn(f"{backend.title()} failed to load; using plain torch ({error})", RuntimeWarning)
        return plain
    return kernels if backend == "numba" else vetted(kernels, device, dtype)


_distrusted: set[torch.device] = set()


def vetted(kernels: Kernels, device: torch.device, dtype: torch.dtype) -> Kernels:
    """`kernels` if they compile and agree with torch on `device`; else warn once and use torch."""
    from .self_check import compare_with_torch

    if device in _distrusted:
        return plain
    try:
        compare_with_torch(kernels, device, dtype)
    except Exception as error:  # a compiler or driver may raise anything
        _distrusted.add(device)
        warn(
            f"The {kernels.name} kernels failed their check on {device}, so plain torch is used "
            f"there: slower, but as accurate. {type(error).__name__}: {error}",
            RuntimeWarning,
        )
        return plain
    return kernels
