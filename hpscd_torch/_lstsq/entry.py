"""Calling the operator from code that `torch.compile` may be tracing."""

from typing import Any

import torch

from .batching import Kept
from .derivatives import apply
from .operator import Outputs
from .tracing import is_transformed


def call_operator(*arguments: Any, kept: Kept | None = None) -> Outputs:
    """Do `derivatives.apply`, in a way that Dynamo can record under a transform too."""
    if torch.compiler.is_compiling() and is_transformed():
        from .opaque import apply_opaquely  # It imports Dynamo, which a first call must not.

        return apply_opaquely(*arguments)
    return apply(*arguments, kept=kept)
