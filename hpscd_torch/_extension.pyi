"""The compiled CPU kernels, from `_cpp/`. The caller allocates every output.

A kernel raises ValueError if shapes do not fit, and MemoryError if scratch space runs out. If an
operand has no plain host memory of a dtype that the kernel takes, it does nothing and returns False
or None.
"""

from collections.abc import Callable

from torch import Tensor

version: str
row_padding: int

class Limits:
    """Has the fields that `_kernels/limits.py` sets."""

    def __init__(self, copied: Limits = ..., /) -> None: ...
    def __setattr__(self, name: str, value: float) -> None: ...

class Tray:
    """Fills contiguous `(m, n)` and `(m, k)` tensors of float32 or float64, from the top."""

    def __init__(self, X: Tensor, Y: Tensor, /) -> None: ...
    @property
    def count(self) -> int: ...
    def take(self, X: Tensor, Y: Tensor, /) -> bool:
        """Copy a batch, unless it is unlike the room, too long, or has a NaN or a huge entry."""
    def empty(self) -> int:
        """Start again from the top, and return how many rows there were."""

class Report:
    """What a solver knows of the worst of its solutions. See `api.h`."""

    error: float
    underflow_sensitivity: float
    bias: float
    largest: float
    condition: float
    rank: int
    by_qr: bool
    has_outliers: bool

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
    weights: Tensor | None,
    ridge: float | Tensor,
    is_tall: bool,
    limits: Limits,
    x: Tensor,
    ranks: Tensor | None,
    squared_residuals: Tensor | None,
    singular_values: Tensor | None,
    intercepts: Tensor | None,
    report: Report | None,
    decisions: Tensor | None,
    is_decided: bool,
    factors: Factors | None,
    /,
) -> int | None:
    """Return the lowest of the `ranks`, which are -1 where a system was declined.

    All tensors have a leading dimension of `count`, or none if that is -1. `decisions` is flat,
    with a rank and a flag for the least norm for each system. It is read if `is_decided`, and
    otherwise written. Weights and `intercepts` are for real systems, and those need a `report`.
    """

def find_gradients(
    count: int,
    A: Tensor,
    B: Tensor,
    weights: Tensor | None,
    ridge: float,
    is_tall: bool,
    x: Tensor,
    factors: Factors,
    x_bar: Tensor,
    A_bar: Tensor | None,
    B_bar: Tensor | None,
    weights_bar: Tensor | None,
    ridges_bar: Tensor | None,
    /,
) -> bool:
    """Do the backward pass of a `solve_small`. Return False if it was declined."""

def reduce(
    X: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    is_centred: bool,
    by_gram: bool,
    keeps_residual: bool,
    limits: Limits,
    into: Tensor | None,
    into_weight: float,
    into_rows: float,
    data: Tensor,
    /,
) -> tuple[bool, float] | None:
    """Fill a `Summary`'s `data`, and return its `is_gram` and `weight`."""

def finish(
    data: Tensor,
    is_gram: bool,
    ridge: float,
    eps: float,
    limits: Limits,
    x: Tensor,
    intercepts: Tensor | None,
    residuals: Tensor | None,
    report: Report,
    /,
) -> bool:
    """Solve a `Summary`, whose own rounding is `eps`, if its rank is clearly full."""

def choose_ridges(
    data: Tensor,
    X: Tensor | None,
    Y: Tensor | None,
    is_gram: bool,
    is_centred: bool,
    freedom: float,
    per_decade: float,
    least_share: float,
    most_multiple: float,
    resolved_square: float,
    luck: float,
    limits: Limits,
    ridges: Tensor,
    /,
) -> bool:
    """See `ChooseRidges` in `api.h`."""

def pivot(
    G: Tensor, doubt: Tensor, null: Tensor, resolution: float, rows: Tensor, order: Tensor, /
) -> int | None:
    """Do `_cholesky` in `_numerics/pivoting.py` for one matrix. `rows` holds zeros."""

def solve_constrained(
    X: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    ridges: Tensor | None,
    lassos: Tensor | None,
    factor: Tensor,
    low: Tensor,
    high: Tensor,
    total: float | None,
    is_warm: bool,
    minds_outliers: bool,
    limits: Limits,
    x: Tensor,
    intercepts: Tensor | None,
    residuals: Tensor | None,
    conditions: Tensor | None,
    report: Report,
    /,
) -> bool:
    """Fill `x` with minima, for the targets whose `conditions` come out finite."""

def fit_layer(
    X: Tensor,
    Y: Tensor,
    ridge: float,
    by_gram: bool,
    limits: Limits,
    sampled: int,
    held: int,
    key_step: int,
    old_weight: Tensor,
    old_bias: Tensor | None,
    weight: Tensor,
    bias: Tensor | None,
    /,
) -> tuple[float, float, float] | None:
    """Fill a `(k, n)` weight and its bias. Return the report's losses, with a NaN to decline."""

def select(
    X: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    is_centred: bool,
    limits: Limits,
    cancelled: float,
    x_noise: float,
    y_noise: float,
    tie: float,
    kept: int,
    chosen: Tensor,
    x: Tensor,
    intercepts: Tensor,
    errors: Tensor,
    /,
) -> bool:
    """Do forward selection. The first `kept` of `chosen` are given."""

def run_sweeps(
    X: Tensor,
    Y: Tensor,
    probe: Tensor,
    limits: Limits,
    block: int,
    most: int,
    hopeful: int,
    tol: float,
    is_asked: bool,
    takes_all: bool,
    probe_goal: float,
    probe_null: float,
    record: Callable[[float], None],
    x: Tensor,
    residuals: Tensor,
    /,
) -> tuple[float, float, bool, bool, float] | None:
    """Return the error, the rate, whether it converged, whether the rank is full, and the underflow
    sensitivity. See `Sweeps` in `api.h`."""

def sparse_steps(
    first: tuple[Tensor, Tensor, Tensor],
    second: tuple[Tensor, Tensor, Tensor] | None,
    means: Tensor | None,
    penalty: Tensor | None,
    preconditioner: Tensor,
    g: Tensor,
    floor: Tensor,
    weight: float,
    diverged: float,
    most: int,
    count: Callable[[], None],
    x: Tensor,
    figures: Tensor,
    /,
) -> bool:
    """See `SparseSteps` in `api.h`. A matrix is its starts and columns in int32, and its values."""

def sparse_sweeps(
    columns: tuple[Tensor, Tensor, Tensor],
    means: Tensor | None,
    weight: float,
    terms: Tensor,
    residuals: Tensor,
    a: Tensor,
    /,
) -> bool:
    """Improve `a` in place. See `SparseSweeps` in `api.h`."""

def instruction_sets() -> list[str]:
    """Return those that this processor can run, best first."""

def instruction_set() -> str: ...
def use_instruction_set(name: str, /) -> None: ...
def use_thread_pool(address: int, /) -> None:
    """Take the address of `torch_parallel_for`, or 0 for plain threads."""
