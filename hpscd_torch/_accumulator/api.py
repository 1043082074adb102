"""The public class, which checks batches and feeds them to `Moments`."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._matrix import Group
from .._matrix.matrix import Centre
from .._matrix.sparse import Sparse, is_sparse
from .._numerics.products import slices
from .._regression.moments import Moments
from .._regression.summary import PANEL_ROWS
from .._solution import Solution
from .._solve import arguments, solve
from .._solve.intercept import intercept
from .._solve.report import report
from .._support import checks, tables
from .._support.devices import CPU, double, double_device, is_single, plain_arithmetic, working
from .._support.errors import find_non_finite
from .form import DTYPES, Form, common_form, form_of, forms_of_all_ranks
from .solving import solve_summary

_FORMAT = 1
# A large batch is widened to double precision this many elements at a time.
_BLOCK_ELEMENTS = {True: 1 << 19, False: 1 << 24}


class Accumulator:
    """A least-squares fit that sees its rows one batch at a time, in O(n (n + k)) memory.

    The result has the accuracy, rank rule and verdict of `solve` on all the rows together. No
    autograd graph is recorded.

    Args:
        fit_intercept: also fit a constant, which is never penalised.
    """

    def __init__(self, fit_intercept: bool = False) -> None:
        checks.one_of(fit_intercept, "fit_intercept", (False, True))
        self._fit_intercept = bool(fit_intercept)
        self._form: Form | None = None
        self._moments: Moments | None = None
        self._device = CPU

    @property
    def samples(self) -> int:
        """The rows so far, apart from those that were masked or had no weight."""
        return 0 if self._moments is None else self._moments.count

    def __repr__(self) -> str:
        return f"Accumulator(fit_intercept={self._fit_intercept}, samples={self.samples})"

    def update(self, X: Any, y: Any, weights: Any = None) -> None:
        """Add a batch: `(m, n)` rows, `(m,)` or `(m, k)` targets, and `(m,)` weights.

        They may be anything that `solve` takes, and are not needed after the call. The sums stay
        on the device of the first batch. A batch that raises an error leaves no trace.

        Raises:
            ValueError: if the columns, targets or precision are not those of the earlier batches.
            torch.linalg.LinAlgError: on NaN or Inf in a row that counts.
        """
        given = {"X": X, "y": y}
        tables.require_aligned(given | {"weights": weights})
        sparse = Sparse.of(X) if is_sparse(X) else None
        X, y, weights = checks.as_system(X if sparse is None else sparse.outline(), y, weights)
        form = form_of(given["X"], X, y)
        form = form if self._form is None else common_form(self._form, form, "This batch")
        device = X.device if self._form is None else self._device
        all_count = weights is None or checks.weight_range(weights).nonzero == len(weights)
        counted = None if all_count else weights != 0
        with tables.naming_columns(given):
            if error := sparse.non_finite(counted) if sparse else None:
                raise error
            dense = {"weights": weights, "X": None if sparse else X, "y": y}
            if error := find_non_finite(dense, counted):
                raise error

        # A copy takes the rows, so that even running out of memory changes nothing.
        moments = self._empty(form) if self._moments is None else self._moments.copy()
        Y, wide, home = (
            y if y.dim() == 2 else y[:, None],
            double(moments.dtype),
            double_device(device),
        )
        places = None if counted is None else counted.nonzero()[:, 0]
        height = max(
            PANEL_ROWS, _BLOCK_ELEMENTS[home.type == "cpu"] // max(1, X.shape[1] + Y.shape[1])
        )

        def block(t: Tensor, rows: slice | Tensor) -> Tensor:
            return t[rows if isinstance(rows, slice) else rows.to(t.device)].to(home)

        with plain_arithmetic(device):
            for span in slices(len(X) if places is None else len(places), height):
                rows = span if places is None else places[span]
                left = block(X, rows) if sparse is None else sparse.panel(rows).to(home)
                joint = torch.empty(len(left), X.shape[1] + Y.shape[1], dtype=wide, device=home)
                joint[:, : X.shape[1]], joint[:, X.shape[1] :] = left, block(Y, rows)
                moments.add(
                    joint,
                    None if weights is None else block(weights, rows).to(torch.float64, copy=True),
                )
        self._form, self._moments, self._device = form, moments, device

    def merge(self, other: "Accumulator") -> None:
        """Add all the rows of another accumulator, which stays as it is."""
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, but got {type(other).__name__}")
        if other._fit_intercept != self._fit_intercept:
            raise ValueError("Accumulators can be merged only if they have the same fit_intercept")
        if other._form is None or other._moments is None:
            return
        form, device = other._form, other._device
        if self._form is not None:
            form, device = common_form(self._form, form, "The other accumulator"), self._device
        moments = self._empty(form) if self._moments is None else self._moments.copy()
        with plain_arithmetic(device):
            moments.merge(other._moments, double_device(device))
        self._form, self._moments, self._device = form, moments, device

    def solve(
        self, ridge: Any = 0.0, positive: bool = False, process_group: Any = None
    ) -> Solution:
        """Return the fit to the rows so far. More may be added afterwards.

        Args:
            ridge: as for `solve`. `"auto"` goes by generalised cross-validation.
            positive: allow no negative coefficient.
            process_group: fit the rows of all ranks, which must all make this call. Each rank's
                accumulator keeps only its own.

        Warns:
            ConvergenceWarning: if no digit of the coefficients may be right.
        """
        group = Group(process_group, self._device)
        # A rank with no batches learns their form from the others.
        forms = forms_of_all_ranks(self._form, group)
        if not forms:
            raise ValueError("There is nothing to fit: update has not been called")
        form = functools.reduce(lambda a, b: common_form(a, b, "Another rank"), forms)
        dtype, shape = DTYPES[form.result], () if form.targets is None else (form.targets,)
        with group.together():
            arguments.check_constraints(self._fit_intercept, positive, dtype, None)
            ridges = arguments.as_ridges(ridge, shape)
        group.require_same(
            {
                "fit_intercept": self._fit_intercept,
                "positive": bool(positive),
                "ridge": "auto" if ridges is None else arguments.fingerprint(ridges),
            }
        )
        with plain_arithmetic(self._device):
            moments = (self._moments or self._empty(form)).over(group, double_device(self._device))
            if not (moments.count and form.columns and math.prod(shape)):
                raise ValueError("There is nothing to fit: no rows with weight, or no columns")
            if moments.holds_all_rows:
                return self._solve_rows(moments, form, ridge, positive)
            summary = moments.summary()
            outcome, ridges = solve_summary(summary, form, self._fit_intercept, ridges, positive)
            if group.shared:
                outcome.coef = group.agree(outcome.coef)
            n, constant = form.columns, None
            if self._fit_intercept:
                centre = Centre(summary.origin[:n], summary.shift[:n])
                constant = functools.partial(intercept, centre, summary.mean[n:])
            y = torch.empty(0, *shape, device=self._device)
            return report(outcome, y, dtype, ridges, constant, None, [])

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint, which `torch.load` reads with `weights_only=True`."""
        state: dict[str, Any] = {"format": _FORMAT, "fit_intercept": self._fit_intercept}
        if self._form is None or self._moments is None:
            return state
        with plain_arithmetic(self._device):
            sums = _cloned(self._moments.state())
        # An empty tensor marks the device, so that `map_location` moves that too.
        marker = torch.empty(0, device=self._device)
        return state | {"form": self._form._asdict(), "moments": sums, "device": marker}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace all rows so far by those of a checkpoint."""
        if not isinstance(state, Mapping) or state.get("format") != _FORMAT:
            raise ValueError("state must come from Accumulator.state_dict, of no later release")
        if state["fit_intercept"] != self._fit_intercept:
            raise ValueError(
                f"The state has fit_intercept={state['fit_intercept']}, but this accumulator has "
                f"fit_intercept={self._fit_intercept}"
            )
        form, moments, device = None, None, CPU
        if "form" in state:
            try:
                form, device = Form(**state["form"]), state["device"].device
                sums = _cloned(state["moments"], double_device(device))
                moments = self._empty(form).with_state(sums)
            except (KeyError, TypeError) as error:
                raise ValueError(f"The state is incomplete: {error!r}") from None
        self._form, self._moments, self._device = form, moments, device

    def _empty(self, form: Form) -> Moments:
        result = working(DTYPES[form.result])
        dtype = result if is_single(DTYPES[form.data]) else double(result)
        return Moments(form.columns, dtype, self._fit_intercept)

    def _solve_rows(self, moments: Moments, form: Form, ridge: Any, positive: bool) -> Solution:
        """Solve a square or wide system, of which all rows are still at hand."""
        n = form.columns
        rows, weights = moments.held_rows()
        dtype, data = DTYPES[form.result], DTYPES[form.data]
        X = rows[:, :n] if data.is_complex else rows[:, :n].real
        y = rows[:, n] if form.targets is None else rows[:, n:]
        options: dict[str, Any] = {
            "fit_intercept": self._fit_intercept,
            "positive": positive,
            "ridge": ridge,
        }
        found = solve(X.to(data), y.to(moments.dtype), weights=weights, **options)
        real = working(dtype).to_real()
        return replace(
            found,
            coef=found.coef.to(dtype).to(self._device),
            intercept=found.intercept.to(dtype).to(self._device),
            residual_norm=found.residual_norm.to(real).to(self._device),
        )


def _cloned(state: Mapping[str, Any], device: torch.device | None = None) -> dict[str, Any]:
    return {
        key: t.to(device, copy=True) if isinstance(t, Tensor) else t for key, t in state.items()
    }
