import pathlib
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.utils.backend_registration as registration
from oracles import assert_like_qr, distance, matrix, observe, peak_bytes

from hpscd_torch import solve
from hpscd_torch._matrix import Group
from hpscd_torch._numerics.products import long_product


def run(script, argument):
    if not hasattr(registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device from Python")
    if torch.accelerator.is_available():
        pytest.skip("the other tests use the real device")
    path = pathlib.Path(__file__).with_name(script)
    done = subprocess.run([sys.executable, path, argument], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("like", ["mps", "cuda"])
def test_every_public_function_on_a_stand_in_device(like):
    assert run("stand_in.py", like).count("passed") == 16


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["torch", "triton"][: 1 + (sys.platform == "linux")])
def test_operations_and_waits_stay_within_their_limits(kernels):
    assert run("launch_counts.py", kernels).endswith("passed\n")


@pytest.mark.parametrize(
    "config, inputs, wire",
    [
        ("cuda:nccl", ["cpu", "cuda"], "cuda"),  # what a group made with no back end has
        ("cpu:gloo,cuda:gloo", ["cuda", "cuda"], "cpu"),
        ("cpu:gloo,cuda:nccl", ["cuda", "cuda"], "cuda"),
        ("cpu:gloo,cuda:nccl", ["cpu", "cpu"], "cpu"),
        ("cpu:gloo,cuda:nccl", ["cuda", "cpu"], "cpu"),
    ],
)
def test_every_rank_talks_through_a_back_end_that_the_group_has(config, inputs, wire, monkeypatch):
    answers = {"get_rank": 0, "get_world_size": 2, "get_backend": "undefined"}
    for name, answer in (answers | {"get_backend_config": config}).items():
        monkeypatch.setattr(torch.distributed, name, lambda _, answer=answer: answer)
    monkeypatch.setattr(Group, "exchange", lambda *_: inputs)
    group = mock.Mock(torch.distributed.ProcessGroup)
    assert {Group(group, torch.device(kind))._wire.type for kind in inputs} == {wire}


def test_a_long_product_with_many_targets_holds_no_large_temporary():
    E, X = torch.randn(2000, 3000), torch.randn(3000, 200)
    found, peak = peak_bytes(lambda: long_product(E, X))
    assert distance(found, E.double() @ X.double()) < 1e-5 and peak < E.nbytes / 2


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="torch 2.7 has no such tag")
def test_cuda_graphs_leave_out_every_operator_that_may_wait():
    names = [
        n.split("::")[1]
        for n in torch._C._dispatch_get_all_op_names()
        if n.startswith("hpscd_torch::") and not n.endswith("::_damped_lstsq")
    ]
    assert len(names) == 4
    assert all(
        torch.Tag.cudagraph_unsafe in getattr(torch.ops.hpscd_torch, n).default.tags for n in names
    )


@pytest.mark.parametrize("route", ["rough"], indirect=True)
@pytest.mark.parametrize("shape", [(20_000, 120), (120, 20_000)], ids=str)
@pytest.mark.parametrize("kind", ["correlated", "large means", "features", "dummies", "dead units"])
def test_a_gram_matrix_in_tf32_is_refined_to_full_accuracy(kind, shape, route):
    T = matrix(20_000, 120, 1500 if kind == "correlated" else 1)
    if kind in ("features", "dead units"):
        T = torch.relu(T[:, :12] @ torch.randn(12, 120) / 3 + 0.2)
    if kind == "dummies":
        T[:, :60], T[:, -1] = torch.eye(61)[torch.randint(61, (20_000,)), 1:], 1
    T = T + 300 * (kind == "large means")
    live = torch.arange(120) % 9 > 0 if kind == "dead units" and shape[0] > 120 else slice(None)
    X = torch.zeros_like(T)
    X[:, live] = T[:, live]
    X = X if shape[0] > 120 else X.T
    Y = observe(X)
    with mock.patch(
        "hpscd_torch._direct.gram.any_rank.solve", side_effect=AssertionError("it gave up")
    ):
        found = solve(X, Y)
    assert assert_like_qr(X[:, live], Y, found.coef[live]) <= found.error_estimate
    assert (
        found.rank == min(X[:, live].shape)
        and found.coef.count_nonzero() == found.coef[live].numel()
    )


@pytest.mark.parametrize("route", ["rough"], indirect=True)
def test_a_column_whose_squares_underflow_is_not_taken_for_a_dead_unit(route):
    X = torch.randn(5000, 8)
    Y = observe(X)
    X[:, 3] *= 1e-28
    assert_like_qr(X, Y, solve(X, Y).coef)
