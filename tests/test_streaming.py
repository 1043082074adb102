"""Matrices that are streamed in panels, or mapped from a file."""

import hashlib

import numpy as np
import pytest
import torch
from oracles import F32, F64, LAYOUTS, assert_like_qr, distance, matrix, observe

from hpscd_torch import _kernels, solve
from hpscd_torch._matrix import is_memory_mapped, streaming

PANEL = 20_000
SHAPES = pytest.mark.parametrize("shape", [(4001, 19), (19, 4001)], ids=["tall", "wide"])


@pytest.fixture(autouse=True)
def small_panels(monkeypatch):
    monkeypatch.setattr(streaming, "PANEL_BYTES", PANEL)


@pytest.fixture
def kernels():
    return _kernels.choose("auto", torch.device("cpu"), F32)


@SHAPES
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype, condition", [(F32, 2), (F64, 1e9)])
@pytest.mark.hands_over
def test_every_route_streams(route, shape, layout, dtype, condition, device):
    X = LAYOUTS[layout](matrix(*shape, condition, dtype))
    Y = observe(X)
    found = solve(X, Y, device=device)
    assert found.coef.is_cpu and found.rank == 19
    assert found.method == route or condition > 100 or not route.startswith("cg")
    assert_like_qr(X, Y, found.coef)


@SHAPES
@pytest.mark.parametrize("method", ["auto", "hpscd", "hpscdp"])
def test_no_kernel_sees_more_than_a_panel(shape, method, kernels, monkeypatch):
    sizes = []
    for name in ("fused_pass", "gram", "sweep"):
        kernel = getattr(kernels, name)
        monkeypatch.setattr(
            kernels, name, lambda X, *rest, f=kernel: sizes.append(X.nbytes) or f(X, *rest)
        )
    X = torch.randn(shape)
    y = observe(X, noise=0)
    assert distance(X @ solve(X, y, method=method, device="cpu").coef, y) < 1e-5
    assert 0 < max(sizes) <= PANEL


def mapped(kind, X, folder):
    path = folder / "X"
    if kind == "numpy":
        X.numpy().tofile(path)
        return np.memmap(path, np.float32, "r", shape=tuple(X.shape)), path
    torch.save(X, path)
    return torch.load(path, mmap=True), path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["numpy", "torch"])
@pytest.mark.parametrize("method", ["auto", "hpscd", "hpscdp"])
@pytest.mark.parametrize("shape", [(12_000, 25), (25, 12_000)], ids=["tall", "wide"])
def test_a_mapped_file_is_read_in_place_and_in_order(
    kind, method, shape, tmp_path, kernels, monkeypatch
):
    X = torch.randn(shape)
    y = observe(X, noise=0)
    source, path = mapped(kind, X, tmp_path)
    digest, start = hashlib.sha256(path.read_bytes()).digest(), np.asarray(source).ctypes.data
    offsets = []
    for name in ("fused_pass", "gram", "sweep"):
        kernel = getattr(kernels, name)
        monkeypatch.setattr(
            kernels,
            name,
            lambda X, *rest, f=kernel: offsets.append(X.data_ptr() - start) or f(X, *rest),
        )
    assert distance(X @ solve(source, y, method=method).coef, y) < 1e-5
    assert hashlib.sha256(path.read_bytes()).digest() == digest
    assert offsets and all(0 <= offset < X.nbytes for offset in offsets)
    if kind == "numpy" or is_memory_mapped(source):  # torch's maps are only recognised on Linux
        one_pass = sorted(set(offsets))
        assert len(one_pass) > 1 and offsets == one_pass * (len(offsets) // len(one_pass))


def test_what_counts_as_mapped(tmp_path):
    X = torch.randn(3000, 100)
    assert is_memory_mapped(mapped("numpy", X, tmp_path)[0][::2].T)
    assert not any(map(is_memory_mapped, (X, X.numpy(), torch.from_numpy(np.ones((600, 600))))))


def test_a_streamed_pass_counts_as_expensive(monkeypatch):
    monkeypatch.setattr(streaming, "PANEL_BYTES", 1 << 22)
    X = torch.randn(30_000, 200)
    y = observe(X, k=1)
    assert solve(X, y, device="cpu").sweeps < solve(X, y).sweeps
