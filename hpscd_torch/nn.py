"""Layers that solve for their own weights."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ._lstsq.damped import damped_lstsq
from ._support import checks
from ._support.devices import no_autocast, working

__all__ = ["LeastSquaresHead"]

# Under this the system may be too ill-conditioned to be solved with no wait.
_LEAST_DAMPING = 1e-3


class LeastSquaresHead(nn.Linear):
    """A last layer that is solved for at every step, so that the optimiser only finds the features.

    Given targets in training mode, it first moves its weights toward that batch's least-squares
    fit, and then predicts. Otherwise it is an `nn.Linear`, whose `state_dict` it shares. Gradients
    reach the features, and no optimiser moves the weights. A batch with NaN or Inf changes nothing.

    The move minimises the mean squared error plus `damping * s * |change|²`, where `s` is the
    mean square of the batch's features (after arXiv:2510.04606).

    Args:
        damping: at least 0.001. More remembers earlier batches for longer, and less suits
            targets with no noise.
        process_group: the ranks that average their moves, and so keep equal weights. By default
            they are all, once `torch.distributed` is initialised, as for `nn.SyncBatchNorm`.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        device: Any = None,
        dtype: torch.dtype | None = None,
        damping: float = 6.0,
        process_group: Any = None,
    ) -> None:
        if checks.non_negative(damping, "damping") < _LEAST_DAMPING:
            raise ValueError(f"damping must be at least {_LEAST_DAMPING}, but got {damping}")
        super().__init__(in_features, out_features, bias, device, dtype)
        self.damping, self.process_group = float(damping), process_group
        self.requires_grad_(False)

    def reset_parameters(self) -> None:
        # Random weights would linger in the directions that the features hardly span.
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, damping={self.damping}"

    def forward(self, features: Tensor, targets: Tensor | None = None) -> Tensor:  # type: ignore[override]
        """`features` is `(*, in_features)`, and `targets` `(*, out_features)`, or `(*)` for one."""
        weight, bias = self.weight.detach(), None if self.bias is None else self.bias.detach()
        if self.training and targets is not None:
            with torch.no_grad(), no_autocast(features.device):
                self._move(features.detach(), targets.detach())
        # A later batch may move the weight before this one's backward pass.
        return nn.functional.linear(features, weight.clone() if self.training else weight, bias)

    def _move(self, features: Tensor, targets: Tensor) -> None:
        n, k, lead = self.in_features, self.out_features, features.shape[:-1]
        if features.shape[-1:] != (n,) or not (
            targets.shape == (*lead, k) or (k == 1 and targets.shape == lead)
        ):
            raise ValueError(
                f"LeastSquaresHead takes (*, {n}) features and (*, {k}) targets, but got "
                f"{tuple(features.shape)} and {tuple(targets.shape)}"
            )
        dtype = working(self.weight.dtype)
        H, old = features.reshape(-1, n).to(dtype), self.weight.to(dtype)
        if self.bias is not None:
            old = torch.cat([old, self.bias.to(dtype)[:, None]], 1)
        missed = targets.reshape(-1, k).to(dtype) - H @ old[:, :n].mT
        missed = missed if self.bias is None else missed - old[:, n]
        change = self._change(H, missed).mT if len(H) else torch.zeros_like(old)
        if dist.is_available() and dist.is_initialized():
            change = change.contiguous() / dist.get_world_size(self.process_group)
            dist.all_reduce(change, group=self.process_group)
        new = (old + change).to(self.weight.dtype)
        new = new.where(new.isfinite().all(), old.to(new.dtype))
        self.weight.copy_(new[:, :n])
        if self.bias is not None:
            self.bias.copy_(new[:, n])

    def _change(self, H: Tensor, missed: Tensor) -> Tensor:
        """Return that of the transposed weight, above that of the bias."""
        rows, has_bias = len(H), self.bias is not None
        # About the batch's mean, the bias is one more feature of the usual size.
        mean = H.mean(0, keepdim=True) * (has_bias and rows > 1)
        A = H - mean
        top = H.abs().amax()  # The squares of the features themselves may be out of range.
        A = A / top.where(top > 0, 1)
        # Means count, or nearly constant features would get weights that magnify the body's steps.
        size = (H / top).square().mean().sqrt().where(top > 0, 1)
        A = nn.functional.pad(A / size, (0, int(has_bias)), value=1.0)
        found = damped_lstsq(A, missed, self.damping * rows)
        slopes = found[: H.shape[1]] / (size * top.where(top > 0, 1))
        return torch.cat([slopes, found[-1:] - mean @ slopes]) if has_bias else slopes
