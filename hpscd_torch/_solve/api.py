"""`solve`: checks the input once, and hands it to the chosen method."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .. import _kernels, _plan
from .._matrix import Group, is_memory_mapped
from .._matrix.sparse import Sparse, is_sparse
from .._numerics.rank import RankRule
from .._numerics.verdict import Accuracy
from .._problem.problem import Outcome, Passes, Problem, Schedule
from .._solution import Solution
from .._support import checks, tables
from .._support.devices import (
    CPU,
    abs2,
    double,
    has_double,
    is_quicker_on_host,
    is_single,
    plain_arithmetic,
    to_double,
    to_host,
)
from .._support.errors import NonFiniteError, find_non_finite, too_large_error
from .._support.progress import progress_bar, require_tqdm
from . import arguments, precision
from .intercept import Intercept, centre, with_cancellation
from .options import Options, Wanted
from .report import report
from .second_opinion import reconsider
from .weights import apply_weights


def solve(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = False,
    positive: bool = False,
    method: Literal["auto", "hpscd", "hpscdp"] = "auto",
    tol: float | None = None,
    max_sweeps: int | None = None,
    block_size: int | None = None,
    order: Literal["cyclic", "random"] = "cyclic",
    initial: Any = None,
    ridge: Any = 0.0,
    lasso: Any = 0.0,
    bounds: Any = None,
    total: float | None = None,
    penalty_factor: Any = None,
    statistics: bool = False,
    weights: Any = None,
    rcond: float | None = None,
    backend: _kernels.Backend = "auto",
    device: torch.device | str | None = None,
    process_group: Any = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise `|√weights (y - X a)|² + Σ penalty_factor (ridge a² + lasso |a|)` over `a`.

    No autograd graph is recorded. Values for each column or target are matched by name if they and
    the data have labels.

    Args:
        X: `(m, n)`: a tensor or array with any strides, which may be memory-mapped or masked; a
            data frame; a list; or a sparse matrix of SciPy's or torch's.
        y: `(m,)` or `(m, k)`.
        fit_intercept: also fit a constant, which is never penalised.
        positive: allow no negative coefficient.
        method: `"auto"` gives the minimum-norm solution at any conditioning. `"hpscd"` and
            `"hpscdp"` are the paper's Algorithms 1 and 2, which suit weakly correlated columns.
        tol: relative error wanted in the coefficients. None asks for working precision, and 0
            runs exactly `max_sweeps`.
        max_sweeps: the most passes over `X`.
        block_size: columns that Algorithm 2 updates together.
        order: of the columns in the paper's sweeps; `"random"` draws a permutation for each.
        initial: a starting guess, shaped like the result.
        ridge: the penalty on `|a|²`: a number, `(k,)` values with one for each target, or
            `"auto"`, which chooses each target's by its leave-one-out error.
        lasso: the penalty on `Σ |a|`, given like `ridge`. `"auto"` takes five-fold
            cross-validation.
        bounds: `(low, high)`, each a number, `(n,)` values or None.
        total: what each target's coefficients must add up to.
        penalty_factor: `(n,)` factors, at least 0, on each column's `ridge` and `lasso`.
        statistics: add standard errors and R² to a fit that has no penalty or constraint.
        weights: `(m,)` row weights, at least 0. A row of weight 0 may hold anything, even NaN.
        rcond: drop singular values up to `rcond` times the largest. None drops what is at
            rounding level, and weak directions that do not help the fit.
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
    group = Group(process_group, X.device if isinstance(X, Tensor) else CPU)
    given = {"X": X, "y": y}
    with group.together():
        arguments.check_method(method, block_size, order, rcond, generator)
        mapped = is_memory_mapped(X)
        tables.require_aligned(given | {"weights": weights})
        sparse = Sparse.of(X) if is_sparse(X) else None
        X, y, weights = checks.as_system(X if sparse is None else sparse.outline(), y, weights)
        seen = None if weights is None else checks.weight_range(weights)
        through = arguments.streaming_device(device, X, y)
        if sparse is not None:
            with tables.naming_columns(given):
                sparse, y, weights = arguments.sparse_rows(sparse, y, weights, through)
            X, through = sparse.outline(), None
        target = through or X.device
        dtype = checks.result_dtype(X, y, target)
        if dtype == double(dtype) and not has_double(target):
            raise TypeError(f"{target} has no double precision; convert X and y to single first")
        _kernels.check(backend, target)
        names, targets = (tables.labels_of(value) for value in given.values())
        options = Options(ridge, lasso, positive, bounds, total, penalty_factor, statistics)
        wanted = options.checked(X.shape[1], y.shape[1:], dtype, (names, targets))
        checks.one_of(fit_intercept, "fit_intercept", (False, True))
        arguments.check_wanted(wanted, method, rcond)
        rcond = None if rcond is None else checks.non_negative(rcond, "rcond")
        tol = None if tol is None else checks.non_negative(tol, "tol")
        limit = None if max_sweeps is None else checks.whole_number(max_sweeps, "max_sweeps")
        initial = tables.in_order(initial, names, "initial", targets)
        initial = None if initial is None else arguments.as_initial(initial, X, y, dtype)
        single_columns = None if is_single(X.dtype) else tables.single_columns(given["X"])
        entries = X if sparse is None else sparse.values
        wide_integers = precision.needs_double(entries) or precision.needs_double(y)
        if progress:
            require_tqdm()
    group.require_same(
        {
            "the number of columns": X.shape[1],
            "the shape of a row of y": tuple(y.shape[1:]),
            "dtype": (X.dtype, y.dtype),
            "the type of device": target.type,
            "whether weights are given": weights is not None,
            "initial": initial is not None and group.shared and initial.cpu().sum().item(),
            "the kind of fit": (sparse is not None, bool(fit_intercept)),
            "the columns in single precision": single_columns,
            "rcond": rcond,
            "ridge, lasso or a constraint": wanted.fingerprint(),
            "tol": tol,
            "max_sweeps": limit,
            "method": method,
            "block_size": block_size,
            "order": order,
        }
    )

    # Every rank must take the same route, so each takes on the needs of the others.
    own_rows = len(y) if seen is None else seen.nonzero
    rows, streamed, wide = zip(*group.exchange((own_rows, bool(through or mapped), wide_integers)))
    m = sum(rows)
    n = X.shape[1]
    computing = precision.computing_dtype(dtype, any(wide))
    if group.shared:
        arguments.require_tall(sum(group.exchange(len(y))), n)
    Y = y if y.dim() == 2 else y[:, None]
    ridge = 0.0 if wanted.constraints else max(wanted.ridges or [0.0])
    is_small = sparse is None and not group.shared and is_quicker_on_host(X, Y.shape[1], backend)
    if is_small or (computing == double(computing) and not has_double(target)):
        (X, Y, weights, initial), through = to_host(X, Y, weights, initial), None
    problem = Problem(
        X,
        Y,
        RankRule(
            precision.data_dtype(X, computing),
            m,
            n,
            rcond,
            penalised=ridge > 0,
            single_columns=single_columns,
        ),
        computing,
        is_tall=m >= n or group.shared,
        backend=backend,
        tol=tol,
        ridge=ridge,
        want_error=True,
        want_residual=True,
        sparse=sparse,
        constraints=wanted.constraints,
        initial=initial,
        schedule=None if method == "auto" else Schedule(method, block_size, order, generator),
        device=through,
        mapped=any(streamed) if group.shared else mapped,
        group=group,
    )

    with plain_arithmetic(target), progress_bar(progress, "solve", " sweeps", limit) as advance:
        problem.passes = Passes(limit, advance)
        try:
            if weights is not None and seen is not None:
                apply_weights(problem, weights, seen)
            outcome, ridges, constant = _fit(problem, wanted, bool(fit_intercept), advance)
        except NonFiniteError:
            operands = {"weights": weights, "X": X if sparse is None else None, "y": y}
            with group.together(), tables.naming_columns(given):
                if error := find_non_finite(operands, None if weights is None else weights != 0):
                    raise error from None
            raise too_large_error(["X", "y"]) from None
        lassos, history = problem.constraints and problem.constraints.lasso, problem.passes.history
        return report(outcome, y, dtype, ridges or [0.0], constant, tol, history, lassos, names)  # type: ignore[arg-type]


def _fit(
    problem: Problem, wanted: Wanted, centred: bool, advance: Callable[[str], None]
) -> tuple[Outcome, list[float] | None, Intercept | None]:
    """Return the outcome, the ridges and what gives the intercept. Collective.

    What only some calls need is imported here, so that a first call need not load it.
    """
    (ridges, given, _), (m, n), k = wanted, problem.rule[1:3], problem.Y.shape[1]
    if given is not None and given.lasso is None and m and n and k:
        from .lasso import choose_lassos

        problem.constraints = given._replace(lasso=choose_lassos(problem, centred, advance))
    constant = centre(problem) if centred and m and k else None
    if not (m and n and k):
        outcome = _empty(problem, wanted)
    elif wanted.statistics:
        from .penalties import solve_with_statistics

        outcome = solve_with_statistics(problem, constant)
    elif ridges is not None and (given or min(ridges) == max(ridges)):
        outcome = _plan.run(problem)
        reconsider(outcome, problem)
    else:
        from .penalties import solve_with_penalties

        outcome, ridges = solve_with_penalties(problem, ridges)
    if constant is not None and constant.cancelled:
        outcome.accuracy = with_cancellation(outcome.accuracy, constant.cancelled)
    return outcome, ridges, constant


def _empty(problem: Problem, wanted: Wanted) -> Outcome:
    """With no rows, no columns or no targets."""
    Y, m, n = problem.Y, problem.rule.rows, problem.rule.columns
    given = wanted.constraints
    if wanted.statistics or (
        given and (given.total or given.low.gt(0).any() or given.high.lt(0).any())
    ):
        raise ValueError(
            "statistics, total and bounds that exclude 0 need rows, columns and targets"
        )
    squares = abs2(to_double(Y.to(problem.dtype)))
    if problem.weights is not None:
        squares = problem.weights[:, None] / problem.weight_scale * squares
    residual = problem.group.sum(squares.sum(0)).sqrt()
    if residual.isnan().any():
        raise NonFiniteError
    coef = Y.new_zeros(n, Y.shape[1])
    return Outcome(coef, None if m and n else 0, "empty", Accuracy(0.0), residual)
