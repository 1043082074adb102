"""What the targets of a tall system say about its doubtful directions."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2
from .rank import RankRule
from .spectrum import Truncation


class Evidence(NamedTuple):
    """The targets Y of `T = Q R`."""

    C: Tensor  # `Qᴴ Y`
    outside: Tensor  # `|Y - Q C|²`
    resolution: float = 0.0  # the share of a target's squares under which a gain is rounding


def distance(x: Tensor, wanted: Tensor, scales: Tensor) -> Tensor:
    """Relative, in scaled coefficients, for the worst target."""
    miss, size = (abs2(scales[..., None] * t).sum(-2) for t in (x - wanted, wanted))
    return torch.where(miss == 0, 0, miss / size).nan_to_num(1, 1).amax(-1).sqrt()


def weigh(
    generous: Truncation, cautious: Truncation, rule: RankRule, evidence: Evidence
) -> tuple[Tensor, Tensor]:
    """Tell whether the directions that only one keeps matter, and how far apart the fits are."""
    C, outside, resolution = evidence
    left, left_without = (abs2(C - t.reached(C)).sum(-2) for t in (generous, cautious))
    total = outside + abs2(C).sum(-2)
    variance = rule.variance(outside + left, total, generous.rank)
    gain = left_without - left - resolution * total
    matter = rule.is_significant(gain, variance, generous.rank - cautious.rank, C.shape[-1])
    return matter, distance(cautious.solve(C), generous.solve(C), generous.scales)
