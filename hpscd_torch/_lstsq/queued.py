"""The first try without the extension: a solve that is queued whole, and at most one wait.

It answers clear systems only (see `_numerics/clear.py`), and gives the others NaN. While a CUDA
graph is captured that is the result. Otherwise `compute` hands them to the rank rule.
"""

import sys
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._core import routes
from .._numerics.clear import Limits
from .._numerics.outliers import far_targets
from .._support.devices import HALVES, has_double, has_fast_double, is_capturing, working
from .batching import Kept, Operands, Solved
from .normal import NormalEquations, is_cached
from .options import Options

# Multiplications in double precision that take under a millisecond, with and without fast units.
_BRIEF_WORK = {True: 1 << 33, False: 1 << 28}
# The kernel's largest Gram matrix. The second takes more shared memory than a consumer card has.
_MOST_COLUMNS = {False: 64, True: 128}
# The kernel repeats its Gram matrix for each block of about so many targets.
_BLOCK_TARGETS = 16
# Nearer to square than this, a matrix is seldom clear, and its factor is most of the work.
_LEAST_ASPECT = 4
# From this many multiplications on, allowing for any rank costs less than it may save: a wait.
_LONG_WORK = 1 << 38
_MOST_REMEMBERED = 1024
_SINGLES = (torch.float32, torch.complex64)


class Status(NamedTuple):
    is_solved: bool  # for every target of every matrix, or not known under capture
    is_full_rank: bool  # known to be so for every matrix


_UNASKED = Status(True, False)


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.status: dict[torch.device, tuple[Tensor, Any]] = {}
        self.ready: set[torch.device] = set()


_thread = _PerThread()
_calls: dict[Hashable, "KernelCall | None"] = {}


class KernelCall:
    """Holds all that is the same for every call of Triton's small solver on like operands."""

    def __init__(self, solver: Any, A: Tensor, b: Tensor, options: Options) -> None:
        *batch, _, n = A.shape
        targets = b.shape[len(batch) + 1 :]  # empty for a vector
        self._solver, self._device = solver, A.device
        self._batch, self._shape = batch, (*batch, n, *targets)
        self._residuals = (*batch, *(targets or [1])) if options.residuals else None
        # The general path warns of a half-precision solution that underflows.
        self._smallest = torch.finfo(A.dtype).tiny * (A.dtype in HALVES)

    def start(
        self,
        A: Tensor,
        b: Tensor,
        weights: Tensor | None,
        ridge: float | Tensor,
        is_final: bool,
        has_rank: bool = True,
        kept: Kept | None = None,
    ) -> Solved:
        """Queue the solve. Unless it `is_final`, `finish` tells how it went."""
        x, status = A.new_empty(self._shape), None
        residuals = None if self._residuals is None else A.new_empty(self._residuals)
        if not is_final:
            status, flags = _thread.status.get(self._device) or _new_status(self._device)
            flags.fill(0)
        rank = A.new_empty(self._batch, dtype=torch.int64) if has_rank or is_final else None
        decision = None if kept is None else A.new_empty((*self._batch, 2), dtype=torch.int64)
        ridges, ridge = (None, ridge) if isinstance(ridge, float) else (ridge, 0.0)
        smallest, is_known = 0.0 if is_final else self._smallest, kept is not None and kept.is_clear
        outputs = x, residuals, rank, decision, status
        self._solver((A, b, weights, ridges), outputs, ridge, smallest, is_known)
        return Solved(x, residuals, rank, None, decision)  # type: ignore[arg-type]

    def finish(self) -> Status:
        _wait(self._device)
        is_declined, is_deficient = _thread.status[self._device][1].tolist()
        return Status(not is_declined, not is_deficient)


def _new_status(device: torch.device) -> tuple[Tensor, Any]:
    """A kernel writes to pinned memory directly, which spares a copy and a launch to clear it."""
    status = torch.zeros(2, dtype=torch.int64, device="cpu", pin_memory=device.type == "cuda")
    return _thread.status.setdefault(device, (status, status.numpy()))


def _wait(device: torch.device) -> None:
    if device.type == "cuda":
        torch.accelerator.current_stream(device.index).synchronize()


def signature(*operands: Tensor | None) -> Hashable:
    """Return all that a `KernelCall` depends on, beside the options."""
    facts = [
        t if t is None else (t.shape, t.stride(), t.dtype, t.device, t.is_neg()) for t in operands
    ]
    return *facts, operands[0].data_ptr() % 16  # type: ignore[union-attr]


def kernel_call(
    A: Tensor, b: Tensor, weights: Tensor | None, ridges: Tensor | None, options: Options
) -> KernelCall | None:
    """Return the call for a matrix or a stack, if the kernel suits it.

    b has A's batch shape, and may lack its last dimension. The others broadcast to theirs.
    """
    key = signature(A, b, weights, ridges), options
    call = _calls.get(key, False)
    if call is False:
        if len(_calls) >= _MOST_REMEMBERED:
            _calls.clear()
        call = _calls[key] = _new_call(A, b, weights, ridges, options)
    return call  # type: ignore[return-value]


def _new_call(
    A: Tensor, b: Tensor, weights: Tensor | None, ridges: Tensor | None, options: Options
) -> KernelCall | None:
    (m, n), k = A.shape[-2:], b.shape[-1] if b.dim() == A.dim() else 1
    short, count = min(m, n), len(A) if A.dim() == 3 else 1
    is_fast, repeats = has_fast_double(A.device), -(-k // _BLOCK_TARGETS)
    is_lazy = any(t is not None and t.is_neg() for t in (A, b, weights, ridges))
    if short > _MOST_COLUMNS[is_fast or A.is_cpu] or is_lazy or not (A.numel() and k):
        return None
    if count > 1 and not A.stride(0):  # An expanded matrix is better prepared once.
        return None
    is_worth_it = A.numel() * short * repeats <= _BRIEF_WORK[is_fast] or (is_fast and repeats <= 2)
    if not (is_worth_it or options.backend == "triton"):
        return None
    is_tall, stack = options.is_tall(m, n), A.expand(count, m, n)
    operands = (
        stack if is_tall else stack.mT,
        (b if b.dim() == A.dim() else b[..., None]).expand(count, m, k),
        None if weights is None else weights.expand(count, m),
        None if ridges is None else ridges.expand(count),
    )
    limits = Limits.of(options.rule(m, n, working(A.dtype), False))
    kernels = _kernels.choose(options.backend, A.device, A.dtype, sys.maxsize)
    solver = kernels.small_solver(*operands, not is_tall, limits, options.residuals)
    return None if solver is None else KernelCall(solver, A, b, options)


def can_answer(options: Options) -> bool:
    """It makes no error estimate, and finds no singular values."""
    return not (options.tol or options.spectrum)


def solve(operands: Operands, options: Options, kept: Kept | None) -> tuple[Status, Solved] | None:
    """Try one matrix, or a stack of them. Returns None if the plan should come first."""
    A, B, ridges, _ = operands
    is_captured = is_capturing(A)
    if not can_answer(options) or (kept and kept.is_needed):
        return None
    if routes.override is not None and not is_captured:
        return None
    if call := kernel_call(A, B, None, ridges, options):
        is_final = is_captured or bool(kept and kept.is_clear)
        found = call.start(A, B, None, 0.0 if ridges is None else ridges, is_final, True, kept)
        status = _UNASKED if is_final else call.finish()
    elif is_captured:
        return _UNASKED, NormalEquations(A, B, ridges, options).solve(kept and Kept(False))
    elif _suits_normal_equations(A):
        is_long = A.numel() * (min(A.shape[-2:]) + 2 * B.shape[-1]) >= _LONG_WORK
        return _by_normal_equations(operands, options, kept, (True,) if is_long else (False, True))
    else:
        load_libraries(A.device)
        return None
    if kept and status.is_solved and not (is_captured or kept.is_clear):
        kept.is_clear, kept.is_full_rank = True, status.is_full_rank
    return status, found


def solve_on_host(
    operands: Operands, options: Options, kept: Kept | None
) -> tuple[Status, Solved] | None:
    """Do the same if plain torch runs, on a system that is small enough for Triton's kernel."""
    A, B, _, _ = operands
    if A.dtype not in _SINGLES or _kernels.preferred(options.backend, A.device, A.dtype) != "torch":
        return None
    suits = can_answer(options) and not (kept and kept.is_needed) and routes.override is None
    is_small = min(A.shape[-2:]) <= _MOST_COLUMNS[True] and is_cached(A, B)
    if not (suits and is_small) or far_targets(B).any():
        return None
    # The rank rule takes a deficient system in fewer products, and the host waits for nothing.
    return _by_normal_equations(operands, options, kept, any_ranks=(False,))


def _by_normal_equations(
    operands: Operands, options: Options, kept: Kept | None, any_ranks: tuple[bool, ...]
) -> tuple[Status, Solved]:
    A, B, ridges, _ = operands
    equations, short = NormalEquations(A, B, ridges, options), min(A.shape[-2:])
    for any_rank in any_ranks:
        own = kept and Kept(False)
        found = equations.solve(own, any_rank)
        flags = torch.stack([found.x.isnan().any(), (found.rank < short).any()])
        status = Status(*(not flag for flag in flags.tolist()))
        if status.is_solved:
            break
    if kept and own and status.is_solved:
        kept.again, kept.decision = own.again, found.decision
    return status, found


def _suits_normal_equations(A: Tensor) -> bool:
    short, long = sorted(A.shape[-2:])
    is_large = short > _MOST_COLUMNS[True] and long >= _LEAST_ASPECT * short
    return A.dtype in _SINGLES and is_large and has_fast_double(A.device)


def load_libraries(device: torch.device) -> None:
    """Make this thread's cuBLAS and cuSOLVER handles, which a capture needs and cannot make.

    The warm-up before a capture may take a route that uses neither.
    https://github.com/pytorch/pytorch/issues/99397
    """
    if device.type != "cpu" and has_double(device) and device not in _thread.ready:
        identity = torch.eye(2, dtype=torch.float64, device=device)
        torch.linalg.cholesky_ex(identity @ identity)
        _thread.ready.add(device)
