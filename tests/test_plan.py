"""What the plan promises, and the layers of the package."""

import ast
import graphlib
import itertools
import pathlib

import pytest
import torch
from oracles import F32, F64, matrix, observe, peak_bytes

import hpscd_torch
from hpscd_torch._core.facts import Facts
from hpscd_torch._core.plan import plan
from hpscd_torch._core.routes import ROUTES


def test_every_plan_ends_with_a_route_that_never_gives_up():
    sizes = (1, 30, 5000, 10**7)
    switches = ("single", "on_gpu", "has_tol", "penalised", "streamed")
    for m, n, k, *values in itertools.product(sizes, sizes, (1, 999), *[(False, True)] * 5):
        steps = plan(Facts(m, n, k, on_host=not values[1], **dict(zip(switches, values))))
        assert all(step.route in ROUTES for step in steps)
        assert steps[-1].route == "qr" and steps[-1].any_rank


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize(
    "shape", [(200, 20, 1), (3000, 60, 1), (260, 260, 1), (9, 2, 10**5)], ids=str
)
def test_an_easy_small_system_is_factorised_once_and_takes_no_svd(shape, dtype, backend):
    X = matrix(*shape[:2], 3, dtype)
    found = hpscd_torch.solve(X, observe(X, shape[2]), backend=backend)
    assert found.sweeps == 0 and found.method in ("cholesky", "lu", "qr")


def test_independent_columns_take_a_few_passes_and_no_gram_matrix():
    X = torch.randn(40_000, 600)
    found, peak = peak_bytes(lambda: hpscd_torch.solve(X, X[:, 0]))
    assert found.method == "cg-columns" and found.sweeps <= 12 and peak < X.nbytes / 10


def test_many_targets_take_one_pass():
    X = matrix(40_000, 120, 30)
    assert hpscd_torch.solve(X, observe(X, 100)).sweeps == 1


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_float64_takes_no_qr_where_refinement_will_do(backend):
    X = matrix(60_000, 80, 30, F64)
    # The extension refines from its own Cholesky factor, and plain torch iterates with one.
    is_compiled = backend == "auto" and hpscd_torch.info()["native_isa"]
    method = hpscd_torch.solve(X, observe(X), backend=backend).method
    assert method.startswith("cholesky" if is_compiled else "cg")


@pytest.mark.parametrize("kind", ["correlated", "dummies", "streamed"])
def test_no_pass_is_spent_on_what_a_sample_shows(kind):
    X = matrix(60_000, 80, 1 if kind == "dummies" else 30)
    if kind == "dummies":
        X[:, 0], X[:, 1:5] = 1, torch.eye(4)[torch.randint(4, (60_000,))]
    found = hpscd_torch.solve(X, observe(X), device="cpu" if kind == "streamed" else None)
    assert found.sweeps == 1 and found.rank == 80 - (kind == "dummies")


LAYERS = [
    "_version",
    "_extension",
    "_support",
    "_numerics",
    "_kernels",
    "_matrix",
    "_problem",
    "_direct",
    "_iterative",
    "_penalties",
    "_core",
    "_inputs",
    "_solution",
]


def test_imports_point_down_the_layers_and_form_no_circle():
    root, graph = pathlib.Path(hpscd_torch.__file__).parent, {}

    def depth(parts):
        return LAYERS.index(parts[0]) if parts and parts[0] in LAYERS else len(LAYERS)

    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        name = parts[:-1] if parts[-1] == "__init__" else parts
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = parts[: -node.level] + tuple(node.module.split(".") if node.module else ())
                for alias in node.names:
                    inner = root.joinpath(*base, alias.name)
                    is_module = inner.is_dir() or any(inner.parent.glob(f"{alias.name}.py*"))
                    graph[name].add((*base, alias.name) if is_module else base)
        assert all(depth(other) <= depth(name) for other in graph[name]), name
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)
