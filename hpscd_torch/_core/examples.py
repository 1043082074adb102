"""The rows as cross-validation needs them: each example once, and dealt out to folds."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._numerics.copies import copies, fingerprints
from .._numerics.products import slices
from .._penalties.folds import Folds, deal
from .._penalties.held_out import AMPLE_ROWS
from .._problem.problem import Passes, Problem
from .._support.devices import double, double_device, on_host, send, to_double
from .._support.randomness import probe

_SAMPLE_ROWS = 4096


def without_copies(problem: Problem) -> Problem:
    """Return the same problem, with each row's copies merged into its weight. Collective."""
    group, device = problem.group, double_device(problem.Y.device)
    count, ample = problem.rule.rows, max(_SAMPLE_ROWS, AMPLE_ROWS * problem.rule.columns)
    step = max(1, count // (2 * ample))
    if problem.Y.is_cpu and not group.shared:  # Rows with other targets are no copies.
        first = to_double(problem.Y[::step, 0]).clone().numpy(force=True)
        first = first if problem.weights is None else first[on_host(problem.weights[::step] > 0)]
        if len(np.unique(first)) >= min(count, ample):
            return problem
    rows = torch.arange(len(problem.Y), device=device)
    weights = rows.new_ones(len(rows), dtype=torch.float64)
    weights = weights if problem.weights is None else problem.weights.to(device)
    rows = rows[weights > 0]
    if (
        count > 2 * ample
        and len(group.concatenate(_hashes(problem, rows[::step])).unique()) >= ample
    ):
        return problem
    own = _hashes(problem, rows), fingerprints([problem.Y[:, :0], problem.Y]).to(device)[rows]
    inputs, targets = map(group.concatenate, own)
    distinct, examples = (copies(inputs, targets) + targets).unique(return_inverse=True)
    if len(distinct) == len(examples):
        return problem

    # Each example keeps its first row, with the weight of all.
    order = examples.argsort(stable=True)
    counts = examples.bincount()
    totals = torch.segment_reduce(group.concatenate(weights[rows])[order], "sum", lengths=counts)
    places = order[counts.cumsum(0) - counts] - sum(group.exchange(len(rows))[: group.rank])
    is_own = (places >= 0) & (places < len(rows))
    merged = problem.take(rows[places[is_own]], totals[is_own])
    merged.is_tall = group.shared or len(distinct) >= problem.rule.columns
    return merged


def _hashes(problem: Problem, rows: Tensor) -> Tensor:
    """Return those of these rows of X."""
    if problem.sparse is not None:
        X = problem.sparse.take(rows)
        entries = fingerprints([X.values]) * (2 * fingerprints([X.columns] * 2) + 1)
        return entries.new_zeros(len(rows)).index_add_(0, X.rows, entries).to(rows.device)
    matrix = problem.matrix(tall=True)
    spans = slices(len(rows), matrix.panel_height(matrix.columns))
    return torch.cat(
        [rows[:0], *(fingerprints([matrix.read(rows[s])]).to(rows.device) for s in spans)]
    )


class Fold(NamedTuple):
    whole: Problem  # in which copies may have been merged
    fitted: Problem  # the same, with no weight on the rows that are held out
    held: Tensor


def split(problem: Problem, folds: Folds) -> list[Fold]:
    """Collective."""
    problem = without_copies(problem) if folds.pairs is None else problem
    m, device = len(problem.Y), double_device(problem.Y.device)
    every, weights = torch.arange(m, device=device), problem.weights
    weights = every.new_ones(m, dtype=torch.float64) if weights is None else weights
    if folds.pairs is None or folds.counted is None:
        direction = send(probe(problem.X.shape[1]), device, double(problem.dtype))
        targets = to_double(problem.Y[:, 0]).real.masked_fill(weights == 0, math.inf)
        mixed = times(problem, every, direction)[:, 0].real
        dealt = deal(folds.number, targets, mixed, first=problem.group.rank)
        own = range(min(folds.number, problem.rule.rows))
        pairs = [(dealt != f, every[(dealt == f) & (weights > 0)]) for f in own]
    else:  # The problem may have lost its rows of weight zero.
        places = ((folds.counted | (m == len(folds.counted))).cumsum(0) - 1).to(device)
        pairs = [(places[train].bincount(minlength=m), places[test]) for train, test in folds.pairs]
    found = []
    for counts, held in pairs:
        fitted = replace(problem, weights=weights * counts, passes=Passes())
        count = int((weights * counts).count_nonzero())
        fitted.rule = problem.rule._replace(rows=sum(problem.group.exchange(count)))
        found.append(Fold(problem, fitted, held))
    return found


def times(problem: Problem, rows: Tensor, coef: Tensor) -> Tensor:
    """Return these rows of X times the coefficients, in double precision."""
    if problem.sparse is not None:
        X = problem.sparse.take(rows)
        X = X.with_values(to_double(X.values.to(problem.dtype)))
        return X.times(coef.to(X.values.device)).to(coef.device)
    used, matrix = coef.any(1).nonzero()[:, 0], problem.matrix(tall=True)
    used = used if 2 * len(used) < len(coef) else slice(None)  # type: ignore[assignment]
    spans = slices(len(rows), matrix.panel_height(matrix.columns))
    parts = [
        matrix.read(rows[s]).to(coef.device)[:, used].to(coef.dtype) @ coef[used] for s in spans
    ]
    return torch.cat([coef[:0], *parts])
