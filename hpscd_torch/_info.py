"""What this installation can run."""

from typing import Any

import torch

from . import _kernels
from ._kernels import native
from ._version import __version__


def info() -> dict[str, Any]:
    """Describe this installation, as for a bug report.

    Returns:
        A dict of `"version"`; `"backends"`, the values of `backend` that can run here; and
        `"native_isa"`, the instruction set of the compiled CPU kernels, or None without them.
    """
    devices = [torch.device(name) for name in ("cpu", "cuda")[: 1 + torch.cuda.is_available()]]
    backends = [
        name
        for name in ("torch", "native", "triton")
        if any(_can_run(name, device) for device in devices)
    ]
    isa = None if native.failure else native.extension.instruction_set()
    return {"version": __version__, "backends": backends, "native_isa": isa}


def _can_run(backend: str, device: torch.device) -> bool:
    try:
        _kernels.check(backend, device)
    except RuntimeError:
        return False
    return True
