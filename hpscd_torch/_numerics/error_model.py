"""What rounding costs. Every route's error estimate and stopping rule is built from these.

Let X have unit columns, condition number κ and m rows, and let `r = y - X a`. Rounding acts as a
change δX, δy of relative size eps. To first order (Wedin, 1973) it moves the solution by

    δa = X⁺ (δy - δX a) + (XᴴX)⁻¹ δXᴴ r.

The first term is at most `eps κ |a|`, and the second `eps κ² |r|`. But roundings are unrelated to
the data, so a product with them sums m terms of random sign. Of such noise only the share
`√(n / m)` lies in the range of X. Solving the normal equations, with no refinement, rounds XᴴX
itself, which costs `eps κ² |a|`.

These are estimates that err on the high side, not bounds.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import epsilon, is_single
from .rank import RankRule

Values = np.ndarray | float

# `tol=None` asks for this many eps, or for less error than rounding X would cause.
WORKING_PRECISION = 4
# Up to here, normal equations in double precision are far better than QR in single.
GRAM_CONDITION = 1e6
# Up to here they lose no digit of single precision at all: the root of the ratio of the two eps.
LOSSLESS_GRAM_CONDITION = 2e4
# Beyond this condition number, stiff rows may cost QR in double precision the digits of single.
STIFFNESS_SHOWS = 1e8
# Errors in eps that even a perfectly conditioned problem may get, and the factor on the rest.
UNAVOIDABLE, SAFETY = 16, 4
# A solution under this many times its own error cannot be told from zero.
ALL_ROUNDING = 4
# Roundings of a constrained fit's slope: that free its column, and that fail the last check.
ENTERS, VIOLATES = 8, 1000
# Sweeps over which the rate is measured, and after which a hopeless default run gives up.
SWEEP_WINDOW, SWEEP_PATIENCE = 5, 100
# A run is hopeless if this many times the sweeps that are left would not be enough.
SWEEP_HOPE = 10
# The measured rate may understate the final one.
RATE_SAFETY = 2
# Steps under this many times one sweep's rounding have no rate of their own.
NOISY_STEP = 10
# A slow sweep amplifies rounding. Beyond this many times, that is no longer working precision.
WORST_ROUNDING = 1000
SLOWEST_RATE = 1 - 1e-9
# BLAS adds about this many terms in one run. The error grows with the root of the number of runs.
_RUN = 256
# Runs whose roundings, in step, have been seen to add up to one eps.
_IN_STEP = 4


class Arithmetic(NamedTuple):
    """How a factorisation rounds."""

    eps: float  # its backward error
    squares_condition: bool = False  # it solves the normal equations, with no refinement


@functools.lru_cache(maxsize=256)
def householder_arithmetic(dtype: torch.dtype, rows: int) -> Arithmetic:
    """Where values repeat, the runs' roundings add up in step, and not at random."""
    runs = rows / _RUN
    return Arithmetic(epsilon(dtype) * max(1.0, math.sqrt(runs) / SAFETY, runs / _IN_STEP))


def long_sum_level(rows: int) -> float:
    """Return the singular value, over the largest, that QR in double precision may invent.

    Where values repeat, the roundings of a sum all point one way, and add up with its length.
    MKL has shown a sixteenth of this.
    """
    return rows * epsilon(torch.float64) / 4


def sequential_arithmetic(dtype: torch.dtype, terms: int) -> Arithmetic:
    """Sums that are not blocked round by the root of their length."""
    return Arithmetic(epsilon(dtype) * max(1.0, math.sqrt(terms) / SAFETY))


@functools.cache
def gram_arithmetic(dtype: torch.dtype) -> Arithmetic:
    """Each entry is rounded as one run of a long sum is."""
    return sequential_arithmetic(dtype, _RUN)._replace(squares_condition=True)


def refined_arithmetic(dtype: torch.dtype) -> Arithmetic:
    """Refinement leaves only the rounding of one residual, whose sums are blocked."""
    return Arithmetic(epsilon(dtype) / 4)


def solution_error(
    arithmetic: Arithmetic, condition: Values, size: Values, residual: Values, rows: int
) -> Values:
    """Return the absolute error of scaled coefficients of this size, beside this residual norm."""
    averaged = residual * min(1.0, SAFETY / math.sqrt(rows))
    second_order = condition * (averaged + size * arithmetic.squares_condition)
    return arithmetic.eps * (UNAVOIDABLE * size + SAFETY * condition * (size + second_order))


def reference_size(error: Values, size: Values, residual: Values, eps: float) -> np.ndarray:
    """Return what an absolute error is relative to: the solution's size, unless that is zero.

    For a target that no column explains, the solution is all rounding, and is right if it is tiny
    beside the target. With unit columns the two are in the same units.
    """
    is_zero = (size <= ALL_ROUNDING * error) & (error <= math.sqrt(eps) * residual)
    return np.where(is_zero, residual, size)


def relative_error(error: Values, size: Values, residual: Values, eps: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0, error / reference_size(error, size, residual, eps))


def least_norm_error(
    arithmetic: Arithmetic, condition: Values, gap: Values, spread: Values
) -> Values:
    """What the step to the least norm adds.

    The step is `a -= N (NᴴN)⁻¹ Nᴴ a`, with `N = D⁻¹ V` for null vectors V and column norms D.
    Rounding tilts V by the first-order error, and dropping a singular value that is not zero
    makes V ambiguous by `gap²`. Both inverses of D then magnify the tilt, each by `spread`.
    """
    tilt = solution_error(arithmetic, condition, 1.0, 0.0, 1) + gap * gap
    return tilt * spread * spread


def refinable_condition(dtype: torch.dtype) -> float:
    """Up to here a step of refinement on the normal equations gains at least a digit."""
    return math.sqrt(0.1 / epsilon(dtype))


def resolvable_condition(dtype: torch.dtype) -> float:
    """Up to here the rounding of QR or LU cannot pass for a direction of the matrix."""
    return 1 / (2 * UNAVOIDABLE * epsilon(dtype))


def gram_resolves(rule: RankRule) -> bool:
    """Whether a Gram matrix in double precision shows all that the rule asks about."""
    return is_single(rule.dtype) and (rule.rcond is None or rule.rcond >= 1 / GRAM_CONDITION)


def is_refined(rate_in_eps: Values, step: np.ndarray, size: Values) -> np.ndarray:
    """Tell whether refinement has reached the residual, and so the coefficients, that QR would.

    `step` is what the last one changed in the fit `X a`. It leaves a share of that to be corrected,
    which is `rate_in_eps` times eps, and at most `eps κ²` for a Gram matrix in working precision.
    What is left must be under the `eps |a|` that rounding the solution costs anyway.
    """
    return np.asarray(rate_in_eps * step <= size)


def backward_error_goal(dtype: torch.dtype) -> float:
    """A residual under this, times the scaled solution, is a backward error no larger than QR's.

    Single-precision data has its residual taken in double, so it can go well below its own eps.
    """
    return epsilon(dtype) * (0.01 if is_single(dtype) else 4)


class PassRounding(NamedTuple):
    """Rounding in an iteration whose passes compute in working precision."""

    like_qr: np.ndarray  # the whitened error that QR would leave: no need to go far below it
    floor: np.ndarray  # an upper estimate of what no iteration removes, in the answer's norm


def tall_rounding(
    eps: float, share: float, size: np.ndarray, residual: np.ndarray, amplification: np.ndarray
) -> PassRounding:
    """`share` is `√(n / m)`, and `residual` the second term of δa, whitened, over eps.

    QR is credited with the averaging of `δX a`, and our own floor is not: a few heavy rows do not
    average. `amplification` turns a whitened error into one of the coefficients.
    """
    floor = SAFETY / 2 * amplification * (size * (1 + share) + SAFETY * residual)
    return PassRounding(eps * (size * share + residual), eps * floor)


def wide_rounding(
    eps: float, share: float, size: np.ndarray, dual: np.ndarray, amplification: float
) -> PassRounding:
    """For `a = Xᴴ z`, where `dual` is the scaled size of z.

    There is no residual. Forming `Xᴴ z` rounds by `eps |z|`, out of the row space where no later
    step sees it, and forming `X a` rounds by `eps |a|`, which the solve amplifies.
    """
    floor = SAFETY / 2 * (size + dual + 2 * amplification * size)
    return PassRounding(eps * amplification * size * share, eps * floor)


def sweep_rounding(eps: float, share: float, size: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """What one of the paper's sweeps adds to the scaled coefficients: δa, with κ = 1."""
    return eps * (size + SAFETY * share * residual)


def wide_residual(eps: float, share: float, size: Tensor, targets: Tensor) -> Tensor:
    """The residual that QR may leave in a wide system with unit rows.

    Rounding the solution gives `eps |a|`, of which the rows see a share, and rounding the fit
    gives `eps |y|`.
    """
    return 2 * SAFETY * eps * (size * share + targets)


def narrowing_error(dtype: torch.dtype, underflow_sensitivity: float) -> float:
    """Return the relative error of storing the solution in `dtype`, with underflow.

    The sensitivity is the relative error that an absolute error of 1 in every coefficient would be.
    Subnormal numbers are `tiny * eps` apart. They may be flushed to zero, but not in float16,
    which processors convert through wider registers.
    """
    info = torch.finfo(dtype)
    spacing = info.tiny * (info.eps if dtype == torch.float16 else 1)
    return info.eps / 2 + min(1.0, spacing * underflow_sensitivity)
