"""A call that Dynamo records without looking inside, since it cannot trace a custom `jvp`.

Marking it imports Dynamo, so this module is only imported while compiling.
"""

from typing import Any

import torch

from .derivatives import Differentiable
from .operator import Outputs


@torch.compiler.allow_in_graph
def apply_opaquely(*args: Any) -> Outputs:
    return Differentiable.apply(*args)
