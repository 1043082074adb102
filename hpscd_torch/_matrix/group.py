"""The ranks that share a problem. Only collectives that both gloo and NCCL have are used."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.linalg import LinAlgError

from .._support.devices import CPU

_MESSAGE_BYTES = 2048
_UNSHARED = contextlib.nullcontext()
_ERRORS = (LinAlgError, ValueError, TypeError, IndexError, ImportError, RuntimeError)


class Group:
    """With no process group, every method is the identity."""

    def __init__(self, process_group: Any = None, device: torch.device = CPU) -> None:
        self._group, self.rank, self.size = process_group, 0, 1
        self.shared = process_group is not None
        if not self.shared:
            return
        if not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, "
                f"such as dist.group.WORLD, but got {process_group!r}"
            )
        self.rank, self.size = dist.get_rank(process_group), dist.get_world_size(process_group)
        # The configuration, unlike the back end's name, is defined for a group made without one.
        backends = dict(
            pair.split(":") for pair in dist.get_backend_config(process_group).split(",")
        )
        native = [kind for kind, name in backends.items() if kind != "cpu" and name != "gloo"]
        if "cpu" in backends:
            self._wire = CPU
            # Ranks must use the same back end, even when their inputs are not alike.
            if native and set(self.exchange(device.type)) <= set(native):
                self._wire = device
        else:
            self._wire = device if device.type in backends else torch.device(next(iter(backends)))

    def _outgoing(self, t: Tensor) -> Tensor:
        return t.resolve_conj().to(self._wire, copy=True).contiguous()

    def sum(self, t: Tensor) -> Tensor:
        if not self.shared:
            return t
        total = self._outgoing(t)
        dist.all_reduce(_real(total), group=self._group)
        return total.to(t.device)

    def gather(self, t: Tensor) -> Tensor:
        """Every rank's `t`, stacked."""
        if not self.shared:
            return t[None]
        mine = self._outgoing(t)
        parts = mine.new_empty(self.size, *mine.shape)
        if mine.numel():
            dist.all_gather([_real(part) for part in parts], _real(mine), group=self._group)
        return parts.to(t.device)

    def concatenate(self, t: Tensor) -> Tensor:
        """Every rank's rows, of which they may have different numbers."""
        if not self.shared:
            return t
        counts = self.exchange(len(t))
        padded = torch.cat([t, t.new_zeros(max(counts) - len(t), *t.shape[1:])])
        return torch.cat([rows[:count] for rows, count in zip(self.gather(padded), counts)])

    def agree(self, t: Tensor) -> Tensor:
        """Rank 0's `t`. Branches are taken on these, as ranks may round differently."""
        if not self.shared:
            return t
        first = self._outgoing(t)
        dist.broadcast(_real(first), dist.get_global_rank(self._group, 0), group=self._group)
        return first.to(t.device)

    def broadcast(self, state: dict[str, Any], rank: int, device: torch.device) -> dict[str, Any]:
        """Return one rank's dict of tensors and small JSON values, with the tensors on `device`."""
        tensors = {key: t for key, t in state.items() if isinstance(t, Tensor)}
        forms = {key: (str(t.dtype).split(".")[1], t.shape) for key, t in tensors.items()}
        others = {key: value for key, value in state.items() if key not in tensors}
        forms, found = self.exchange((forms, others))[rank]
        for key, (dtype, shape) in forms.items():
            if rank == self.rank:
                t = self._outgoing(tensors[key])
            else:
                t = torch.empty(shape, dtype=getattr(torch, dtype), device=self._wire)
            if t.numel():
                dist.broadcast(_real(t), dist.get_global_rank(self._group, rank), group=self._group)
            found[key] = t.to(device)
        return dict(found)

    def agreed(self, flag: Tensor | np.ndarray | bool) -> bool:
        """Rank 0's flag."""
        if not self.shared:
            return bool(flag)
        return bool(self.agree(torch.tensor(int(bool(flag)), device=CPU)))

    def add_up(self, counts: tuple[int, ...]) -> tuple[int, ...]:
        """Return the sums of every rank's whole numbers."""
        return tuple(map(sum, zip(*self.exchange(counts)))) if self.shared else counts

    def first(self, value: Any) -> Any:
        """Rank 0's small JSON value."""
        return self.exchange(value)[0]

    def exchange(self, value: Any) -> list[Any]:
        """Every rank's small JSON value."""
        if not self.shared:
            return [value]
        text = bytearray(json.dumps(value).encode().ljust(_MESSAGE_BYTES))
        rows = self.gather(torch.frombuffer(text, dtype=torch.uint8))
        return [json.loads(row.numpy().tobytes()) for row in rows]

    def together(self) -> contextlib.AbstractContextManager[None]:
        """If the body, which must hold no collective, raises on any rank, raise on all."""
        return self._together() if self.shared else _UNSHARED

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        failure, report = None, None
        try:
            yield
        except Exception as error:
            kind = next((i for i, e in enumerate(_ERRORS) if isinstance(error, e)), -1)
            text = f"{error}" if kind >= 0 else f"{type(error).__name__}: {error}"
            failure = error
            report = (kind, text.encode("ascii", "replace").decode()[:320])
        for rank, found in enumerate(self.exchange(report)):
            if found is not None:
                raise _ERRORS[found[0]](f"On rank {rank}: {found[1]}") from failure

    def require_same(self, settings: Mapping[str, object] | None) -> None:
        """Raise on every rank if any two differ. A rank that passes None has no say."""
        if not self.shared:
            return
        mine = settings and {name: str(value)[:100] for name, value in settings.items()}
        stated = [(rank, found) for rank, found in enumerate(self.exchange(mine)) if found]
        for rank, found in stated[1:]:
            first, expected = stated[0]
            for name in expected:
                if found[name] != expected[name]:
                    raise ValueError(
                        f"All ranks must agree on {name}, but rank {rank} has {found[name]} "
                        f"and rank {first} has {expected[name]}"
                    )


def _real(t: Tensor) -> Tensor:
    return torch.view_as_real(t) if t.is_complex() else t


ALONE = Group()
