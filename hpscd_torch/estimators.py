"""`solve` and `select_features` as scikit-learn estimators. This module needs scikit-learn."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from ._matrix.sparse import is_sparse
from ._selection import select_features
from ._solve import solve
from ._support import tables

__all__ = ["FeatureSelector", "Regressor"]

_FLOATS = (np.float64, np.float32)


def _read(estimator: BaseEstimator, X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Check them as scikit-learn does, and keep what a table says of its columns."""
    tables.require_aligned({"X": X, "y": y, "sample_weight": weights})
    labels, single = tables.labels_of(X), tables.single_columns(X)
    options = {"accept_sparse": "csr", "dtype": _FLOATS, "multi_output": True, "y_numeric": True}
    X, y = validate_data(estimator, X, y, **options)
    if weights is not None:
        weights = _check_sample_weight(weights, X, dtype=np.float64, ensure_non_negative=True)
    is_table = labels is not None and not is_sparse(X)
    return tables.Widened(X, single, labels) if is_table else X, y, weights


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least squares with any of `solve`'s penalties and constraints, in `solve`'s units.

    Attributes:
        coef_: `(n_features,)`, or `(n_targets, n_features)`.
        intercept_: a number, or `(n_targets,)`.
        ridge_, lasso_: each target's penalties, as given or chosen.
        solution_: all that `solve` returned.
    """

    def __init__(
        self,
        fit_intercept: bool = True,
        ridge: Any = 0.0,
        lasso: Any = 0.0,
        *,
        positive: bool = False,
        bounds: Any = None,
        total: float | None = None,
        penalty_factor: Any = None,
        cv: Any = None,
        statistics: bool = False,
        tol: float | None = None,
        rcond: float | None = None,
        max_sweeps: int | None = None,
        device: Any = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.lasso = lasso
        self.positive = positive
        self.bounds = bounds
        self.total = total
        self.penalty_factor = penalty_factor
        self.cv = cv
        self.statistics = statistics
        self.tol = tol
        self.rcond = rcond
        self.max_sweeps = max_sweeps
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "Regressor":
        X, y, weights = _read(self, X, y, sample_weight)
        options = self.get_params(deep=False)
        # A parameter search may pair folds with penalties that need none.
        if not any(isinstance(penalty, str) for penalty in (self.ridge, self.lasso)):
            options["cv"] = None
        found = self.solution_ = solve(X, y, weights=weights, **options)
        self.coef_ = found.coef.numpy().T.copy()
        self.intercept_, self.ridge_, self.lasso_ = (
            t.numpy().copy()[()] for t in (found.intercept, found.ridge, found.lasso)
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        # A large intercept cancels against large offsets, so the sum is in double precision.
        fit = safe_sparse_dot(X, self.coef_.T.astype(np.float64)) + self.intercept_
        return fit.astype(np.result_type(X.dtype, self.coef_.dtype), copy=False)  # type: ignore[no-any-return]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class FeatureSelector(SelectorMixin, BaseEstimator):
    """Forward selection, with the options of `select_features`.

    Attributes:
        indices_: the chosen columns, in the order chosen. `transform` keeps X's own order.
        selection_: all that `select_features` returned.
    """

    def __init__(
        self,
        n_features: int | None = None,
        *,
        refit: bool = True,
        swap: bool = False,
        cv: Any = None,
        keep: Any = (),
        fit_intercept: bool = True,
    ) -> None:
        self.n_features = n_features
        self.refit = refit
        self.swap = swap
        self.cv = cv
        self.keep = keep
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "FeatureSelector":
        X, y, weights = _read(self, X, y, sample_weight)
        self.selection_ = select_features(X, y, weights=weights, **self.get_params(deep=False))
        self.indices_ = self.selection_.indices.numpy().copy()
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.indices_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
