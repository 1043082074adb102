"""The compiled CPU kernels, from `_cpp/`. The caller allocates every output.

A kernel raises ValueError if shapes do not fit, and MemoryError if scratch space runs out. If an
operand has no plain host memory of a dtype that the kernel takes, it does nothing and returns False
or None.
"""

from torch import Tensor

version: str
row_padding: int

class Limits:
    """Has the fields that `_routes/small.py` sets."""

    def __setattr__(self, name: str, value: float) -> None: ...

class Factors:
    """The first call of `solve_small` that gets it fills it, and later ones solve with it."""

def gram(X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool, sums: Tensor, /) -> bool:
    """`sums` are zeros in double precision, with rows padded to a multiple of `row_padding`."""

def fused_pass(
    X: Tensor,
    P: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    write_back: bool,
    statistics: bool,
    sums: Tensor,
    /,
) -> bool: ...
def sweep(
    X: Tensor,
    E: Tensor,
    inverse_squares: Tensor,
    order: Tensor | None,
    block: int,
    steps: Tensor,
    /,
) -> bool: ...
def solve_small(
    count: int,
    A: Tensor,
    B: Tensor,
    ridge: float | Tensor,
    is_tall: bool,
    limits: Limits,
    x: Tensor,
    ranks: Tensor,
    squared_residuals: Tensor | None,
    singular_values: Tensor | None,
    facts: Tensor | None,
    decisions: Tensor | None,
    is_decided: bool,
    factors: Factors | None,
    /,
) -> int | None:
    """Return the lowest of the `ranks`, which are -1 where a system was declined.

    All tensors have a leading dimension of `count`, or none if that is -1. `decisions` is flat,
    with a rank and a flag for the least norm for each system. It is read if `is_decided`, and
    otherwise written.
    """

def find_gradients(
    count: int,
    A: Tensor,
    B: Tensor,
    x: Tensor,
    is_tall: bool,
    factors: Factors,
    x_bar: Tensor,
    A_bar: Tensor | None,
    B_bar: Tensor,
    /,
) -> bool:
    """Do the backward pass of a `solve_small` with no ridge. Return False if it was declined."""

def pivot(
    G: Tensor, doubt: Tensor, null: Tensor, resolution: float, rows: Tensor, order: Tensor, /
) -> int | None:
    """Do `_cholesky` in `_numerics/pivoting.py` for one matrix. `rows` holds zeros."""

def solve_constrained(
    columns: Tensor,
    G: Tensor,
    b: Tensor,
    cross: Tensor,
    ridge: Tensor,
    kink: Tensor,
    low: Tensor,
    high: Tensor,
    total: Tensor | None,
    shares: Tensor,
    sweeps: int,
    rounding: float,
    a: Tensor,
    conditions: Tensor,
    /,
) -> bool:
    """Replace the rows of `a` by a minimum, for the targets whose `conditions` come out finite."""

def instruction_sets() -> list[str]:
    """Return those that this processor can run, best first."""

def instruction_set() -> str: ...
def use_instruction_set(name: str, /) -> None: ...
def use_thread_pool(address: int, /) -> None:
    """Take the address of `torch_parallel_for`, or 0 for plain threads."""
