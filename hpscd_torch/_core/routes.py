"""Carrying out a plan: each route gets what those before it gave up on."""

import functools
import importlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType

import torch

from .. import _kernels
from .._matrix.sample import SAMPLE_ROWS, SampleFacts, correlation
from .._matrix.streaming import fits_page_cache
from .._numerics.error_model import narrowing_error
from .._numerics.verdict import meets
from .._problem.problem import Outcome, Passes, Problem
from .._problem.step import Step
from .._support.devices import CPU, has_double, is_single, matmul_is_reduced
from . import batches, compiled
from .facts import Facts
from .plan import needs_sample, plan

_DIRECT = ("gram", "lu", "qr")
ROUTES = ("small", *_DIRECT, "cg", "sweeps", "sparse")
NARROW_ROUTES = ("gram", "lu", "cg")  # that may multiply in single precision

# The tests' hook. It gets a problem's facts and steps, and returns the steps to take instead.
override: Callable[[Facts, Sequence[Step]], Sequence[Step]] | None = None


def steps_for(problem: Problem) -> list[Step]:
    facts = facts_of(problem)
    if needs_sample(facts):
        facts = _with_sample(facts, problem)
    planned = plan(facts) if override is None else override(facts, plan(facts))
    steps = [step for step in planned if step.route not in problem.tried]
    if problem.needs_factor:
        return [step for step in steps if step.any_rank and step.route in ("small", "gram", "qr")]
    return steps


def run(problem: Problem, steps: list[Step], run_alone: Callable[[Problem], Outcome]) -> Outcome:
    """Solve a problem that is centred already. A batch's hardest matrices are run alone."""
    if problem.X.dim() == 3:
        return batches.escalate(problem, steps, take, run_alone)
    for step in steps:
        outcome = take(problem, step)
        if outcome is not None and (step is steps[-1] or not is_worth_more(problem, outcome)):
            return outcome
    raise AssertionError("the last step of a plan never gives up")


def _with_sample(facts: Facts, problem: Problem) -> Facts:
    """The correlation takes far longer to find, and can only rule out steps by columns."""
    sample, group = problem.matrix().sample(SAMPLE_ROWS), problem.group
    # Only the extension skips zeros, and counting them on a device would be a wait.
    skips_zeros = facts.kernels == "native" and not facts.ranks
    share = int(sample.count_nonzero()) / max(1, sample.numel()) if skips_zeros else 1.0
    hopeful = facts._replace(sample=SampleFacts(0.0, share))
    if all(step.variant != "columns" for step in plan(hopeful)):
        return hopeful
    return facts._replace(sample=SampleFacts(correlation(sample, group), share))


def take(problem: Problem, step: Step) -> Outcome | None:
    if step.route == "small":
        found = compiled.solve(problem)
        if found is not None and step.counts_passes and problem.X.dim() == 2:
            problem.record(found.residual_norm)
        return found
    problem = problem if step.counts_passes else replace(problem, passes=Passes())
    outcome: Outcome | None = _module(step.route).solve(problem, step)
    return outcome


@functools.cache
def _module(route: str) -> ModuleType:
    """A route is imported on first use, since importing all would slow a first call."""
    folder = "_direct" if route in _DIRECT else "_iterative"
    return importlib.import_module(f"...{folder}.{route}", __name__)


def facts_of(problem: Problem) -> Facts:
    X, group, rule, dtype = problem.X, problem.group, problem.rule, problem.dtype
    device, single, is_shared = problem.device or X.device, is_single(dtype), group.shared
    shape, targets, strides = X.shape, problem.Y.shape, X.stride()
    on_host, streamed = device == CPU, problem.device is not None or problem.mapped
    is_whole = not (streamed or is_shared) and problem.sparse is None
    kernels = _kernels.preferred(problem.backend, device, dtype, X.numel())
    return Facts(
        rows=rule.rows if is_shared else targets[-2],
        columns=shape[-1],
        targets=targets[-1],
        batch=shape[0] if len(shape) == 3 else 0,
        single=single,
        real=not dtype.is_complex,
        on_host=on_host,
        # MPS does not count: it has no float64, so its factors live on the host.
        on_gpu=is_whole and not on_host and has_double(device),
        kernels=kernels,
        named_kernels=problem.backend in _kernels.COMPILED,
        reduced_matmul=single and not is_shared and matmul_is_reduced(device),
        penalised=rule.penalised,
        has_tol=bool(problem.tol),
        want_error=problem.want_error,
        want_spectrum=problem.want_spectrum,
        weighted=problem.weights is not None,
        centred=problem.has_intercept,
        in_place=problem.is_read_in_place,
        nonzeros=None if problem.sparse is None else len(problem.sparse.values),
        has_cutoff=rule.rcond is not None,
        limited=problem.passes.limit is not None,
        streamed=streamed,
        cached=streamed and problem.device is None and not is_shared and fits_page_cache(X),
        ranks=group.size if is_shared else 0,
        threads=torch.get_num_threads() if kernels == "native" and not is_shared else 2,
        papers_method=problem.schedule is not None,
        row_major=strides[-2] >= strides[-1],
    )


def is_worth_more(problem: Problem, outcome: Outcome) -> bool:
    """Whether it missed a `tol` that a later step, which rounds less, may still meet."""
    if not problem.tol or outcome.accuracy is None or outcome.accuracy.unfinished:
        return False
    floor = narrowing_error(problem.dtype, 0.0)
    if meets(outcome.accuracy.error + floor, problem.tol) or not problem.passes.can_afford(2):
        return False
    # In double precision every route rounds alike.
    return is_single(problem.dtype) and floor < problem.tol
