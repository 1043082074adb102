"""Matching targets to a layer's rows, for each loss."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics.products import slices
from ..._support.checks import as_weights, weight_range
from ..._support.devices import all_finite, double_device, to_double
from ..._support.errors import find_non_finite, non_finite_error
from ..options import Options
from .repeats import row_ids
from .rows import Rows, losses

# Rows are copied out of a batch this many elements at a time.
_BLOCK_ELEMENTS, _LEAST_ROWS = 1 << 22, 256


class Examples(NamedTuple):
    """A batch as the layer sees it. `features` are `(*positions, *row)`."""

    features: Tensor
    row_dims: int
    targets: Tensor
    weights: Tensor | None
    skip: Tensor | None
    inputs: list[Tensor]  # the model's, which tell copies of an example from others


def as_rows(
    examples: Examples, outputs: int, options: Options, dtype: torch.dtype
) -> Iterator[Rows]:
    """The rows that count, checked, by blocks, in `dtype` on a device that has float64."""
    features, row_dims, _, weights, skip, inputs = examples
    if examples.targets.is_complex() or features.is_complex():
        raise TypeError("The layer's inputs and targets must be real")
    lead = features.shape[:-row_dims]
    device = double_device(features.device)
    count = lead.numel()
    width = features.shape[-row_dims:].numel()
    if not count:
        return
    if error := find_non_finite({"weights": weights}):
        raise error
    weights = None if weights is None else _row_weights(weights, lead).to(device)
    counted = None if weights is None else weights > 0
    targets, counted = _row_targets(examples.targets, lead, outputs, options, counted, device)
    index = None if counted is None or counted.all() else counted.nonzero()[:, 0]
    ids = row_ids(inputs, features, lead).to(device)
    if row_dims == 1:
        features = features.reshape(count, width)
    height = max(_LEAST_ROWS, _BLOCK_ELEMENTS // (width + targets[:1].numel()))
    for span in slices(count if index is None else len(index), height):
        rows = span if index is None else index[span]
        X = _gather(features, rows, lead if row_dims > 1 else (count,)).to(device).to(dtype)
        if not all_finite(X):
            raise _name_non_finite(X, torch.arange(count, device=device)[rows], lead)
        y = targets[rows] if targets.dim() == 1 else targets[rows].to(_target_dtype(options, dtype))
        w = X.new_ones(len(X), dtype=torch.float64) if weights is None else weights[rows]
        added = None if skip is None else skip.reshape(count, outputs).to(device)[rows].to(dtype)
        yield Rows(X, y, w, ids[rows], added)


def _target_dtype(options: Options, dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if options.loss == "mse" else dtype


def _gather(features: Tensor, rows: slice | Tensor, lead: tuple[int, ...]) -> Tensor:
    """A convolution's patches overlap, so they are only ever copied a block at a time."""
    if isinstance(rows, slice):
        if len(lead) == 1:
            return features[rows].flatten(1)
        rows = torch.arange(rows.start, rows.stop, device=features.device)
    return features[torch.unravel_index(rows.to(features.device), lead)].flatten(1)


def _name_non_finite(X: Tensor, rows: Tensor, lead: torch.Size) -> Exception:
    row, column = (~X.isfinite()).cpu().nonzero()[0].tolist()
    index = [*map(int, np.unravel_index(int(rows[row]), lead)), column]
    return non_finite_error("inputs", index, X[row, column].item())


def _row_weights(weights: Tensor, lead: torch.Size) -> Tensor:
    count = lead.numel()
    if weights.shape != lead[: weights.dim()] and not _fits(weights.shape, lead):
        raise ValueError(f"weights must have shape {tuple(lead)}, but have {tuple(weights.shape)}")
    if weights.numel() != count:  # one for each sequence
        weights = weights.reshape(*weights.shape, *[1] * (len(lead) - weights.dim())).expand(lead)
    weights = as_weights(weights.reshape(count), count)
    weight_range(weights)
    return to_double(weights)


def _row_targets(
    given: Tensor,
    lead: torch.Size,
    outputs: int,
    options: Options,
    counted: Tensor | None,
    device: torch.device,
) -> tuple[Tensor, Tensor | None]:
    """Class indices or rows of targets, and which rows count if not all do."""
    count = lead.numel()
    loss = options.loss
    ignored = options.ignore_index
    has_indices = loss == "cross_entropy" and outputs > 1 and _fits(given.shape, lead)
    if not (has_indices or _fits(given.shape, (*lead, outputs))):
        indices = f", or {tuple(lead)} for class indices" if loss == "cross_entropy" else ""
        hint = ""
        are_indices = not given.is_floating_point() or _fits(given.shape, lead)
        if loss != "cross_entropy" and are_indices:
            hint = ' For class indices, pass loss="cross_entropy".'
        raise ValueError(
            f"targets must have the shape of the layer's output, {(*lead, outputs)}{indices}, "
            f"but have shape {tuple(given.shape)}.{hint}"
        )
    targets = given.reshape(count, 1 if has_indices else outputs).to(device)
    if find_non_finite({"targets": targets}, counted):
        shown = targets if counted is None else targets.where(counted[:, None], 0)
        raise find_non_finite({"targets": torch.atleast_1d(shown.reshape(given.shape))})  # type: ignore[misc]
    if loss == "mse":
        return targets, counted
    if targets.shape[1] == 1:
        present = targets[:, 0].double() != ignored
        counted = present if counted is None else counted & present
    if not has_indices:
        _require(((targets < 0) | (targets > 1)).any(1), counted, targets, "between 0 and 1")
        return targets, counted
    targets = targets[:, 0]
    whole = targets.long()
    wrong = (whole < 0) | (whole >= outputs) | (whole != targets)
    _require(wrong, counted, targets, f"class indices from 0 to {outputs - 1}, or ignore_index")
    return whole, counted


def _fits(shape: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    """Equal but for dimensions of size 1, or for leading ones that the model merged."""
    ours, theirs = ([size for size in s if size != 1] for s in (shape, expected))
    while len(ours) > len(theirs) >= 1:
        ours[:2] = [ours[0] * ours[1]]
    return ours == theirs


def _require(wrong: Tensor, counted: Tensor | None, targets: Tensor, expected: str) -> None:
    wrong = wrong if counted is None else wrong & counted
    if wrong.any():
        row = int(wrong.cpu().nonzero()[0])
        raise ValueError(f"targets must be {expected}, but row {row} has {targets[row].tolist()}")


def kind_of(options: Options, outputs: int, is_multi_label: bool) -> str:
    """Cross-entropy turns binary for a single logit, and for rows that do not sum to 1."""
    is_binary = options.loss != "mse" and (outputs == 1 or is_multi_label)
    return "binary_cross_entropy" if is_binary else options.loss


def loss_of_outputs(examples: Examples, options: Options) -> float:
    """The mean loss, where the features are the outputs themselves. NaN if no row counts."""
    k, total, weight = examples.features.shape[-1], 0.0, 0.0
    for rows in as_rows(examples, k, options, torch.float64):
        kind = kind_of(options, k, rows.is_multi_label())
        total += float(rows.weights @ losses(kind, rows.X, rows.targets))
        weight += float(rows.weights.sum())
    return total / weight if weight else math.nan
