"""`lstsq(weights=)`: rows are multiplied by the roots of their weights.

A root has no derivative at zero, though the solution has. With K the inverse of the Gram matrix at
the weights w₀, the solution at w satisfies `x = x₀ + K Aᴴ (w - w₀) (b - A x)`. Light rows keep a
constant root, and enter by that term. It is zero in value, and each time that it is applied it
makes one more order of their derivatives exact.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.solve import solve as solve_problem
from .._numerics.scaling import unit_scales
from .._numerics.triangles import with_ridge
from .._problem.problem import Problem
from .._problem.weights import apply_weights
from .._support import checks
from .._support.devices import HALVES, abs2, is_single, plain_arithmetic, working
from .._support.errors import NonFiniteError
from .batching import Solved
from .derivatives import product
from .entry import call_operator
from .operator import WAITS
from .options import Options
from .tracing import known

# A weight under this share of the largest is light: its root's derivative would magnify rounding.
_LIGHT, _ORDERS = 1e-4, 2
# From this many elements on, a matrix is read in place where no derivative is wanted.
_LARGE = 1 << 20


def as_weights(weights: Any, A: Tensor, B: Tensor) -> Tensor:
    """Return them as `(*, m, 1)`, with at least as many dimensions as A."""
    if not isinstance(weights, Tensor):
        raise TypeError(f"lstsq: argument 'weights' must be Tensor, not {type(weights).__name__}")
    checks.require_whole(weights, "weights", NotImplementedError)
    shape = weights.shape
    pairs = (pair for t in (A, B) for pair in zip(shape[-2::-1], t.shape[:-2][::-1]))
    fits = len(shape) > 0 and shape[-1] == A.shape[-2]
    if weights.is_complex() or not (fits and all(a == b or a == 1 or b == 1 for a, b in pairs)):
        raise ValueError(
            f"lstsq: weights must be real, with one for each row of input {tuple(A.shape)}, "
            f"but have shape {tuple(shape)} and dtype {weights.dtype}"
        )
    if weights.device != A.device:
        raise RuntimeError(f"lstsq: weights are on {weights.device}, but input is on {A.device}")
    real = torch.float32 if is_single(A.dtype) else torch.float64
    weights = weights.to(torch.promote_types(weights.dtype, real))
    return weights[(None,) * (A.dim() - 1 - weights.dim())][..., None]


def check_values(weights: Tensor) -> None:
    """Raise if a weight is bad. Such a one makes its row NaN, so a solve that fails is the cue."""
    values = known(weights)
    if values is None or not values.numel():
        return
    with torch._C._DisableFuncTorch():
        least, most = torch.stack(values.detach().aminmax()).tolist()
    if not 0 <= least <= most < math.inf:
        error = ValueError if least < 0 else torch.linalg.LinAlgError
        raise error(
            "lstsq: weights must be finite and at least 0, but one is "
            f"{least if least < 0 else most}. With check_errors=False its system gives NaN."
        ) from None


def _checked_one(weights: Tensor) -> Tensor:
    check_values(weights)
    return weights.new_ones(())


# A traced program catches no errors, so it asks this operator first, and multiplies by its result.
_CHECK = "hpscd_torch::_check_weights"
torch.library.define(_CHECK, "(Tensor weights) -> Tensor", tags=WAITS)
torch.library.impl(_CHECK, "CompositeExplicitAutograd", _checked_one)
torch.library.register_fake(_CHECK, lambda weights: weights.new_empty(()))
checked_one = torch.ops.hpscd_torch._check_weights
torch.library.register_vmap(_CHECK, lambda info, dims, weights: (checked_one(weights), None))


def normaliser(weights: Tensor) -> Tensor:
    """Return `(*, 1, 1)` powers of two, whose squares bring the largest weights near 1."""
    largest = torch.nn.functional.pad(weights.detach(), (0, 0, 0, 1)).amax(-2, keepdim=True)
    return unit_scales(largest.sqrt())


def weighted_rows(A: Tensor, B: Tensor, weights: Tensor, moves: bool) -> tuple[Tensor, Tensor]:
    """Return the system without weights. `moves` says that derivatives in them may be wanted."""
    if moves:
        is_light = _is_light(weights)
        roots = weights.detach().sqrt().where(is_light, weights.where(~is_light, 1).sqrt())
    else:
        roots = weights.sqrt()
    roots = roots.to(torch.float32 if is_single(A.dtype) else torch.float64)
    return A.where(weights != 0, 0) * roots, B.where(weights != 0, 0) * roots


def _is_light(weights: Tensor) -> Tensor:
    return weights <= _LIGHT * weights.amax(-2, keepdim=True) if weights.numel() else weights == 0


def through_light_rows(
    found: Solved,
    given: tuple[Tensor, Tensor, Tensor],
    scaled: tuple[Tensor, Tensor],
    ridge: Tensor | None,
    options: Options,
) -> Solved:
    """Add the derivatives in the light weights. `given` has A, B and the weights."""
    (A, B, weights), (x, squares, *_), is_light = given, found, _is_light(given[2])
    if (values := known(is_light)) is not None and not values.any():
        return found
    # A row of weight zero with NaN, or too large to square, is padding. No weight can bring it in.
    is_sound = is_light & _has_squares(A.to(x.dtype)) & _has_squares(B.to(x.dtype))
    A, B = (t.where(is_sound, 0).to(x.dtype) for t in (A, B))
    change = ((weights - weights.detach()) * is_sound).to(x.dtype)
    T, decided = scaled[0], found.decision
    is_dual = ridge is not None and not options.is_tall(*A.shape[-2:])
    if ridge is not None and not is_dual:
        T, decided = with_ridge(T, ridge, is_tall=True), None
    forward = Options(*options[:3], lenient=True)
    for _ in range(_ORDERS):
        pull = change * (B - product(A, x))
        if ridge is not None and is_dual:
            # `K Tᴴ` is the damped inverse, and `K = (I - K Tᴴ T) / ridge`. So nothing is n x n.
            is_zero, roots = weights == 0, weights.detach().sqrt().to(x.real.dtype)
            inverse = (ridge > 0) / ridge.where(ridge > 0, 1)
            free = product(A.mH, pull * is_zero) * inverse[..., None, None].to(x.real.dtype)
            source = pull / roots.masked_fill(roots == 0, math.inf) - product(T, free)
            x = found.x + free + call_operator(T, source, ridge, decided, *forward)[0]
        else:
            pull, adjoint = product(A.mH, pull), Options(*options[:3], lenient=True, adjoint=True)
            half = call_operator(T.mH, pull, None, decided, *adjoint)[0]
            x = found.x + call_operator(T, half, None, decided, *forward)[0]
    if options.residuals:
        heavy, light = scaled[1] - product(scaled[0], x), B - product(A, x)
        exact = (heavy.conj() * heavy + change * light.conj() * light).real.sum(-2)
        squares = squares.detach() + (exact - exact.detach())  # type: ignore[union-attr]
    return found._replace(x=x, residuals=squares)


def _has_squares(t: Tensor) -> Tensor:
    return abs2(t.detach()).sum(-1, keepdim=True).isfinite()


def in_place(
    A: Tensor, B: Tensor, weights: Tensor, ridge: Tensor | None, options: Options
) -> Solved | None:
    """Solve one matrix, or large ones in turn, with no weighted copy; None if they do not suit."""
    (m, n), batch = A.shape[-2:], A.shape[:-2]
    is_alone = A.is_cpu and not batch and weights.dim() == 2
    suits = (is_alone or m * n >= _LARGE) and A.numel() and B.numel() and A.dtype not in HALVES
    if not suits or options.tol or options.spectrum:
        return None
    batch = torch.broadcast_shapes(batch, B.shape[:-2], weights.shape[:-2])
    own, parts = torch.broadcast_shapes(A.shape[:-2], weights.shape[:-2]), []
    if batch != own:  # Several systems share a matrix, which is better prepared once.
        return None
    for index in torch.ones(batch, device="cpu").nonzero().tolist():
        X, Y, w = (t.expand(*batch, -1, -1)[tuple(index)] for t in (A, B, weights))
        penalty = 0.0 if ridge is None else float(ridge.expand(batch)[tuple(index)])
        if not (0 <= penalty < math.inf and (w >= 0).all() and w.any()):
            return None
        seen = checks.weight_range(w[:, 0])
        rule = options.rule(seen.nonzero, n, working(A.dtype), False)
        problem = Problem(X, Y, rule, rule.dtype, rule.rows >= n, options.backend)
        problem.want_residual = options.residuals
        try:
            with plain_arithmetic(A.device):
                apply_weights(problem, w[:, 0], seen, penalty)
                parts.append(solve_problem(problem.with_ridge(penalty)))
        except NonFiniteError:  # The general path names the cause.
            return None
    x = torch.stack([part.coef.to(A.dtype).to(A.device) for part in parts])
    norms = [part.residual_norm for part in parts if part.residual_norm is not None]
    squares = torch.stack(norms).square().to(A.dtype.to_real()) if options.residuals else None
    rank = torch.tensor([int(part.rank or 0) for part in parts], device=A.device).view(batch)
    squares = None if squares is None else squares.to(A.device).view(*batch, -1)
    return Solved(x.view(*batch, n, -1), squares, rank, None, None) if x.isfinite().all() else None
