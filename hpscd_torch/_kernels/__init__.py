"""The passes over X that each back end provides, and the choice among back ends."""

import functools
import importlib
import importlib.util
from typing import Literal, get_args

import torch

from . import native, plain
from .guard import Guarded
from .protocol import Kernels

__all__ = ["BACKENDS", "COMPILED", "Backend", "Kernels", "check", "choose", "preferred"]

# Release 0.2 called the CPU kernels "numba", and its exported programs still do.
Backend = Literal["auto", "torch", "native", "numba", "triton"]
BACKENDS: tuple[str, ...] = get_args(Backend)
_NATIVE = {name: native.Native(name) for name in ("native", "numba")}
COMPILED = (*_NATIVE, "triton")
# Triton's thresholded sweep holds so many coefficients in registers.
MOST_SWEPT = 4096
_TRITON_DEVICES = {"cuda"}
# Triton's passes do not repay their compilation on smaller problems.
_TRITON_FROM_ELEMENTS = 1 << 20


def preferred(backend: str, device: torch.device, dtype: torch.dtype, elements: int = 0) -> str:
    """Return the kernels that `choose` would try: "torch", "native" or "triton"."""
    if backend == "torch" or (dtype.is_complex and (backend == "triton" or device.type != "cpu")):
        return "torch"
    if backend != "auto":
        return "native" if backend in _NATIVE else backend
    if device.type == "cpu":
        return "native" if native.is_loaded_or_warn() else "torch"
    is_large = elements >= _TRITON_FROM_ELEMENTS
    return "triton" if device.type in _TRITON_DEVICES and is_large and _has_triton() else "torch"


def check(backend: str, device: torch.device) -> None:
    """Raise unless the back end is known and, if it is named, can run on the device."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, but got {backend!r}")
    if backend in COMPILED:
        _require(backend, device)


def choose(backend: str, device: torch.device, dtype: torch.dtype, elements: int = 0) -> Kernels:
    """Return the kernels to run. Those that `"auto"` picks fall back on torch; named ones raise."""
    name = preferred(backend, device, dtype, elements)
    if name == "torch":
        return plain
    if backend != "auto":
        return _require(backend, device)
    return _NATIVE[name] if name == "native" else _guarded_triton(device)


@functools.cache
def _has_triton() -> bool:
    try:
        return importlib.util.find_spec("triton") is not None
    except (ImportError, ValueError):
        return False


def _load_triton() -> Kernels:
    return importlib.import_module(".triton_gpu", __name__)


@functools.cache
def _guarded_triton(device: torch.device) -> Kernels:
    return Guarded("triton", _load_triton, device)


def _require(backend: str, device: torch.device) -> Kernels:
    if backend == "triton":
        return _require_triton(device)
    if device.type != "cpu":
        raise RuntimeError(f'backend="{backend}" runs on the CPU, but the data is on {device}')
    if native.failure:
        raise _MissingBackendError(f'{native.how_to_get_it()} Or use backend="auto".')
    return _NATIVE[backend]


def _require_triton(device: torch.device) -> Kernels:
    try:
        if not _has_triton():
            raise ImportError("it is not installed")
        kernels = _load_triton()
    except ImportError as error:
        raise _MissingBackendError(
            f'backend="triton" needs Triton, which cannot be imported ({error}). '
            'Run `pip install triton`, or use backend="auto".'
        ) from error
    from .triton_gpu import interpreted

    if device.type != "cuda" and not (interpreted() and device.type == "cpu"):
        raise RuntimeError(
            f'backend="triton" needs a CUDA or ROCm tensor, but the data is on {device}. To '
            "run it on the CPU, slowly, set TRITON_INTERPRET=1 before Triton is imported."
        )
    return kernels


class _MissingBackendError(ImportError, RuntimeError):
    """A RuntimeError too, like every other reason for which a back end cannot run."""
