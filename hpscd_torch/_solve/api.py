"""`solve`: checks the input once, and hands it to the chosen method."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .. import _kernels
from .._matrix import Group, is_memory_mapped
from .._numerics.factor import RankRule
from .._routes.conjugate import solve_automatically
from .._routes.problem import Outcome, Problem
from .._routes.sweeps import Schedule, solve_by_sweeps
from .._solution import Solution, report
from .._support import checks
from .._support.devices import double, has_double, plain_arithmetic, send, working
from .._support.errors import NonFiniteError, find_non_finite, name_non_finite
from .._support.progress import progress_bar, require_tqdm


def solve(
    X: Tensor | np.ndarray,
    y: Tensor | np.ndarray,
    *,
    method: Literal["auto", "hpscd", "hpscdp"] = "auto",
    tol: float | None = None,
    max_sweeps: int | None = None,
    block_size: int | None = None,
    order: Literal["cyclic", "random"] = "cyclic",
    initial: Tensor | np.ndarray | None = None,
    ridge: float = 0.0,
    weights: Tensor | np.ndarray | None = None,
    rcond: float | None = None,
    backend: Literal["auto", "torch", "numba", "triton"] = "auto",
    device: torch.device | str | None = None,
    process_group: Any = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise `|√weights (y - X a)|² + ridge |a|²` over `a`. No autograd graph is recorded.

    Args:
        X: `(m, n)`, with any strides; it may be memory-mapped.
        y: `(m,)` or `(m, k)`.
        method: `"auto"` gives the minimum-norm solution at any conditioning. `"hpscd"` and
            `"hpscdp"` are the paper's Algorithms 1 and 2, which suit weakly correlated columns.
        tol: relative error wanted in the coefficients. None asks for working precision, and 0
            runs exactly `max_sweeps`.
        max_sweeps: the most passes over `X`.
        block_size: columns that Algorithm 2 updates together.
        order: of the columns in the paper's sweeps; `"random"` draws a permutation for each.
        initial: a starting guess, shaped like the result.
        ridge: the penalty on `|a|²`.
        weights: `(m,)` row weights, at least 0.
        rcond: drop singular values up to `rcond` times the largest. None drops only what is at
            rounding level.
        backend: naming one that cannot run is an error.
        device: stream `X` from the host through this device.
        process_group: each rank passes its own rows, and all get the same solution.
        generator: for `order="random"`; by default a private one with a fixed seed.
        progress: show a tqdm bar.

    Warns:
        ConvergenceWarning: if the accuracy was not reached; `converged` is then False.

    Raises:
        torch.linalg.LinAlgError: on NaN or Inf, naming the operand and the index.
    """
    group = Group(process_group, X.device if isinstance(X, Tensor) else torch.device("cpu"))
    with group.together():
        _check_method(method, block_size, order, rcond, generator)
        schedule = Schedule(method, block_size, order, generator)
        mapped = is_memory_mapped(X)
        X, y = checks.as_system(X, y)
        through = _streaming_device(device, X, y)
        target = through or X.device
        dtype = checks.result_dtype(X, y, target)
        if dtype == double(dtype) and not has_double(target):
            raise TypeError(f"{target} has no double precision; convert X and y to single first")
        rule = RankRule(
            working(dtype), None if rcond is None else checks.non_negative(rcond, "rcond")
        )
        limit = None if max_sweeps is None else checks.whole_number(max_sweeps, "max_sweeps")
        stored = X.dtype if working(X.dtype) == rule.dtype else rule.dtype
        problem = Problem(
            X,
            y if y.dim() == 2 else y[:, None],
            rule,
            _kernels.choose(backend, target, stored, X.numel()),
            len(X),
            ridge=checks.non_negative(ridge, "ridge"),
            tol=None if tol is None else checks.non_negative(tol, "tol"),
            max_sweeps=limit,
            device=through,
            mapped=mapped,
            group=group,
            force_passes=backend in ("numba", "triton") or max_sweeps is not None,
        )
        _attach(problem, weights, initial, y)
        if progress:
            require_tqdm()
    if group.shared:
        _join(problem, schedule, y)

    with plain_arithmetic(target), progress_bar(progress, "solve", " sweeps", max_sweeps) as bar:
        problem.on_sweep = bar
        try:
            outcome = _run(problem, schedule)
        except NonFiniteError:
            operands = {"X": X, "y": y, "weights": problem.weights}
            with group.together():
                if error := find_non_finite(operands):
                    raise error from None
            raise name_non_finite(operands) from None
        return report(outcome, problem, y, dtype)


def _check_method(method: str, block_size: Any, order: str, rcond: Any, generator: Any) -> None:
    checks.one_of(method, "method", ("auto", "hpscd", "hpscdp"))
    checks.one_of(order, "order", ("cyclic", "random"))
    if block_size is not None:
        checks.whole_number(block_size, "block_size")
        if method != "hpscdp":
            raise ValueError(f'block_size belongs to method="hpscdp", but method is "{method}"')
    if order == "random" and method == "auto":
        raise ValueError('order="random" needs method="hpscd" or "hpscdp": "auto" has no order')
    if rcond is not None and method != "auto":
        raise ValueError(f'rcond needs method="auto": "{method}" finds no singular values')
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, but got {generator!r}")


def _streaming_device(
    device: torch.device | str | None, X: Tensor, y: Tensor
) -> torch.device | None:
    """The device to stream through; None if X is already where it is to be solved."""
    through = None
    if device is not None:
        try:
            through = torch.empty(0, device=device).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise RuntimeError(f"device={device!r} is not available here: {error}") from error
        if through.type == "meta":
            raise ValueError("device must be one that computes, but got the meta device")
    if y.device not in (X.device, through):
        raise ValueError(
            f"X and y must be on one device, but X is on {X.device} and y on {y.device}"
        )
    if through is not None and not X.is_cpu:
        if through != X.device:
            raise ValueError(f"device={device!r} streams X from the host, but X is on {X.device}")
        return None
    return through


def _attach(problem: Problem, weights: Any, initial: Any, y: Tensor) -> None:
    if weights is not None:
        weights = checks.as_weights(weights, len(y))
        problem.weights = send(weights, y.device, problem.dtype.to_real()).resolve_neg()
    if initial is not None:
        initial, shape = checks.as_tensor(initial, "initial"), (problem.X.shape[1], *y.shape[1:])
        if initial.shape != shape or (initial.is_complex() and not problem.dtype.is_complex):
            raise ValueError(
                f"initial must be like the result, {problem.dtype} of shape {shape}, "
                f"but is {initial.dtype} of shape {tuple(initial.shape)}"
            )
        if error := find_non_finite({"initial": initial}):
            raise error
        problem.initial = initial.to(problem.dtype).reshape(shape[0], problem.Y.shape[1])


def _join(problem: Problem, schedule: Schedule, y: Tensor) -> None:
    """Make sure that all ranks hold parts of one problem."""
    group, n = problem.group, problem.X.shape[1]
    group.require_same(
        {
            "the number of columns": n,
            "the shape of a row of y": tuple(y.shape[1:]),
            "dtype": (problem.X.dtype, y.dtype),
            "the type of device": (problem.device or problem.X.device).type,
            "whether weights are given": problem.weights is not None,
            "initial": problem.initial is not None and problem.initial.cpu().sum().item(),
            "rcond": problem.rule.rcond,
            **{name: getattr(problem, name) for name in ("ridge", "tol", "max_sweeps")},
            **{name: getattr(schedule, name) for name in ("method", "block_size", "order")},
        }
    )
    rows, streamed = zip(*group.exchange((len(y), bool(problem.device or problem.mapped))))
    problem.rows, problem.mapped = sum(rows), any(streamed)
    if 0 < problem.rows < n:
        raise ValueError(
            f"The system is wide as a whole ({problem.rows} rows over all ranks, {n} columns). Its "
            "rows would all have to meet, so it cannot be sharded by rows: gather it on one rank."
        )


def _run(problem: Problem, schedule: Schedule) -> Outcome:
    (n, k), Y = (problem.X.shape[1], problem.Y.shape[1]), problem.Y
    if problem.rows and n and k:
        auto = schedule.method == "auto"
        return solve_automatically(problem) if auto else solve_by_sweeps(problem, schedule)
    squares = Y.to(problem.dtype).abs().square()
    squares = squares if problem.weights is None else problem.weights[:, None] * squares
    residual = problem.group.sum(squares.sum(0)).sqrt()
    if residual.isnan().any():
        raise NonFiniteError
    rank = None if problem.rows and n else 0
    return Outcome(Y.new_zeros(n, k), residual, 0.0, rank, "empty", "torch")
