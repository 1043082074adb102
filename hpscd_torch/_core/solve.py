"""The least-squares solution with at most one ridge, for one system or for a batch."""

import math
from dataclasses import replace

import torch

from .._matrix import Group
from .._numerics import outliers
from .._numerics.centring import Intercept, typical_places
from .._numerics.rank import STIFF
from .._numerics.reduced import WithOutliers
from .._numerics.scaling import largest
from .._numerics.verdict import Accuracy
from .._problem.problem import Outcome, Passes, Problem
from .._support.devices import HALVES, to_double, to_host
from . import routes
from .centring import Centred, centre, centre_apart
from .plan import is_factorisable

# A copy of so many elements in double precision takes 2 GiB.
_MOST_COPIED = 1 << 28
# A sparse iteration with an error under this has met no ill-conditioning.
_CLEAR = 1e-10
_LOST = (
    "A few rows lie so far from the others that rounding hides those, and this solve cannot keep "
    "them apart. Drop or mask them if they hold fill values."
)


def solve(problem: Problem) -> Outcome:
    """Collective. Routes take no notice of outliers, which are looked for in what they found."""
    steps = routes.steps_for(problem)
    # The extension centres the rows itself, and keeps their outliers apart.
    if steps and steps[0].route == "small" and problem.X.dim() == 2 and _is_whole_job(problem):
        first, *steps = steps
        if (found := routes.take(problem, first)) and not routes.is_worth_more(problem, found):
            return found
    centred, can_reduce = centre(problem), can_be_reduced(problem)
    if centred.is_dragged and can_reduce:
        return _by_summary(problem, None)
    if centred.is_dragged:
        centred = apart_if_dragged(problem, centred)
        steps = routes.steps_for(centred.problem)
    outcome = with_intercept(routes.run(centred.problem, steps, solve), centred.intercept, problem)
    if centred.is_dragged:
        excess = 0.0 if centred.intercept and centred.intercept.outliers is not None else math.inf
    elif (excess := _excess(problem, outcome)) > STIFF and can_reduce:
        return _by_summary(problem, outcome)
    if excess > outliers.HARMFUL and outcome.accuracy is not None:
        error, reason = max(1.0, outcome.accuracy.error), outcome.accuracy.unfinished or _LOST
        outcome.accuracy = outcome.accuracy._replace(error=error, unfinished=reason)
    return outcome


def _is_whole_job(problem: Problem) -> bool:
    """An intercept makes up for the coefficients' rounding, which the extension must then do."""
    is_read = problem.is_read_in_place
    return is_read and not (problem.has_intercept and problem.result in HALVES)


def can_be_reduced(problem: Problem) -> bool:
    """Tell whether its outliers can be kept apart, which takes a dense factor and three passes."""
    is_small = problem.sparse is None or is_factorisable(*problem.rule[1:3])
    is_free = problem.schedule is None and problem.passes.can_afford(3)
    return problem.may_have_outliers and is_small and is_free


def apart_if_dragged(problem: Problem, centred: Centred) -> Centred:
    """Return a centred copy if far rows have dragged the means, and there is room for one."""
    has_room = problem.X.numel() <= _MOST_COPIED and not problem.group.shared
    return centre_apart(problem) if centred.is_dragged and has_room else centred


def with_intercept(outcome: Outcome, intercept: Intercept | None, problem: Problem) -> Outcome:
    if intercept is not None:
        dtype = problem.result or problem.dtype
        outcome.intercept = intercept(outcome.coef, dtype)
        outcome.largest = outcome.largest if intercept.fits(dtype, outcome.largest) else None
    return outcome


def _by_summary(problem: Problem, plain: Outcome | None) -> Outcome:
    """The `plain` outcome stands if the outliers turn out to be none."""
    # Few calls need these, so a first call does not load them.
    from .finish import Ridges
    from .reduce import reduce

    ridge, group = float(problem.ridge) / problem.weight_scale, problem.group
    is_counted = problem.passes.history or problem.mapped or problem.device or group.shared
    summary = reduce(problem if is_counted else replace(problem, passes=Passes()))
    ridges = torch.full(problem.Y.shape[1:], ridge, dtype=torch.float64, device="cpu")
    fits = Ridges(summary, problem.rule, ridge)
    is_apart = isinstance(fits.reduced, WithOutliers) and fits.reduced.stands_apart(problem.rule)
    if plain is not None and not group.agreed(is_apart):
        return plain
    outcome = fits.solve(ridges, problem.result or problem.dtype)
    if is_counted:
        problem.record(outcome.residual_norm)
    return agreed(outcome, group)


def agreed(outcome: Outcome, group: Group) -> Outcome:
    """Return the first rank's outcome, since ranks may round differently. Collective."""
    intercept = outcome.intercept
    if group.shared:
        outcome.coef = group.agree(outcome.coef)
        outcome.intercept = None if intercept is None else group.agree(intercept)
        facts = outcome.rank, outcome.method, outcome.accuracy
        outcome.rank, outcome.method, figures = group.first(facts)
        outcome.accuracy = Accuracy(*figures)
    return outcome


def _excess(problem: Problem, outcome: Outcome) -> float:
    """Return by how much the columns exceed those of usual rows, or 0 if that has done no harm.

    It is harmless if a route found the matrix well conditioned, unless a target is far too.
    """
    if not problem.may_have_outliers or outcome.norms is None:
        return 0.0
    is_clear, accuracy = outcome.method not in ("qr", "pivoted"), outcome.accuracy
    if outcome.method == "cg-sparse":
        is_clear = accuracy is not None and outcome.rank is not None and accuracy.error < _CLEAR
    # A device is not waited for again unless the fit is as close as a far target would make it.
    is_close = accuracy is not None and accuracy.closeness > outliers.FAR_TARGET
    may_look = problem.X.is_cpu or problem.group.agreed(is_close)
    if is_clear and not (may_look and _has_far_target(problem)):
        return 0.0
    norms = outcome.norms.cpu().double()
    if problem.ridge:  # It is part of the norms.
        norms = norms * (1 - 1e-6 - (math.sqrt(problem.ridge) / norms) ** 2).clamp(min=0).sqrt()
    excess = problem.group.first(problem.usual(outcome.sample).excess(norms, problem.rule.rows))
    return float(excess) if excess > STIFF else 0.0


def _has_far_target(problem: Problem) -> bool:
    Y, group = problem.Y, problem.group
    sample = to_double(Y[typical_places(len(Y), problem.weights)].to(problem.dtype))
    tops = to_double(
        largest(Y.to(problem.dtype), 0) if len(Y) else sample.real.new_zeros(Y.shape[1])
    )
    sample, tops = to_host(group.concatenate(sample), group.gather(tops).amax(0))
    return bool(outliers.has_far_target(sample, tops))
