"""What the plan tells a route."""

import math
from typing import NamedTuple


class Step(NamedTuple):
    """A route, and how it is to run."""

    route: str
    # The preconditioner of "cg"; how "sweeps" reads X; or "rough", for a Gram
    # matrix that may come from the matrix units.
    variant: str = ""
    in_float64: bool = True  # whether to multiply in double precision, and not in the data's own
    any_rank: bool = True  # whether "gram" and "qr" go on where the rank is in doubt
    refinements: int = 0  # steps of iterative refinement
    sketch_rows: int = 0
    independent_only: bool = False  # whether to leave dependent columns to a factorisation
    budget: float = math.inf  # passes that cost as much as the next step
    counts_passes: bool = True  # False for a system that is factorised whole
