"""The scikit-learn estimators, and penalties that are chosen on the user's folds."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, TimeSeriesSplit, cross_val_predict
from sklearn.utils.estimator_checks import check_estimator

from hpscd_torch import solve
from hpscd_torch.estimators import FeatureSelector, Regressor


def grouped():
    """Near copies within each group, which make shuffled folds choose too small a ridge."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    centres = rng.normal(size=(30, 25))
    y = centres[:, 0] + 2 * rng.normal(size=30)
    return centres[groups] + 0.01 * rng.normal(size=(180, 25)), y[groups], groups


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [Regressor(), Regressor(lasso=0.1), FeatureSelector(1)])
def test_scikit_learns_checks(estimator):
    assert all(check["status"] != "failed" for check in check_estimator(estimator))


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_weighted_ridge_is_scikit_learns(container):
    X, y, groups = grouped()
    ours = Regressor(ridge=3.0).fit(container(X), y, sample_weight=groups)
    theirs = Ridge(3.0).fit(X, y, sample_weight=groups)
    np.testing.assert_allclose(ours.predict(container(X)), theirs.predict(X), atol=1e-9)


def test_a_ridge_is_chosen_on_the_users_groups():
    X, y, groups = grouped()
    folds = list(GroupKFold(5).split(X, y, groups))

    def error(ridge):
        return np.mean((cross_val_predict(Ridge(ridge), X, y, cv=folds) - y) ** 2)

    chosen = solve(X, y, fit_intercept=True, ridge="auto", cv=folds).ridge.item()
    assert error(chosen) < 1.02 * min(map(error, np.geomspace(0.1, 1e5, 25)))


def test_folds_need_a_penalty_to_choose():
    X, y, _ = grouped()
    assert solve(X, y, lasso="auto", cv=TimeSeriesSplit(3)).converged
    with pytest.raises(ValueError, match="choosing a penalty"):
        solve(X, y, ridge=1.0, cv=3)
