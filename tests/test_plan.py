"""The plan as a table, and the layers of the package."""

import ast
import graphlib
import itertools
import pathlib

import pytest
import torch
from oracles import matrix, observe

import hpscd_torch
from hpscd_torch._matrix.sample import Glance
from hpscd_torch._plan.facts import Facts
from hpscd_torch._plan.runner import ROUTES
from hpscd_torch._plan.steps import plan

INDEPENDENT = {"kernels": "native", "glance": Glance(0.0, 1.0)}
CORRELATED = {"kernels": "native", "glance": Glance(5.0, 1.0)}
GPU = {"kernels": "triton", "on_host": False, "resident": True}
DUMMIES = {"kernels": "native", "glance": Glance(0.3, 0.05)}


@pytest.mark.parametrize(
    "shape, facts, expected",
    [
        ((200, 20, 1), {}, "cholesky qr"),
        ((200, 20, 1), {"single": False}, "cholesky qr"),
        ((10_000, 100, 1), {}, "cholesky* cholesky qr"),
        ((10_000, 100, 1), {"has_tol": True}, "cholesky qr"),
        ((10_000, 100, 1), {"reduced_matmul": True}, "cholesky qr"),
        ((1500, 1500, 1), {}, "lu* cholesky qr"),
        ((1500, 1500, 1), {"single": False}, "lu qr"),
        ((1500, 1450, 1), {}, "qr* cholesky qr"),
        ((3, 2, 10**6), {}, "qr* cholesky qr"),
        ((12, 3, 1), {"batch": 10**5, "kernels": "native"}, "small cholesky qr"),
        ((1500, 1500, 1), {"kernels": "native"}, "lu* small cholesky qr"),
        (
            (12, 3, 1),
            {"batch": 10**5, "kernels": "native", "want_error": True},
            "small cholesky qr",
        ),
        ((10**6, 100, 1), {"batch": 4}, "each"),
        ((10**6, 100, 1), INDEPENDENT, "cg-columns gram householder"),
        ((10**6, 100, 1), CORRELATED, "gram householder"),
        ((10**6, 100, 1), {**INDEPENDENT, "streamed": True}, "gram householder"),
        ((10**6, 100, 1), {**INDEPENDENT, "want_spectrum": True}, "gram householder"),
        ((10**7, 10, 3), CORRELATED, "gram householder"),
        ((300_000, 150, 1), DUMMIES, "gram householder"),
        ((300_000, 150, 1), {**DUMMIES, "single": False}, "cg-gram cg-sketch householder"),
        ((45_000, 1024, 10), CORRELATED, "cg-gram gram householder"),
        ((32_768, 768, 512), CORRELATED, "gram householder"),
        ((10**6, 4000, 1), CORRELATED, "cg-sketch cg-gram gram householder"),
        ((10**6, 4000, 1), INDEPENDENT, "cg-columns cg-sketch cg-gram gram householder"),
        ((200, 20, 1), GPU, "resident-cholesky cholesky qr"),
        ((10**5, 100, 1), GPU, "resident-cholesky* resident-cholesky cholesky qr"),
        ((10**5, 100, 1), {**GPU, "single": False}, "resident-cholesky* qr"),
        ((20_000, 64, 1), {**GPU, "batch": 32}, "resident-cholesky* resident-cholesky cholesky qr"),
        ((12, 3, 1), {**GPU, "batch": 10**5}, "batch-kernel resident-cholesky cholesky qr"),
        ((1500, 1500, 1), GPU, "resident-lu* resident-cholesky cholesky qr"),
        ((10**5, 1000, 1), GPU, "resident-cholesky* cg-gram cg-sketch gram householder"),
        ((200, 20, 1), {"limited": True}, "cg-columns gram householder"),
        ((200, 20, 1), {"papers_method": True}, "column-sweeps"),
        ((200, 20, 1), {"papers_method": True, "weighted": True}, "row-sweeps"),
        ((200, 20, 1), {"positive": True}, "positive-gram positive-householder"),
        ((200, 20, 1), {"positive": True, "single": False}, "positive-householder"),
        ((20, 200, 1), {"positive": True}, "positive-householder"),
        ((10**6, 200, 1), {"positive": True, "nonzeros": 10**7}, "sparse-positive"),
    ],
    ids=str,
)
def test_the_plan(shape, facts, expected):
    steps = plan(Facts(*shape, **facts))
    assert " ".join(step.route + "*" * (not step.precise) for step in steps) == expected


def test_every_plan_ends_with_a_route_that_never_gives_up():
    sizes, switches = (
        (1, 30, 5000, 10**7),
        ("single", "on_host", "has_tol", "penalised", "streamed"),
    )
    for m, n, k, *values in itertools.product(sizes, sizes, (1, 999), *[(False, True)] * 5):
        steps = plan(Facts(m, n, k, **dict(zip(switches, values))))
        assert all(step.route in ROUTES for step in steps)
        assert steps[-1].route in ("qr", "householder") and steps[-1].precise


@pytest.mark.parametrize("kind", ["correlated", "dummies", "streamed"])
def test_no_pass_is_spent_on_what_a_sample_shows(kind):
    X = matrix(60_000, 80, 1 if kind == "dummies" else 30)
    if kind == "dummies":
        X[:, 0], X[:, 1:5] = 1, torch.eye(4)[torch.randint(4, (60_000,))]
    found = hpscd_torch.solve(X, observe(X), device="cpu" if kind == "streamed" else None)
    assert found.sweeps == 1 and found.rank == 80 - (kind == "dummies")


LAYERS = [
    "_version",
    "_support",
    "_numerics",
    "_kernels",
    "_matrix",
    "_routes",
    "_plan",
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
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                base = parts[: -node.level] + tuple(node.module.split(".") if node.module else ())
                for alias in node.names:
                    inner = root.joinpath(*base, alias.name)
                    is_module = inner.is_dir() or inner.with_suffix(".py").exists()
                    graph[name].add((*base, alias.name) if is_module else base)
        assert all(depth(other) <= depth(name) for other in graph[name]), name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
