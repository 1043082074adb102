"""Solving one reduced problem with a penalty of its own for each target."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics.estimate import Findings, estimate, solution_size
from .._numerics.rank import RankRule
from .._numerics.reduced import Reduced
from .._numerics.verdict import Accuracy, worst
from .._support.devices import on_host
from .ridge_path import RidgePath

# With more distinct penalties than this, one SVD costs less than a factorisation for each.
_MOST_FACTORISATIONS = 8


class PenalisedFit(NamedTuple):
    z: Tensor  # (n, k)
    accuracy: Accuracy  # of the worst target
    rank: int  # the lowest of any target's problem
    is_truncated: bool  # whether any rank was in doubt


def by_value(ridges: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Yield each distinct penalty, with the places of the targets that have it."""
    for value in ridges.unique().tolist():
        yield value, (ridges == value).nonzero()[:, 0]


def solve_penalised(
    reduced: Reduced, rule: RankRule, ridges: Tensor, path: RidgePath | None = None
) -> PenalisedFit:
    """Solve for the `(k,)` penalties. `path` is that of `reduced`, if the caller has it."""
    squares = reduced.column_squares()
    places, fits = torch.arange(len(ridges), device=squares.device), []
    ridges = ridges.to(squares.device)
    if path or len(ridges.unique()) > _MOST_FACTORISATIONS:
        path = path or RidgePath(reduced.as_rows(), len(squares))
        condition, is_easy = path.condition(ridges), path.is_easy(ridges)
        if is_easy.any():
            easy = places[is_easy]
            z = path.solve(ridges[easy], easy)
            # Each target is judged as a matrix of its own would be in a batch.
            norms = (squares + ridges[easy, None]).sqrt()
            findings = Findings(reduced.arithmetic, rule.rows, norms, on_host(condition[easy]))
            size = solution_size(z.mT[..., None], norms, True)
            residual = reduced.of_targets(easy).squared_errors(z)[0].sqrt()[:, None]
            accuracy = estimate(findings, size, residual, True)
            rank = len(z) if ridges[easy].all() else path.rank
            fits.append((easy, PenalisedFit(z, accuracy, rank, False)))
        places = places[~is_easy]
    for ridge, own in by_value(ridges[places]):
        part = reduced.of_targets(places[own]).with_ridge(ridge)
        fits.append((places[own], _factorised(part, rule._replace(penalised=ridge > 0))))

    z = torch.cat([fit.z.to(squares.device) for _, fit in fits], 1)
    order = torch.cat([own for own, _ in fits]).argsort()
    return PenalisedFit(
        z[:, order],
        worst([fit.accuracy for _, fit in fits]),
        min(fit.rank for _, fit in fits),
        any(fit.is_truncated for _, fit in fits),
    )


def _factorised(reduced: Reduced, rule: RankRule) -> PenalisedFit:
    factor = reduced.factorise(rule)
    z, findings = factor.solve(reduced.C), factor.findings(reduced.arithmetic, rule.rows)
    residual = reduced.squared_errors(z)[0].sqrt()
    accuracy = estimate(findings, solution_size(z, findings.norms, True), residual, True)
    return PenalisedFit(z, accuracy, int(factor.rank), factor.is_pivoted)
