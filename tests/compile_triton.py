"""Compile the Triton kernels ahead of time, with no GPU, and check them for spills.

    python tests/compile_triton.py sm_75|sm_80|sm_90|gfx90a|gfx942 [--all]

The launchers themselves are run, so these are the variants that a GPU would get. By default each
job takes every dtype, and the layouts and options in turn. `--all` takes every combination.
"""

import itertools
import os
import sys

os.environ.pop("TRITON_INTERPRET", None)

import torch
from ptx import compiler

from hpscd_torch._kernels import plain, triton_gpu
from hpscd_torch._numerics.clear import Limits
from hpscd_torch._support.devices import working

DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
# Its tiles fill the registers, and the code for deficient systems and refinement needs more.
SMALL_SOLVERS_SPILLS = 4096
LAYOUTS = {
    "rows": lambda m, n: ((m, n), (n, 1)),
    "odd rows": lambda m, n: ((m, n - 1), (n - 1, 1)),
    "columns": lambda m, n: ((m, n), (1, m)),
    "odd columns": lambda m, n: ((m - 1, n), (1, m - 1)),
    "strided": lambda m, n: ((m, n), (2 * n, 2)),
}


def vectors(X, rows, count):
    return torch.zeros(rows, count, dtype=working(X.dtype))


def fused(count):
    def job(X, extras):
        P, Y = vectors(X, X.shape[1], count), vectors(X, len(X), count - 1 + extras)
        triton_gpu.fused_pass(X, P, Y, Y[:, 0] if extras else None, extras, extras)

    return job


def gram(X, extras):
    Y = vectors(X, len(X), 64 if extras else 1)
    triton_gpu.gram(X, Y, Y[:, 0] if extras else None, False)


def centred_gram(X, extras):
    if X.dtype != torch.float64:
        Y = vectors(X, len(X), 64 if extras else 2)
        triton_gpu.centred_gram(X, vectors(X, X.shape[1], 1)[:, 0], Y, Y[:, 0] if extras else None)


def sweep(block):
    def job(X, extras):
        triton_gpu.sweep(X, vectors(X, len(X), 1), vectors(X, X.shape[1], 1), None, block)

    return job


def small(k, is_wide=False, count=1):
    def job(X, extras):
        T = X.expand(count, -1, -1)
        Y = X.new_zeros(count, X.shape[is_wide], k)
        operands = T, Y, Y[..., 0] if extras else None, Y[:, 0, 0] if extras else None
        solver = triton_gpu.small_solver(*operands, is_wide, Limits(1.0, 1.0, 0.0, False), True)
        solver(operands, (Y, None, torch.zeros(1, dtype=torch.long), None, None))

    return job


def threshold(X, extras):
    n = X.shape[1]
    a = torch.zeros(1, n, dtype=torch.float64)
    triton_gpu.threshold_sweeps(a.expand(n, n), a, a, a.expand(4, 1, n), 1)


JOBS = [(fused(2), 64, n) for n in (4, 16, 128, 512, 1024, 2048, 4096, 8192)]
JOBS += [
    (fused(1), 64, 64),
    (fused(9), 64, 16),
    (fused(64), 64, 64),
    (gram, 64, 16),
    (gram, 64, 64),
    (centred_gram, 64, 64),
]
JOBS += [(sweep(block), m, 32) for m in (64, 2 * plain.SHORT_SWEEP_ROWS) for block in (1, 7)]
JOBS += [(small(1, count=64), 16, 4), (small(3, True, 64), 16, 2), (small(16, True), 64, 16)]
JOBS += [(small(1), 64, 128), (small(2, True), 4096, 32), (small(8), 4096, 64)]
JOBS += [(threshold, 4, n) for n in (64, 4096)]


def main(target):
    found, forms = {}, list(itertools.product((False, True), LAYOUTS.values()))
    turns = itertools.count(3 * list(compiler.TARGETS).index(target))
    with compiler.intercepted(
        target, lambda compiled, *_: found.setdefault(compiled.hash, compiled)
    ):
        for (job, m, n), dtype in itertools.product(JOBS, DTYPES):
            turn = next(turns)
            for extras, layout in forms if "--all" in sys.argv else [forms[7 * turn % len(forms)]]:
                job(torch.empty_strided(*layout(m, n), dtype=dtype).zero_(), extras)
    faults = []
    for compiled in found.values():
        first = next(iter(compiled.src.signature.values()))
        what = f"{compiled.name} {first} {[*compiled.src.constants.values()]}"
        allowed = SMALL_SOLVERS_SPILLS * (compiled.name == "solve_kernel")
        if (spills := compiler.resources(compiled)[1]) > allowed + 64 * (not compiler.IS_PINNED):
            faults.append(f"{what}: spills {spills} bytes")
        if "tt.atomic" in compiled.asm["ttir"]:
            faults.append(f"{what}: has an atomic")
        names = compiled.src.fn.arg_names
        asks = "TF32" in names and compiled.src.constants[(names.index("TF32"),)]
        if ("inputPrecision = tf32" in compiled.asm["ttir"]) != asks:
            faults.append(f"{what}: has TF32 products where it must not, or none where it asks")
    kernels = {compiled.name for compiled in found.values()}
    print(f"{target}: {len(found)} variants of {len(kernels)} kernels", *faults, sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
