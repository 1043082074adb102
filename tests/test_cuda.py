"""What only a real CUDA device shows: graphs, waits, streams, threads and cuSOLVER's limits."""

import concurrent.futures
import copy
import warnings

import pytest
import torch
from oracles import C64, F32, F64, distance, observe, run
from torch import nn

import hpscd_torch as hp

pytestmark = [
    pytest.mark.device,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device"),
]


def deficient(shape, dtype):
    A = torch.randn(shape, dtype=dtype)
    T = A if shape[-2] >= shape[-1] else A.mT
    T[..., 0], T[..., -1] = 0, T[..., 1]
    return A, torch.randn(*shape[:-1], 2, dtype=dtype)


def step(A, B, **options):
    x = hp.lstsq(A.requires_grad_(), B, **options).solution
    return x.detach(), torch.autograd.grad(x.abs().square().sum(), A)[0]


@pytest.mark.parametrize("options", [{}, {"rcond": 1e-5}, {"ridge": 3.0}], ids=str)
@pytest.mark.parametrize(
    "shape, dtype",
    [
        *(((200, 20), F32), ((64, 12, 4), F32), ((20, 3000), F32), ((9000, 20), F64)),
        *(((900, 200), F32), ((12, 300, 140), F32), ((150, 700), F64), ((3, 60, 5), C64)),
    ],
    ids=str,
)
def test_a_graph_solves_new_deficient_systems_and_differentiates_them(shape, dtype, options):
    A, B = (t.cuda() for t in deficient(shape, dtype))
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step(A, B, check_errors=False, **options)
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        found = step(A, B, check_errors=False, **options)
    new = deficient(shape, dtype)
    A.detach().copy_(new[0]), B.copy_(new[1])
    graph.replay()
    for got, expected in zip(found, step(*new, **options)):
        assert (got.cpu() - expected).norm() < (1e-11 if dtype == F64 else 1e-4) * expected.norm()


def test_a_capture_after_a_warm_up_that_went_to_the_host():
    script = """
import torch, hpscd_torch as hp
A = torch.randn(40, 4, dtype=torch.complex64, device="cuda")
call = lambda: hp.lstsq(A, A[:, 0], check_errors=False).solution
call()
graph = torch.cuda.CUDAGraph()
with torch.cuda.graph(graph):
    x = call()
graph.replay()
print(round(x[0].real.item(), 4))
"""
    assert run(script).strip() == "1.0"


@pytest.mark.parametrize("shape", [(200, 20), (500, 30, 4), (100_000, 16), (10, 50_000)], ids=str)
def test_a_call_and_its_backward_pass_wait_once(shape):
    A, B = (t.cuda() for t in deficient(shape, F32))
    weights = torch.rand(shape[:-1], device="cuda") + 0.5
    for call in (
        lambda: hp.lstsq(A.detach(), B, weights=weights),
        lambda: step(A, B),
        lambda: step(A, B, ridge=weights.flatten()[0]),
        lambda: step(A, B, weights=weights),
    ):
        call()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            call()
            torch.cuda.set_sync_debug_mode("default")
        assert sum("called a synchronizing" in str(each.message) for each in said) == 1


def test_threads_on_their_own_streams_each_learn_of_their_own_doubtful_systems():
    def work(seed):
        generator = torch.Generator().manual_seed(seed)
        with torch.cuda.stream(torch.cuda.Stream()):
            for turn in range(20):
                A, b = (torch.randn(50, n, generator=generator) for n in (4, 1))
                A[0] *= 1e9 if (turn + seed) % 2 else 1
                assert distance(hp.lstsq(A.cuda(), b.cuda())[0].cpu(), hp.lstsq(A, b)[0]) < 1e-5

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


@pytest.mark.parametrize("n", [2, 5])
def test_float64_columns_of_ten_million_rows(n):
    X = torch.randn(10_000_000, n, dtype=F64, device="cuda")
    y, before = X.sum(1), torch.cuda.memory_allocated()
    torch.cuda.reset_peak_memory_stats()
    assert (hp.lstsq(X, y, driver="gelsd").solution - 1).abs().max() < 1e-12
    assert (hp.solve(X, y, statistics=True).coef - 1).abs().max() < 1e-12
    assert torch.cuda.max_memory_allocated() - before < 1 << 31


def test_a_batch_of_long_doubtful_systems():
    A = torch.randn(40, 3000, 20)
    A[:, 0] *= 1e9
    B = A @ torch.randn(20, 1)
    for X, Y in ((A, B), (A.mT, B[:, :20])):
        assert distance(hp.lstsq(X.cuda(), Y.cuda())[0].cpu(), hp.lstsq(X, Y)[0]) < 1e-4


def test_a_streamed_wide_lasso_keeps_its_panels(monkeypatch):
    monkeypatch.setattr("hpscd_torch._matrix.streaming.PANEL_BYTES", 1 << 14)
    X = torch.randn(40, 2000)
    y = observe(X, 1)
    assert (
        distance(hp.solve(X, y, lasso=5.0, device="cuda").coef, hp.solve(X, y, lasso=5.0).coef)
        < 1e-5
    )


def test_tf32_does_not_reach_a_classifiers_warm_start():
    X, heads = torch.randn(3000, 64, device="cuda") + 30, [nn.Linear(64, 5, device="cuda")]
    labels = (X[:, :5] + torch.randn_like(X[:, :5])).argmax(1)
    heads.append(copy.deepcopy(heads[0]))
    for head, precision in zip(heads, ("high", "highest")):
        torch.set_float32_matmul_precision(precision)
        hp.init.lstsq_(head, X, labels, loss="cross_entropy")
    assert distance(heads[0].weight.detach(), heads[1].weight.detach()) < 1e-4
