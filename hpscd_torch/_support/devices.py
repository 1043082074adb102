"""Which dtype and device each kind of arithmetic runs in."""

import contextlib
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
HALVES = (torch.float16, torch.bfloat16)
_DOUBLES = (torch.float64, torch.complex128)
FLOATS = (*HALVES, torch.float32, torch.float64, torch.complex64, torch.complex128)
# The host takes about as long for so many multiplications as for some dozens of launches, and for
# the second number as for fetching an element.
_HOST_PRODUCTS, _TRANSFER_PRODUCTS = 1 << 22, 32


def working(dtype: torch.dtype) -> torch.dtype:
    """The dtype that a pass over data of `dtype` computes in."""
    return torch.float32 if dtype in HALVES else dtype


def double(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def is_single(dtype: torch.dtype) -> bool:
    return dtype not in _DOUBLES


def epsilon(dtype: torch.dtype) -> float:
    return 2.0**-23 if is_single(dtype) else 2.0**-52


def has_double(device: torch.device) -> bool:
    # Named first, since torch.compile warns about a cached function.
    return device == CPU or device.type in ("cpu", "cuda", "meta") or _makes_double(device)


@functools.cache
def _makes_double(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


@functools.cache
def has_fast_double(device: torch.device) -> bool:
    """Tell whether it is a server's GPU. Others run double precision at 1/32 of single, or less."""
    if device.type != "cuda":
        return False
    if torch.version.hip is not None:
        name = str(torch.cuda.get_device_properties(device).gcnArchName)
        return name.startswith(("gfx90a", "gfx94", "gfx95"))
    return torch.cuda.get_device_capability(device) in ((6, 0), (7, 0), (8, 0), (9, 0), (10, 0))


def widest(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype that long sums are kept in."""
    return double(dtype) if has_double(device) else working(dtype)


def double_device(device: torch.device) -> torch.device:
    """Where double-precision algebra runs for data on `device`."""
    return device if has_double(device) else CPU


def to_double(t: Tensor) -> Tensor:
    """`t` in double precision; moved first, since MPS cannot cast to it."""
    if t.dtype in _DOUBLES:
        return t
    return t.to(double(t.dtype)) if has_double(t.device) else t.cpu().to(double(t.dtype))


def on_host(t: Tensor) -> np.ndarray:
    """For decisions on a few numbers, which cost far less in NumPy. It waits for the device."""
    return (t if t.is_cpu else t.cpu()).numpy()


def to_host(*values: Any) -> list[Any]:
    """Return the values with every tensor among them on the host, after a single wait."""
    found = list(values)
    remote = {i: t for i, t in enumerate(values) if isinstance(t, Tensor) and not t.is_cpu}
    if remote:
        # As bytes they have one dtype, and so take one launch. The widest go first, for alignment.
        places = sorted(remote, key=lambda i: -remote[i].itemsize)
        parts = [_as_bytes(remote[i]) for i in places]
        for i, part in zip(places, torch.cat(parts).cpu().split([len(t) for t in parts])):
            found[i] = part.view(remote[i].dtype).view(remote[i].shape)
    return found


def _as_bytes(t: Tensor) -> Tensor:
    # A single element counts as contiguous whatever its stride.
    flat = t.resolve_conj().resolve_neg().contiguous().as_strided((t.numel(),), (1,))
    return flat.view(torch.uint8)


def is_quicker_on_host(X: Tensor, targets: int, backend: str) -> bool:
    """Tell whether a device's system takes less time to solve on the host than to launch.

    A solve waits for the device once in any case, and this only moves that wait forward.
    """
    if X.is_cpu or backend == "triton":
        return False
    return X.numel() * max(_TRANSFER_PRODUCTS, min(X.shape[-2:]) + targets) <= _HOST_PRODUCTS


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """Return real tensors as float64 arrays, after a single wait."""
    return [t.double().numpy() for t in to_host(*tensors)]


def send(t: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Cast, then move. Only a copy to the host has to be waited for."""
    t = t.to(dtype)
    if t.device == device:
        return t
    # MPS may read a host buffer after it is freed unless the copy blocks.
    return t.to(device, non_blocking=t.is_cpu and device.type != "mps")


def put(target: Tensor, value: Tensor) -> None:
    """Copy into `target`, whose device may lack the dtype of `value`."""
    is_there = value.device == target.device
    target.copy_(value if is_there else send(value, target.device, target.dtype))


def matmul_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """A dtype in which `@` has at least the precision of `dtype`.

    TF32 and its kin are process-wide switches. Flipping them would race with other threads,
    so where one is on, products are taken in double precision instead.
    """
    if is_single(dtype) and matmul_is_reduced(device):
        return widest(dtype, device)
    return working(dtype)


def matmul_is_reduced(device: torch.device) -> bool:
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return backend.matmul.fp32_precision not in ("ieee", "none")
    except AttributeError:  # torch before 2.9 has one switch for all devices
        return torch.get_float32_matmul_precision() != "highest"


# torch.compile cannot trace those switches, but guards on them. Its decorator would import Dynamo.
matmul_is_reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]


def autocasting(device: torch.device) -> bool:
    # Named first, since torch 2.7 cannot compile the general question.
    kind = device.type
    offered = kind in ("cpu", "cuda", "mps") or torch.amp.is_autocast_available(kind)
    return offered and torch.is_autocast_enabled(kind)


def is_capturing(t: Tensor) -> bool:
    """Tell whether work on it goes into a CUDA graph, so that no value can be waited for."""
    return t.is_cuda and torch.cuda.is_current_stream_capturing()


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if autocasting(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class plain_arithmetic:
    """No autograd and no autocast, on `device` or on the host. Both are thread-local."""

    def __init__(self, device: torch.device) -> None:
        self._casts = []
        if torch._C._is_any_autocast_enabled() or device != CPU:  # It leaves some devices out.
            self._casts = [no_autocast(kind) for kind in {device, CPU}]

    def __enter__(self) -> None:
        self._had_grad = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)
        for cast in self._casts:
            cast.__enter__()

    def __exit__(self, *failure: Any) -> None:
        for cast in self._casts[::-1]:
            cast.__exit__(*failure)
        torch._C._set_grad_enabled(self._had_grad)


def has_finite_sum(t: Tensor) -> bool:
    return math.isfinite(abs(t.sum().item()))


def all_finite(t: Tensor) -> bool:
    """A finite sum settles it in one operation."""
    return has_finite_sum(t) or bool(t.isfinite().all())


def abs2(t: Tensor) -> Tensor:
    # A product is several times quicker than `square`, which goes through `pow`.
    return t.real * t.real + t.imag * t.imag if t.is_complex() else t * t


def column_norms(t: Tensor) -> Tensor:
    # vector_norm is one launch on a GPU, but several times slower on a CPU.
    return abs2(t).sum(-2).sqrt() if t.is_cpu else torch.linalg.vector_norm(t, dim=-2)
