import os

import pytest
import torch
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # must precede Triton's import
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores, and idle BLAS threads spin. Subprocesses inherit the variable.
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)

settings.register_profile(
    "quick",
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=DEVICES)
def device(request):
    """The CPU, and a real CUDA or MPS device where there is one."""
    spec = request.node.callspec.params
    if request.param == "mps" and spec.get("dtype") in (torch.float64, torch.complex128):
        pytest.skip("MPS has no double precision")
    if request.param != "cpu" and spec.get("backend") == "numba":
        pytest.skip("Numba runs on the CPU")
    return torch.device(request.param)


@pytest.fixture
def iterating(monkeypatch):
    """Price passes as for a large matrix, so that small ones climb the same ladder."""
    from hpscd_torch._routes.conjugate import choice, costs

    monkeypatch.setattr(choice, "_SMALL_ELEMENTS", 0)
    monkeypatch.setattr(choice, "_LEAST_ASPECT", 1)
    monkeypatch.setattr(costs, "_OVERHEAD_ELEMENTS", {True: 0, False: 0})
    monkeypatch.setattr(costs, "_FLOPS_PER_READ", 0.1)


@pytest.fixture(params=["columns", "sketch", "gram", "factor"])
def rung(request, iterating, monkeypatch):
    """Make one rung the first that is tried."""
    from oracles import force_rung

    force_rung(monkeypatch.setattr, request.param)
    return request.param
