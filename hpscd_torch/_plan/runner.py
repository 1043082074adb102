"""Carrying out a plan: each step gets what the steps before it gave up on."""

import importlib

import torch

from .. import _kernels
from .._matrix.sample import glance
from .._matrix.streaming import fits_page_cache
from .._numerics.error_model import narrowing_error
from .._numerics.verdict import meets
from .._routes.problem import Outcome, Problem, Route, Step
from .._support.devices import has_double, is_single, matmul_is_reduced
from . import batches
from .facts import Facts
from .steps import plan, wants_glance


def _in(module: str, function: str) -> Route:
    """Return a route that is imported on first use. Importing all would slow a first call."""

    def route(problem: Problem, step: Step) -> Outcome | None:
        found: Route = getattr(importlib.import_module(f"..._routes.{module}", __name__), function)
        return found(problem, step)

    return route


ROUTES: dict[str, Route] = {
    "small": _in("small", "by_compiled_solver"),
    "batch-kernel": _in("dense.kernel", "by_batch_kernel"),
    "cholesky": _in("dense.cholesky", "by_cholesky"),
    "lu": _in("dense.lu", "by_lu"),
    "qr": _in("dense.qr", "by_qr"),
    "resident-cholesky": _in("resident", "by_cholesky"),
    "resident-lu": _in("resident", "by_lu"),
    "cg-columns": _in("conjugate", "with_columns"),
    "cg-gram": _in("conjugate", "with_gram"),
    "cg-sketch": _in("conjugate", "with_sketch"),
    "gram": _in("panels", "by_gram"),
    "householder": _in("panels", "by_householder"),
    "column-sweeps": _in("sweeps", "by_sweeps"),
    "row-sweeps": _in("sweeps", "by_sweeps"),
    "sparse-sweeps": _in("sweeps", "by_sweeps"),
    "cg-sparse": _in("sparse", "by_conjugate_steps"),
    "positive-gram": _in("positive", "by_gram"),
    "positive-householder": _in("positive", "by_householder"),
    "sparse-positive": _in("positive", "by_sparse_steps"),
    "each": lambda problem, step: batches.one_by_one(problem, run),
}


def run(problem: Problem) -> Outcome:
    facts = facts_of(problem)
    if wants_glance(facts):
        facts = facts._replace(glance=glance(problem.matrix()))
    steps = tuple(step for step in plan(facts) if step.route not in problem.tried)
    if facts.batch:
        return batches.escalate(problem, [(ROUTES[step.route], step) for step in steps])
    for step in steps:
        outcome = ROUTES[step.route](problem, step)
        if outcome is not None and (
            step is steps[-1] or not _is_worth_more(problem, outcome, step)
        ):
            return outcome
    raise AssertionError("the last step of a plan never gives up")


def facts_of(problem: Problem) -> Facts:
    X, group = problem.X, problem.group
    device = problem.device or X.device
    single = is_single(problem.dtype)
    batch = len(X) if X.dim() == 3 else 0
    columns = X.shape[-1]
    streamed = problem.device is not None or problem.mapped
    is_whole = problem.kept is None and problem.stored_dtype == X.dtype and not group.shared
    is_whole &= problem.centre is None and problem.sparse is None
    return Facts(
        rows=problem.rule.rows if group.shared else problem.Y.shape[-2],
        columns=columns,
        targets=problem.Y.shape[-1],
        batch=batch,
        single=single,
        on_host=device.type == "cpu",
        resident=is_whole and not streamed and _is_gpu(device),
        kernels=_kernels.preferred(problem.backend, device, problem.dtype, X.numel(), batch),
        named_kernels=problem.backend in _kernels.COMPILED,
        reduced_matmul=single and not group.shared and matmul_is_reduced(device),
        penalised=problem.rule.penalised,
        has_tol=bool(problem.tol),
        want_error=problem.want_error,
        want_spectrum=problem.want_spectrum,
        weighted=problem.weights is not None,
        centred=problem.centre is not None,
        nonzeros=None if problem.sparse is None else len(problem.sparse.values),
        has_cutoff=problem.rule.rcond is not None,
        positive=problem.positive,
        limited=problem.passes.limit is not None,
        streamed=streamed,
        cached=problem.device is None and not group.shared and fits_page_cache(X),
        ranks=group.size if group.shared else 0,
        papers_method=problem.schedule is not None,
        row_major=X.stride(-2) >= X.stride(-1),
    )


def _is_gpu(device: torch.device) -> bool:
    """MPS does not count: it has no float64, so its factors live on the host."""
    return device.type != "cpu" and has_double(device)


def _is_worth_more(problem: Problem, outcome: Outcome, step: Step) -> bool:
    """Whether it missed a `tol` that a later step, which rounds less, may still meet."""
    if not problem.tol or outcome.accuracy is None or outcome.accuracy.unfinished:
        return False
    floor = narrowing_error(problem.dtype, 0.0)
    if meets(outcome.accuracy.error + floor, problem.tol) or not problem.passes.can_afford(2):
        return False
    # In double precision every route rounds alike.
    return is_single(problem.dtype) and floor < problem.tol
