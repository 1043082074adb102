"""Compile the Triton kernels ahead of time, with no GPU, and check them for spills.

    python tests/compile_triton.py sm_80|sm_90|gfx942 [--every-alignment]

The launchers themselves are run, so these are the variants that a GPU would get: each block shape,
dtype and layout. Triton also specialises on whether sizes are multiples of 16. By default that
alternates from one variant to the next; `--every-alignment` takes both, and arbitrary strides.
"""

import importlib
import itertools
import os
import re
import subprocess
import sys
import tempfile

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from hpscd_torch._support.devices import working

fused, sweep, launch = (
    importlib.import_module(f"hpscd_torch._kernels.triton_gpu.{name}")
    for name in ("fused", "sweep", "launch")
)
CUOBJDUMP = os.path.join(os.path.dirname(triton.__file__), "backends/nvidia/bin/cuobjdump")
TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
TYPES = {
    torch.float16: "fp16",
    torch.bfloat16: "bf16",
    torch.float32: "fp32",
    torch.float64: "fp64",
    torch.int64: "i64",
}
DTYPES = list(TYPES)[:4]


def specialise(kernel, args, named):
    """Triton's rule: 1 becomes a constant, and multiples of 16 are marked as such."""
    values = dict(zip(kernel.arg_names, args)) | named
    signature, constants, attributes = {}, {}, {}
    for index, parameter in enumerate(kernel.params):
        name, value, free = parameter.name, values[parameter.name], parameter.do_not_specialize
        is_tensor = isinstance(value, torch.Tensor)
        if parameter.is_constexpr or (not is_tensor and value == 1 and not free):
            signature[name], constants[name] = "constexpr", value
            continue
        signature[name] = (
            f"*{TYPES[value.dtype]}" if is_tensor else "i32" if value < 2**31 else "i64"
        )
        if not free and (is_tensor or value % 16 == 0):
            attributes[(index,)] = [["tt.divisibility", 16]]
    return signature, constants, attributes


def variants(every_alignment, shift):
    found = {}

    def record(kernel, grid, *args, **named):
        parts = specialise(kernel, args, named)
        found[kernel.__name__, repr(parts)] = (kernel, *parts)

    fused.launch = sweep.launch = record
    jobs = [(64, n, None) for n in (*fused._WIDTHS, 2048)]
    jobs += [(m, 32, block) for m in (64, 2 * sweep._ONE_PROGRAM_ROWS) for block in (1, 7)]
    layouts = ["rows", "columns"] + ["strided"] * every_alignment
    for indexed in itertools.product(*map(enumerate, (jobs, DTYPES, layouts))):
        places, ((m, n, block), dtype, layout) = zip(*indexed)
        for odd in (0, 1) if every_alignment else [(sum(places) + shift) % 2]:
            rows, columns = m - 3 * odd, n - 3 * odd
            strides = {"rows": (columns, 1), "columns": (1, rows), "strided": (2 * columns, 2)}
            X = torch.empty_strided((rows, columns), strides[layout], dtype=dtype)
            P, Y = (torch.zeros(2, size, dtype=working(dtype)).T for size in (columns, rows))
            if block is None:
                fused.fused_pass(X, P, Y, None, False, False)
            else:
                sweep.sweep(X, Y, P[:, 0], None, block)
    # An index beyond 32 bits arrives as another type.
    X = torch.empty(64, 2**31 + 16, device="meta").T
    fused.fused_pass(X, X[:64, :2], X[:, :1], None, False, False)
    return found.values()


def spilled_bytes(compiled):
    if "amdgcn" in compiled.asm:
        return int(re.search(r"\.private_segment_fixed_size:\s*(\d+)", compiled.asm["amdgcn"])[1])
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([CUOBJDUMP, "-res-usage", file.name])
    return int(re.search(rb"STACK:(\d+)", usage)[1])


def main(name):
    count, faults, kernels = 0, [], set()
    chosen = variants("--every-alignment" in sys.argv, list(TARGETS).index(name))
    for kernel, signature, constants, attributes in chosen:
        compiled = triton.compile(
            ASTSource(kernel, signature, constants, attributes),
            target=TARGETS[name],
            options=launch.options(TARGETS[name].backend == "hip"),
        )
        count += 1
        kernels.add(kernel.__name__)
        first = next(iter(signature.values()))
        what = f"{kernel.__name__} {first} {constants} {len(attributes)} aligned"
        if spills := spilled_bytes(compiled):
            faults.append(f"{what}: spills {spills} bytes")
        if re.search(r"tt\.atomic|inputPrecision = tf32", compiled.asm["ttir"]):
            faults.append(f"{what}: has an atomic or a TF32 product")
    print(f"{name}: {count} variants of {len(kernels)} kernels", *faults, sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
