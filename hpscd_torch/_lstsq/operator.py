"""The solver as one opaque operator, with static shapes.

Exported programs store calls of it, so the schema of a released operator never changes.

The low-level `torch.library` calls are used because `custom_op` imports the compiler stack,
Triton included, on its first call.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._support.devices import plain_arithmetic
from .batching import Kept, Operands, Solved
from .compute import compute
from .options import Options

NAME, _FIRST_NAME = "hpscd_torch::lstsq_v2", "hpscd_torch::lstsq"
# Solution, residuals, rank, singular values, and the decision that derivatives repeat.
Outputs = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]
# The operators wait for the device, so a compiler must leave them out of a CUDA graph. torch 2.7
# has no such tag.
WAITS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()

torch.library.define(
    NAME,
    "(Tensor A, Tensor B, Tensor? ridge, Tensor? decided, float? rcond, float? tol, str backend,"
    " bool residuals, bool spectrum, bool vector, bool lenient, bool adjoint)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=WAITS,
)
torch.library.define(
    _FIRST_NAME,
    "(Tensor A, Tensor B, float? rcond, float? tol, str backend, bool residuals, bool spectrum,"
    " bool vector, bool lenient) -> (Tensor, Tensor, Tensor, Tensor)",
    tags=WAITS,
)
operator = torch.ops.hpscd_torch.lstsq_v2


@torch.library.impl(_FIRST_NAME, "CompositeImplicitAutograd")
def _first_operator(A: Tensor, B: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """What release 0.1 exported."""
    return tuple(operator(A, B, None, None, *options, False)[:4])


@torch.library.register_fake(NAME)
def _empty_outputs(A: Tensor, B: Tensor, ridge: Any, decided: Any, *rest: Any) -> Outputs:
    """What is not wanted has length 0."""
    own = A.shape[:-2]
    m, n = A.shape[-2:]
    k = B.shape[-1]
    options = Options(*rest)
    batch = torch.broadcast_shapes(own, B.shape[:-2])
    real = A.dtype.to_real()
    return (
        A.new_empty((*batch, n, k)),
        A.new_empty((*batch, k if options.residuals else 0), dtype=real),
        A.new_empty(own, dtype=torch.int64),
        A.new_empty((*own, torch.sym_min(m, n) if options.spectrum else 0), dtype=real),
        A.new_empty((*own, 2), dtype=torch.int64),
    )


def detached(*tensors: Tensor | None) -> list[Any]:
    return [t.detach() if t is not None and t.requires_grad else t for t in tensors]


def evaluate(
    A: Tensor,
    B: Tensor,
    ridge: Tensor | None,
    decided: Tensor | None,
    *options: Any,
    kept: Kept | None = None,
) -> Outputs:
    """A and B have as many dimensions. `ridge` and `decided` have A's batch shape."""
    A, B, ridge = detached(A, B, ridge)
    found = compute(Operands(A, B, ridge, decided), Options(*options), kept or Kept(False))
    return _outputs(found, A)


def _outputs(found: Solved, A: Tensor) -> Outputs:
    x, residuals, rank, values, decision = found
    assert decision is not None
    if residuals is None:
        residuals = x.new_empty((*x.shape[:-2], 0), dtype=A.dtype.to_real())
    if values is None:
        values = x.new_empty((*A.shape[:-2], 0), dtype=A.dtype.to_real())
    return _own(x), _own(residuals), rank.contiguous(), values.contiguous(), decision.contiguous()


def _own(t: Tensor) -> Tensor:
    """Contiguous, and no view, or autograd would forbid writing to it."""
    return t.contiguous() if t._base is None else t.clone(memory_format=torch.contiguous_format)


@contextlib.contextmanager
def inside_operator(device: torch.device) -> Iterator[None]:
    """Give an operator's body plain arithmetic, whoever calls it.

    A dispatch mode, such as a profiler's, calls it with lazy conjugation and negation turned off.
    `A.mH` would then act as `A.mT` in most operations.
    """
    keys, allow = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with allow(keys.Conjugate, False), allow(keys.Negative, False), plain_arithmetic(device):
        yield


def implementation(A: Tensor, B: Tensor, ridge: Any, decided: Any, *rest: Any) -> Outputs:
    with inside_operator(A.device):
        return evaluate(A, B, ridge, decided, *rest)


torch.library.impl(NAME, "CompositeExplicitAutograd", implementation)


def vmapped(call: Any, size: int, in_dims: Any, *args: Any) -> tuple[Outputs, Any]:
    """vmap's dimension becomes a leading batch dimension, which broadcasts where it is absent."""
    A, B, ridge, decided = (
        t if t is None else t[None] if dim is None else t.movedim(dim, 0)
        for t, dim in zip(args[:4], in_dims)
    )
    varies = any(in_dims[i] is not None for i in (0, 2, 3))
    if varies:
        A, ridge, decided = (
            t if t is None else t.expand(size, *t.shape[1:]) for t in (A, ridge, decided)
        )
    outputs = call(A, B, ridge, decided, *args[4:])
    if varies:
        return outputs, (0,) * 5
    return (*outputs[:2], *(t[0] for t in outputs[2:])), (0, 0, None, None, None)


@torch.library.register_vmap(NAME)
def _vmap(info: Any, in_dims: Any, *args: Any) -> tuple[Outputs, Any]:
    return vmapped(operator, info.batch_size, in_dims, *args)
