"""`Solution.statistics`. Pickles name this module, so the class must stay importable from it."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Statistics:
    """What `statistics=True` adds. Weights count as inverse variances, known up to a factor.

    Attributes:
        coef_errors: standard errors, shaped like `coef`. One is not finite if the data do not
            determine its coefficient, and none is finite with more columns than rows.
        intercept_error: shaped like `intercept`; zero without `fit_intercept`.
        r_squared: for each target; about its mean with `fit_intercept`, and else about zero.
        degrees_of_freedom: of the residual: the rows, less the rank and any intercept.
    """

    coef_errors: Tensor
    intercept_error: Tensor
    r_squared: Tensor
    degrees_of_freedom: int
