"""Finding the layer to fit, checking that it can be fitted, and writing to it."""

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

_WRAPPERS = (nn.parallel.DistributedDataParallel, nn.DataParallel)


def unwrap(model: nn.Module) -> tuple[nn.Module, object]:
    """The module inside `torch.compile` and DDP, and DDP's process group if there is one."""
    group = None
    while isinstance(model, nn.Module):
        if isinstance(model, _WRAPPERS):
            group, model = getattr(model, "process_group", group), model.module
        elif isinstance(inner := model._modules.get("_orig_mod"), nn.Module):
            model = inner
        else:
            return model, group
    raise TypeError(f"model must be an nn.Module, but got {type(model).__name__}")


def linear_layers(model: nn.Module) -> dict[str, nn.Linear]:
    return {name: m for name, m in model.named_modules() if isinstance(m, nn.Linear)}


def find_layer(model: nn.Module, wrapped: nn.Module, layer: nn.Module | str) -> str:
    """The name in `model` of a layer given as a module, or named with or without wrappers."""
    layers = linear_layers(model)
    if isinstance(layer, str):
        names = dict(wrapped.named_modules(remove_duplicate=False))
        names |= dict(model.named_modules(remove_duplicate=False))
        if layer not in names:
            raise ValueError(
                f"The model has no module {layer!r}. Its linear layers: {list(layers)}"
            )
        layer = names[layer]
    layer = require_linear(layer)
    for name, candidate in layers.items():
        if candidate is layer:
            return name
    raise ValueError(f"layer is not part of the model, whose linear layers are {list(layers)}")


def require_linear(layer: object) -> nn.Linear:
    found = unwrap(layer)[0] if isinstance(layer, nn.Module) else layer
    if not isinstance(found, nn.Linear):
        raise TypeError(f"layer must be an nn.Linear, but got {type(found).__name__}")
    return found


def check_writable(layer: nn.Linear, model: nn.Module) -> None:
    """Raise unless setting the layer's parameters sets that layer, and nothing else."""
    for name in ("weight", "bias"):
        if name not in layer._parameters:
            raise ValueError(
                f"The layer's {name} is parametrised (by weight norm, pruning or the like), so it "
                "cannot be set. Fit the layer first, then add the parametrisation."
            )
        ours = layer._parameters[name]
        if ours is None or is_lazy(ours):
            continue
        if hasattr(ours, "device_mesh") or ours.is_meta or not ours.is_floating_point():
            raise TypeError(
                f"The layer's {name} must be a real, unsharded parameter with values, "
                f"but is a {type(ours).__name__} of {ours.dtype} on {ours.device}"
            )
        for owner, module in model.named_modules():
            for key, theirs in module._parameters.items():
                if module is not layer and theirs is not None and _overlap(ours, theirs):
                    raise ValueError(
                        f"The layer's {name} is tied to {owner}.{key}, which would change with it. "
                        "Untie them, or fit another layer."
                    )


def _overlap(a: Tensor, b: Tensor) -> bool:
    if type(b) is not nn.Parameter or a.device != b.device or not (a.numel() and b.numel()):
        return False
    return a.data_ptr() < b.data_ptr() + b.nbytes and b.data_ptr() < a.data_ptr() + a.nbytes


def write(layer: nn.Linear, weight: Tensor, bias: Tensor) -> None:
    """In place, so that optimizers and DDP keep their references."""
    if is_lazy(layer.weight):
        layer.in_features = weight.shape[1]
        with torch.inference_mode(False):
            layer.weight.materialize(weight.shape)  # type: ignore[attr-defined]
            if layer.bias is not None:
                layer.bias.materialize(bias.shape)  # type: ignore[attr-defined]
    layer.weight.copy_(weight)
    if layer.bias is not None:
        layer.bias.copy_(bias)
    torch.clear_autocast_cache()  # it may hold a cast of the old weight
