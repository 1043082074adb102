"""Implicit derivatives of the operator, written once for every solver behind it.

With `x = A⁺b` and `r = b - A x`, and the rank locally constant (Golub and Pereyra, 1973):

    dx = A⁺(db - dA x) + A⁺A⁺ᴴ dAᴴ r + (I - A⁺A) dAᴴ A⁺ᴴ x
    d|r|² = 2 Re rᴴ(db - dA x)

Every `A⁺` is one more call of the fast solver, so nothing larger than A is built, and the
formulas can be differentiated in their turn. The second term vanishes when the rows are
independent, and the third when the columns are.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from .._support.devices import HALVES, matmul_dtype, no_autocast
from .operator import NAME, Outputs, batch_first, batched_outputs, compute


def is_transformed() -> bool:
    """Whether `torch.func` or forward mode is active; neither shows in `requires_grad`."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def apply(A: Tensor, B: Tensor, *options: Any) -> Outputs:
    """The operator, with every mode of differentiation."""
    if torch.compiler.is_compiling() and is_transformed():
        from .opaque import apply_opaquely

        return apply_opaquely(A, B, *options)
    if is_transformed():  # an operator can register a backward formula only
        return Differentiable.apply(A, B, *options)
    if not torch.compiler.is_compiling() and _unobserved(A, B):
        return compute(A, B, *options)  # the dispatcher would double the time of a tiny problem
    return torch.ops.hpscd_torch.lstsq.default(A, B, *options)


def _unobserved(A: Tensor, B: Tensor) -> bool:
    """Whether nothing records, traces or overrides this call."""
    plain = type(A) is type(B) is Tensor and A.is_cpu and not (A.requires_grad or B.requires_grad)
    watched = torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()
    return plain and not (
        watched or torch._C._get_tracing_state() or torch._is_functional_tensor(A)
    )


def known(t: Tensor) -> Tensor | None:
    """The values of `t`, over all of vmap's batches too; None while only shapes exist."""
    if torch.compiler.is_compiling():
        return None
    while torch._C._functorch.is_functorch_wrapped_tensor(t):
        t = torch._C._functorch.get_unwrapped(t)
    return None if t.is_meta or is_fake(t) else t


def all_equal(rank: Tensor, value: int) -> bool | None:
    values = known(rank)
    if values is None:
        return None
    with torch._C._DisableFuncTorch():
        return bool((values == value).all())


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` at full precision, whatever autocast and TF32 are set to."""
    dtype = matmul_dtype(a.dtype, a.device)
    with no_autocast(a.device):
        return (a.to(dtype) @ b.to(dtype)).to(a.dtype)


class _Point:
    """The forward call, as the formulas need it."""

    def __init__(self, ctx: Any, A: Tensor, B: Tensor, x: Tensor, rank: Tensor) -> None:
        self._options = (*ctx.options, False, False, False, True)
        if A.dtype in HALVES:
            A, B = A.float(), B.float()
            x = apply(A, B, *self._options)[0]  # the saved one was rounded
        self.A, self.B, self.x = A, B, x
        self.has_residual = not all_equal(rank, A.shape[-2])
        self.has_null_space = not all_equal(rank, A.shape[-1])

    def pinv(self, V: Tensor) -> Tensor:
        return apply(self.A, V, *self._options)[0]

    def pinv_adjoint(self, V: Tensor) -> Tensor:
        if self._options[0] is None and self.A.shape[-1] == self.A.shape[-2]:
            # The default rule scales a square matrix's columns, which are the rows of Aᴴ.
            # A zero column more makes Aᴴ wide, so that the same directions are kept.
            wide = torch.nn.functional.pad(self.A.mH, (0, 1))
            return apply(wide, V, *self._options)[0][..., :-1, :]
        return apply(self.A.mH, V, *self._options)[0]

    @functools.cached_property
    def residual(self) -> Tensor:
        return self.B - product(self.A, self.x)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
    ctx.options, ctx.has_residuals = inputs[2:5], inputs[5]
    ctx.save_for_backward(*inputs[:2], output[0], output[2])
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)


def _backward(
    ctx: Any, x_bar: Tensor | None, squares_bar: Tensor | None, *_: Any
) -> tuple[Any, ...]:
    A, B = ctx.saved_tensors[:2]
    squares_bar = squares_bar if ctx.has_residuals else None
    if x_bar is None and squares_bar is None:
        return (None,) * 9
    at, needs_A = _Point(ctx, *ctx.saved_tensors), ctx.needs_input_grad[0]

    # The gradient of A is a sum of outer products, `left rightᴴ`, taken as one product.
    lefts, rights, B_bar = [], [], torch.zeros((), dtype=at.A.dtype, device=A.device)
    if x_bar is not None:
        x_bar = x_bar.to(at.A.dtype)
        B_bar = at.pinv_adjoint(x_bar)
        if needs_A and at.has_residual:
            lefts.append(at.residual)
            rights.append(at.pinv(B_bar))
        if needs_A and at.has_null_space:
            lefts.append(at.pinv_adjoint(at.x))
            rights.append(x_bar - at.pinv(product(at.A, x_bar)))
    if squares_bar is not None:
        B_bar = B_bar + 2 * squares_bar.unsqueeze(-2) * at.residual
    A_bar = None
    if needs_A:
        A_bar = _outer(torch.cat([-B_bar, *lefts], -1), torch.cat([at.x, *rights], -1), A).to(
            A.dtype
        )
    return A_bar, B_bar.sum_to_size(B.shape).to(B.dtype), *(None,) * 7


def _outer(left: Tensor, right: Tensor, A: Tensor) -> Tensor:
    """`left rightᴴ`, summed over the batches that share A without being built for each."""
    shared = [d for d in range(A.dim() - 2) if A.shape[d] == 1]
    if shared:
        ends = list(range(-len(shared), 0))
        left, right = (t.movedim(shared, ends).flatten(-len(shared) - 1) for t in (left, right))
    return product(left, right.mH).reshape(A.shape)


class Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(A: Tensor, B: Tensor, *options: Any) -> Outputs:
        return torch.ops.hpscd_torch.lstsq.default(A, B, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        _save(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:2], output[0], output[2])

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, dA: Tensor | None, dB: Tensor | None, *_: Any) -> tuple[Any, ...]:
        # torch turns forward mode off in here, which would zero a second forward derivative.
        with forward_ad._set_fwd_grad_enabled(True):
            A, B, x, rank = (forward_ad.unpack_dual(t, level=0).primal for t in ctx.saved_tensors)
            at = _Point(ctx, A, B, x, rank)
            r = at.residual
            change = torch.zeros_like(r) if dB is None else dB.to(r.dtype).expand_as(r)
            source, free = change, torch.zeros_like(at.x)
            if dA is not None:
                dA = dA.to(r.dtype)
                source = change = change - product(dA, at.x)
                if at.has_residual:
                    source = source + at.pinv_adjoint(product(dA.mH, r))
                if at.has_null_space:
                    free = product(dA.mH, at.pinv_adjoint(at.x))
                    source = source - product(at.A, free)
            squares = 2 * (r.conj() * change).real.sum(-2)
            squares = squares if ctx.has_residuals else squares[..., :0].clone()
            return (at.pinv(source) + free).to(A.dtype), squares.to(A.dtype.to_real()), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, A: Tensor, B: Tensor, *options: Any) -> tuple[Outputs, Any]:
        return batched_outputs(in_dims, apply(*batch_first(in_dims, A, B), *options))


torch.library.register_autograd(NAME, _backward, setup_context=_save)
