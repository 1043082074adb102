"""Every fused kernel against the plain torch one. With no GPU, Triton's run in its interpreter."""

import importlib
import math
import pathlib
import subprocess
import sys
import types

import numpy as np
import pytest
import torch
from oracles import (
    F32,
    F64,
    LAYOUTS,
    assert_like_qr,
    distance,
    eps,
    needs_triton,
    observe,
    paper_sweeps,
    thresholded,
    wide,
)

from hpscd_torch import _kernels, lstsq, solve
from hpscd_torch._kernels import plain
from hpscd_torch._kernels.guard import Guarded

BACKENDS = pytest.mark.parametrize(
    "backend", ["native", pytest.param("triton", marks=needs_triton)]
)
HALVES = [pytest.param(dtype, marks=pytest.mark.slow) for dtype in (torch.half, torch.bfloat16)]
DTYPES = pytest.mark.parametrize("dtype", [F32, F64, *HALVES], ids=str)
TRITON_DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def setting(backend, dtype):
    device = TRITON_DEVICE if backend == "triton" else torch.device("cpu")
    kernels = _kernels.choose(backend, device, dtype, 0)
    assert kernels.name == backend
    return kernels, {"dtype": F64 if dtype == F64 else F32, "device": device}


def fenced(X, layout):
    """X in the middle of NaN, which any stray read would pick up."""
    frame = LAYOUTS[layout](X.new_full((len(X) + 2, X.shape[1] + 2), torch.nan))
    return frame[1:-1, 1:-1].copy_(X)


def assert_near(got, expected, dtype):
    for a, b in zip(got, expected):
        assert (wide(a) - wide(b)).norm() <= 50 * eps(dtype) * wide(b).norm()


def test_the_plain_pass_is_its_definition():
    X, P, Y, w = (
        torch.randn(shape, dtype=torch.complex128) for shape in ((2500, 7), (7, 3), (2500, 2), 2500)
    )
    w, E = w.abs(), torch.nn.functional.pad(Y, (0, 1)) - X @ P
    sums = plain.fused_pass(X, P, Y, w, True, True)
    got = sums[:-1, :3], sums[-1, :3], sums[:-1, 3], sums[-1, 3], sums[:-1, 4], Y
    expected = (
        X.mH * w @ E,
        w @ E.abs() ** 2,
        (X.mH * w).sum(1),
        w.sum(),
        w @ X.abs() ** 2,
        E[:, :2],
    )
    assert_near(got, expected, F64)


@BACKENDS
@DTYPES
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "m, n, K, k, extras",
    [
        (301, 21, 2, 1, True),
        (67, 1, 1, 1, False),
        (37, 131, 5, 3, True),
        (5, 300, 1, 0, False),
        (19, 1031, 2, 1, True),
    ],
)
def test_fused_pass(m, n, K, k, extras, layout, dtype, backend):
    kernels, like = setting(backend, dtype)
    X = fenced(torch.randn(m, n, **like).to(dtype), layout)
    P, Y = torch.randn(n, K, **like), torch.randn(m, k, **like)
    weights = torch.rand(m, **like) if extras else None
    ours, theirs = fenced(Y, layout), Y.clone()
    got = kernels.fused_pass(X, P, ours, weights, extras, extras)
    expected = plain.fused_pass(X, P, theirs, weights, extras, extras)
    assert_near([got[:-1], got[-1], ours], [expected[:-1], expected[-1], theirs], P.dtype)


@BACKENDS
@DTYPES
@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("many_programs", [False, True])
@pytest.mark.parametrize("block, shuffled", [(1, False), (1, True), (7, True), (18, False)])
@pytest.mark.slow
def test_sweep(block, shuffled, many_programs, layout, dtype, backend, monkeypatch):
    kernels, like = setting(backend, dtype)
    rows = 20_011 if many_programs and backend == "native" else 139
    if many_programs and backend == "triton":
        module = importlib.import_module(f"{kernels.__name__}.sweep")
        monkeypatch.setattr(module, "_ONE_PROGRAM_ROWS", 0)
        monkeypatch.setattr(module, "_PROGRAM_ROWS", 128, raising=False)
    X = fenced(torch.rand(rows, 19, **like).to(dtype), layout)
    inverse = 1 / X.to(like["dtype"]).square().sum(0)
    order = torch.randperm(19, device=X.device) if shuffled else None
    E = torch.rand(1 + (dtype == F32), rows, **like).T
    ours, theirs = E.clone(), E.clone()
    got, expected = (
        kernels.sweep(X, ours, inverse, order, block),
        plain.sweep(X, theirs, inverse, order, block),
    )
    assert_near([got, ours], [expected, theirs], E.dtype)


@needs_triton
@pytest.mark.parametrize("n, k", [(1, 1), (9, 3)])
def test_threshold_sweeps(n, k):
    kernels, like = setting("triton", F64)
    operands, expected = thresholded(n, k, 3)
    got = kernels.threshold_sweeps(*(t.to(like["device"]) for t in operands), 3)
    assert_near([got, plain.threshold_sweeps(*operands, 3)], [expected] * 2, F64)
    assert torch.equal(got.cpu() == 0, expected == 0)


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
@pytest.mark.parametrize("flush", [False, True])
@pytest.mark.slow
def test_native_widens_every_half_value_exactly(dtype, flush, request):
    values = torch.arange(-(2**15), 2**15).to(torch.int16).view(dtype)[None]
    kernels, _ = setting("native", dtype)
    finite = values.isfinite()
    if flush:  # bfloat16's subnormals are float32's too, so that mode does apply to them
        finite &= (values.float().abs() >= torch.finfo(F32).tiny) | (values == 0)
        torch.set_flush_denormal(True)
        request.addfinalizer(lambda: torch.set_flush_denormal(False))
    sums = kernels.fused_pass(
        values.where(finite, 0), torch.zeros(2**16, 1), torch.ones(1, 1), None, False, False
    )
    assert torch.equal(sums[:-1].T, values.where(finite, 0).double())
    for special in (torch.inf, -torch.inf, torch.nan):
        X = torch.full((1, 8), special, dtype=dtype)
        assert (
            not kernels.fused_pass(X, torch.ones(8, 1), torch.ones(1, 1), None, False, False)
            .isfinite()
            .any()
        )


@BACKENDS
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.slow
def test_offsets_beyond_32_bits(backend, transpose):
    kernels, like = setting(backend, torch.half)
    # Only the pages that are touched become real memory.
    X = torch.empty_strided((9, 9), (2**28 + 16, 1), dtype=torch.half, device=like["device"])
    X = (X.T if transpose else X).copy_(torch.randn(9, 9))
    P, Y, dense = torch.randn(9, 1, **like), torch.randn(9, 1, **like), X.contiguous()
    inverse = 1 / dense.float().square().sum(0)
    got = (
        kernels.fused_pass(X, P, Y, None, False, False),
        kernels.sweep(X, Y.clone(), inverse, None, 1),
    )
    expected = (
        plain.fused_pass(dense, P, Y, None, False, False),
        plain.sweep(dense, Y.clone(), inverse, None, 1),
    )
    assert_near(got, expected, F32)


@pytest.fixture
def launches(monkeypatch):
    names = []
    for name in ("fused", "products", "sweep"):
        module = importlib.import_module(f"hpscd_torch._kernels.triton_gpu.{name}")

        def counted(kernel, *args, launch=module.launch, **named):
            names.append(kernel.fn.__name__)
            launch(kernel, *args, **named)

        monkeypatch.setattr(module, "launch", counted)
    return names


@needs_triton
@pytest.mark.parametrize("shape", [(1201, 9), (9, 1201)], ids=["tall", "wide"])
@pytest.mark.slow
def test_lstsq_on_triton(shape, launches, iterating):
    X = torch.randn(shape, device=TRITON_DEVICE)
    Y = observe(X.cpu(), k=1).to(X.device)
    found = lstsq(X, Y, backend="triton").solution
    assert_like_qr(X, Y, found)
    assert len(launches) >= 4 and torch.equal(found, lstsq(X, Y, backend="triton").solution)


@needs_triton
@pytest.mark.parametrize("block", [1, 6])
def test_a_short_sweep_is_one_launch(block, launches):
    X, y = torch.rand(101, 20, device=TRITON_DEVICE), torch.randn(101, device=TRITON_DEVICE)
    found = solve(X, y, method="hpscdp", block_size=block, tol=0, max_sweeps=2, backend="triton")
    assert launches == ["_sweep_kernel"] * 2 and found.backend == "triton"
    assert distance(found.coef, paper_sweeps(X, y, 2, block)[0]) < 1e-5


@BACKENDS
def test_complex_data_runs_on_the_extension_but_not_on_triton(backend):
    X = torch.randn(50, 3, dtype=torch.complex64, device=setting(backend, F32)[1]["device"])
    assert solve(X, X[:, 0], backend=backend).backend == backend.replace("triton", "torch")


@BACKENDS
@pytest.mark.parametrize("method", ["fused_pass", "gram", "sweep"])
@pytest.mark.parametrize("fault", [None, "wrong", "raises", "raises later"])
def test_the_first_use_check(fault, method, backend, recwarn):
    real, like = setting(backend, F32)
    X, Y = torch.randn(77, 9, **like), torch.randn(77, 1, **like)
    arguments = {
        "fused_pass": lambda: (X, X[:1].T, Y, None, False, False),
        "gram": lambda: (X, Y, None, False),
        "sweep": lambda: (X, Y.clone(), 1 / X.square().sum(0), None, 1),
    }[method]

    def faulty(A, *rest):
        if fault == "raises" or (fault == "raises later" and A is X):
            raise RuntimeError("no compiler")
        return getattr(real, method)(A, *rest) * (1.001 if fault == "wrong" else 1)

    guarded = Guarded(backend, lambda: types.SimpleNamespace(**{method: faulty}), X.device)
    with torch.autocast(X.device.type, torch.bfloat16, enabled=fault is None):
        found = [getattr(guarded, method)(*arguments()) for _ in range(2)]
    assert_near(found, [getattr(plain, method)(*arguments())] * 2, F32)
    assert guarded.name == ("torch" if fault else backend)
    assert sum("failed their check" in str(w.message) for w in recwarn) == bool(fault)


@needs_triton
def test_auto_guards_tritons_kernels_and_spares_small_problems_their_compiler():
    chosen = _kernels.choose("auto", torch.device("cuda", 99), F32, 10**8)
    assert isinstance(chosen, Guarded) and chosen.name == "triton"
    assert _kernels.choose("auto", torch.device("mps"), F32, 10**8) is plain
    assert _kernels.choose("auto", torch.device("cuda", 99), F32, 3000 * 100) is plain


GRAM_SHAPES = {
    "narrow": (1003, 2, 1),
    "one tile": (301, 21, 2),
    "no targets": (130, 16, 0),
    "several tiles": (700, 300, 9),
    "tiles of targets": (200, 40, 400),
    "several groups": (20_011, 13, 3),
    "mostly zeros": (3001, 150, 2),
}


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", GRAM_SHAPES)
@pytest.mark.parametrize(
    "dtype, in_float64",
    [
        (F32, False),
        (F32, True),
        (F64, False),
        pytest.param(torch.half, True, marks=pytest.mark.slow),
        pytest.param(torch.bfloat16, False, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_gram(dtype, in_float64, shape, layout, backend):
    (m, n, k), (kernels, like) = GRAM_SHAPES[shape], setting(backend, dtype)
    X, Y = torch.randn(m, n).to(dtype), fenced(torch.randn(m, k, **like), layout)
    if shape == "several tiles":  # with margins of zeros, which are skipped
        X[:, :70], X[:400, 130:260] = 0, 0
    X = fenced(X * (X > 2) if shape == "mostly zeros" else X, layout)
    for weights in (None, torch.rand(m, dtype=F64 if in_float64 else like["dtype"])):
        # Contiguous, or older NumPy would add the terms one after another and lose digits.
        A, B = (t.double().contiguous().numpy() for t in (X, Y))
        w = 1 if weights is None else weights.numpy()
        got = kernels.gram(X, Y, weights, in_float64)
        expected = map(
            torch.tensor, (A.T * w @ A, A.T * w @ B, np.ascontiguousarray(B.T**2 * w).sum(1))
        )
        assert_near(
            [got[:n, :n], got[:n, n:], got[n, n:]], expected, F64 if in_float64 else Y.dtype
        )


@needs_triton
@pytest.mark.parametrize("dtype", [F32, *HALVES], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("m, n, k", [(1100, 3, 1), (40, 70, 0), (33, 20, 70)])
@pytest.mark.slow
def test_tritons_products(m, n, k, layout, dtype):
    kernels, like = setting("triton", dtype)
    X, Y = (
        fenced(torch.randn(m, n, **like).to(dtype), layout),
        fenced(torch.randn(m, k, **like), layout),
    )
    P, weights = torch.randn(n, k + 5, **like), torch.rand(m, **like)
    A, B, w = wide(X), wide(Y), wide(weights)[:, None]
    E = torch.nn.functional.pad(B, (0, 5)) - A @ wide(P)
    G, sums = kernels.gram(X, Y, weights, False), kernels.fused_pass(X, P, Y, weights, True, False)
    got = [G[:n], G[n, n:], sums[:n], sums[n], Y]
    expected = [
        A.T @ (w * torch.cat([A, B], 1)),
        (w * B * B).sum(0),
        A.T @ (w * E),
        (w * E * E).sum(0),
        E[:, :k],
    ]
    assert_near(got, expected, F32)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300_000, 3), (40_000, 100), (5000, 400)], ids=str)
def test_native_gives_the_same_bits_on_any_number_of_threads(shape, request):
    kernels, _ = setting("native", F32)
    X, Y, P = torch.randn(shape), torch.randn(shape[0], 1), torch.randn(shape[1], 2)
    results, before = [], torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    for threads in (1, 7):
        torch.set_num_threads(threads)
        sums = kernels.fused_pass(X, P, Y, None, False, True)
        results.append(torch.cat([sums, kernels.gram(X, Y, None, False)], 1))
    assert torch.equal(*results)


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_triton_compiles_without_spills(target):
    script = pathlib.Path(__file__).with_name("compile_triton.py")
    done = subprocess.run([sys.executable, script, target], capture_output=True, text=True)
    if "ROCm linker" in done.stderr:
        pytest.skip("this Triton needs an ld.lld in TRITON_HIP_LLD_PATH")
    assert done.returncode == 0 and "of 10 kernels" in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", "native"])
def test_float64_sums_round_no_worse_for_being_long(backend):
    X, e = torch.randn(400_000, 16, dtype=F64), torch.randn(400_000, 1, dtype=F64)
    found = setting(backend, F64)[0].fused_pass(X, 0 * X[:1].T, e, None, False, False)[:-1, 0]
    sums = torch.tensor([math.fsum(column) for column in (X * e).T.tolist()], dtype=F64)
    assert (found - sums).square().mean().sqrt() < 2 * eps(F64) * len(X) ** 0.5


@pytest.mark.parametrize("dtype", [F32, pytest.param(torch.half, marks=pytest.mark.slow)], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "m, n, K, k", [(301, 21, 9, 2), (5, 1, 17, 0), (9001, 130, 11, 10), (70, 1031, 50, 50)]
)
@pytest.mark.parametrize("extras", [False, True])
def test_the_blocked_pass_for_several_vectors(extras, m, n, K, k, layout, dtype):
    X, P, Y = fenced(torch.randn(m, n).to(dtype), layout), torch.randn(n, K), torch.randn(m, k)
    weights, ours = torch.rand(m) if extras else None, fenced(Y, layout)
    got = setting("native", dtype)[0].fused_pass(X, P, ours, weights, extras, False)
    E = torch.nn.functional.pad(wide(Y), (0, K - k)) - wide(X) @ wide(P)
    weighted = weights[:, None] * E if extras else E
    expected = [wide(X).T @ weighted, (E * weighted).sum(0), E[:, :k] if extras else Y]
    assert_near([got[:-1], got[-1], ours], expected, F32)
