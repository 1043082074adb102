"""From a caller's arguments to a checked request, and from that to a `Problem`."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from .. import _kernels
from .._matrix import ALONE, Group, is_memory_mapped
from .._numerics.rank import RankRule
from .._penalties.folds import Folds
from .._problem.constraints import Wanted
from .._problem.problem import Passes, Problem
from .._problem.weights import apply_weights
from .._support import checks, tables
from .._support.devices import (
    CPU,
    FLOATS,
    double,
    has_double,
    is_quicker_on_host,
    is_single,
    to_host,
    working,
)
from .._support.errors import too_large_error
from .given import Given
from .method import Method
from .options import Layout, Options

# float32 holds every integer up to here.
_EXACT_INTEGERS = 1 << 24
_PLAIN_FIT = Options(0.0, 0.0, False, None, None, None, False)
_ANY_METHOD = Method("auto", None, "cyclic", None, None, None, None, None, "auto", False)


class Request(NamedTuple):
    given: Given
    wanted: Wanted
    method: Method
    layout: Layout
    group: Group
    through: torch.device | None  # the device to stream X through
    is_mapped: bool
    weight_range: checks.WeightRange | None
    single_columns: tuple[bool, ...] | None  # see `RankRule`
    folds: Folds | None
    has_intercept: bool

    @property
    def device(self) -> torch.device:
        return self.through or self.given.X.device


def read(
    X: Any,
    y: Any,
    weights: Any,
    fit_intercept: Any,
    options: Options = _PLAIN_FIT,
    method: Method = _ANY_METHOD,
    cv: Any = None,
    device: Any = None,
    process_group: Any = None,
) -> Request:
    """Check all that needs no pass over X. An error on one rank is raised on all. Collective."""
    group = (
        ALONE
        if process_group is None
        else Group(process_group, X.device if isinstance(X, Tensor) else CPU)
    )
    with group.together():
        given = Given.read(X, y, weights)
        seen = None if given.weights is None else checks.weight_range(given.weights)
        through = _streaming_device(device, given)
        if given.sparse is not None:  # Its non-zeros move to the device.
            given.require_finite()
            sparse = given.sparse.with_values(given.sparse.values.to(through or given.X.device))
            given, through = given._replace(X=sparse.outline(), sparse=sparse), None
        target = through or given.X.device
        dtype = checks.result_dtype(given.X, given.y, target)
        if dtype == double(dtype) and not has_double(target):
            raise TypeError(f"{target} has no double precision; convert X and y to single first")
        _kernels.check(method.backend, target)
        checks.one_of(fit_intercept, "fit_intercept", (False, True))
        shape, labels = (given.X.shape[1], given.y.shape[1:]), map(tables.labels_of, (X, y))
        layout = Layout(*shape, dtype, given.y.device, *labels)
        wanted = options.checked(layout)
        method = method.checked(wanted, layout)
        folds = None if cv is None else _folds(cv, given, wanted, bool(fit_intercept))
        single = None if is_single(given.X.dtype) else tables.single_columns(X)
    if group.shared:
        settings = {
            "the number of columns": layout.columns,
            "the shape of a row of y": tuple(layout.targets),
            "dtype": (given.X.dtype, given.y.dtype),
            "the type of device": target.type,
            "whether weights are given": seen is not None,
            "the kind of fit": (given.sparse is not None, bool(fit_intercept)),
            "the columns in single precision": single,
            "the number of folds": folds and folds.number,
            "ridge, lasso or a constraint": wanted.fingerprint(),
        }
        group.require_same(settings | method.shared())
    facts = through, is_memory_mapped(X), seen, single, folds, bool(fit_intercept)
    return Request(given, wanted, method, layout, group, *facts)


def _folds(cv: Any, given: Given, wanted: Wanted, centred: bool) -> Folds:
    if wanted.ridges is not None and (wanted.constraints is None or wanted.constraints.is_complete):
        raise ValueError('cv is for choosing a penalty, so it needs ridge="auto" or lasso="auto"')
    return given.folds(cv, int(centred))


def pose(request: Request, on_pass: Callable[[str], None] | None = None) -> Problem:
    """Return the problem with its weights, but with no penalty yet. Collective."""
    given, wanted, method, layout, group, through, is_mapped, seen, single_columns = request[:9]
    X, Y, weights, initial, n = given.X, given.Y, given.weights, method.initial, layout.columns
    entries = X if given.sparse is None else given.sparse.values
    # Every rank must take the same route, so each takes on the needs of the others.
    counts = Y.shape[0], Y.shape[0] if seen is None else seen.nonzero
    needs = bool(through or is_mapped), _needs_double(entries) or _needs_double(Y)
    held, m, streamed, widened = group.add_up(counts + needs)
    if group.shared and 0 < held < n:
        raise ValueError(
            f"The system is wide as a whole ({held} rows over all ranks, {n} columns). Its "
            "rows would all have to meet, so it cannot be sharded by rows: gather it on one rank."
        )
    dtype = double(layout.dtype) if widened else working(layout.dtype)
    is_alone = given.sparse is None and not group.shared
    lacks_dtype = dtype == double(dtype) and not has_double(request.device)
    if lacks_dtype or (is_alone and is_quicker_on_host(X, Y.shape[1], method.backend)):
        (X, Y, weights, initial), through = to_host(X, Y, weights, initial), None
    # A wider y does not take away the rounding that X carries.
    stored = working(X.dtype) if X.dtype in FLOATS else dtype
    problem = Problem(
        X,
        Y,
        RankRule(stored, m, n, method.rcond, single_columns=single_columns),
        dtype,
        is_tall=m >= n or group.shared,
        backend=method.backend,
        tol=method.tol,
        want_error=True,
        want_residual=True,
        sparse=given.sparse,
        initial=initial,
        has_intercept=request.has_intercept,
        result=layout.dtype,
        schedule=method.schedule,
        device=through,
        mapped=streamed > 0 if group.shared else is_mapped,
        group=group,
        passes=Passes(method.max_sweeps, on_pass),
    )
    if weights is not None and seen is not None:
        apply_weights(problem, weights, seen, wanted.largest_ridge)
    return problem


def name_fault(request: Request) -> NoReturn:
    """A pass has met NaN or Inf, so look for the entry that caused it. Collective."""
    with request.group.together():
        request.given.require_finite()
    raise too_large_error(["X", "y"]) from None


def _streaming_device(device: Any, given: Given) -> torch.device | None:
    """Return the device to stream through; None if X is already where it is to be solved."""
    X, y, through = given.X, given.y, None
    if device is not None:
        try:
            through = torch.empty(0, device=device).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise RuntimeError(f"device={device!r} is not available here: {error}") from error
        if through.type == "meta":
            raise ValueError("device must be one that computes, but got the meta device")
    if through is None or y.device != through:
        checks.require_one_device(X, y)
    if through is not None and through != X.device and not X.is_cpu:
        raise ValueError(f"device={device!r} streams X from the host, but X is on {X.device}")
    return through if X.is_cpu else None


def _needs_double(t: Tensor) -> bool:
    """Tell whether it holds integers that single precision would round."""
    if t.dtype in FLOATS or t.itemsize < 4 or not t.numel():
        return False
    # torch cannot reduce unsigned types of this size. Their upper half shows as negative.
    signed = t if t.is_signed() else t.view(torch.int32 if t.itemsize == 4 else torch.int64)
    least, most = signed.amin().item(), signed.amax().item()
    return most > _EXACT_INTEGERS or least < (-_EXACT_INTEGERS if t.is_signed() else 0)
