"""Every Triton kernel as compiled for NVIDIA, run with all its threads by the simulator in `ptx`.

The other tests put Triton in its interpreter, which cannot be undone, so these run in a child.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import re
import sys

import pytest
import torch
from oracles import F32, F64, LAYOUTS, eps, thresholded, wide

from hpscd_torch._kernels import plain
from hpscd_torch._kernels.guard import Guarded
from hpscd_torch._numerics.clear import Limits
from hpscd_torch._numerics.rank import RankRule

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux"),
]
DTYPES = {"float32": F32, "float64": F64, "half": torch.half, "bfloat16": torch.bfloat16}
compiler = kernels = None  # imported in the child


@functools.cache
def child():
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def run_compiled(name, arguments):
    global compiler, kernels
    os.environ.pop("TRITON_INTERPRET", None)
    from ptx import compiler

    from hpscd_torch._kernels import triton_gpu as kernels

    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:
        arguments = {key: patch if value is ... else value for key, value in arguments.items()}
        globals()[name].__wrapped__(**arguments)


def compiled(test):
    @functools.wraps(test)
    def in_child(**arguments):
        arguments = {key: ... if key == "monkeypatch" else v for key, v in arguments.items()}
        child().submit(run_compiled, test.__name__, arguments).result()

    return in_child


def launcher(name):
    return sys.modules[f"{kernels.__name__}.{name}"]


def operands(m, n, k, dtype, layout, batch=()):
    like = F64 if dtype == "float64" else F32
    X = LAYOUTS[layout](torch.randn(*batch, m, n).to(DTYPES[dtype]))
    return X, LAYOUTS[layout](torch.randn(*batch, m, k, dtype=like)), torch.rand(m, dtype=like)


def assert_near(got, expected, dtype):
    for a, b in zip(got, expected, strict=True):
        assert (wide(a) - wide(b)).norm() <= 50 * eps(dtype) * wide(b).norm()


@pytest.mark.parametrize(
    "m, n, K, k, extras, dtype, layout, target",
    [
        (2100, 4, 2, 1, True, "float32", "rows", "sm_80"),
        (2100, 4, 2, 2, True, "float32", "columns", "sm_90"),
        (1101, 1, 1, 1, False, "float64", "rows", "sm_80"),
        (301, 100, 2, 1, False, "float32", "rows", "sm_80"),
        (301, 101, 3, 3, True, "float32", "rows", "sm_90"),
        (264, 37, 4, 2, True, "float64", "columns", "sm_80"),
        (150, 64, 2, 1, True, "half", "rows", "sm_90"),
        (151, 30, 1, 0, False, "bfloat16", "strided", "sm_80"),
        (9, 1000, 2, 1, True, "float32", "rows", "sm_80"),
        (5, 3000, 2, 1, True, "float32", "columns", "sm_80"),
        (300, 21, 9, 7, True, "float32", "rows", "sm_80"),
        (72, 70, 66, 66, False, "half", "columns", "sm_90"),
    ],
)
@compiled
def test_the_pass(m, n, K, k, extras, dtype, layout, target):
    X, Y, weights = operands(m, n, k, dtype, layout)
    P, theirs = torch.randn(n, K, dtype=Y.dtype), Y.clone()
    rest = (weights if extras else None, extras, extras)
    with compiler.simulated(target):
        got = kernels.fused_pass(X, P, Y, *rest)
    expected = plain.fused_pass(X, P, theirs, *rest)
    assert_near([got[:-1], got[-1], Y], [expected[:-1], expected[-1], theirs], P.dtype)


@pytest.mark.parametrize(
    "m, n, k, weighted, dtype, layout, target, batch",
    [
        (1100, 5, 1, True, "float32", "rows", "sm_80", ()),
        (50, 100, 70, False, "float32", "rows", "sm_90", ()),
        (40, 67, 0, True, "bfloat16", "columns", "sm_80", ()),
        (37, 20, 2, False, "half", "strided", "sm_80", (3,)),
    ],
)
@compiled
def test_the_gram_matrix(m, n, k, weighted, dtype, layout, target, batch):
    X, Y, weights = operands(m, n, k, dtype, layout, batch)
    with compiler.simulated(target) as counts:
        got = kernels.gram(X, Y, weights if weighted else None, False)
    A, B, w = wide(X), wide(Y), wide(weights)[:, None] if weighted else 1
    expected = A.mT @ (w * torch.cat([A, B], -1)), (w * B * B).sum(-2)
    assert_near([got[..., :n, :], got[..., n, n:]], expected, F32)
    assert counts["fma"] and not counts["mma"]


@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90", "gfx90a", "gfx942"])
@compiled
def test_the_centred_gram_matrix_uses_the_matrix_units_of_cards_that_have_them(target):
    X, Y, _ = operands(64, 128, 2, "float32", "rows")
    found = []
    with compiler.intercepted(target, lambda variant, *_: found.append(variant.asm)):
        kernels.centred_gram(X, X[0], Y, None)
    square, with_targets = (
        bool(re.search(r"mma\S*\.tf32|mfma\S*xf32", asm.get("ptx") or asm["amdgcn"]))
        for asm in found
    )
    assert square == (target in compiler.WITH_MATRIX_UNITS) and not with_targets


@pytest.mark.parametrize(
    "weighted, dtype, layout", [(True, "float32", "rows"), (False, "half", "columns")]
)
@compiled
def test_the_centred_gram_matrix_on_a_card_without_matrix_units(weighted, dtype, layout):
    X, Y, weights = operands(75, 70, 2, dtype, layout)
    operands_ = X + 9, X[0].float() + 9, Y, weights if weighted else None
    with compiler.simulated("sm_75"):
        got = kernels.centred_gram(*operands_)
    assert_near([got], [plain.centred_gram(*operands_)], F32)


@pytest.mark.parametrize("K", [2, 5])
@compiled
def test_the_pass_over_a_batch(K):
    X, Y, _ = operands(140, 12, K, "float32", "rows", (3,))
    P = torch.randn(3, 12, K)
    with compiler.simulated():
        got = kernels.fused_pass(X, P, Y, None, False, False)
    E = wide(Y) - wide(X) @ wide(P)
    assert_near([got[:, :-1], got[:, -1]], [wide(X).mT @ E, (E * E).sum(1)], F32)


@pytest.mark.parametrize(
    "count, m, n, k, is_wide, dtype, layout, target",
    [
        (40, 7, 3, 2, False, "float32", "rows", "sm_90"),
        (33, 9, 4, 1, True, "float64", "columns", "sm_80"),
        (2, 40, 13, 1, False, "half", "rows", "sm_90"),
        (2, 50, 20, 3, True, "float32", "rows", "sm_80"),
        (1, 90, 40, 1, False, "float64", "strided", "sm_90"),
        (1, 150, 70, 1, False, "float32", "rows", "sm_90"),
        (1, 1000, 6, 1, False, "float64", "columns", "sm_80"),
        (1, 1000, 20, 2, True, "bfloat16", "rows", "sm_90"),
    ],
)
@compiled
def test_the_small_solver(count, m, n, k, is_wide, dtype, layout, target):
    """The first matrix is deficient, and all have weights."""
    T = operands(m, n, k, dtype, layout, (count,))[0]
    T[0, :, 0] = T[0, :, 1]
    A, Y = T.mT if is_wide else T, torch.randn(count, n if is_wide else m, k).to(T.dtype)
    weights, x = (torch.rand(Y.shape[:2]) + 0.5).to(T.dtype), Y.new_empty(count, A.shape[2], k)
    rank, status = torch.empty(count, dtype=torch.long), torch.zeros(2, dtype=torch.long)
    limits = Limits.of(RankRule(F64 if dtype == "float64" else F32, *A.shape[1:]))
    with compiler.simulated(target):
        given = T, Y, weights, None
        kernels.small_solver(*given, is_wide, limits, False)(given, (x, None, rank, None, status))
    root = wide(weights).sqrt()[..., None]
    expected = torch.linalg.pinv(root * wide(A), rtol=1e-12) @ (root * wide(Y))
    assert (wide(x) - expected).norm() <= max(100 * eps(F64), torch.finfo(x.dtype).eps) * x.norm()
    assert rank.tolist() == [n - 1] + [n] * (count - 1) and status.tolist() == [0, 1]


@pytest.mark.parametrize("many_programs", [False, True])
@pytest.mark.parametrize(
    "block, shuffled, dtype, layout",
    [(1, False, "float32", "columns"), (1, True, "float64", "rows"), (7, True, "half", "rows")],
)
@compiled
def test_the_sweep(block, shuffled, dtype, layout, many_programs, monkeypatch):
    if many_programs:
        monkeypatch.setattr(launcher("sweep"), "_ONE_PROGRAM_ROWS", 0)
        monkeypatch.setattr(launcher("sweep"), "_PROGRAM_ROWS", 128)
    X, E, _ = operands(139, 19, 1, dtype, layout)
    E, inverse = E.contiguous(), 1 / X.to(E.dtype).square().sum(0)
    rest, theirs = (inverse, torch.randperm(19) if shuffled else None, block), E.clone()
    with compiler.simulated():
        got = kernels.sweep(X, E, *rest)
    assert_near([got, E], [plain.sweep(X, theirs, *rest), theirs], E.dtype)


@pytest.mark.parametrize("n, k, sweeps", [(9, 3, 2), (260, 1, 1)])
@compiled
def test_the_threshold_sweeps(n, k, sweeps):
    arguments, expected = thresholded(n, k, sweeps)
    with compiler.simulated():
        assert_near([kernels.threshold_sweeps(*arguments, sweeps)], [expected], F64)


@pytest.mark.parametrize("n, rows, most", [(4, 1024, 12), (100, 64, 22), (1000, 16, 19)])
@compiled
def test_instructions_a_kilobyte_and_registers(n, rows, most, monkeypatch):
    monkeypatch.setattr(launcher("fused"), "_LEAST_ROWS", 2 * rows)
    totals, registers = [], []
    for m in (rows, 2 * rows):
        arguments = (torch.randn(m, n), torch.randn(n, 2), torch.randn(m, 1), None, False, False)
        with compiler.simulated() as counts:
            kernels.fused_pass(*arguments)
        totals.append(counts.total())
    with compiler.intercepted("sm_80", lambda k, *_: registers.append(compiler.resources(k)[0])):
        kernels.fused_pass(*arguments)
    instructions = (totals[1] - totals[0]) / (4 * rows * n / 1000)
    assert 0 < instructions <= most * (1 if compiler.IS_PINNED else 1.5) and registers[0] <= 128


@pytest.mark.parametrize(
    "pattern, replacement, fault",
    [
        (r"bar\.sync\s+0;", "", "race in shared memory"),
        (r"%ctaid\.x", "0", "race in global memory: between programs"),
        (r"@%p\d+ (ld\.global)", r"\1", "stray access to global memory"),
    ],
    ids=["no barriers", "one place for all programs", "no masks"],
)
@compiled
def test_the_simulator_notices(pattern, replacement, fault):
    X, Y, _ = operands(301, 100, 1, "float32", "rows")
    broken = compiler.simulated(edit=lambda ptx: re.sub(pattern, replacement, ptx))
    with broken, pytest.raises(AssertionError, match=fault):
        kernels.fused_pass(X, torch.randn(100, 2), Y, None, False, False)


@pytest.mark.parametrize(
    "view",
    ["X", "X[:, 1:]", "X[:, 2:-4]", "X[:, ::2]", "X.T.contiguous().T", "X.T.contiguous().T[2:]"],
)
@pytest.mark.parametrize("K", [2, 40])
@compiled
def test_the_first_use_check_runs_the_variant_that_the_call_gets(view, K, monkeypatch):
    X = eval(view, {"X": torch.randn(500, 120)})
    P, Y, weights = torch.randn(X.shape[1], K), torch.randn(len(X), K - 1), torch.rand(len(X))
    monkeypatch.setattr("hpscd_torch._kernels.guard._compare", lambda pairs, _: list(pairs))
    guarded, launched = Guarded("triton", lambda: kernels, X.device), []
    for call in (
        lambda: guarded.fused_pass(X, P, Y, weights, True, False),
        lambda: guarded.gram(X, Y, None, False),
        lambda: guarded.centred_gram(X, X[0], Y, weights),
    ):
        launched.clear()
        with compiler.intercepted("sm_80", lambda variant, *_: launched.append(variant.hash)):
            call()
        trial, real = launched[: len(launched) // 2], launched[len(launched) // 2 :]
        assert trial and trial == real
