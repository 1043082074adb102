"""`solve`: its arguments, and the steps from them to a `Solution`."""

from typing import Any, Literal

import torch

from .. import _kernels
from .._core.fit import fit
from .._inputs.method import Method
from .._inputs.options import Options
from .._inputs.request import name_fault, pose, read
from .._solution import Solution
from .._support.devices import plain_arithmetic
from .._support.errors import NonFiniteError
from .._support.progress import progress_bar
from .report import report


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
    cv: Any = None,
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
        cv: the folds on which `"auto"` is chosen: their number, a scikit-learn splitter, or
            `(train, test)` pairs of row indices. In a process group each rank gives its own.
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
    options = Options(ridge, lasso, positive, bounds, total, penalty_factor, statistics)
    how = Method(
        method, block_size, order, generator, tol, max_sweeps, initial, rcond, backend, progress
    )
    request = read(X, y, weights, fit_intercept, options, how, cv, device, process_group)
    with (
        plain_arithmetic(request.device),
        progress_bar(progress, "solve", " sweeps", request.method.max_sweeps) as advance,
    ):
        try:
            problem = pose(request, advance if progress else None)
            found = fit(problem, request.wanted, request.folds, advance)
        except NonFiniteError:
            name_fault(request)
        return report(found, request.layout, problem.tol, problem.passes.history)
