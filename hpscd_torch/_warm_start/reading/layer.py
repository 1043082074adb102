"""Finding the layer to fit, and checking that it can be fitted."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .affine import KINDS, is_affine, mask_of

_WRAPPERS = (nn.parallel.DistributedDataParallel, nn.DataParallel)
# What PEFT and `torch.compile` put into the names of the modules that they wrap.
_WRAPPING = re.compile(
    r"(?<![^.])(base_model\.model|base_layer|modules_to_save\.[^.]+|_orig_mod)\b"
)
# A message lists at most so many names.
_MOST_NAMES = 3
LORA_ADVICE = (
    "Fit the head before adding LoRA, and train it whole (modules_to_save in PEFT); or merge the "
    "adapter first (merge_and_unload)."
)
_SCRIPTED = (
    "A TorchScript module takes no hooks, so its layers' inputs cannot be read. Fit the model "
    "before scripting or tracing it."
)


def unwrap(model: nn.Module) -> tuple[nn.Module, object]:
    """The module inside `torch.compile` and DDP, and DDP's process group if there is one."""
    group = None
    while isinstance(model, nn.Module):
        if isinstance(model, _WRAPPERS):
            group = getattr(model, "process_group", group)
            model = model.module
        elif isinstance(inner := dict(model.named_children()).get("_orig_mod"), nn.Module):
            model = inner
        else:
            return model, group
    raise TypeError(f"model must be an nn.Module, but got {type(model).__name__}")


def open_model(model: nn.Module) -> tuple[nn.Module, object]:
    """`unwrap`, for a model that must run under our hooks. FSDP2's ranks count as a group too."""
    model, group = unwrap(model)
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError(_SCRIPTED)
    if type(model).forward is nn.Module.forward and "forward" not in vars(model):
        raise TypeError(
            f"{type(model).__name__} has no forward method, so it cannot be run. Pass the "
            "submodule that maps inputs to outputs, or compute the features and call init.lstsq_."
        )
    reshard(model)
    meshes = (p.device_mesh for p in model.parameters() if hasattr(p, "device_mesh"))
    if group is None and (mesh := next(meshes, None)) is not None:
        group = mesh.get_group() if mesh.ndim == 1 else dist.group.WORLD
    return model, group


def reshard(model: nn.Module) -> None:
    """After a forward pass FSDP2 shows gathered copies of parameters, which it later discards."""
    for module in model.modules():
        if _is_fsdp(module):
            module.reshard()  # type: ignore[operator]


def _is_fsdp(module: nn.Module) -> bool:
    return hasattr(module, "_get_fsdp_state")


def affine_layers(model: nn.Module) -> dict[str, Any]:
    return {name: module for name, module in model.named_modules() if is_affine(module)}


def plain_name(name: str) -> str:
    """Return the name that a module had before it was wrapped."""
    return ".".join(filter(None, _WRAPPING.sub("", name).split(".")))


def brief(names: Iterable[str]) -> str:
    """List a few names for a message, and count the others."""
    names = list(names)
    more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
    return ", ".join(map(repr, names[:_MOST_NAMES])) + more


def find_module(model: nn.Module, wrapped: nn.Module, name: str, whose: str) -> nn.Module:
    """Return the module of this name, with or without wrappers, or the only one that ends in it."""
    names = dict(wrapped.named_modules(remove_duplicate=False))
    names |= dict(model.named_modules(remove_duplicate=False))
    if name in names:
        return names[name]
    outermost = {plain_name(key): module for key, module in reversed([*model.named_modules()])}
    if name in outermost:
        return outermost[name]
    # PEFT keeps the original of a head that it trains, which does not run.
    in_use = (key for key in reversed(outermost) if ".original_module" not in key)
    ends = [key for key in in_use if key.endswith(f".{name}")]
    if len(ends) == 1:
        return outermost[ends[0]]
    layers = list(affine_layers(model))
    if near := ends or difflib.get_close_matches(name, layers):
        raise ValueError(f"The {whose} has no module {name!r}. Did you mean {brief(near)}?")
    raise ValueError(
        f"The {whose} has no module {name!r}. Its layers, from the last: {brief(layers[::-1])}."
    )


def find_layer(model: nn.Module, wrapped: nn.Module, layer: nn.Module | str) -> str:
    """Return the name in `model` of a layer that is given as a module or by a name."""
    layers = affine_layers(model)
    layer = find_module(model, wrapped, layer, "model") if isinstance(layer, str) else layer
    layer = require_affine(layer)
    for name, candidate in layers.items():
        if candidate is layer:
            return name
    raise ValueError(
        f"layer is not part of the model. Its layers, from the last: {brief(reversed(layers))}."
    )


def _in_use(module: nn.Module) -> nn.Module:
    """PEFT keeps a head that it trains whole as a copy for each adapter, beside the original."""
    copies = dict(module.named_children()).get("modules_to_save")
    if not isinstance(copies, nn.ModuleDict):
        return module
    active: Any = getattr(module, "active_adapters", None) or list(copies)
    if getattr(module, "disable_adapters", False) or active[0] not in copies:
        return module.get_submodule("original_module")
    return copies[active[0]]


def require_affine(layer: object) -> Any:
    found = _in_use(unwrap(layer)[0]) if isinstance(layer, nn.Module) else layer
    if is_affine(found):
        return found
    advice = ""
    if isinstance(found, torch.jit.ScriptModule):
        advice = _SCRIPTED
    elif isinstance(found, nn.Module) and has_lora(found):
        advice = LORA_ADVICE
    elif isinstance(found, nn.Module) and (inside := affine_layers(found)):
        advice = f"Name one of the layers in it. From the last: {brief(reversed(inside))}."
    raise TypeError(f"layer must be {KINDS}, but got {type(found).__name__}. {advice}".strip())


def has_lora(module: nn.Module) -> bool:
    names = [
        name for name, _ in (*module.named_children(), *module.named_parameters(recurse=False))
    ]
    return any(name.lower().startswith("lora") for name in names)


def check_writable(layer: nn.Module, model: nn.Module, keeps_zeros: bool = False) -> None:
    """Raise unless setting the layer's parameters sets that layer, and nothing else."""
    for name in ("weight", "bias"):
        stored = f"{name}_orig" if keeps_zeros and mask_of(layer, name) is not None else name
        if stored not in layer._parameters:
            raise ValueError(
                f"The layer's {name} is parametrised (by weight norm, pruning or the like), so it "
                "cannot be set. Fit the layer first, then add the parametrisation."
            )
        ours = layer._parameters[stored]
        if ours is None or is_lazy(ours):
            continue
        sharded = hasattr(ours, "device_mesh") and not any(map(_is_fsdp, model.modules()))
        if sharded or ours.is_meta or not ours.is_floating_point():
            raise TypeError(
                f"The layer's {name} must be a real parameter with values, sharded only by a "
                f"model's FSDP2, but is a {type(ours).__name__} of {ours.dtype} on {ours.device}"
            )
        for owner, module in model.named_modules():
            for key, theirs in module._parameters.items():
                if module is not layer and theirs is not None and _overlap(ours, theirs):
                    raise ValueError(
                        f"The layer's {name} is tied to {owner}.{key}, which would change with it. "
                        "Untie them, or fit another layer."
                    )


def _overlap(a: Tensor, b: Tensor) -> bool:
    if a is b or hasattr(a, "device_mesh"):
        return a is b
    if type(b) is not nn.Parameter or a.device != b.device or not (a.numel() and b.numel()):
        return False
    return a.data_ptr() < b.data_ptr() + b.nbytes and b.data_ptr() < a.data_ptr() + a.nbytes
