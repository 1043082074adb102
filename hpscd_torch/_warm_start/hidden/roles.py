"""Telling a network's hidden layers from its heads, and from layers that a norm follows."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.utils._pytree import tree_leaves

from ..reading.batches import Call
from ..reading.layer import check_writable
from ..refit.model import Model

_NORMS = (_NormBase, nn.LayerNorm, nn.GroupNorm, nn.RMSNorm)


def hidden_layers(model: Model, call: Call) -> list[str]:
    """Return the trainable layers whose outputs reach another layer, but not straight a norm.

    They come in the order that they run. Autograd's graph of one pass shows what feeds what.
    """
    made: dict[str, list[Any]] = {}  # each layer's nodes in that graph
    feeding: list[Any] = []
    normalised: set[Any] = set()

    def note(name: str, module: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        given = [t.grad_fn for t in tree_leaves(args) if isinstance(t, Tensor)]
        if name in model.layers:
            made.setdefault(name, []).append(getattr(output, "grad_fn", None))
            feeding.extend(given)
        else:
            normalised.update(given)

    with contextlib.ExitStack() as hooks, torch.inference_mode(False), torch.enable_grad():
        for name, module in model.modules.items():
            if name in model.layers or isinstance(module, _NORMS):
                hooks.enter_context(module.register_forward_hook(functools.partial(note, name)))
        model(call)
    reached = set()
    while feeding:
        if (node := feeding.pop()) is not None and node not in reached:
            reached.add(node)
            feeding.extend(parent for parent, _ in node.next_functions)

    def is_hidden(name: str, nodes: list[Any]) -> bool:
        if None in nodes:  # It ran with no graph, as in a checkpointed block.
            return name != list(made)[-1]
        return any(node in reached for node in nodes) and not normalised.issuperset(nodes)

    return [
        name for name, nodes in made.items() if is_hidden(name, nodes) and _may_set(model, name)
    ]


def _may_set(model: Model, name: str) -> bool:
    affine = model.layers[name]
    try:
        check_writable(affine.layer, model.module)
    except (TypeError, ValueError):  # It is tied or parametrised.
        return False
    return affine.is_plain() and all(p.requires_grad for p in affine.layer.parameters())
