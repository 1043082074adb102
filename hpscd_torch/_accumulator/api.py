"""The public class, which checks batches and feeds them to a `Stream`. Pickles name this module."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from .._core.finish import finish
from .._core.solve import agreed
from .._inputs.given import Given
from .._inputs.options import Layout, Options
from .._matrix import ALONE, Group
from .._numerics.outliers import SAMPLE_ROWS
from .._numerics.rank import RankRule
from .._solution import Solution
from .._solve import solve
from .._solve.report import report
from .._support import checks, tables
from .._support.devices import CPU, double_device, plain_arithmetic, working
from .._support.errors import NonFiniteError, too_large_error
from .batches import as_rows, with_batch
from .form import DTYPES, Form, Gathered, common_form, form_of, form_over
from .migrations import from_pickle
from .state import restored, stored
from .tray import Tray

# Sparse rows are written out, which their own size gives no warning of. This is 8 GiB.
_MOST_ELEMENTS = 1 << 30


class Accumulator:
    """A least-squares fit that sees its rows one batch at a time, in O(n (n + k)) memory.

    The result has the accuracy, rank rule and verdict of `solve` on all the rows together. No
    autograd graph is recorded. Several threads may use it at once.

    Args:
        fit_intercept: also fit a constant, which is never penalised.
    """

    def __init__(self, fit_intercept: bool = False) -> None:
        checks.one_of(fit_intercept, "fit_intercept", (False, True))
        self._fit_intercept = bool(fit_intercept)
        self._gathered: Gathered | None = None
        self._tray: Tray | None = None
        self._lock = threading.Lock()  # for those two; what has been gathered never changes

    def __getstate__(self) -> dict[str, Any]:
        return {"_fit_intercept": self._fit_intercept, "_gathered": self._snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fit_intercept, self._gathered = state["_fit_intercept"], from_pickle(state)
        self._tray, self._lock = None, threading.Lock()

    def _all(self, is_final: bool = False) -> Gathered | None:
        """Return what has been gathered, with the tray's rows. It needs the lock."""
        tray, old = self._tray, self._gathered
        if tray is None or old is None or not (count := tray.room.count):
            return old
        (form, stream, _), rows = old, tray.rows()
        if is_final and count > max(stream.n, SAMPLE_ROWS):  # They would be reduced next anyway.
            return Gathered(form, stream.add_many(rows.X, rows.Y, None), CPU)
        return Gathered(form, with_batch(stream, rows, None, CPU), CPU)

    def _commit(self, gathered: Gathered) -> None:
        """Replace all rows, those in the tray too. It needs the lock."""
        self._gathered = gathered
        if self._tray is not None:
            self._tray.room.empty()

    def _snapshot(self) -> Gathered | None:
        with self._lock:
            return self._all(is_final=True)

    @property
    def samples(self) -> int:
        """The rows so far, apart from those that were masked or had no weight."""
        with self._lock:
            waiting = 0 if self._tray is None else self._tray.room.count
            return 0 if self._gathered is None else self._gathered.stream.samples + waiting

    def __repr__(self) -> str:
        return f"Accumulator(fit_intercept={self._fit_intercept}, samples={self.samples})"

    def update(self, X: Any, y: Any, weights: Any = None) -> None:
        """Add a batch: `(m, n)` rows, `(m,)` or `(m, k)` targets, and `(m,)` weights.

        They may be anything that `solve` takes, and are not needed after the call. X may also be
        `(*, n)`, with `(*)` or `(*, k)` targets and `(*)` weights, such as a Boolean mask. One
        number weights every row. The sums stay on the device of the first batch. A batch that
        raises an error leaves no trace.

        Raises:
            ValueError: if the columns, targets or precision are not those of the earlier batches.
            torch.linalg.LinAlgError: on NaN or Inf in a row that counts.
        """
        with self._lock:
            if weights is None and self._tray is not None and self._tray.take(X, y):
                return None
        given = Given.read(*as_rows(X, y, weights))
        form, X, weights = form_of(given), given.X, given.weights
        count, places = X.shape[0], None
        if given.sparse is not None:
            _require_room(self.samples + count, form.columns)
        if weights is not None and (seen := checks.weight_range(weights)).nonzero < count:
            count, places = seen.nonzero, weights.nonzero()[:, 0]
        if not count or (weights is not None and not math.isfinite(seen.largest)):
            return given.require_finite()  # It has no say in the precision either.
        with self._lock:
            form, stream, device = self._joined(form, X.device, "This batch")
            if self._tray is None and weights is None and device == CPU:
                tray = Tray.like(given, stream.dtype)
                if tray is not None and tray.take(X, given.y):
                    self._tray, self._gathered = tray, Gathered(form, stream, device)
                    return None
            try:
                stream = with_batch(stream, given, places, double_device(device))
            except NonFiniteError:
                given.require_finite()
                raise too_large_error(["X", "y"]) from None
            self._commit(Gathered(form, stream, device))

    def _joined(self, form: Form, device: torch.device, subject: str) -> Gathered:
        """Return what has been gathered, in a form that also suits rows of this one."""
        if (old := self._all()) is None:
            return Gathered(form, form.no_rows(self._fit_intercept), device)
        return old if form == old.form else old._replace(form=common_form(old.form, form, subject))

    def decay(self, factor: float) -> None:
        """Multiply the weight of every row so far by a number in [0, 1]. With 0 they are gone."""
        if (factor := checks.non_negative(factor, "factor")) > 1:
            raise ValueError(f"factor must be at most 1, but got {factor}")
        with self._lock:
            if (old := self._all()) is not None and factor < 1:
                self._commit(old._replace(stream=old.stream.decayed(factor)))

    def add_targets(self, count: int) -> None:
        """Add further targets, which are 0 in every row so far. Later batches must have them."""
        count = checks.whole_number(count, "count", least=0)
        with self._lock:
            if (old := self._all()) is not None and count:
                stream, had = old.stream.with_targets(slice(None), count), old.form.targets
                form = old.form._replace(targets=(1 if had is None else had) + count)
                self._gathered, self._tray = Gathered(form, stream, old.device), None

    def merge(self, other: "Accumulator") -> None:
        """Add all the rows of another accumulator, which stays as it is."""
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, but got {type(other).__name__}")
        if other._fit_intercept != self._fit_intercept:
            raise ValueError("Accumulators can be merged only if they have the same fit_intercept")
        if (theirs := other._snapshot()) is not None:
            with self._lock:
                form, stream, device = self._joined(
                    theirs.form, theirs.device, "The other accumulator"
                )
                with plain_arithmetic(device):
                    stream = stream.merged(theirs.stream, double_device(device))
                self._commit(Gathered(form, stream, device))

    def solve(
        self,
        ridge: Any = 0.0,
        positive: bool = False,
        process_group: Any = None,
        *,
        lasso: Any = 0.0,
        bounds: Any = None,
        total: float | None = None,
        penalty_factor: Any = None,
        statistics: bool = False,
    ) -> Solution:
        """Return the fit to the rows so far. More may be added afterwards.

        The options are those of `solve`. There are no rows to hold out, so `"auto"` goes by an
        information criterion, generalised cross-validation, for `ridge` and for `lasso`.

        Args:
            process_group: fit the rows of all ranks, which must all make this call. Each rank's
                accumulator keeps only its own.

        Warns:
            ConvergenceWarning: if no digit of the coefficients may be right.
        """
        own, stream, device = self._snapshot() or (None, None, CPU)
        group = ALONE if process_group is None else Group(process_group, device)
        if (form := form_over(group, own)) is None:
            raise ValueError("There is nothing to fit: update has had no rows with weight")
        shape = () if form.targets is None else (form.targets,)
        layout = Layout(
            form.columns, shape, DTYPES[form.result], device, form.names, form.target_names
        )
        options = Options(ridge, lasso, positive, bounds, total, penalty_factor, statistics)
        with group.together():
            wanted = options.checked(layout)
        if group.shared:
            penalties = {"ridge, lasso or a constraint": wanted.fingerprint()}
            group.require_same({"fit_intercept": self._fit_intercept} | penalties)
        with plain_arithmetic(device):
            stream = (stream or form.no_rows(self._fit_intercept)).over(
                group, double_device(device)
            )
            if not (stream.samples and (form.columns or self._fit_intercept) and math.prod(shape)):
                raise ValueError("There is nothing to fit: no rows with weight, or no columns")
            if stream.is_wide:
                return self._solve_rows(Gathered(form, stream, device), options)
            rule = RankRule(
                DTYPES[form.data], stream.samples, form.columns, single_columns=form.single
            )
            try:
                found = finish(stream.whole(), wanted, rule, layout.dtype)
            except NonFiniteError:
                raise too_large_error(["X", "y"]) from None
            agreed(found.outcome, group)
            return report(found, layout, None, [])

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint, which `torch.load` reads with `weights_only=True`."""
        return stored(self._fit_intercept, self._snapshot())

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace all rows so far by those of a checkpoint.

        Raises:
            ValueError: if it is damaged, or has another `fit_intercept`.
        """
        gathered = restored(state, self._fit_intercept)
        with self._lock:
            self._gathered, self._tray = gathered, None

    def _solve_rows(self, gathered: Gathered, options: Options) -> Solution:
        """Solve a square or wide system, of which all rows are still at hand."""
        form, stream, device = gathered
        n = form.columns
        rows, weights, _ = stream.held_rows()
        dtype, data = DTYPES[form.result], DTYPES[form.data]
        X = rows[:, :n] if data.is_complex else rows[:, :n].real
        y = rows[:, n] if form.targets is None else rows[:, n:]
        table = tables.Widened(X.to(data), form.single, form.names)
        targets = tables.Widened(y.to(stream.dtype), None, form.target_names)
        found = solve(
            table, targets, weights=weights, fit_intercept=self._fit_intercept, **options._asdict()
        )
        real = working(dtype).to_real()
        return replace(
            found,
            coef=found.coef.to(dtype).to(device),
            intercept=found.intercept.to(dtype).to(device),
            residual_norm=found.residual_norm.to(real).to(device),
        )


def _require_room(rows: int, columns: int) -> None:
    if min(rows, columns) * columns > _MOST_ELEMENTS:
        raise ValueError(
            f"An Accumulator writes sparse rows out, and {rows} rows of {columns} columns would "
            "take over 8 GiB. Pass the sparse matrix to solve, whose memory follows the non-zeros."
        )
