"""Linear and convolutional layers, seen alike: as a matrix that acts on rows of features."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..._support.devices import CPU, plain_arithmetic

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
KINDS = "an nn.Linear, Conv1d, Conv2d or Conv3d"


def is_affine(module: object) -> bool:
    return isinstance(module, (nn.Linear, *_CONVOLUTIONS)) or _is_transposed(module)


def _is_transposed(module: object) -> bool:
    """Hugging Face's GPT-2 layers are linear ones that store the transpose."""
    return (
        isinstance(module, nn.Module)
        and type(module).__name__ == "Conv1D"
        and hasattr(module, "nf")
    )


def mask_of(layer: nn.Module, name: str) -> Tensor | None:
    """Return the mask that `torch.nn.utils.prune` has laid over a parameter, if there is one."""
    return layer._buffers.get(f"{name}_mask") if f"{name}_orig" in layer._parameters else None


class Free(NamedTuple):
    """Which entries of a layer may change. They are shaped as `Affine.read` returns them."""

    weight: Tensor
    bias: Tensor


class Affine:
    """The weight is `(inputs of a group, outputs)`. A row has all the groups' inputs in turn."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer
        self.is_convolution = isinstance(layer, _CONVOLUTIONS)
        self.kernel: tuple[int, ...] = layer.kernel_size if self.is_convolution else ()
        self.groups: int = layer.groups if self.is_convolution else 1
        self.has_bias = layer.bias is not None
        if _is_transposed(layer):
            self._names = "nx", "nf"
        elif self.is_convolution:
            self._names = "in_channels", "out_channels"
        else:
            self._names = "in_features", "out_features"
        self.outputs: int = getattr(layer, self._names[1])

    @property
    def channels(self) -> int | None:
        """Of the input; None for a lazy layer."""
        if is_lazy(self.layer.weight):
            return None
        shape = self.layer.weight.shape
        return shape[0] if _is_transposed(self.layer) else shape[1] * self.groups

    def patches(self, x: Tensor) -> Tensor:
        """A view of the layer's input, as `(*positions, channels, *kernel)`."""
        if not self.is_convolution:
            return x
        layer, dims = self.layer, len(self.kernel)
        mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
        x = nn.functional.pad(x, layer._reversed_padding_repeated_twice, mode)
        first = x.dim() - dims
        for d, (size, step, gap) in enumerate(zip(self.kernel, layer.stride, layer.dilation)):
            x = x.unfold(first + d, gap * (size - 1) + 1, step)[..., ::gap]
        return x.movedim(first - 1, first - 1 + dims)

    def channels_last(self, output: Tensor) -> Tensor:
        return output.movedim(-1 - len(self.kernel), -1)

    def as_output(self, t: Tensor) -> Tensor:
        """The inverse of `channels_last`."""
        return t.movedim(-1, -1 - len(self.kernel)).contiguous()

    def is_plain(self) -> bool:
        """Whether nothing but the code of torch or Hugging Face computes its output."""
        own = any(type(self.layer).forward is kind.forward for kind in (nn.Linear, *_CONVOLUTIONS))
        own |= _is_transposed(self.layer) and type(self.layer).__module__.startswith(
            "transformers."
        )
        return own and not self.layer._forward_hooks

    def compute(self, x: Tensor, parameters: tuple[Tensor, Tensor | None] | None = None) -> Tensor:
        """What the layer should give, or would with other parameters of the same shapes."""
        layer = self.layer
        weight, bias = parameters or (layer.weight, layer.bias)
        if self.is_convolution:
            kind = _CONVOLUTIONS[len(self.kernel) - 1]
            return kind._conv_forward(layer, x.to(weight.dtype), weight, bias)
        weight = weight.T if _is_transposed(layer) else weight
        return nn.functional.linear(x.to(weight.dtype), weight, bias)

    def read(self) -> tuple[Tensor, Tensor]:
        """Copies of the weight and the bias, or zeros for none. Collective if sharded."""
        weight = _whole(self.layer, "weight")
        weight = weight if _is_transposed(self.layer) else weight.flatten(1).T
        return weight, _whole(self.layer, "bias") if self.has_bias else torch.zeros_like(weight[0])

    def free(self) -> Free | None:
        """Return the entries that are neither zero weights nor masked, or None if that is all.

        A layer of nothing but zeros is a new one, and no pruned one.
        """
        weight, bias = self.read()
        mask = mask_of(self.layer, "bias")
        is_new = not weight.any() and mask_of(self.layer, "weight") is None
        free = Free((weight != 0) | is_new, (torch.ones_like(bias) if mask is None else mask) != 0)
        return None if free.weight.all() and free.bias.all() else free

    def write(self, weight: Tensor, bias: Tensor) -> None:
        """Take them as `read` gives them."""
        layer = self.layer
        if not _is_transposed(layer):
            weight = weight.T.reshape(self.outputs, -1, *self.kernel)
        if is_lazy(layer.weight):
            setattr(layer, self._names[0], weight.shape[1] * self.groups)
            with torch.inference_mode(False):
                layer.weight.materialize(weight.shape)
                if self.has_bias:
                    layer.bias.materialize(bias.shape)
        self.assign(weight, bias)

    def assign(self, weight: Tensor, bias: Tensor | None) -> None:
        """Set the parameters in place, so that optimizers and DDP keep their references."""
        with plain_arithmetic(CPU):
            _assign(self.layer, "weight", weight)
            if self.has_bias and bias is not None:
                _assign(self.layer, "bias", bias)
        torch.clear_autocast_cache()  # it may hold a cast of the old weight

    def row_length(self, channels: int) -> int:
        return channels * math.prod(self.kernel)


def apply(X: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """The outputs for rows X, with as many groups as X is wider than the weight is high."""
    (n, k), groups = weight.shape, X.shape[1] // len(weight)
    if groups == 1:
        return torch.addmm(bias, X, weight)
    products = torch.einsum("rgn,ngk->rgk", X.reshape(-1, groups, n), weight.reshape(n, groups, -1))
    return products.reshape(-1, k) + bias


def _whole(layer: Any, name: str) -> Tensor:
    if (mask := mask_of(layer, name)) is not None:
        original: Tensor = getattr(layer, f"{name}_orig")
        return original.detach() * mask
    parameter = getattr(layer, name).detach()
    return parameter.full_tensor() if hasattr(parameter, "device_mesh") else parameter.clone()


def _assign(layer: Any, name: str, value: Tensor) -> None:
    if (mask := mask_of(layer, name)) is not None:
        original = getattr(layer, f"{name}_orig")
        original.copy_(value.to(original).where(mask != 0, original))
        setattr(layer, name, original * mask)  # Otherwise it is stale until the layer next runs.
        return
    parameter = getattr(layer, name)
    if hasattr(parameter, "device_mesh"):
        from torch.distributed.tensor import distribute_tensor

        value = value.to(parameter.dtype).contiguous()
        value = distribute_tensor(value, parameter.device_mesh, parameter.placements)
    parameter.copy_(value)
