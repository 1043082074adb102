import os

import pytest
import torch
from hypothesis import HealthCheck, settings
from oracles import LARGE_ROUTES, force_route, without_small_solver
from threadpoolctl import threadpool_limits

from hpscd_torch._core import routes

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


def pytest_itemcollected(item):
    """Mark what runs on the best device that is present, or would run there with Triton."""
    given = getattr(item, "callspec", None)
    given = given.params if given else {}
    if given.get("device") == DEVICES[-1] or given.get("backend") == "triton":
        item.add_marker("device")
    if (
        item.path.name == "test_kernels.py"
        and "triton" in item.name
        and "compiles" not in item.name
    ):
        item.add_marker("device")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def native_means_its_passes(request, monkeypatch):
    """A test that names the native back end is about its passes. "auto" covers the small solver."""
    given = getattr(request.node, "callspec", None)
    given = given.params if given else {}
    if "native" in (given.get("backend"), dict(given.get("options") or {}).get("backend")):
        if os.environ.get("HPSCD_TORCH_ISA") == "none":
            pytest.skip("the extension is turned off")
        without_small_solver(monkeypatch.setattr)


@pytest.fixture(params=DEVICES)
def device(request):
    """The CPU, and a real CUDA or MPS device where there is one."""
    spec = request.node.callspec.params
    if request.param == "mps" and spec.get("dtype") in (torch.float64, torch.complex128):
        pytest.skip("MPS has no double precision")
    if request.param != "cpu" and spec.get("backend") == "native":
        pytest.skip("The extension runs on the CPU")
    return torch.device(request.param)


@pytest.fixture
def iterating(monkeypatch):
    """Let small systems take the paper's iteration, as large ones do."""
    force_route(monkeypatch.setattr, "cg-columns")


@pytest.fixture(params=LARGE_ROUTES)
def route(request, monkeypatch):
    """Make one of the routes for large systems the first that is tried.

    It must answer. In a test that is marked `hands_over`, it must only have been tried.
    """
    force_route(monkeypatch.setattr, request.param)
    taken, take = [], routes.take

    def spy(problem, step):
        outcome = take(problem, step)
        # A GPU's first tries take no streamed rows, so the plan's own route stands in for them.
        stands_in = problem.device is not None and request.param in ("refined", "rough")
        taken.append(("gram" if stands_in else step.route, outcome is not None))
        return outcome

    monkeypatch.setattr(routes, "take", spy)
    yield request.param
    forced = request.param.partition("-")[0]
    wanted = {forced} if forced in ("cg", "qr") else {"gram", "qr" if forced == "gram" else "lu"}
    answers = [has_answered for name, has_answered in taken if name in wanted]
    assert any(answers) or (answers and request.node.get_closest_marker("hands_over")), taken
