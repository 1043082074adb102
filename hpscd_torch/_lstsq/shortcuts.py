"""Trying the shortcuts that the plan allows, with as little Python as can be."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .. import _kernels, _plan
from .._routes import quick
from .._support.devices import CPU
from .batching import Operands, Solved
from .options import Options

Attempt = Callable[[Tensor, Tensor, float, quick.Shortcut], quick.Quick | None]
Fields = tuple[Tensor, Tensor, Tensor, Tensor]
# What the first shortcuts gave for a call that they did not finish.
Tried = list[quick.Quick | None]


@functools.lru_cache(maxsize=1024)
def _prepare(
    shape: tuple[int, ...], targets: int, dtype: torch.dtype, penalised: bool, options: Options
) -> tuple[tuple[Attempt, ...], quick.Shortcut, Tensor, Tensor]:
    """The shortcuts, what they need, and the rank and decision to clone at full rank."""
    m, n = shape[-2:]
    batch = shape[0] if len(shape) == 3 else 0
    facts = _plan.Facts(
        m,
        n,
        targets,
        batch,
        single=dtype == torch.float32,
        kernels=_kernels.preferred(options.backend, CPU, dtype, max(1, batch) * m * n, batch),
        penalised=penalised,
        want_error=bool(options.tol),
        want_spectrum=options.spectrum,
    )
    names = _plan.shortcuts(facts) if dtype in (torch.float32, torch.float64) else ()
    how = quick.prepare(*options.rule(m, n, dtype, penalised), options.residuals, options.spectrum)
    decision = torch.tensor([min(m, n), 1], device=CPU).expand(*shape[:-2], 2)
    return tuple(quick.SHORTCUTS[name] for name in names), how, decision[..., 0], decision


def by_shortcuts(
    operands: Operands,
    ridge: float,
    options: Options,
    want_decision: bool,
    by_plan: Callable[[Operands], Solved],
    tried: Tried | None,
    skip: int = 0,
) -> Solved:
    """`by_plan` gets the matrices that no shortcut takes, of those after the first `skip`."""
    A, B = operands.A, operands.B
    if not A.is_cpu or A.is_neg() or B.is_neg():
        return by_plan(operands)
    attempts, how, full_rank, full_decision = _prepare(
        A.shape, B.shape[-1], A.dtype, ridge > 0, options
    )
    if skip >= len(attempts):
        return by_plan(operands)

    def rest(others: Operands) -> Solved:
        return by_shortcuts(others, ridge, options, want_decision, by_plan, tried, skip + 1)

    found = tried[skip] if tried and skip < len(tried) else attempts[skip](A, B, ridge, how)
    if found is None:
        return rest(operands)
    x, good, rank, residuals, values = found
    rank = full_rank.clone(memory_format=torch.contiguous_format) if rank is None else rank
    if operands.decided is not None:
        decided = operands.decided.numpy()
        agrees = (decided[..., 0] == rank.numpy()) & (decided[..., 1] > 0)
        good = good if agrees.all() else good & agrees
    decision = None
    if want_decision:
        decision = full_decision.clone(memory_format=torch.contiguous_format)
        if found.rank is not None:
            decision[..., 0] = rank
    solved = Solved(x, residuals, rank, values, decision)
    if good is True:
        return solved
    if not good.any():
        return rest(operands)
    others = torch.from_numpy(~good)
    later = rest(Operands(*(t if t is None else t[others] for t in operands)))  # type: ignore[arg-type]
    for whole, part in zip(solved, later):
        if whole is not None and part is not None:
            whole[others] = part
    return solved


def at_full_rank(A: Tensor, B: Tensor, options: Options) -> Tensor | None:
    """The solution, if a shortcut finds full rank. A and B must be unobserved and detached."""
    if A.dim() > 3 or A.shape[:-2] != B.shape[:-2] or not B.numel() or A.is_neg() or B.is_neg():
        return None
    attempts, how, _, _ = _prepare(A.shape, B.shape[-1], A.dtype, False, options)
    found = attempts[0](A, B, 0.0, how) if attempts and A.numel() else None
    return found.x if found and found.good is True and found.rank is None else None


def whole_call(
    shape: tuple[int, ...], targets: int, dtype: torch.dtype, options: Options, has_rank: bool
) -> Callable[[Tensor, Tensor], Fields | Tried] | None:
    """A function from checked operands to `lstsq`'s fields, or to what it tried in vain."""
    attempts, how, full_rank, _ = _prepare(shape, targets, dtype, False, options)
    nothing = torch.empty(0, dtype=dtype, device=CPU)
    usual_rank = full_rank.contiguous() if has_rank else nothing.long()
    # A batch that the first does not finish needs sorting, which `by_shortcuts` does.
    attempts = attempts[:1] if len(shape) == 3 else attempts

    def call(A: Tensor, b: Tensor) -> Fields | Tried:
        tried: Tried = []
        for attempt in attempts:
            found = attempt(A, b, 0.0, how)
            if found is not None and found.good is True:
                x, _, rank, residuals, values = found
                # The drivers that give singular values give residuals only at full rank.
                if values is not None and rank is not None and (rank < how.rank).any():
                    residuals = None
                return (
                    x.contiguous(),
                    torch.empty_like(nothing) if residuals is None else residuals,
                    usual_rank.clone() if rank is None or not has_rank else rank,
                    torch.empty_like(nothing) if values is None else values,
                )
            if found is not None and options.vector:
                found = found._replace(x=found.x.unsqueeze(-1))
            tried.append(found)
        # A batch of one goes on as a plain matrix, which has other shortcuts.
        return [] if shape[:-2] == (1,) else tried

    return call if attempts else None
