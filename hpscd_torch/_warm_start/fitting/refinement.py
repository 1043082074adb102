"""Choosing the weight decay and the number of steps on the real loss, by held-out rows."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..._penalties.search import PenaltySearch
from ..reading.rows import Rows
from .discriminant import Discriminant
from .logistic import Metric, Objective, Smoothing, descend

# Steps end once `_PATIENCE` of them have gained less than this share of the held-out loss.
_WORTHWHILE, _PATIENCE, _MOST_STEPS = 0.005, 4, 60
# Multiplications that a run of steps may take, and the fewest steps that are worth starting on.
_STEP_BUDGET, _FEWEST_STEPS = 1 << 38, 8
# What the exponentials of a logit cost, in multiplications.
_EXPONENTIALS = 64
# Decays are tried this many decades apart, up to so many times from the first.
_SPACING, _MOST_MOVES = math.log10(4), 2
# For a head that must stay small, the only decay that is tried, over the first.
_CAUTION = 1.5
# Above this width a factorisation costs too much to try a second decay.
_WIDE = 2048


class Refined(NamedTuple):
    point: Tensor
    loss: float  # held out
    steps: int = 0
    decay: float = 0.0  # beside a sum of losses
    curvature: float = 1.0


def refine(
    start: Discriminant,
    determined: float,
    point: Tensor,
    rows: Rows,
    held: Tensor,
    smoothing: Smoothing,
    within: Callable[[Tensor], Tensor] | None,
) -> Refined:
    """From the calibrated `point`, on the rows other than those at the places `held`.

    If the head must stay small, each point is judged as `within` shrinks it.
    """
    judge = Objective(rows.take(held), smoothing._replace(rows=len(held)))
    plain = Refined(point, judge(point))
    n, k = point[:-1].shape
    most = min(_MOST_STEPS, _STEP_BUDGET // (2 * len(rows.X) * (n + _EXPONENTIALS) * k))
    size = float(point[:-1].square().sum())
    # With no mistake to learn from, steps could only fit the smoothing.
    is_perfect = judge.is_never_wrong(point)
    if most < _FEWEST_STEPS or len(held) == len(rows.X) or not size or is_perfect:
        return plain
    # Left in place with no weight, which spares a copy of the others.
    training = rows._replace(weights=rows.weights.index_fill(0, held, 0))
    curvature = judge.curvature(point)

    def run(decay: float) -> Refined:
        best = plain._replace(loss=float("inf"), decay=decay, curvature=curvature)
        history = []
        points = itertools.islice(_steps(best, start, point, training, smoothing), most)
        for steps, found in enumerate(map(within, points) if within else points, 1):
            if (loss := judge(found)) < best.loss:
                best = best._replace(point=found, loss=loss, steps=steps)
            history.append(best.loss)
            if steps > _PATIENCE and best.loss > (1 - _WORTHWHILE) * history[-1 - _PATIENCE]:
                break
        return best

    # MacKay's (1992) fixed point: the weights that the data determines, over their squared size.
    first = determined * max(1, k - 1) / size * float(rows.weights.mean())
    search, decade = PenaltySearch(run, first * (_CAUTION if within else 1)), 0.0

    def beats_plain(decade: float) -> Refined | None:
        trial = search.at(decade)
        return trial if trial and trial.loss < (1 - _WORTHWHILE) * plain.loss else None

    if not (within or n > _WIDE):
        decade = search.walk(-_SPACING, _MOST_MOVES, _WORTHWHILE)
        if not decade and beats_plain(0):
            decade = search.walk(_SPACING, _MOST_MOVES, _WORTHWHILE)
    return beats_plain(decade) or plain


def repeat(
    chosen: Refined, start: Discriminant, point: Tensor, rows: Rows, smoothing: Smoothing
) -> Tensor:
    """The same steps, from another start and on other rows."""
    for found in itertools.islice(_steps(chosen, start, point, rows, smoothing), chosen.steps):
        point = found
    return point


def _steps(
    how: Refined, start: Discriminant, point: Tensor, rows: Rows, smoothing: Smoothing
) -> Iterator[Tensor]:
    scatter, form = start.scatter, start.form
    decay = how.decay / float(rows.weights.sum())
    weight = float(scatter.weight)
    mean = scatter.mean.to(point.dtype) if form.has_bias else None
    metric = Metric(start.metric(decay * weight / how.curvature), weight, mean, form.mask)
    yield from descend(Objective(rows, smoothing, decay), metric, point, 0.5 / how.curvature)
