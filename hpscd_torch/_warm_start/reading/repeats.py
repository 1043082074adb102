"""Naming each row's example, so that its copies can be held out together."""

import torch
from torch import Tensor

from ..._numerics import copies as counting
from ..._numerics.copies import fingerprints
from ..._numerics.products import panel_rows
from ..._penalties.folds import deal
from ..._support.randomness import Stream, private_rng
from .rows import Rows

_POSITION_STEP = 0x2545F4914F6CDD1D  # any large odd number


def row_ids(inputs: list[Tensor], features: Tensor, lead: torch.Size) -> Tensor:
    """A hash of each row's example and position. Features, which dropout varies, come second."""
    if not lead:
        return features.new_zeros(1, dtype=torch.long)
    examples = fingerprints([t for t in inputs if t.shape[:1] == lead[:1]] or [features])
    positions = torch.arange(lead[1:].numel(), device=examples.device)
    return (examples[:, None] + positions * _POSITION_STEP).flatten()


def copies(rows: Rows) -> Tensor:
    """A number for each row, from 0 up, which its copies share."""
    return counting.copies(rows.ids, fingerprints([rows.targets]))


def dealt(rows: Rows, groups: Tensor, count: int, strata: Tensor) -> Tensor:
    """Return each row's fold. Its `groups` are those of `copies`."""
    direction = torch.from_numpy(private_rng(Stream.LAYER_FOLDS).normal(size=rows.X.shape[1]))
    # Single precision's rounding would reorder near ties, and so move rows between folds.
    direction, panels = direction.to(rows.X.device), rows.X.split(panel_rows(rows.X))
    return deal(count, strata, torch.cat([X.double() @ direction for X in panels]), groups)
