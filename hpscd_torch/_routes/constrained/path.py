"""The lasso's path: from the penalty that leaves nothing downward, each fit starting the next."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._problem.constraints import Constraints
from .solver import Found, Posed, minimise

_PER_DECADE = 10
# A path covers so many decades. With rows to spare it goes on, and ends with no penalty.
_DECADES, _TALL_DECADES = 3, 5


def lassos(posed: Posed, given: Constraints) -> Tensor:
    """Return the `(count, k)` penalties of a path, largest first."""
    # Beyond its largest slope at zero no column enters, if the others have nothing to add.
    slopes = 2 * posed.system.dots(posed.b).abs() / posed.units / posed.y_scale[:, None]
    slopes = (slopes.cpu() / given.factor).masked_fill(given.factor == 0, 0)
    top = slopes.amax(1, keepdim=True)
    least = (
        slopes.masked_fill(slopes == 0, torch.inf).nanmedian(1, keepdim=True).values.minimum(top)
    )
    is_tall = posed.rows > 2 * len(given.factor)
    # The end goes by a typical column, so that one in large units does not hide the others.
    span = (top / least).log10().nan_to_num(0) + (_TALL_DECADES if is_tall else _DECADES) - 1
    steps = torch.linspace(0, 1, int(_PER_DECADE * span.max().clamp(max=20)) + 1, device="cpu")
    path = top * 10 ** (-span * steps)
    return (torch.nn.functional.pad(path, (0, 1)) if is_tall else path).mT


def walk(posed: Posed, given: Constraints, penalties: Tensor) -> Iterator[Found]:
    start = None
    for lasso in penalties:
        found = minimise(posed, given._replace(lasso=lasso), start)
        start = found.a
        yield found
