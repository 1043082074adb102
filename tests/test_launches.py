"""Triton's launches at real sizes, which the interpreter is too slow to run whole."""

import importlib
import sys

import numpy as np
import pytest
import torch
from oracles import F32, F64, centred_gram_in_tf32, wide

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux")
LAUNCHERS = ("fused", "products", "sweep")


@pytest.fixture
def kernels():
    return importlib.import_module("hpscd_torch._kernels.triton_gpu")


def on_launch(monkeypatch, kernels, replacement):
    real = kernels.launch.launch
    for name in LAUNCHERS:
        module = importlib.import_module(f"{kernels.__name__}.{name}")
        monkeypatch.setattr(module, "launch", lambda *a, **named: replacement(real, *a, **named))


def rows_of_a_program(arguments):
    if "tiles" in arguments:
        return arguments["tiles"] * arguments["BLOCK_M"]
    return arguments.get("part_rows") or arguments.get("height") or arguments.get("BLOCK_M")


@pytest.mark.parametrize("dtype", [F32, F64, torch.half], ids=str)
@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
def test_every_launcher_meets_its_preconditions(dtype, layout, kernels, monkeypatch):
    """A load rounds a column's length down to whole vectors, which once dropped rows."""
    seen, rng = [], np.random.default_rng(0)
    on_launch(
        monkeypatch, kernels, lambda real, *a, **named: (seen.append(named), real(*a, **named))
    )
    shapes = [
        (int(10 ** rng.uniform(1, 7.5)) * rng.choice([1, 2, 8]), int(2 ** rng.uniform(0, 13)))
        for _ in range(60)
    ]
    for m, n in [(70_000, 1100), *shapes]:
        strides = {"rows": (n, 1), "columns": (1, m), "strided": (2 * n, 2)}[layout]
        X = torch.empty_strided((m, n), strides, dtype=dtype, device="meta")
        k = int(rng.choice([1, 2, 4, 70] if dtype != F64 else [1, 2]))
        P = X.new_empty(n, k, dtype=F64 if dtype == F64 else F32)
        Y = P.new_empty(k, m).T
        if dtype != F64 or n <= 1024:  # torch takes the others
            kernels.fused_pass(X, P, Y, None, False, True)
        if dtype != F64:
            kernels.gram(X, Y, Y[:, 0], False)
            kernels.centred_gram(X, P[:, 0], Y, None)
        kernels.sweep(X, Y, P[:, 0], None, max(2, n // 3))
    by_columns = [each for each in seen if each.get("X_UNIT") == 0 and "X_VECTOR" in each]
    assert all(rows_of_a_program(each) % each["X_VECTOR"] == 0 for each in by_columns)
    if layout == "columns" and dtype != F64:
        assert any(each.get("BLOCK_M", 99) < each["X_VECTOR"] for each in by_columns)


def test_a_launch_that_breaks_one_is_refused(kernels):
    X = torch.empty(1100, 70_000, device="meta").T
    with pytest.raises(RuntimeError, match="whole vectors"):
        kernels.launch.require_cover(X, 508, 138)
    with pytest.raises(RuntimeError, match="cover the rows"):
        kernels.launch.require_cover(X, 499, 140)
    with pytest.raises(RuntimeError, match="fits in 32 bits"):
        kernels.gram(X.new_empty(2**32, 2048), X.new_empty(2**32, 0), None, False)


def overlapping(m, n, layout):
    """A matrix of any size in little memory: its rows or its columns overlap."""
    strides = (4, 1) if layout == "rows" else (1, 4)
    return torch.randn(m * strides[0] + n * strides[1]).as_strided((m, n), strides)


@pytest.fixture
def some_programs(kernels, monkeypatch):
    """Run only the first, a middle and the last program, and record each launch with those."""
    if not kernels.interpreted():
        pytest.skip("a GPU runs them all")
    builder, launches = (
        importlib.import_module("triton.runtime.interpreter").interpreter_builder,
        [],
    )

    def launch(real, kernel, programs, *rest, **arguments):
        chosen = sorted({0, programs // 2, programs - 1})
        monkeypatch.setattr(
            builder, "set_grid_idx", lambda x, y, z: setattr(builder, "grid_idx", (chosen[x], y, z))
        )
        real(kernel, len(chosen), *rest, **arguments)
        launches.append((arguments, programs, chosen))

    on_launch(monkeypatch, kernels, launch)
    return launches


def assert_near(got, expected):
    assert (wide(got) - expected).norm() <= 1e-5 * expected.norm()


SIZES = pytest.mark.parametrize(
    "m, n, layout",
    [
        (70_000, 1100, "columns"),
        (1_000_004, 100, "rows"),
        (30_000_000, 3, "columns"),
        (90_001, 2000, "rows"),
    ],
)


@pytest.mark.slow
@SIZES
def test_programs_of_the_pass(m, n, layout, kernels, some_programs):
    X, P, Y = overlapping(m, n, layout), torch.randn(n, 2), torch.randn(m, 2)
    kernels.fused_pass(X, P, Y, None, False, True)
    (arguments, programs, chosen), (statistics, count, picked) = some_programs
    height = rows_of_a_program(arguments)
    assert (programs - 1) * height < m <= programs * height
    for part in chosen:
        x, y = (wide(t[part * height : (part + 1) * height]) for t in (X, Y))
        assert_near(arguments["S_ptr"][part, :, :n], (y - x @ wide(P)).T @ x)
    height, width = rows_of_a_program(statistics), statistics["BLOCK_N"]
    for part, piece in (divmod(program, count // len(statistics["S_ptr"])) for program in picked):
        x = wide(X[part * height : (part + 1) * height, piece * width : (piece + 1) * width])
        assert_near(statistics["S_ptr"][part, 1, piece * width :][: x.shape[1]], x.square().sum(0))


@pytest.mark.slow
@pytest.mark.parametrize("m, n, layout", [(70_004, 190, "columns"), (1_000_001, 60, "rows")])
def test_programs_of_the_tiled_products(m, n, layout, kernels, some_programs):
    X, P, Y = overlapping(m, n, layout), torch.randn(n, 9), torch.randn(m, 9)
    kernels.centred_gram(X, X[0], Y, None)
    for (arguments, programs, chosen), right in zip(some_programs, (None, Y), strict=True):
        height, S = arguments["part_rows"], arguments["S_ptr"]
        down, across = arguments["BLOCK_N"], arguments["BLOCK_K"]
        grid = len(S), -(-n // down), -(-S.shape[-1] // across)
        assert np.prod(grid) == programs and (len(S) - 1) * height < m <= len(S) * height
        for part, i, j in zip(*np.unravel_index(chosen, grid)):
            rows = slice(part * height, (part + 1) * height)
            x = wide(X[rows] - X[0])
            product = x.T @ (x if right is None else wide(right[rows]))
            tile = slice(i * down, min(n, (i + 1) * down)), slice(j * across, (j + 1) * across)
            if right is not None or j <= i:
                assert_near(S[part][tile], product[tile])
    some_programs.clear()
    kernels.fused_pass(X, P, Y, None, False, False)
    arguments, _, chosen = some_programs[0]
    for rows in (slice(p * arguments["BLOCK_M"], (p + 1) * arguments["BLOCK_M"]) for p in chosen):
        assert_near(arguments["E_ptr"][rows], wide(Y[rows]) - wide(X[rows]) @ wide(P))


@pytest.mark.slow
def test_programs_of_a_long_sweep_and_a_long_batch(kernels, some_programs):
    X, E = overlapping(3_000_004, 5, "columns"), torch.randn(3_000_004, 1)
    seen, before = [], wide(E)
    with pytest.MonkeyPatch.context() as patch:  # The next launch overwrites the first one's sums.
        patch.setattr(torch.Tensor, "sum", lambda t, *a: seen.append(t.clone()) or torch.sum(t, *a))
        kernels.sweep(X, E, torch.zeros(5), None, 1)
    arguments, programs, chosen = some_programs[0]
    height = arguments["height"]
    assert (programs - 1) * height < len(X) <= programs * height
    for part in chosen:
        rows = slice(part * height, (part + 1) * height)
        assert_near(seen[0][part, 0, 1:6], (wide(X[rows]).T @ before[rows])[:, 0])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_operands_of_the_matrix_units_are_rounded_to_nearest(weighted, kernels, monkeypatch):
    device = "cpu" if kernels.interpreted() else "cuda"
    monkeypatch.setattr(kernels.products, "has_matrix_units", lambda _: True)
    operands = (
        torch.randn(300, 70) + 5,
        torch.full((70,), 5.0),
        torch.randn(300, 2),
        torch.rand(300) if weighted else None,
    )
    got = kernels.centred_gram(*(t if t is None else t.to(device) for t in operands))
    assert_near(got[:-1], centred_gram_in_tf32(*operands)[:-1])
