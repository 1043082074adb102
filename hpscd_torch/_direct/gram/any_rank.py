"""The Gram matrix in double precision, in which single-precision data shows its rank too."""

import math

from ..._matrix.matrix import GramSums
from ..._matrix.sample import row_cap, sampled_row_norms
from ..._numerics import error_model
from ..._numerics.conditioning import Conditioning
from ..._numerics.reduced import ByGram
from ..._problem.problem import Outcome
from ..._support.errors import NonFiniteError
from ..tall_form import TallForm


def solve(form: TallForm) -> Outcome | None:
    found = reduce(form)
    return None if found is None else form.conclude(*found)


def reduce(form: TallForm) -> tuple[ByGram, Conditioning] | None:
    """Return the normal equations of one system in single precision, with their assessment.

    Returns None if they do not resolve what the rank rule asks, or lose light rows in their sums.
    """
    problem, matrix, group = form.problem, form.matrix, form.problem.group
    # A sample is taken in case it is needed, so that a GPU is waited for only once.
    sample = sampled_row_norms(matrix) if form.is_tall and matrix.device.type != "cpu" else None
    sums, sample = form.move_to_host(matrix.joint_gram(form.Y, in_float64=True), sample)
    reduced, rule = ByGram(*GramSums.of(sums)), form.rule
    total = reduced.column_squares().sum()
    if not math.isfinite(group.agree(total + reduced.squares.sum() + form.short.y.abs().sum())):
        raise NonFiniteError
    found = reduced.assess(rule)
    lossless = found.amplification <= error_model.LOSSLESS_GRAM_CONDITION
    clear, lossless = group.first((bool(found.clear), bool(lossless)))
    if not (clear and lossless) and problem.passes.can_afford(2):
        resolved = clear or error_model.gram_resolves(rule)
        if not resolved or row_cap(matrix, rule, total, sample) is not None:
            problem.passes.count()
            return None
    return reduced, found
