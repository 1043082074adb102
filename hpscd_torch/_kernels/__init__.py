"""The passes over X that each back end provides, and the choice among back ends."""

import functools
import importlib
import importlib.util

import torch

from . import plain
from .guard import Guarded
from .protocol import Kernels

__all__ = ["BACKENDS", "COMPILED", "Kernels", "check", "choose", "preferred"]

COMPILED = ("numba", "triton")
BACKENDS = ("auto", "torch", *COMPILED)
_MODULES = {"numba": ".numba_cpu", "triton": ".triton_gpu"}
_FOR_DEVICE = {"cpu": "numba", "cuda": "triton"}
# Smaller problems, and shorter batches, never wait for a compiler.
# On a GPU it pays sooner, since torch's products have to be widened while TF32 is on.
_COMPILED_FROM_ELEMENTS, _COMPILED_FROM_BATCH = {"numba": 1 << 22, "triton": 1 << 20}, 1 << 13


def preferred(
    backend: str, device: torch.device, dtype: torch.dtype, elements: int, batch: int = 0
) -> str:
    """The back end that `choose` would try. It goes by the problem, never by what is loaded."""
    if backend == "torch" or dtype.is_complex:
        return "torch"
    if backend != "auto":
        return backend
    name = _FOR_DEVICE.get(device.type)
    if not name or (elements < _COMPILED_FROM_ELEMENTS[name] and batch < _COMPILED_FROM_BATCH):
        return "torch"
    return name if _is_installed(name) else "torch"


def check(backend: str, device: torch.device) -> None:
    """Raise unless the back end is known and, if it is named, can run on the device."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, but got {backend!r}")
    if backend in COMPILED:
        _require(backend, device)


def choose(
    backend: str, device: torch.device, dtype: torch.dtype, elements: int, batch: int = 0
) -> Kernels:
    """The kernels to run. Those that `"auto"` picks fall back on torch; named ones raise."""
    name = preferred(backend, device, dtype, elements, batch)
    if name == "torch":
        return plain
    return _guarded(name, device) if backend == "auto" else _require(name, device)


@functools.cache
def _is_installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def _load(backend: str) -> Kernels:
    return importlib.import_module(_MODULES[backend], __name__)


@functools.cache
def _guarded(backend: str, device: torch.device) -> Kernels:
    return Guarded(backend, lambda: _load(backend), device)


def _require(backend: str, device: torch.device) -> Kernels:
    if backend == "numba" and device.type != "cpu":
        raise RuntimeError(f'backend="numba" runs on the CPU, but the data is on {device}')
    try:
        if not _is_installed(backend):
            raise ImportError("it is not installed")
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
