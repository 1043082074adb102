"""Triton's own JIT, for a GPU that is not there. The launchers then run as they would on it."""

import collections
import contextlib
import os
import re
import subprocess
import tempfile
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from hpscd_torch._kernels.triton_gpu import products

from . import machine

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
    "sm_75": GPUTarget("cuda", 75, 32),
    "gfx90a": GPUTarget("hip", "gfx90a", 64),
}
WITH_MATRIX_UNITS = ("sm_80", "sm_90", "gfx942")
# The kernels' budgets are exact for the code generator that CI has. Others get some slack.
IS_PINNED = triton.__version__.startswith("3.7.")
_CUOBJDUMP = os.path.join(os.path.dirname(triton.__file__), "backends/nvidia/bin/cuobjdump")


class _Driver:
    def __init__(self, name):
        self.get_current_device = lambda: name  # Triton keeps each device's kernels apart
        self.get_current_stream = lambda device: 0
        self.get_current_target = lambda: TARGETS[name]


@contextlib.contextmanager
def intercepted(target, on_launch):
    """Within this, a launch compiles and then calls `on_launch(compiled, programs, arguments)`."""
    triton.runtime.driver.set_active(_Driver(target))
    run = triton.runtime.JITFunction.run

    def compile_only(kernel, *, grid, warmup, maxnreg, **named):
        named |= {} if TARGETS[target].backend == "hip" else {"maxnreg": maxnreg}
        compiled = run(kernel, grid=grid, warmup=True, **named)
        values = (named[p.name] for p in kernel.params if not p.is_constexpr)
        on_launch(compiled, grid[0], [value for value in values if value is not None])

    with (
        mock.patch.object(triton.runtime.JITFunction, "run", compile_only),
        mock.patch.object(products, "has_matrix_units", lambda _: target in WITH_MATRIX_UNITS),
    ):
        yield


@contextlib.contextmanager
def simulated(target="sm_80", edit=lambda ptx: ptx):
    """Launches run in the simulator. Yields how often each instruction has run."""
    counts = collections.Counter()

    def simulate(compiled, programs, arguments):
        ptx, facts = edit(compiled.asm["ptx"]), compiled.metadata
        counts.update(machine.launch(ptx, facts.num_warps, facts.shared, programs, arguments))

    with intercepted(target, simulate):
        yield counts


def resources(compiled):
    """The registers of a thread, and the bytes that it spills."""
    if "amdgcn" in compiled.asm:
        usage, names = compiled.asm["amdgcn"], (r"\.vgpr_count", r"\.private_segment_fixed_size")
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            usage = subprocess.check_output([_CUOBJDUMP, "-res-usage", file.name], text=True)
        names = ("REG", "STACK")
    return tuple(int(re.search(rf"{name}:\s*(\d+)", usage)[1]) for name in names)
