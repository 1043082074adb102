"""Implicit derivatives of the operator, written once for every solver behind it.

With `x = A⁺b` and `r = b - A x`, and the rank locally constant (Golub and Pereyra, 1973):

    dx = A⁺(db - dA x) + A⁺A⁺ᴴ dAᴴ r + (I - A⁺A) dAᴴ A⁺ᴴ x
    d|r|² = 2 Re rᴴ(db - dA x - A dx)

The second term of dx vanishes when the rows are independent, and the third when the columns are.
With no ridge `Aᴴr = 0`, so dx drops out of `d|r|²`; with a ridge λ it is `λ x`.

With a ridge, `A⁺` stands for the damped inverse. Let K be the inverse of the smaller Gram matrix
plus λ. Differentiating `x = K Aᴴ b` if A is tall, or `x = Aᴴ K b` if not, gives

    tall:  dx = A⁺(db - dA x) + K (dAᴴ r - dλ x)
    wide:  dx = A⁺(db - dA x - dλ K b) + (I - A⁺A) dAᴴ K b

Every `A⁺` is a solve with the forward pass's factor, where that was kept, and otherwise one more
call of the solver at the same rank. So nothing larger than A is built, and the formulas can be
differentiated in their turn.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._numerics.products import longest_sum, matmul
from .._numerics.triangles import with_ridge
from .._support.devices import CPU, HALVES, autocasting, is_capturing, matmul_dtype, no_autocast
from .batching import Kept, Solved
from .direct import DirectCall
from .operator import NAME, Outputs, evaluate, operator, vmapped
from .options import Options
from .tracing import (
    PLAIN_TYPES,
    all_equal,
    is_recorded_only,
    is_transformed,
    is_unobserved,
    vmap_level,
)

# Gives the solution and the residuals for A, b, the weights, the ridge and the options.
General = Callable[..., tuple[Tensor, Tensor]]


def apply(
    A: Tensor, B: Tensor, ridge: Tensor | None, *rest: Any, kept: Kept | None = None
) -> Outputs:
    """Call the operator, with every mode of differentiation. `kept` may hold the factor of A."""
    is_eager = is_recorded_only(A, B) and (ridge is None or type(ridge) in PLAIN_TYPES)
    # The dispatcher would lose the factor, and would take longer than a small problem.
    if is_eager and not A.is_meta:
        tracked = A.requires_grad or B.requires_grad or (ridge is not None and ridge.requires_grad)
        if not (kept and (kept.again or kept.is_clear)) or is_capturing(A):
            kept = None
        with no_autocast(A.device), no_autocast(CPU):
            if tracked and torch.is_grad_enabled():
                return _Eager.apply(A, B, ridge, *rest, kept or Kept(A.is_cpu))
            return evaluate(A, B, ridge, *rest, kept=kept)
    if not is_transformed():
        return operator(A, B, ridge, *rest)
    if not torch.compiler.is_compiling() and (level := vmap_level()) is not None:
        return _under_vmap(level, A, B, ridge, *rest)
    # An operator can register a backward formula only.
    return Differentiable.apply(A, B, ridge, *rest)


def _under_vmap(level: Any, *args: Any) -> Outputs:
    """Do what `Differentiable.apply` would, whose pytrees take longer than a small solve."""
    functorch, place = torch._C._functorch, level.level()
    alive = [t if t is None else functorch.unwrap_if_dead(t) for t in args[:4]]
    tensors, dims = zip(
        *((t, t) if t is None else functorch._unwrap_batched(t, place) for t in alive)
    )
    with level.lower():
        if all(dim is None for dim in dims):
            return apply(*tensors, *args[4:])
        outputs, dims = vmapped(apply, level.batch_size(), dims, *tensors, *args[4:])
    pairs = zip(outputs, dims)
    return tuple(t if d is None else functorch._add_batch_dim(t, d, place) for t, d in pairs)  # type: ignore[return-value]


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` at full precision, whatever autocast and TF32 are set to."""
    dtype, most = matmul_dtype(a.dtype, a.device), longest_sum(a)
    is_recorded = a.requires_grad or b.requires_grad or is_transformed()
    if most and is_recorded and torch.is_grad_enabled() and max(a.shape[-2], b.shape[-1]) > most:
        # Its own derivative would sum over those, which only the host gets right.
        return product(a.cpu(), b.cpu()).to(a.device)
    if dtype == a.dtype == b.dtype and not autocasting(a.device):
        return matmul(a, b)
    with no_autocast(a.device):
        return matmul(a.to(dtype), b.to(dtype)).to(a.dtype)


class _Point:
    """The forward call, as the formulas need it."""

    def __init__(self, ctx: Any, saved: tuple[Any, ...]) -> None:
        A, B, self.ridge, x, rank, self._decided = saved
        forward: Options = ctx.options
        self._forward = forward
        is_half = A.dtype in HALVES
        self.A, self.B = (A.float(), B.float()) if is_half else (A, B)
        m, n = A.shape[-2:]
        self.is_tall = forward.is_tall(m, n)
        # Which terms of dx there are.
        kept: Kept | None = getattr(ctx, "kept", None)
        self._is_clear = bool(kept and kept.is_clear)
        is_full = kept.is_full_rank if kept and kept.is_clear else all_equal(rank, min(m, n))
        has_ridge = self.ridge is not None
        self.has_residual = not is_full or m > n or (has_ridge and self.is_tall)
        self.has_null_space = not is_full or m < n or (has_ridge and not self.is_tall)
        self._kept = None if is_half else kept
        self.x = self.pinv(self.B) if is_half else x  # the saved one was rounded

    def _solve(self, A: Tensor, V: Tensor, ridge: Tensor | None, adjoint: bool) -> Tensor:
        M, kept = A.mH if adjoint else A, self._kept if A is self.A else None
        if kept is None and self._is_clear:  # Widening it, or stacking its ridge, keeps it so.
            kept = Kept(False, is_clear=True)
        rcond, tol, backend = self._forward[:3]
        options = Options(
            rcond, tol, backend, lenient=True, adjoint=self._forward.adjoint != adjoint
        )
        return apply(M, V, ridge, self._decided, *options, kept=kept)[0]

    def pinv(self, V: Tensor) -> Tensor:
        return self._solve(self.A, V, self.ridge, adjoint=False)

    def pinv_adjoint(self, V: Tensor) -> Tensor:
        return self._solve(self.A, V, self.ridge, adjoint=True)

    def _K(self, V: Tensor) -> Tensor:
        A = with_ridge(self.A, self.ridge, self.is_tall)
        half = self._solve(A, V, None, adjoint=self.is_tall)
        return self._solve(A, half, None, adjoint=not self.is_tall)

    def _unless_penalised(self, term: Tensor) -> Tensor:
        """A term that only a matrix with no ridge has, and then only if it is deficient."""
        return term if self.ridge is None else term * (self.ridge == 0)[..., None, None]

    def normal(self, V: Tensor, adjoint_of_V: Tensor | None = None) -> Tensor:
        """`A⁺A⁺ᴴ V`, or what stands for it with a ridge."""
        if self.ridge is not None and self.is_tall:
            return self._K(V)
        half = self.pinv_adjoint(V) if adjoint_of_V is None else adjoint_of_V
        return self._unless_penalised(self.pinv(half))

    @functools.cached_property
    def dual(self) -> Tensor:
        """`A⁺ᴴ x`, or what stands for it with a ridge."""
        if self.ridge is not None and not self.is_tall:
            return self._K(self.B)
        return self._unless_penalised(self.pinv_adjoint(self.x))

    @functools.cached_property
    def residual(self) -> Tensor:
        return self.B - product(self.A, self.x)

    @functools.cached_property
    def pull(self) -> Tensor:
        """`Aᴴ r`, which is `λ x`."""
        return self.ridge.to(self.x.dtype)[..., None, None] * self.x


def _save(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> tuple[Any, ...]:
    ctx.options = Options(*inputs[4:])
    saved = (*inputs[:3], output[0], output[2], output[4])
    ctx.save_for_backward(*saved)
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    return saved


def _backward(
    ctx: Any, x_bar: Tensor | None, squares_bar: Tensor | None, *_: Any
) -> tuple[Any, ...]:
    needs = ctx.needs_input_grad[0], ctx.needs_input_grad[2]
    unused = (None,) * (len(ctx.needs_input_grad) - 3)
    return *_gradients(ctx, ctx.saved_tensors, x_bar, squares_bar, needs), *unused


def _gradients(
    ctx: Any,
    saved: tuple[Any, ...],
    x_bar: Tensor | None,
    squares_bar: Tensor | None,
    needs: tuple[bool, bool],
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """Return those of A, B and the ridge."""
    A, B, ridge = saved[:3]
    needs_A, needs_ridge = needs
    squares_bar = squares_bar if ctx.options.residuals else None
    if x_bar is None and squares_bar is None:
        return None, None, None
    at = _Point(ctx, saved)
    x_bar = None if x_bar is None else x_bar.to(at.A.dtype)
    if squares_bar is not None and ridge is not None:
        through_x = -2 * squares_bar.unsqueeze(-2) * at.pull
        x_bar = through_x if x_bar is None else x_bar + through_x

    # The gradient of A is a sum of outer products, `left rightᴴ`, taken as one product.
    lefts, rights, A_bar, ridge_bar = [], [], None, None
    if x_bar is None:
        B_bar = at.A.new_zeros(())
    else:
        B_bar = at.pinv_adjoint(x_bar)
        if at.has_residual and (needs_A or needs_ridge):
            lefts.append(at.residual)
            rights.append(at.normal(x_bar, B_bar))
        if needs_ridge:
            u, v = (rights[0], at.x) if at.is_tall else (B_bar, at.dual)
            ridge_bar = -(u.conj() * v).real.sum((-2, -1)).sum_to_size(ridge.shape).to(ridge.dtype)
        if at.has_null_space and needs_A:
            lefts.append(at.dual)
            rights.append(x_bar - product(at.A.mH, B_bar))
    if squares_bar is not None:
        B_bar = B_bar + 2 * squares_bar.unsqueeze(-2) * at.residual
    if needs_A:
        left, right = -B_bar, at.x
        if lefts:
            left, right = torch.cat([left, *lefts], -1), torch.cat([right, *rights], -1)
        A_bar = _outer(left, right, A)
    # Autograd casts each gradient to its operand's dtype.
    return A_bar, B_bar if B_bar.shape == B.shape else B_bar.sum_to_size(B.shape), ridge_bar


def _outer(left: Tensor, right: Tensor, A: Tensor) -> Tensor:
    """`left rightᴴ`, summed over the batches that share A without being built for each."""
    shared = [d for d in range(A.dim() - 2) if A.shape[d] == 1]
    if not shared:
        return product(left, right.mH)
    # Spelt with permute and reshape, which `is_grads_batched` supports.
    order = [*(d for d in range(A.dim()) if d not in shared), *shared]
    kept = [A.shape[d] for d in order[: A.dim() - 2 - len(shared)]]
    left, right = (
        t.permute(order).reshape(*kept, t.shape[-2], math.prod(t.shape[d] for d in (-1, *shared)))
        for t in (left, right)
    )
    return product(left, right.mH).reshape(A.shape)


def _forward_derivative(
    at: _Point, dA: Tensor | None, dB: Tensor | None, dridge: Tensor | None
) -> tuple[Tensor, Tensor]:
    """dx and `d|r|²`."""
    r = at.residual
    change = torch.zeros_like(r) if dB is None else dB.to(r.dtype).expand_as(r)
    source, direct = change, torch.zeros_like(at.x)
    if dA is not None:
        dA = dA.to(r.dtype)
        source = change = change - product(dA, at.x)
        if at.has_residual:
            direct = at.normal(product(dA.mH, r))
        if at.has_null_space:
            free = product(dA.mH, at.dual)
            source = source - product(at.A, free)
            direct = direct + free
    if dridge is not None:
        dridge = dridge.to(r.dtype)[..., None, None]
        if at.is_tall:
            direct = direct - dridge * at.normal(at.x)
        else:
            source = source - dridge * at.dual
    dx = at.pinv(source) + direct
    squares = 2 * (r.conj() * change).real.sum(-2)
    if at.ridge is not None:
        squares = squares - 2 * (at.pull.conj() * dx).real.sum(-2)
    return dx, squares


class _Eager(torch.autograd.Function):
    """Reverse mode only. Without a `setup_context`, torch spares it some costly introspection."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Outputs:
        ctx.kept = inputs[-1]
        outputs = evaluate(*inputs[:-1], kept=ctx.kept)
        _save(ctx, inputs[:-1], outputs)
        return outputs

    backward = staticmethod(_backward)


class _Attached(torch.autograd.Function):
    """Reverse mode for a solution that has been found already."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, b: Tensor, weights: Any, ridge: Any, state: Any) -> Any:
        found, ctx.call, ctx.kept, ctx.general = state
        ctx.options, ctx.decision = ctx.call.options, found.decision
        ctx.ridge = None if isinstance(ridge, Tensor) else ridge
        ctx.save_for_backward(A, b, weights, ridge if ctx.ridge is None else None, found.x)
        ctx.set_materialize_grads(False)
        return found.x, found.residuals

    @staticmethod
    def backward(ctx: Any, x_bar: Tensor | None, squares_bar: Tensor | None) -> Any:
        A, b, weights, ridge, x = ctx.saved_tensors
        given, needs = (A, b, weights, ctx.ridge if ridge is None else ridge), ctx.needs_input_grad
        is_final = squares_bar is None and not torch.is_grad_enabled()
        if is_final and x_bar is not None and is_unobserved(A, x_bar, None):
            found = ctx.call.gradients(given, x, x_bar, ctx.kept, needs)
            if found is not None:
                return *found, None
        if ctx.general is not None:
            return *_through(ctx.general, given, needs, (x_bar, squares_bar), ctx.options), None
        if ctx.options.vector:
            b, x, x_bar = (t if t is None else t.unsqueeze(-1) for t in (b, x, x_bar))
        saved = A, b, None, x, ctx.decision[..., 0], ctx.decision
        A_bar, B_bar, _ = _gradients(ctx, saved, x_bar, squares_bar, (needs[0], False))
        b_bar = B_bar.squeeze(-1) if ctx.options.vector and B_bar is not None else B_bar
        return A_bar, b_bar, None, None, None


def _through(
    general: General,
    given: tuple[Any, ...],
    needs: Sequence[bool],
    bars: Sequence[Any],
    options: Options,
) -> list[Tensor | None]:
    """Return the gradients of the same call on the general path."""
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep the graph, and tell apart one tensor that was given twice.
        inputs = [t.view_as(t) if is_needed else t for t, is_needed in zip(given, needs)]
        pairs = [(t, bar) for t, bar in zip(general(*inputs, options), bars) if bar is not None]
    wanted = [t for t, is_needed in zip(inputs, needs) if is_needed]
    outputs, used = [t for t, _ in pairs], [bar for _, bar in pairs]
    found = iter(
        torch.autograd.grad(outputs, wanted, used, create_graph=is_recorded, allow_unused=True)
    )
    return [next(found) if is_needed else None for is_needed in needs[:4]]


def attach_derivatives(
    given: tuple[Any, ...], found: Solved, call: DirectCall, kept: Kept, general: General | None
) -> Solved:
    """Make a direct call's result differentiable. One with weights or a ridge needs `general`."""
    x, residuals = _Attached.apply(*given, (found, call, kept, general))
    return Solved(x, residuals, found.rank, found.singular_values, None)


class Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(*args: Any) -> Outputs:
        return operator(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        ctx.save_for_forward(*_save(ctx, inputs, output))

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        # torch turns forward mode off in here, which would zero a second forward derivative.
        with forward_ad._set_fwd_grad_enabled(True):
            saved: tuple[Any, ...] = tuple(
                t if t is None else forward_ad.unpack_dual(t, level=0).primal
                for t in ctx.saved_tensors
            )
            dx, squares = _forward_derivative(_Point(ctx, saved), *tangents[:3])
            squares = squares if ctx.options.residuals else squares[..., :0].clone()
            dtype = saved[0].dtype
            return dx.to(dtype), squares.to(dtype.to_real()), None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> tuple[Outputs, Any]:
        return vmapped(apply, info.batch_size, in_dims, *args)


torch.library.register_autograd(NAME, _backward, setup_context=_save)
