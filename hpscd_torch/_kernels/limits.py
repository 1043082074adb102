"""The rank rule and the error model as the extension takes them, so that each is written once."""

import functools
from typing import Any

import torch

from .._numerics import (
    centring,
    conditioning,
    decision,
    error_model,
    factor,
    least_norm,
    outliers,
    pivoting,
    rank,
    reduced,
)
from .._numerics.rank import RankRule
from .._numerics.scaling import safe_range
from .._support.devices import epsilon, is_single
from .._support.extension import extension

# A difference of sums in double precision has all the digits of single at this share of their size.
_RESOLVED_RESIDUAL = 1e-7
# The C++ knows these by their names in lower case.
_CONSTANTS = {
    rank: "SMALL_COLUMN SMALL_COLUMN_SCALE STIFF STIFF_IF_SQUARE LIKE_SIZE UNDER_NULL UNDER_CUTOFF "
    "LEAST_NOISE MOST_NOISE PREFERENCE SIGNIFICANT",
    pivoting: "ROUND_RESOLUTION GRAM_RESOLUTION",
    decision: "HARMLESS_SHARE HARMLESS_ROUNDINGS HARMLESS_RATIO",
    least_norm: "NOISE_SHARE",
    error_model: "GRAM_CONDITION LOSSLESS_GRAM_CONDITION SAFETY UNAVOIDABLE ALL_ROUNDING ENTERS "
    "VIOLATES SWEEP_WINDOW SWEEP_PATIENCE SWEEP_HOPE RATE_SAFETY NOISY_STEP WORST_ROUNDING "
    "SLOWEST_RATE",
    conditioning: "POWER_SHORTFALL",
    factor: "REJECTED_SAFETY",
    outliers: "SAMPLE_ROWS USUAL_QUANTILE FAR FAR_TARGET QUARTILE_RATIO MINORITY DWARFING",
    centring: "MODERATE",
    reduced: "RESOLVED CANCELLED_ROUNDINGS",
}


@functools.cache
def _constants() -> Any:
    found = extension.Limits()
    for module, names in _CONSTANTS.items():
        for name in names.split():
            setattr(found, name.lower(), getattr(module, name))
    low, high = safe_range(torch.float64)
    found.smallest_square, found.largest_square = low * low, high * high
    found.resolved_residual = _RESOLVED_RESIDUAL
    return found


@functools.lru_cache(maxsize=1024)
def limits(rule: RankRule, dtype: torch.dtype) -> Any:
    """Return the `extension.Limits` for an answer in `dtype`."""
    found = extension.Limits(_constants())
    found.eps, found.data_eps, found.rows = epsilon(dtype), epsilon(rule.dtype), rule.rows
    found.has_residual, found.is_wide = rule.is_tall, rule.rows < rule.columns
    found.is_single, found.is_penalised = is_single(rule.dtype), rule.penalised
    found.has_cutoff, found.may_pivot = rule.rcond is not None, rule.single_columns is None
    found.level, found.full_rank_level = rule.level, rule.full_rank_level
    found.null_level, found.wide_rounding = rule.null_level, decision.wide_rounding(rule.dtype)
    found.long_sum_level = error_model.long_sum_level(rule.rows)
    found.gram_resolves = by_gram = is_single(dtype) and bool(error_model.gram_resolves(rule))
    lossless = error_model.LOSSLESS_GRAM_CONDITION
    found.stiffness_shows = lossless if by_gram else error_model.STIFFNESS_SHOWS
    found.unrefined_amplification = lossless if is_single(dtype) else 0
    return found
