"""What records, traces or transforms a call, and which values can be read under that."""

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import VmapInterpreter, retrieve_current_functorch_interpreter
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from .._support.devices import is_capturing

PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Whether `torch.func` or forward mode is active; neither shows in `requires_grad`."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def vmap_level() -> VmapInterpreter | None:
    """Return the innermost transform, if that is a `vmap`."""
    if not torch._C._are_functorch_transforms_active():
        return None
    level = retrieve_current_functorch_interpreter()
    return level if isinstance(level, VmapInterpreter) else None


def is_unobserved(A: Tensor, B: Tensor, ridge: Tensor | None) -> bool:
    """Whether nothing but autograd records, traces, casts or overrides this call on the host."""
    is_plain = is_recorded_only(A, B) and A.is_cpu and (ridge is None or type(ridge) in PLAIN_TYPES)
    return is_plain and not torch._C._is_any_autocast_enabled()


def is_recorded_only(A: Tensor, B: Tensor) -> bool:
    """Tell whether nothing but autograd records, traces or overrides it, on any device."""
    if torch.compiler.is_compiling() or not (type(A) in PLAIN_TYPES and type(B) in PLAIN_TYPES):
        return False
    C = torch._C
    return not (
        is_transformed()
        or C._len_torch_dispatch_stack()
        or C._is_torch_function_mode_enabled()
        or C._get_tracing_state()
        or torch._is_functional_tensor(A)
        or C._functorch.is_legacy_batchedtensor(A)
        or C._functorch.is_legacy_batchedtensor(B)
    )


def known(t: Tensor) -> Tensor | None:
    """The values of `t`, over all of vmap's batches too; None while only shapes exist."""
    if torch.compiler.is_compiling() or is_capturing(t):
        return None
    while torch._C._functorch.is_functorch_wrapped_tensor(t):
        t = torch._C._functorch.get_unwrapped(t)
    return None if t.is_meta or is_fake(t) else t


def all_equal(rank: Tensor, value: int) -> bool | None:
    values = known(rank)
    if values is None:
        return None
    if values is rank and not values.dim():
        return values.item() == value
    with torch._C._DisableFuncTorch():
        return bool((values == value).all())
