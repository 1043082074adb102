"""Matching targets to a layer's rows, for each loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import as_weights
from .._support.devices import to_double
from .._support.errors import find_non_finite

LOSSES = ("mse", "cross_entropy", "binary_cross_entropy")


class Rows(NamedTuple):
    """One row a sample; those that are ignored or have no weight are gone."""

    features: Tensor
    targets: Tensor  # (rows, outputs), or (rows,) class indices
    weights: Tensor | None


def as_rows(
    features: Tensor,
    targets: Tensor,
    weights: Tensor | None,
    outputs: int,
    loss: str,
    ignore_index: int,
) -> Rows:
    """Check a batch, and flatten its leading dimensions."""
    lead, device = features.shape[:-1], features.device
    count = lead.numel()
    if targets.is_complex() or features.is_complex():
        raise TypeError("The layer's inputs and targets must be real")
    if error := find_non_finite({"targets": torch.atleast_1d(targets), "weights": weights}):
        raise error
    keep = None
    if loss == "cross_entropy" and outputs > 1 and _fits(targets.shape, lead):
        targets = targets.reshape(count)
        keep = targets != ignore_index if targets.is_signed() or ignore_index >= 0 else None
        whole = targets.long()
        wrong = (whole < 0) | (whole >= outputs) | (whole != targets)
        _require(wrong, keep, targets, f"class indices from 0 to {outputs - 1}, or ignore_index")
        targets = whole
    elif _fits(targets.shape, (*lead, outputs)):
        targets = targets.reshape(count, outputs)
        if loss != "mse":
            keep = targets[:, 0].float() != ignore_index if outputs == 1 else None
            _require(((targets < 0) | (targets > 1)).any(1), keep, targets, "between 0 and 1")
    else:
        indices = f", or {tuple(lead)} for class indices" if loss == "cross_entropy" else ""
        hint = ' For class indices, pass loss="cross_entropy".' * (
            loss == "mse" and _fits(targets.shape, lead)
        )
        raise ValueError(
            f"targets must have the shape of the layer's output, {(*lead, outputs)}{indices}, "
            f"but have shape {tuple(targets.shape)}.{hint}"
        )

    keep = None if keep is None else keep.to(device)
    if weights is not None:
        if weights.shape != lead[: weights.dim()] and not _fits(weights.shape, lead):
            raise ValueError(
                f"weights must have shape {tuple(lead)}, but have {tuple(weights.shape)}"
            )
        if weights.numel() != count:  # one for each sequence
            weights = weights.reshape(*weights.shape, *[1] * (len(lead) - weights.dim())).expand(
                lead
            )
        weights = as_weights(weights.reshape(count), count)
        keep = (weights > 0).to(device) if keep is None else keep & (weights > 0).to(device)
    flat = features.reshape(count, features.shape[-1])
    if keep is not None and not keep.all():
        flat, targets = flat[keep], targets[keep.to(targets.device)]
        weights = None if weights is None else weights[keep.to(weights.device)]
    # After the mask, since padding may well be NaN. The sum is only a quick screen.
    if not flat.sum().isfinite() and find_non_finite({"inputs": flat}):
        shown = features if keep is None else features.where(keep.view(*lead, 1), 0)
        raise find_non_finite({"inputs": shown})  # type: ignore[misc]
    return Rows(flat, targets, weights)


def _fits(shape: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    """Equal but for dimensions of size 1, or for leading ones that the model merged."""
    ours, theirs = ([size for size in s if size != 1] for s in (shape, expected))
    while len(ours) > len(theirs) >= 1:
        ours[:2] = [ours[0] * ours[1]]
    return ours == theirs


def _require(wrong: Tensor, keep: Tensor | None, targets: Tensor, expected: str) -> None:
    wrong = wrong if keep is None else wrong & keep
    if wrong.any():
        row = int(wrong.cpu().nonzero()[0])
        raise ValueError(f"targets must be {expected}, but row {row} has {targets[row].tolist()}")


def dense(targets: Tensor, outputs: int, device: torch.device) -> Tensor:
    """Targets as float64 rows; class indices become one-hot."""
    if targets.dim() == 2:
        return to_double(targets).to(device)
    rows = torch.zeros(len(targets), outputs, dtype=torch.float64, device=device)
    return rows.scatter_(1, targets.to(device)[:, None], 1.0)
