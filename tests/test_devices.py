import pathlib
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.utils.backend_registration as registration
from oracles import distance, peak_bytes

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
    assert run("stand_in.py", like).count("passed") == 10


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
