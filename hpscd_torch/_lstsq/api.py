"""`lstsq`: the contract of `torch.linalg.lstsq` around our operator."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy

from .. import _kernels
from .._support import checks
from .._support.devices import is_capturing
from . import shortcuts, weighted
from .arguments import FIELDS, REAL, as_operands, as_options, as_ridges, check_out
from .batching import Operands, Solved
from .compute import compute
from .entry import call_operator
from .operator import detached
from .options import Options
from .shortcuts import Result
from .tracing import all_equal, is_recorded_only, is_transformed, is_unobserved
from .truncation import through_cutoff

_NO_RIDGE = 0.0


def lstsq(
    input: Tensor,
    b: Tensor,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Sequence[Tensor] | None = None,
    tol: float | None = None,
    backend: _kernels.Backend = "auto",
    ridge: float | Tensor = _NO_RIDGE,
    weights: Tensor | None = None,
    check_errors: bool = True,
) -> Any:
    """The minimum-norm least-squares solution of `input @ x = b`, as `torch.linalg.lstsq`.

    Args:
        input: `(*, m, n)`.
        b: `(*, m, k)`, or `(*, m)` for a vector. Batches broadcast.
        rcond: drop singular values up to `rcond` times the largest. With neither `rcond` nor a
            rank-revealing `driver`, the default rank rule applies.
        driver: decides the cut-off and which fields are filled, as in torch. The same solver
            runs for all four, on any device.
        out: four tensors to write into.
        tol: relative error wanted in the solution; None asks for working precision.
        backend: the kernels to use; naming one that cannot run is an error.
        ridge: a penalty on `|x|²`: a number, or a tensor of shape `()` or `(*,)`. The result is
            differentiable in it too.
        weights: `(*, m)`, at least 0, on the rows' squared errors. The result is differentiable in
            them, at 0 too. A row of weight 0 may hold anything.
        check_errors: if False, NaN or Inf in a system gives NaN for that system alone.

    Returns:
        `torch.return_types.linalg_lstsq`. `solution` and `residuals` are differentiable.

    Raises:
        torch.linalg.LinAlgError: on NaN or Inf, naming the operand and the index.
    """
    partly = None
    if out is None and is_recorded_only(input, b):
        result = None
        if input.is_cpu:
            given = rcond, driver, backend, check_errors, tol
            result, partly = shortcuts.on_host(input, b, weights, ridge, given, _without_shortcut)
        elif tol is None:
            result = shortcuts.on_device(
                input, b, weights, ridge, (rcond, driver, backend, check_errors)
            )
        if result is not None:
            return result
    if any(isinstance(t, Proxy) for t in (input, b, ridge, weights)):
        # torch.fx knows no shapes, so it records this call as a whole.
        named = {"driver": driver, "out": out, "tol": tol, "backend": backend, "ridge": ridge}
        named |= {"weights": weights, "check_errors": check_errors}
        proxy: Any = next(t for t in (input, b, ridge, weights) if isinstance(t, Proxy))
        return proxy.tracer.create_proxy("call_function", lstsq, (input, b, rcond), named)
    A, B, vector = as_operands(input, b)
    m, n = A.shape[-2:]
    options, driver = as_options(A, vector, rcond, driver, tol, backend)
    if backend != "auto" and not (torch.compiler.is_compiling() or A.is_meta):
        _kernels.check(backend, A.device)
    if check_errors is not True:
        checks.one_of(check_errors, "check_errors", (False, True))
        options = options._replace(lenient=not check_errors)
    if weights is not None:
        weights = weighted.as_weights(weights, A, B)
        if check_errors and not (is_recorded_only(A, B) and A.numel() and B.numel()):
            weights = weights * weighted.checked_one(weights.detach())
        A = A.expand(*torch.broadcast_shapes(A.shape[:-2], weights.shape[:-2]), m, n)
    B = B[(None,) * (A.dim() - B.dim())] if B.dim() < A.dim() else B
    ridges = None if type(ridge) is float and ridge == 0 else as_ridges(ridge, A)
    needs_grad = any(t is not None and t.requires_grad for t in (A, B, ridges, weights))
    differentiable = needs_grad and torch.is_grad_enabled()
    if out is not None:
        check_out(out, A, differentiable)

    operands = Operands(A, B, ridges, None)
    if weights is None:
        x, residuals, rank, values, _ = _solve(operands, options, differentiable, partly)
    else:
        try:
            found = _solve_weighted(operands, weights, options, differentiable)
        except torch.linalg.LinAlgError:
            weighted.check_values(weights)
            raise
        x, residuals, rank, values, _ = found
    is_deficient = options.spectrum and all_equal(rank, n) is False
    if residuals is None or not options.residuals or is_deficient:
        residuals = x.new_empty(0, dtype=REAL[x.dtype])
    if values is None or not options.spectrum:
        values = x.new_empty(0, dtype=REAL[x.dtype])
    fields = (
        (x.squeeze(-1) if vector else x).contiguous(),
        residuals.contiguous(),
        rank.new_empty(0) if driver == "gels" else rank.contiguous(),
        values.contiguous(),
    )
    return Result(fields if out is None else _write(out, fields))


def _without_shortcut(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Any, options: Options
) -> tuple[Any, Any]:
    """Return the differentiable solution and residuals of a call that has passed its checks."""
    B = b[..., None] if options.vector else b
    operands = Operands(A, B, as_ridges(ridge, A), None)
    if weights is None:
        found = _solve(operands, options, True)
    else:
        found = _solve_weighted(operands, weighted.as_weights(weights, A, B), options, True)
    return found.x[..., 0] if options.vector else found.x, found.residuals


def _solve(
    operands: Operands, options: Options, differentiable: bool, partly: Solved | None = None
) -> Solved:
    A, B, ridges, _ = operands
    if not differentiable and is_unobserved(A, B, ridges):
        A, B, ridges = detached(A, B, ridges)
        return compute(Operands(A, B, ridges, None), options, None, partly)
    x, residuals, rank, values, decision = call_operator(A, B, ridges, None, *options)
    is_cut = options.rcond is not None and (differentiable or is_transformed())
    # A captured solve drops only null directions, which need no derivatives of their own.
    is_cut = is_cut and (torch.compiler.is_compiling() or not is_capturing(A))
    if is_cut and A.numel() and not all_equal(rank, min(A.shape[-2:])):
        x = through_cutoff(x, operands, rank, options)
    return Solved(x, residuals, rank, values, decision)


def _solve_weighted(
    operands: Operands, weights: Tensor, options: Options, differentiable: bool
) -> Solved:
    A, B, ridges, _ = operands
    is_final = not differentiable and is_recorded_only(A, B) and not is_capturing(A)
    if is_final and (found := weighted.in_place(*detached(A, B, weights, ridges), options)):  # type: ignore[call-arg]
        return found
    moves = (differentiable and weights.requires_grad) or is_transformed()
    # Only the weights' ratios to each other and to the ridge matter, and A's dtype must hold them.
    unit = weighted.normaliser(weights)
    weights, unit = weights * unit * unit, unit[..., 0]
    ridges = None if ridges is None else ridges * unit[..., 0] * unit[..., 0]
    scaled = weighted.weighted_rows(A, B, weights, moves)
    found = _solve(Operands(*scaled, ridges, None), options, differentiable)
    if moves:
        found = weighted.through_light_rows(found, (A, B, weights), scaled, ridges, options)
    x, residuals, rank, values, decision = found
    residuals = None if residuals is None else (residuals / unit / unit).to(REAL[A.dtype])
    values = None if values is None else (values / unit).to(REAL[A.dtype])
    return Solved(x.to(A.dtype), residuals, rank, values, decision)


def _write(out: Sequence[Tensor], fields: Sequence[Tensor]) -> tuple[Tensor, ...]:
    for name, target, value in zip(FIELDS, out, fields):
        if target.shape != value.shape:
            if target.numel() and not torch.compiler.is_compiling():
                warnings.warn(
                    f"An output with one or more elements was resized: {name} had shape "
                    f"{list(target.shape)} and needs {list(value.shape)}",
                    stacklevel=3,
                )
            target.resize_(value.shape)
        target.copy_(value)
    return tuple(out)
