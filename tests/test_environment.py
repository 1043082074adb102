"""Living inside someone else's program: its settings, threads, processes and file system."""

import ast
import copy
import os
import pathlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from oracles import F32, assert_like_qr, matrix, observe, run
from sklearn.model_selection import KFold
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

import hpscd_torch
from hpscd_torch import init, lstsq, select_features, solve


@pytest.mark.slow
def test_small_problems_import_no_compiler():
    code = """
import sys, torch, hpscd_torch as h
X = torch.randn(200, 20, requires_grad=True)
h.lstsq(X, X[:, 0]).solution.sum().backward(), h.solve(X, X[:, 0], method="hpscd")
print([name for name in ("triton", "torch._dynamo") if name in sys.modules])
"""
    assert run(code).strip() == "[]"


@pytest.mark.slow
def test_without_the_optional_packages():
    code = """
import sys
sys.modules.update(triton=None, tqdm=None)
import warnings, torch, hpscd_torch as h
warnings.simplefilter("error")
X = torch.randn(200_000, 30)
print(h.solve(X, X[:, 0]).backend)
try:
    h.lstsq(X, X[:, 0], backend="triton")
except ImportError as error:
    print("pip install triton" in str(error), "triton" in h.info()["backends"])
"""
    assert run(code).split() == ["native", "True", "False"]


@pytest.mark.slow
def test_triton_on_the_cpu_says_what_is_missing():
    code = """
import torch, hpscd_torch as h
try:
    h.solve(torch.eye(3), torch.ones(3), backend="triton")
except RuntimeError as error:
    print(error)
"""
    assert "TRITON_INTERPRET=1" in run(code)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.slow
def test_the_same_bits_from_concurrent_threads(two_threads):
    X = matrix(150_000, 60, 100)
    y = observe(X)
    with ThreadPoolExecutor(4, initializer=torch.set_num_threads, initargs=(2,)) as pool:
        results = list(pool.map(lambda _: lstsq(X, y).solution, range(6)))
    assert all(torch.equal(x, results[0]) for x in results)
    assert_like_qr(X, y, results[0])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_data_loader_workers(two_threads):
    X = torch.randn(100_000, 60)
    y = observe(X)
    expected = solve(X, y).coef
    loader = torch.utils.data.DataLoader(
        range(2),
        collate_fn=lambda _: solve(X, y, backend="native").coef,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=120,
    )
    torch.testing.assert_close(list(loader), [expected, expected])


class ReducedMatmul(TorchDispatchMode):
    """What TF32 hardware does to float32 products, on any machine."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name == "lstsq_v2":
            from hpscd_torch._lstsq.operator import implementation

            with self:
                return implementation(*args)
        if name in ("mm", "bmm", "addmm", "addmm_", "mv", "matmul") and args[-1].dtype == F32:
            args = (*args[:-2], *(t.bfloat16().float() for t in args[-2:]))
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("shape", [(40, 9), (900, 300), (30_000, 40), (40, 30_000)], ids=str)
def test_reduced_precision_settings_change_nothing(shape, device):
    X = matrix(*shape, 3)
    y = observe(X)
    A = X.to(device).requires_grad_()
    expected = torch.autograd.grad(lstsq(A, y.to(device)).solution.sum(), A)
    torch.set_float32_matmul_precision("medium")
    try:
        with ReducedMatmul(), torch.autocast(device.type, torch.bfloat16):
            found = lstsq(A, y.to(device), backend="torch").solution
            gradient = torch.autograd.grad(found.sum(), A)
            assert torch.is_autocast_enabled(device.type)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_like_qr(X.detach(), y, found)
    torch.testing.assert_close(gradient, expected)


@pytest.mark.parametrize("seed", [5, 7, 9])
def test_reduced_precision_settings_do_not_change_a_classifiers_start(seed):
    torch.manual_seed(seed)
    X = torch.randn(3000, 64) + 30
    labels = (X[:, :5] + torch.randn(3000, 5)).argmax(1)
    plain, shielded = torch.nn.Linear(64, 5), torch.nn.Linear(64, 5)
    init.lstsq_(plain, X, labels, loss="cross_entropy")
    torch.set_float32_matmul_precision("high")
    try:
        with ReducedMatmul():
            init.lstsq_(shielded, X, labels, loss="cross_entropy")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (shielded.weight - plain.weight).norm() < 1e-4 * plain.weight.norm()


def test_global_state_is_neither_needed_nor_touched(route):
    X = matrix(3000, 12, 2)
    y, state = observe(X), torch.get_rng_state()

    def everything():
        random = solve(X, y, method="hpscd", order="random")
        return (
            lstsq(X, y).solution,
            solve(X.T, y[:12]).coef,
            random.coef,
            select_features(X, y, cv=3).coef,
        )

    expected = everything()
    torch.use_deterministic_algorithms(True)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = everything()
    finally:
        torch.use_deterministic_algorithms(False)
        torch.set_default_dtype(F32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


def every_front_door():
    """Calls that between them reach most of the package, and the tensors that they are given."""
    X, y, w = torch.randn(3000, 12), torch.randn(3000), torch.rand(3000)
    long = torch.randn(30_000, 200) * (torch.rand(30_000, 200) < 0.02)
    sparse, z, labels = long.to_sparse(), long.sum(1), (y > 0).long()
    X[:, 0] = X[:, 1]
    model = torch.nn.Sequential(torch.nn.Linear(12, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    teacher, layer = copy.deepcopy(model), torch.nn.Linear(12, 1)
    calls = [
        lambda: lstsq(X, y, driver="gelsd").solution,
        lambda: lstsq(long, z).solution,
        lambda: solve(X, y, weights=w, fit_intercept=True, positive=True).coef,
        lambda: solve(X.double(), y, backend="torch").coef,
        lambda: solve(sparse, z, fit_intercept=True).coef,
        lambda: solve(sparse, z, positive=True).coef,
        lambda: solve(sparse, z, method="hpscd").coef,
        lambda: select_features(X, y, cv=KFold(3), weights=w).coef,
        lambda: init.lstsq_(layer, X, y, weights=w).ridge,
        lambda: init.warm_start_(model, (X, labels), loss="cross_entropy").ridge,
        lambda: init.warm_start_(model, [(X, X[:, :2])]).ridge,
        lambda: init.refit_(model, teacher, [X])[0].samples,
    ]
    return calls, [X, y, w, long, z, labels]


def test_another_default_device_changes_nothing():
    calls, _ = every_front_door()
    for call in calls:
        expected = call()
        with torch.device("meta"):
            found = call()
        torch.testing.assert_close(found, expected)


def test_no_tensor_is_created_on_the_default_device():
    factories = {f"torch.{function.__name__}" for function in _device_constructors()}
    for path in pathlib.Path(hpscd_torch.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in factories:
                assert {"device", None} & {word.arg for word in node.keywords}, (path, node.lineno)


def test_inputs_and_solutions_can_be_resized_afterwards():
    calls, inputs = every_front_door()
    results = [found for call in calls if isinstance(found := call(), torch.Tensor)]
    assert all(t.untyped_storage().resizable() for t in (*inputs, *results))


@pytest.mark.parametrize("shape", [(3000, 5), (5, 3000), (40, 40), (3, 30, 4)], ids=str)
def test_complex_systems_under_a_dispatch_mode(shape):
    from torch.utils.flop_counter import FlopCounterMode

    A = torch.randn(shape, dtype=torch.complex128)
    A[..., 0] = A[..., 1] * (1 + 2j)
    b = torch.randn(*shape[:-1], 2, dtype=A.dtype)
    for M in (A, A + torch.randn_like(A)):
        with FlopCounterMode(display=False):
            found = lstsq(M, b).solution
        torch.testing.assert_close(found, torch.linalg.pinv(M, rtol=1e-12) @ b)
