"""What the targets of a tall system say about its doubtful directions."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2
from .rank import RankRule
from .spectrum import Truncation


class Evidence(NamedTuple):
    """With `T = Q R`. Many targets come in parts, so that they are never all widened at once."""

    blocks: Callable[[], Iterable[tuple[Tensor, Tensor]]]  # `Qᴴ Y` and `|Y - Q Qᴴ Y|²`, in parts
    targets: int
    resolution: float = 0.0  # the share of a target's squares under which a gain is rounding

    @staticmethod
    def whole(C: Tensor, outside: Tensor, rule: RankRule) -> "Evidence | None":
        """None if the rule asks for none."""
        return Evidence(lambda: [(C, outside)], C.shape[-1]) if rule.weighs_targets else None

    @staticmethod
    def of(
        parts: Callable[[], Iterable[Tensor]],
        split: Callable[[Tensor], tuple[Tensor, Tensor]],
        targets: int,
        rule: RankRule,
    ) -> "Evidence | None":
        """From blocks of Y, which are `split` when first needed. None if the rule asks nothing."""
        if not rule.weighs_targets:
            return None
        only: list[tuple[Tensor, Tensor]] = []

        def blocks() -> Iterator[tuple[Tensor, Tensor]]:
            if only:
                yield only[0]
                return
            for Y in parts():
                block = split(Y)
                if Y.shape[-1] == targets:  # a single block is small enough to keep
                    only.append(block)
                yield block

        return Evidence(blocks, targets)


def distance(x: Tensor, wanted: Tensor, scales: Tensor) -> Tensor:
    """Relative, in scaled coefficients, for the worst target."""
    miss, size = (abs2(scales[..., None] * t).sum(-2) for t in (x - wanted, wanted))
    return torch.where(miss == 0, 0, miss / size).nan_to_num(1, 1).amax(-1).sqrt()


def weigh(
    generous: Truncation, cautious: Truncation, rule: RankRule, evidence: Evidence
) -> tuple[Tensor, Tensor]:
    """Whether the directions that only one keeps matter, and how far apart the solutions are."""
    matter, distances = [], []
    for C, outside in evidence.blocks():
        left, left_without = (abs2(C - t.reached(C)).sum(-2) for t in (generous, cautious))
        total = outside + abs2(C).sum(-2)
        variance = rule.variance(outside + left, total, generous.rank)
        gain = left_without - left - evidence.resolution * total
        count = generous.rank - cautious.rank
        matter.append(rule.is_significant(gain, variance, count, evidence.targets))
        distances.append(distance(cautious.solve(C), generous.solve(C), generous.scales))
    return torch.stack(matter).any(0), torch.stack(distances).amax(0)
