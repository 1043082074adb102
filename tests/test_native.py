"""The extension: that it is there, agrees with plain torch, and is safe to call with anything.

`native/fuzz.cpp` tries its kernels on their own. CI also runs this file under the sanitizers.
"""

import ctypes
import os
import signal

import differential
import numpy as np
import pytest
import torch
from oracles import (
    C64,
    F32,
    F64,
    assert_like_qr,
    distance,
    eps,
    exact,
    matrix,
    observe,
    run,
    truncated,
    wide,
)
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import hpscd_torch
from hpscd_torch import _kernels, lstsq, solve
from hpscd_torch._kernels import plain
from hpscd_torch._kernels.native import extension
from hpscd_torch._lstsq.direct import direct_call
from hpscd_torch._lstsq.options import Options
from hpscd_torch._support.extension import _torchs_thread_pool

kernels = _kernels._NATIVE["native"]


@pytest.fixture(params=extension.instruction_sets() if extension else [None])
def isa(request):
    before = extension.instruction_set()
    extension.use_instruction_set(request.param)
    yield request.param
    extension.use_instruction_set(before)


def test_it_is_built_and_auto_takes_it(isa):
    about = hpscd_torch.info()
    assert about["native_isa"] == isa and about["version"] == hpscd_torch.__version__
    assert about["backends"][:2] == ["torch", "native"]
    for rows in (30, 300_000):
        X = torch.randn(rows, 20)
        assert solve(X, X[:, 0]).backend == "native"


@pytest.mark.parametrize("rows", [30, 300_000])
@pytest.mark.parametrize("spread", [1, 1e-6])
def test_numba_is_another_name_for_it(rows, spread):
    X = torch.randn(rows, 20)
    X[:, 0] = X[:, 1] + spread * X[:, 0]
    old, new = (solve(X, X[:, 2:4], backend=name) for name in ("numba", "native"))
    assert (old.backend, new.backend) == ("numba", "native") and torch.equal(old.coef, new.coef)


def attempt(A, B, ridge=0.0, **options):
    """The lowest rank, which is -1 if a system was declined, and the fields."""
    return direct_call(A.shape, B.shape, A.dtype, ridge > 0, Options(**options))(A, B, ridge)


def compare_with_plain_torch(seed):
    """Return whether the extension accepted the problem."""
    name, X, Y, _ = differential.draw(seed)
    A, B = torch.tensor(X), torch.tensor(Y)
    rcond = [None, None, eps(A.dtype) * max(A.shape), 1e-3][seed % 4]
    ridge = float(A.double().square().mean()) * 10.0 ** -(seed % 11) if seed % 7 == 0 else 0.0
    rank, found = attempt(A, B, ridge, rcond=rcond, spectrum=seed % 8 > 5, residuals=True)
    if rank >= 0:
        wanted = solve(A, B, rcond=rcond, ridge=ridge, backend="torch")
        assert rank == wanted.rank, name
        assert distance(found.x, wanted.coef, A) <= 2 * wanted.error_estimate + 20 * eps(A.dtype), (
            name
        )
    return rank >= 0


@pytest.mark.filterwarnings("ignore::hpscd_torch.ConvergenceWarning")
@pytest.mark.parametrize("cases", [300, pytest.param(3000, marks=pytest.mark.slow)])
def test_what_it_accepts_has_plain_torchs_rank_and_solution_and_that_is_three_quarters(cases, isa):
    assert sum(map(compare_with_plain_torch, range(cases))) >= 0.75 * cases


@pytest.mark.parametrize("shape", [(3, 3), (40, 7), (7, 40), (150, 140), (3000, 30)], ids=str)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("kept", [1.0, 0.6])
def test_singular_values_and_truncation(kept, dtype, shape, isa):
    X, Y = matrix(*shape, 300, dtype), torch.randn(shape[0], 3, dtype=dtype)
    values = np.linalg.svd(X.double().numpy(), compute_uv=False)
    rank = round(kept * min(shape))
    rcond = (values[rank - 1] + np.append(values, 0)[rank]) / 2 / values[0]
    lowest, found = attempt(X, Y, rcond=rcond, spectrum=True)
    assert lowest == rank
    assert abs(found.singular_values.numpy() - values).max() < 50 * eps(dtype) * values[0]
    assert distance(found.x, truncated(X, Y, rank)) < max(20 * eps(dtype), 1e-11)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("shape", [(470, 433), (433, 470), (1000, 900)], ids=str)
def test_a_large_repeated_column_takes_no_svd(shape, dtype, monkeypatch):
    X, Y = torch.randn(shape, dtype=dtype), torch.randn(shape[0], 2, dtype=dtype)
    T = X if shape[0] > shape[1] else X.T
    T[:, -1] = T[:, 0]
    for name in ("svd", "eigh"):
        monkeypatch.setattr(torch.linalg, name, lambda *_, **__: pytest.fail("it took an SVD"))
    found = lstsq(X, Y)
    assert found.rank == min(shape) - 1
    assert distance(found.solution, truncated(X, Y, min(shape) - 1)) < 1000 * eps(dtype)


@pytest.mark.parametrize("dtype", [F32, F64, C64])
@pytest.mark.parametrize("n", [193, 384, pytest.param(601, marks=pytest.mark.slow)])
@pytest.mark.parametrize("gap", [1, 1e-2, 1e-4])
def test_a_weak_direction_across_the_triangles_blocks_is_seen(gap, n, dtype):
    # Each diagonal block is well conditioned but for its pivot, so only the probes see the size.
    X = torch.randn(n + 200, n, dtype=dtype)
    X[:, -1] = gap * X[:, -1] + X[:, : n // 2].sum(1) / (n // 2) ** 0.5
    Y = observe(X)
    found = solve(X, Y)
    assert (found.rank, found.backend) == (n, "native")
    assert_like_qr(X, Y, found.coef)
    assert_like_qr(X.mT, Y[:n], lstsq(X.mT, Y[:n]).solution)
    assert distance(found.coef, exact(X, Y), X) <= found.error_estimate


@pytest.mark.parametrize("dtype", [F32, F64, C64])
@pytest.mark.parametrize("is_tall", [True, False])
@pytest.mark.parametrize("options", [{"driver": "gelsd"}, {"rcond": 0.3}, {}], ids=str)
@pytest.mark.parametrize("dead", [1, 45])
def test_lines_of_zeros_are_left_out(dead, options, is_tall, dtype, isa):
    T = torch.randn(150, 70, dtype=dtype)
    T[:, torch.randperm(70)[:dead]] = 0
    X = T if is_tall else T.mT
    Y = torch.randn(len(X), 3, dtype=dtype)
    found = lstsq(X, Y, **options)
    coef, _, rank, values = np.linalg.lstsq(wide(X), wide(Y), options.get("rcond", 1e-9))
    assert found.rank == rank and distance(found.solution, torch.as_tensor(coef)) < 1000 * eps(
        dtype
    )
    if "driver" in options:
        assert abs(found.singular_values.numpy() - values).max() < 50 * eps(dtype) * values[0]


@pytest.mark.parametrize("rows", [9, 12, 13])
def test_an_ill_conditioned_wide_system_has_a_backward_error_of_a_few_eps(rows, isa):
    rng = np.random.default_rng(rows)
    for _ in range(60):
        A = (rng.uniform(size=(40, 1)) ** np.arange(rows)).T
        b = rng.normal(size=rows)
        x = lstsq(torch.tensor(A), torch.tensor(b)).solution.numpy()
        rounding = np.finfo(float).eps * np.linalg.norm(A, 2) * np.linalg.norm(x)
        assert np.linalg.norm(b - A @ x) <= 8 * rounding


def test_long_dummies_beside_a_column_in_other_units_are_proved_dependent():
    groups = torch.eye(6, dtype=F64)[torch.randint(6, (200_000,)).sort().values]
    X = torch.cat([groups, torch.ones(200_000, 1), 1e6 * torch.rand(200_000, 1)], 1)
    rank, found = attempt(X, X[:, :1] + 2)
    assert rank == 7
    assert_close(found.x[:, 0], torch.tensor([8, 1, 1, 1, 1, 1, 13, 0], dtype=F64) / 7)


def strided(rng, values):
    """The same values in a random layout, which may be unaligned or lazily negated."""
    kind = rng.integers(5)
    if kind == 0:
        return (
            values.permute(*range(values.dim())[::-1])
            .contiguous()
            .permute(*range(values.dim())[::-1])
        )
    if kind == 1:
        return values.repeat_interleave(3, -1)[..., 1::3]
    if kind == 2 and values.numel():
        memory = torch.frombuffer(bytearray(values.nbytes + 1), dtype=values.dtype, offset=1)
        return memory.view(values.shape).copy_(values)
    return torch._neg_view(-values) if kind == 3 else values


@pytest.mark.parametrize("seed", range(60))
def test_random_shapes_and_strides_through_the_front_door(seed, isa):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    m, n, k = (int(top ** rng.uniform(-0.05, 1)) for top in (3000, 70, 40))
    batch, dtype = [(), (), (0,), (1,), (5,), (2, 3)][rng.integers(6)], [F32, F64][seed % 2]
    A, B = (torch.randn(*batch, m, width, dtype=dtype) for width in (n, k))
    if seed % 5 == 0:
        B = B[..., :1].expand(*batch, m, min(k, 1) * k)
    if seed % 7 == 0:
        A = A[..., :1, :].expand(*batch, m, n)
    driver = [None, "gels", "gelsd"][seed % 3]
    wanted = lstsq(A, B, driver=driver, backend="torch")
    for backend in ("auto", "native"):
        found = lstsq(strided(rng, A), strided(rng, B), driver=driver, backend=backend)
        assert_close(tuple(found), tuple(wanted), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("n", [5, 14])
def test_offsets_beyond_32_bits(n, transpose, isa):
    # Only the pages that are touched become real memory.
    X = torch.empty_strided((n, n), (2**31 // (n - 1) + 8, 1))
    X = (X.T if transpose else X).copy_(torch.randn(n, n) + 5 * torch.eye(n))
    Y = observe(X)
    assert_like_qr(X, Y, attempt(X, Y)[1].x)
    assert_close(kernels.gram(X, Y, None, True), plain.gram(X.contiguous(), Y, None, True))


class Subclass(torch.Tensor):
    pass


def test_tensors_without_plain_memory_are_never_read():
    A, b = torch.randn(9, 3), torch.randn(9, 1)
    call = direct_call(A.shape, b.shape, F32, False, Options())
    with FakeTensorMode():
        fake = torch.empty(9, 3)
    freed = A.clone()
    freed.untyped_storage().resize_(0)
    zeros = torch._efficientzerotensor((9, 3))
    others = [A.to("meta"), A.as_subclass(Subclass), A.to_sparse(), torch._neg_view(A), A.long()]
    for unreadable in (fake, freed, zeros, torch._to_functional_tensor(A), A.cfloat(), *others):
        assert call(unreadable, b, 0.0)[0] is None
    seen = []
    torch.vmap(lambda wrapped: seen.append(call(wrapped, b, 0.0)[0]) or wrapped)(A[None])
    assert seen == [None]


@pytest.mark.parametrize("rows", [9, 300_000])
@pytest.mark.parametrize("method", ["auto", "hpscd"])
def test_a_subclass_gets_its_answer_from_plain_torch(method, rows):
    X = torch.randn(rows, 20 if rows > 9 else 2)
    y = observe(X)
    found = solve(X.as_subclass(Subclass), y, method=method).coef
    assert distance(found, solve(X, y).coef) < 1e-5


def test_operands_that_do_not_fit_are_refused():
    X, Y, P, sums = (
        torch.ones(9, 3),
        torch.ones(9, 1),
        torch.ones(3, 1),
        torch.zeros(4, 16, dtype=F64),
    )
    order, report = torch.tensor([0, 1, 3]), extension.Report()
    how = False, False, extension.Limits()
    for call in (
        lambda: extension.gram(X, Y[:8], None, True, sums),
        lambda: extension.gram(X, Y, None, True, sums[:, :4]),
        lambda: extension.gram(X, Y, None, True, sums.float()),
        lambda: extension.gram(X[None, None], Y, None, True, sums),
        lambda: extension.fused_pass(X, P, Y, Y[:8], False, False, sums[:, :1]),
        lambda: extension.fused_pass(X, P, Y, None, False, True, sums[:, :1]),
        lambda: extension.sweep(X, Y, P, order, 1, P.clone()),
        lambda: extension.solve_constrained(
            X, Y, None, *[P] * 5, None, *how, P, *[None] * 3, report
        ),
        lambda: extension.reduce(X, Y, None, False, *how, None, 0.0, 0.0, sums),
        lambda: extension.finish(sums, True, 0.0, 0.0, how[2], P, None, None, report),
        lambda: extension.sweep(X, Y, P, None, 0, P.clone()),
        lambda: direct_call(X.shape, Y.shape, F32, False, Options())(X[:, :2], Y, 0.0),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()


@pytest.mark.skipif("LD_PRELOAD" in os.environ, reason="the sanitizer aborts; fuzz.cpp covers it")
def test_an_allocation_that_fails_raises():
    X, P, Y, sums = (
        torch.ones(1, 1).expand(shape)
        for shape in ((1, 2**30), (2**30, 2**28), (1, 0), (2**30 + 1, 2**28))
    )
    with pytest.raises(MemoryError):
        extension.fused_pass(X, P, Y, None, False, False, sums)


@pytest.mark.parametrize("shape", [(20, 3), (3000, 40), (200_000, 30)], ids=str)
def test_operands_and_results_can_be_resized_afterwards(shape):
    A, b = torch.randn(shape), torch.randn(shape[0])
    for t in (*lstsq(A, b, driver="gelsd"), A, b):
        assert t.resize_(2 * t.numel() + 1).numel()


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    "shape, k, driver",
    [
        ((9000, 40), 2, None),
        ((300, 280), 100, "gelsd"),
        ((999, 9, 4), 1, "gels"),
        ((3, 2), 99_999, None),
        ((3, 50, 4000), 1, "gelsd"),
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [F32, F64, C64])
def test_the_same_bits_on_any_number_of_threads(dtype, shape, k, driver, set_threads):
    A, B = torch.randn(shape, dtype=dtype), torch.randn(*shape[:-1], k, dtype=dtype)
    set_threads(1)
    alone = lstsq(A, B, driver=driver)
    for threads in (2, 3, 7, 16, 96):
        set_threads(threads)
        assert_close(tuple(lstsq(A, B, driver=driver)), tuple(alone), rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(400_000, 100), (100, 400_000)], ids=str)
def test_a_large_solve_is_as_accurate_on_any_number_of_threads(shape, set_threads):
    """Many threads would idle between an iteration's passes, so they take another route."""
    X, y = torch.randn(shape), torch.randn(shape[0])
    y = y if shape[0] < shape[1] else y + X.sum(1)
    wanted, methods = solve(X.double(), y.double()).coef, set()
    for threads in (1, 3, 16, 96):
        set_threads(threads)
        found = solve(X, y)
        methods.add(found.method)
        assert distance(found.coef, wanted) < 5 * eps(F32)
    assert "cholesky" in methods


def test_kernels_follow_set_num_threads(set_threads, request):
    asked = []
    signature = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 2)
    # A pool that fails leaves the work to plain threads, as when torch is too old to have one.
    pool = signature(lambda _, workers, *rest: asked.append(workers) or 1)
    extension.use_thread_pool(ctypes.cast(pool, ctypes.c_void_p).value)
    request.addfinalizer(lambda: extension.use_thread_pool(_torchs_thread_pool()))
    X = torch.randn(40_000, 100)
    for threads, wanted in ((1, []), (3, [3])):
        set_threads(threads)
        found = kernels.gram(X, X[:, :1], None, True)
        assert asked[:1] == wanted
        assert_close(found, plain.gram(X, X[:, :1], None, True))


def test_every_thread_takes_the_callers_denormal_mode(set_threads):
    set_threads(3)
    X, P, Y = torch.full((400_000, 8), 1e-40), torch.zeros(8, 1), torch.ones(400_000, 1)
    assert kernels.fused_pass(X, P, Y, None, False, False)[:-1].all()
    supported = torch.set_flush_denormal(True)
    try:
        flushed = kernels.fused_pass(X, P, Y, None, False, False)[:-1]
    finally:
        torch.set_flush_denormal(False)
    assert not (supported and flushed.any())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_several_threads_still_work_after_a_fork(set_threads):
    set_threads(2)
    A, b = torch.randn(20_000, 50), torch.randn(20_000)
    wanted = lstsq(A, b).solution.tolist()
    if not (child := os.fork()):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(60)
        os._exit(lstsq(A, b).solution.tolist() != wanted)
    assert os.waitpid(child, 0)[1] == 0


WITHOUT_IT = """
import sys, types, warnings
sys.modules["hpscd_torch._extension"] = {}
import torch, hpscd_torch as h
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    A = torch.randn(50, 3)
    h.lstsq(A, A[:, 0], backend="torch"), h.info()
    assert not said
    h.lstsq(A.cfloat(), A[:, 0].cfloat())
    assert len(said) == 1
    for rows in (50, 2_000_000):
        A = torch.randn(rows, 3)
        for x in (h.lstsq(A, A[:, 0]).solution, h.solve(A, A[:, 0]).coef):
            torch.testing.assert_close(x, torch.eye(3)[0])
assert h.info()["native_isa"] is None and "native" not in h.info()["backends"]
assert len(said) == 1 and said[0].filename == "<string>"
print(said[0].message)
try:
    h.lstsq(A, A[:, 0], backend="native")
except ImportError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize("stand_in", ["None", "types.SimpleNamespace(version='0.0')"])
def test_a_missing_or_stale_extension_gives_one_warning(stand_in):
    warning, error = run(WITHOUT_IT.format(stand_in)).splitlines()
    assert "pip install" in warning and "pip install" in error
    assert ("built for version 0.0" in warning) == (stand_in != "None")


@pytest.mark.slow
def test_the_environment_chooses_the_instruction_set():
    code = "import hpscd_torch; print(hpscd_torch.info()['native_isa'])"
    last = extension.instruction_sets()[-1]
    assert [run(code, HPSCD_TORCH_ISA=name).strip() for name in (last, "none")] == [last, "None"]


INTERRUPTED = """
import os, signal, threading, torch, hpscd_torch
signal.signal(signal.SIGINT, signal.default_int_handler)
A = torch.randn(1_000_000).as_strided((100_000, 500, 500), (1, 1000, 1))
hpscd_torch.lstsq(A[:1], A[:1, :, :1], driver="gelsd")
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    hpscd_torch.lstsq(A, A[..., :1], driver="gelsd")
except KeyboardInterrupt:
    print(hpscd_torch.lstsq(torch.eye(2), torch.ones(2)).solution.tolist())
"""


@pytest.mark.slow
def test_ctrl_c_ends_a_call_that_would_take_an_hour():
    assert run(INTERRUPTED).strip() == "[1.0, 1.0]"
