"""Running the model to read a layer's inputs, and leaving it as it was."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from .._support.devices import no_autocast
from .batches import Batch
from .layer import linear_layers

# Comparisons must hold under autocast, where values have three digits.
_ROUGHLY = 0.05
# What may follow a head without spoiling its fit.
_HARMLESS: dict[str, list[Callable[[Tensor], Tensor]]] = {
    "mse": [],
    "cross_entropy": [lambda t: t.log_softmax(-1), lambda t: t.softmax(-1)],
    "binary_cross_entropy": [torch.sigmoid, nn.functional.logsigmoid],
}


@contextlib.contextmanager
def undisturbed(model: nn.Module, batch_statistics: bool) -> Iterator[None]:
    """Evaluation mode, no gradients and no compiler. Modes, buffers and the RNG are put back."""
    modes = [(module, module.training) for module in model.modules()]
    buffers = [
        (module, name, buffer, buffer.clone())
        for module in model.modules()
        for name, buffer in module._buffers.items()
        if buffer is not None and not is_lazy(buffer)
    ]
    device = next(model.parameters()).device
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        # A shuffling DataLoader draws from the global generator.
        own = device.type in ("cuda", "mps", "xpu")
        stack.enter_context(
            torch.random.fork_rng([device] * own, device_type=device.type if own else "cuda")
        )
        if "torch._dynamo" in sys.modules:  # compiled code would not see our hooks
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            for module, training in modes:
                normalises = isinstance(module, nn.modules.batchnorm._BatchNorm)
                # SyncBatchNorm would wait for ranks that have no batch left.
                module.training = (
                    training
                    and batch_statistics
                    and normalises
                    and not isinstance(module, nn.SyncBatchNorm)
                )
            yield
        finally:
            for module, training in modes:
                module.training = training
            for module, name, buffer, saved in buffers:
                module._buffers[name] = buffer
                if buffer.shape != saved.shape or not torch.equal(buffer, saved):
                    buffer.resize_as_(saved).copy_(saved)
            torch.clear_autocast_cache()  # casts made under no_grad would block gradients


class Tap:
    """Reads the inputs of the named linear layer, or of the last that the model runs."""

    def __init__(self, model: nn.Module, name: str | None, loss: str) -> None:
        self._model, self._layers, self._loss = model, linear_layers(model), loss
        self.name, self._named, self._vetted = name, name is not None, False
        if not self._layers:
            raise ValueError("The model has no nn.Linear to fit")

    def features(self, batch: Batch) -> Tensor:
        calls: list[str] = []
        seen: list[Tensor] = []

        def record(name: str, x: Tensor, output: Tensor) -> None:
            calls.append(name)
            if self.name in (None, name):  # copies, since later layers may work in place
                seen[:] = [x.clone(), output if self._vetted else output.clone()]

        self._run(batch, record)
        name = self.name if self._named else calls[-1] if calls else None
        if name is None or name not in calls:
            which = "No nn.Linear" if name is None else f"The layer {name!r} never"
            raise ValueError(f"{which} ran in the forward pass, so there are no inputs to fit")
        if self.name not in (None, name):
            raise ValueError(
                f"The last linear layer was {self.name!r} and is now {name!r}. Pass layer=."
            )
        if calls.count(name) > 1:
            raise ValueError(
                f"The layer {name!r} runs {calls.count(name)} times in one forward pass, so its "
                "weights are tied across those uses and have no single fit."
            )
        self.name = name
        if not self._vetted and seen[0].numel():
            self._check_is_linear(*seen)
            if not self._named:
                self._check_is_head(batch, seen[1])
            self._vetted = True
        return seen[0]

    def _run(self, batch: Batch, on_call: Callable[[str, Tensor, Tensor], Tensor | None]) -> Any:
        def hook(name: str) -> Callable[..., Tensor | None]:
            return lambda _, args, kwargs, output: on_call(
                name, (*args, *kwargs.values())[0], output
            )

        with contextlib.ExitStack() as hooks:
            for name, layer in self._layers.items():
                hooks.enter_context(layer.register_forward_hook(hook(name), with_kwargs=True))
            return self._model(*batch.args, **batch.kwargs)

    def _check_is_linear(self, x: Tensor, output: Tensor) -> None:
        layer = self._layers[self.name or ""]
        if type(layer).forward is nn.Linear.forward and not layer._forward_hooks:
            return
        with no_autocast(x.device):
            expected = nn.functional.linear(x.to(layer.weight.dtype), layer.weight, layer.bias)
        if expected.isfinite().all() and not _agree(output, expected):
            raise ValueError(
                f"The layer {self.name!r} does not return inputs @ weight.T + bias: a subclass or "
                "a hook changes its output, so a linear fit would be meaningless."
            )

    def _check_is_head(self, batch: Batch, output: Tensor) -> None:
        """Send a wide-ranging signal from the layer; its own small outputs might pass any ReLU."""
        signal = (torch.arange(output.numel(), device=output.device) * 2.4 + 4.5).sin()
        signal = (8 * signal).to(output.dtype).view(output.shape)
        result = self._run(batch, lambda name, *_: signal.clone() if name == self.name else None)
        harmless = list(_HARMLESS[self._loss])
        if self._loss == "cross_entropy" and (
            output.shape[-1] == 1 or batch.targets.numel() == output.numel()
        ):
            harmless += _HARMLESS["binary_cross_entropy"]
        forms = [signal, *(after(signal) for after in harmless)]
        if signal.dim() > 2 and batch.targets.shape == signal.shape[:-1]:
            forms += [form.movedim(-1, 1) for form in forms]  # as cross_entropy wants them
        leaves = tree_leaves(result)
        leaves += [value for leaf in leaves for value in getattr(leaf, "__dict__", {}).values()]
        if not any(isinstance(t, Tensor) and _agree(t, form) for t in leaves for form in forms):
            raise ValueError(
                f"The model's output is not that of its last linear layer, {self.name!r}: an "
                "activation or another operation follows it, so fitting the layer to the targets "
                "would be meaningless. If they are meant for the layer itself, "
                f"pass layer={self.name!r}."
            )


def _agree(t: Tensor, expected: Tensor) -> bool:
    if t.numel() != expected.numel():
        return False
    miss = t.flatten().float().to(expected.device) - expected.flatten().float()
    return bool(miss.norm() <= _ROUGHLY * expected.float().norm())
