"""Running the model to watch its layers, and leaving it as it was."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy

from ..._support.devices import no_autocast
from .affine import Affine
from .batches import Call
from .layer import LORA_ADVICE, has_lora, reshard

# Comparisons must hold under autocast, where values have three digits.
_ROUGHLY = 0.05
# Gets a layer's name, input and output, and may return another output.
Watcher = Callable[[str, Tensor, Tensor], Tensor | None]


def same_randomness(model: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Puts the global generators back, which dropout and a shuffling DataLoader draw from."""
    device = next(model.parameters()).device
    if device.type in ("cuda", "mps", "xpu"):
        return torch.random.fork_rng([device], device_type=device.type)
    return torch.random.fork_rng([])


@contextlib.contextmanager
def undisturbed(model: nn.Module, evaluate: bool) -> Iterator[None]:
    """No gradients and no compiler. Modes, buffers and the RNG are put back."""
    modes = [(module, module.training) for module in model.modules()]
    buffers = [
        (module, name, buffer, buffer.clone())
        for module in model.modules()
        for name, buffer in module._buffers.items()
        if buffer is not None and not is_lazy(buffer)
    ]
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        stack.enter_context(same_randomness(model))
        if "torch._dynamo" in sys.modules:  # compiled code would not see our hooks
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            for module, training in modes:
                module.training = training and not evaluate
                if isinstance(module, nn.SyncBatchNorm) and "forward" not in vars(module):
                    # It would wait for ranks that have no batch left, so it uses this rank's.
                    module.forward = functools.partial(_BatchNorm.forward, module)  # type: ignore[method-assign]
                    stack.callback(delattr, module, "forward")
            yield
        finally:
            for module, training in modes:
                module.training = training
            for module, name, buffer, saved in buffers:
                module._buffers[name] = buffer
                if buffer.shape != saved.shape or not torch.equal(buffer, saved):
                    buffer.resize_as_(saved).copy_(saved)
            torch.clear_autocast_cache()  # casts made under no_grad would block gradients


def batch_norms_in_training(model: nn.Module) -> list[nn.Module]:
    return [m for m in model.modules() if isinstance(m, _BatchNorm) and m.training]


def run(model: nn.Module, call: Call, layers: Mapping[str, nn.Module], watch: Watcher) -> Any:
    def hook(name: str) -> Callable[..., Tensor | None]:
        return lambda _, args, kwargs, output: watch(name, (*args, *kwargs.values())[0], output)

    with contextlib.ExitStack() as stack:
        stack.callback(reshard, model)
        for name, layer in layers.items():
            stack.enter_context(layer.register_forward_hook(hook(name), with_kwargs=True))
        return model(*call.args, **call.kwargs)


def check_is_affine(name: str, affine: Affine, x: Tensor, output: Tensor) -> None:
    if affine.is_plain() or hasattr(affine.layer.weight, "device_mesh"):
        return
    with no_autocast(x.device):
        expected = affine.compute(x)
    if expected.isfinite().all() and not agree(output, expected):
        advice = f" {LORA_ADVICE}" if has_lora(affine.layer) else ""
        raise ValueError(
            f"The layer {name!r} does not return inputs @ weight.T + bias: a subclass or "
            f"a hook changes its output, so a linear fit would be meaningless.{advice}"
        )


def agree(t: Tensor, expected: Tensor) -> bool:
    if t.numel() != expected.numel():
        return False
    miss = t.flatten().float().to(expected.device) - expected.flatten().float()
    return bool(miss.norm() <= _ROUGHLY * expected.float().norm())
