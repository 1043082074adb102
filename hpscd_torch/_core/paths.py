"""Rows in the forms that serve many penalties: their own, or their summary's if they are tall."""

from .._numerics.centring import Intercept
from .._numerics.false_directions import Rows
from .._numerics.reduced import ByQR
from .._penalties.constrained.posing import pose_reduced, pose_sparse
from .._penalties.constrained.solver import Posed
from .._problem.problem import Problem
from .._support.devices import to_host
from .centring import centre
from .finish import Ridges, pose
from .plan import MOST_GRAM_COLUMNS, is_quickly_factorised
from .reduce import reduce, reduce_wide
from .solve import apart_if_dragged


def ridge_fits(rows: Problem, largest: float) -> tuple[Ridges, Intercept | None, Problem | None]:
    """Return the fits with ridges up to the `largest`, and their intercept. Collective.

    The third value has the rows for `Ridges.best`, if each can be left out in turn.
    """
    if not rows.is_tall:
        centred = apart_if_dragged(rows, centre(rows))
        summary, expand = reduce_wide(centred)
        fits = Ridges(summary, rows.rule, largest, expand, rows.has_intercept)
        return fits, centred.intercept, None if centred.is_dragged else centred.problem
    summary = reduce(rows)
    fits, intercept = Ridges(summary, rows.rule, largest), summary.saturated().intercept()
    if summary.outliers is not None or rows.group.shared or fits.has_ample_rows:
        return fits, intercept, None
    return fits, intercept, rows


def _stays_sparse(rows: Problem) -> bool:
    m, n = rows.rule[1:3]
    is_large = not is_quickly_factorised(m, n) or n > MOST_GRAM_COLUMNS
    return rows.sparse is not None and is_large and not rows.group.shared


def is_summarised(rows: Problem) -> bool:
    """Tell whether a constrained fit goes by the rows' summary."""
    return rows.is_tall and not _stays_sparse(rows)


def constrained_form(rows: Problem) -> tuple[Posed, Intercept | None]:
    """Return the problem for `minimise`, and its intercept. Collective."""
    rule, about = rows.rule, (rows.backend, rows.device or rows.X.device)
    if is_summarised(rows):
        summary = reduce(rows).saturated()
        return pose(summary, rule, *about), summary.intercept()
    if _stays_sparse(rows):
        rows, intercept, _ = centre(rows)
        return pose_sparse(rows), intercept
    rows, intercept, _ = apart_if_dragged(rows, centre(rows))
    A, B = to_host(*rows.matrix(tall=True).written_out(rows.Y))  # It is its own factor.
    own = ByQR(A, B, B.new_zeros(B.shape[1]), Rows(None, len(A)), checks_rank=False)
    return pose_reduced(own, rule, 1.0, 1.0, *about), intercept
