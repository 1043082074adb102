"""Choosing the routes for a problem, as a pure function of its facts.

A plan is a list of steps, cheapest first. Each route either reaches the accuracy or gives up, and
the last never gives up. `lstsq` calls the compiled solver directly where `starts_small` says that
the plan begins with it.
"""

import functools
import math

from .._problem.step import Step
from .costs import Costs
from .facts import Facts

# Below this size the bookkeeping of passes outweighs them: on the host, and on other devices.
_DENSE_ELEMENTS = {True: 1 << 21, False: 1 << 25}
# Nearer to square than this, a matrix is not much larger than its factor.
_LEAST_ASPECT = 4
# Nearer than this, even a random matrix is too ill-conditioned for single-precision Cholesky.
_CHOLESKY_ASPECT = 1.1
# Up to this size a square system takes fewer calls by Cholesky than by LU.
_LU_FROM = 25
# Below these sizes, widening single-precision data is cheaper than refining its solution.
_OWN_LU_FROM, _OWN_CHOLESKY_FROM, _OWN_CHOLESKY_PRODUCTS = 220, 48, 1 << 25
# With this many targets a column, and this much work on them, they take more time than the
# factorisation. QR then wins, as it needs one product with them and no widening. Its long sums
# are not blocked, hence the limit on the rows.
_MANY_TARGETS, _MANY_TARGETS_ELEMENTS, _OWN_QR_ROWS = 4, 1 << 17, 4096
# Beyond this many columns, LAPACK is quicker than the compiled solver on a near-square matrix in
# single precision. Elsewhere such a try saves less than its failures cost.
_SMALL_COLUMNS = 1200
# Up to this many rows, the compiled QR sums so few panels that it needs no check on the data.
_COMPILED_QR_ROWS = 1 << 21
# Up to this many columns, a GPU forms the Gram matrix in the time of about a dozen reads.
_GPU_GRAM_COLUMNS = 2048
# From this many columns a GPU's Gram matrix takes longer than several passes with their launches.
# It then goes to the matrix units, and after that an iteration is tried before double precision.
_MATRIX_UNIT_COLUMNS = 256
# The refinements that follow it, which take longer than it saves with over this share of targets.
_ROUGH_REFINEMENTS, _ROUGH_TARGETS = 4, 1 / 16
# Even on a consumer card, this many products in double take less than a refinement's launches.
_CHEAP_DOUBLE_PRODUCTS = 1 << 26
# A route that may give up must promise to cost under this share of one that will not.
_WORTH_TRYING = 0.85
# Multiplications of a sparse matrix's factorisation: that take no time, and that are bearable.
_SPARSE_FACTORISED, _SPARSE_FACTORISABLE = 1 << 30, 1 << 39
# In those, what a sparse step costs for each non-zero and vector, and in Python.
_SPARSE_PRODUCT, _SPARSE_STEP, _FEWEST_SPARSE_STEPS = 30, 3e6, 100
# Passes that the paper's sweeps by rows save in a short run: if X is row-major, and if it is not.
_SAVED_PASSES = {True: 30, False: 8}
# An n x n matrix in double precision is 512 MB at this size.
MOST_GRAM_COLUMNS = 8192


_FULL_RANK_QR = Step("qr", in_float64=False, any_rank=False)
_FULL_RANK_GRAM = Step("gram", any_rank=False)


@functools.lru_cache(maxsize=256)
def plan(facts: Facts) -> tuple[Step, ...]:
    """Return the steps. A batch of large systems has no last one: its hard ones go one by one."""
    if facts.papers_method:
        return (_sweeps(facts),)
    if facts.nonzeros is not None:
        return _sparse_steps(facts, facts.nonzeros)
    first = [Step("small", counts_passes=False)] if starts_small(facts) else []
    first += _gpu_steps(facts)
    if facts.on_gpu and first and facts.single and not facts.batch:
        first += _instead_of_float64(facts)
    if _is_dense(facts):
        steps = dict.fromkeys(first + _dense_steps(facts))
        return tuple(step._replace(counts_passes=step.route == "cg") for step in steps)
    if facts.on_gpu and first and (facts.single or facts.batch):
        return (*first, *_last_steps(facts))
    return (*first, *(() if facts.batch else _large_steps(facts)))


def _last_steps(facts: Facts) -> list[Step]:
    """Return the steps that take a matrix of any rank."""
    return [Step("gram"), Step("qr")] if facts.single and not facts.batch else [Step("qr")]


def _suits_compiled_solver(facts: Facts) -> bool:
    """Tell whether it takes a dense system with no constraint, in about its factor's memory."""
    is_copied = (facts.weighted or facts.centred) and not facts.in_place
    if facts.kernels != "native" or _fits_whole(facts):
        # A copy has all targets widened, which torch's routes take in parts.
        return facts.kernels == "native" and not (is_copied and _has_many_targets(facts))
    if is_copied or facts.streamed or facts.ranks or facts.limited:
        return False
    # Its QR keeps the reflectors of a wide system.
    takes_qr = facts.has_cutoff or not facts.single
    return not takes_qr or facts.columns <= facts.rows <= _COMPILED_QR_ROWS


def starts_small(facts: Facts) -> bool:
    """Tell whether the compiled solver comes first, for a dense system with no constraint."""
    is_near_square = facts.long < _CHOLESKY_ASPECT * facts.short
    is_quicker = facts.single and is_near_square and facts.short > _SMALL_COLUMNS
    is_quicker &= not facts.want_spectrum
    return _fits_whole(facts) and _suits_compiled_solver(facts) and not is_quicker


def _has_many_targets(facts: Facts) -> bool:
    k = facts.targets
    elements = max(1, facts.batch) * facts.long * facts.targets
    return k >= _MANY_TARGETS * facts.short and elements >= _MANY_TARGETS_ELEMENTS


def needs_sample(facts: Facts) -> bool:
    """Tell whether the plan depends on what a sample of the rows shows."""
    settled = facts.papers_method or facts.batch or _is_dense(facts) or _gpu_steps(facts)
    return not (settled or facts.nonzeros is not None)


def _suits_lu(facts: Facts) -> bool:
    is_plain = not (facts.penalised or facts.weighted or facts.centred or facts.want_spectrum)
    return facts.long == facts.short >= _LU_FROM and is_plain


def _suits_matrix_units(facts: Facts) -> bool:
    is_plain = facts.single and facts.real and not (facts.batch or facts.want_spectrum)
    return is_plain and _MATRIX_UNIT_COLUMNS <= facts.short <= facts.long / _LEAST_ASPECT


def _gpu_steps(facts: Facts) -> list[Step]:
    """Return what a GPU tries before any route that waits more than once."""
    is_dense = _is_dense(facts)
    if not facts.on_gpu or facts.limited or (facts.short > _GPU_GRAM_COLUMNS and not is_dense):
        return []
    # One system's factor goes to the host, which launches nothing.
    in_double = _FULL_RANK_GRAM if facts.batch else Step("gram")
    widened = [in_double] if facts.single and is_dense else []
    work = max(1, facts.batch) * facts.long * facts.short * (facts.short + facts.targets)
    needs_double = facts.want_spectrum or (facts.has_tol and facts.batch and facts.single)
    if needs_double or (widened and work <= _CHEAP_DOUBLE_PRODUCTS):
        return widened
    if _suits_lu(facts):
        return [Step("lu", in_float64=False, refinements=3)]
    has_few_targets = facts.targets <= _ROUGH_TARGETS * facts.short
    if facts.kernels == "triton" and _suits_matrix_units(facts) and has_few_targets:
        return [Step("gram", "rough", False, any_rank=False, refinements=_ROUGH_REFINEMENTS)]
    # Where a pass costs more than its launches, a second one is cheaper than starting again.
    return [Step("gram", in_float64=False, any_rank=False, refinements=1 if is_dense else 2)]


def _instead_of_float64(facts: Facts) -> list[Step]:
    """Return the iteration that a GPU tries before a Gram matrix in double precision, if any."""
    if not _suits_matrix_units(facts):
        return []
    costs = Costs(facts)
    rows, limit = costs.sketch_rows(), costs.gram(in_float64=True)
    if (costs.sketch(rows) if rows else costs.refined_gram()) >= _WORTH_TRYING * limit:
        return []
    budget = math.ceil(limit / costs.one_pass)
    step = Step("cg", "sketch" if rows else "gram", sketch_rows=rows, budget=budget)
    return [step._replace(independent_only=True)]


def _is_dense(facts: Facts) -> bool:
    """Tell whether torch factorises it whole. A back end that is named must run, by passes."""
    return _fits_whole(facts) and not (facts.named_kernels and not (facts.batch or facts.on_gpu))


def _fits_whole(facts: Facts) -> bool:
    if facts.streamed or facts.ranks or facts.limited:
        return False
    # What copies nothing can go on to a larger size.
    in_place = not (facts.weighted or facts.centred) or (
        facts.in_place and facts.kernels == "native"
    )
    in_place &= facts.kernels == "native" or not facts.single or facts.short >= _OWN_CHOLESKY_FROM
    small = facts.rows * facts.columns < _DENSE_ELEMENTS[facts.on_host] * (2 if in_place else 1)
    return small or facts.long < _LEAST_ASPECT * facts.short


def _dense_steps(facts: Facts) -> list[Step]:
    if facts.on_gpu:
        return _last_steps(facts)
    first = _quickest_dense_step(facts)
    if starts_small(facts):  # Of the quick tries, only LU takes a matrix that it declined.
        steps = [first] if first and first.route == "lu" else []
    else:
        steps = [first] if first else []
        steps += [Step("small")] if _suits_compiled_solver(facts) else []
    if facts.batch and not starts_small(facts):
        # This spares most matrices the last step's pivoting.
        steps.append(_FULL_RANK_GRAM if facts.single else _FULL_RANK_QR)
    return steps + _last_steps(facts)


def _quickest_dense_step(facts: Facts) -> Step | None:
    """Return the first thing to try, unless that is a step that every dense plan has."""
    long, short, k = facts.long, facts.short, facts.targets
    # Single precision cannot certify a `tol`, hold weights, or give small singular values.
    needs_double = facts.has_tol or facts.weighted or facts.want_spectrum or facts.reduced_matmul
    own = not (facts.single and (needs_double or facts.centred))
    by_qr = None if facts.penalised else _FULL_RANK_QR
    if own and by_qr and _has_many_targets(facts) and long <= _OWN_QR_ROWS:
        return by_qr
    narrow = facts.single and own and short >= _OWN_LU_FROM
    if _suits_lu(facts):
        # Refining LU takes several products with the targets, where QR takes one.
        if 16 * k > short and (narrow or not facts.single):
            return by_qr
        return Step("lu", in_float64=not narrow, refinements=4)
    if narrow and by_qr and (long < _CHOLESKY_ASPECT * short or 2 * k > short):
        return by_qr if long < 2 * short else None
    large = short >= _OWN_CHOLESKY_FROM and long * short * short >= _OWN_CHOLESKY_PRODUCTS
    if facts.want_spectrum or (facts.single and not (own and large and 2 * k <= short)):
        return None
    return Step("gram", in_float64=False, any_rank=False, refinements=1 if facts.batch else 2)


def _large_steps(facts: Facts) -> tuple[Step, ...]:
    """Return the iterations that are cheaper than a factorisation in float64, and then that."""
    costs, last = Costs(facts), _last_steps(facts)
    last_cost = costs.gram(in_float64=True) if facts.single else costs.householder()
    if _suits_compiled_solver(facts) and not facts.named_kernels:
        last = [Step("small"), *last]
        # In double precision it starts as the iteration on a Gram matrix would, with no Python.
        last_cost = last_cost if facts.single else costs.refined_gram()
    if facts.want_spectrum:
        return tuple(last)
    by_columns = Step("cg", "columns")
    options = [(costs.refined_gram(), Step("cg", "gram")), (costs.columns(), by_columns)]
    if rows := costs.sketch_rows():
        options.append((costs.sketch(rows), Step("cg", "sketch", sketch_rows=rows)))
    options = sorted(option for option in options if option[0] < _WORTH_TRYING * last_cost)
    # Only this route can spend any number of passes, and only it is sure to run Triton's kernels.
    if _gpu_steps(facts):  # they failed, so the columns are far from independent
        options = [option for option in options if option[1] != by_columns]
    elif facts.limited or (facts.named_kernels and facts.kernels == "triton"):
        options = [(0.0, by_columns), *(o for o in options if o[1] != by_columns)]
    else:  # whatever defeats a better preconditioner defeats it too
        options = [o for i, o in enumerate(options) if i == 0 or o[1] != by_columns]
    following = [cost for cost, _ in options[1:]] + [last_cost]
    budgets = (math.ceil(cost / costs.one_pass) for cost in following)
    steps = (step._replace(budget=budget) for (_, step), budget in zip(options, budgets))
    return (*steps, *last)


def _sparse_steps(facts: Facts, nonzeros: int) -> tuple[Step, ...]:
    """Factorising it by panels is quick if it is small, and the way out if the steps are slow."""
    by_panels = tuple(_last_steps(facts))
    is_small = facts.rows * facts.columns < _DENSE_ELEMENTS[True]
    if is_small and starts_small(facts):
        by_panels = (Step("small"), *by_panels)
    if facts.ranks or facts.has_cutoff:
        require_small_factor(facts.short, "With rcond or process_group, a sparse X")
    is_quick = is_quickly_factorised(facts.rows, facts.columns)
    if facts.ranks or facts.has_cutoff or (is_quick and (is_small or not facts.on_host)):
        return by_panels
    if not is_factorisable(facts.rows, facts.columns):
        return (Step("sparse"),)
    step = (facts.targets + 1) * _SPARSE_PRODUCT * nonzeros + _SPARSE_STEP
    budget = max(_FEWEST_SPARSE_STEPS, facts.long * facts.short**2 / step)
    return (Step("sparse", budget=budget, independent_only=is_quick), *by_panels)


def is_quickly_factorised(rows: int, columns: int) -> bool:
    """Tell whether writing a sparse matrix out and factorising it takes no time to speak of."""
    return max(rows, columns) * min(rows, columns) ** 2 <= _SPARSE_FACTORISED


def is_factorisable(rows: int, columns: int) -> bool:
    """Tell whether that is at least bearable."""
    short = min(rows, columns)
    return max(rows, columns) * short**2 <= _SPARSE_FACTORISABLE and short <= MOST_GRAM_COLUMNS // 2


def require_small_factor(size: int, subject: str) -> None:
    if size > MOST_GRAM_COLUMNS:
        raise ValueError(
            f"{subject} needs a dense factor, which may have at most {MOST_GRAM_COLUMNS} columns. "
            f"This one would have {size}."
        )


def _sweeps(facts: Facts) -> Step:
    """By columns, as printed, or by rows through the Gram matrix."""
    if facts.nonzeros is not None and not facts.ranks:
        return Step("sweeps", "sparse")
    needs_gram = facts.ranks or facts.penalised or facts.weighted
    fits = facts.columns <= MOST_GRAM_COLUMNS
    if needs_gram and not fits:
        raise ValueError(
            "With ridge, weights or process_group, the paper's methods take at most "
            f'{MOST_GRAM_COLUMNS} columns, but X has {facts.columns}. Use method="auto".'
        )
    # A column of a row-major file is spread over all of it.
    by_rows = facts.streamed and facts.rows >= facts.columns and facts.row_major
    # By rows, each sweep is one read of X, where by columns it is several.
    by_rows |= not _fits_whole(facts._replace(limited=False)) and _repays_gram(facts)
    return Step("sweeps", "rows" if needs_gram or (by_rows and fits) else "columns")


def _repays_gram(facts: Facts) -> bool:
    if facts.kernels != "native" or facts.rows < _LEAST_ASPECT * facts.columns:
        return False
    costs = Costs(facts)
    return costs.gram(in_float64=False) < _SAVED_PASSES[facts.row_major] * costs.one_pass
