"""Count what a solve asks of a GPU, on the stand-in device, and hold the counts to their limits.

    python tests/launch_counts.py torch|triton

An operation is one call that reaches the device, other than a view or a bare allocation. It may
take several launches, which `device_limits.py` estimates. With `triton` its launchers run, and a
kernel's sums are filled in by torch on the host, uncounted.
"""

import contextlib
import math
import sys
import types
from unittest import mock

import stand_in
import torch
from oracles import F32, F64, centred_gram_in_tf32, distance, matrix, observe
from stand_in import DEVICE, Device, Literals, Remote, back, there
from torch.utils._python_dispatch import _disable_current_modes

import hpscd_torch as hp
from hpscd_torch import _kernels
from hpscd_torch._lstsq import api, derivatives, normal, queued, shortcuts, tracing
from hpscd_torch._lstsq.batching import Kept
from hpscd_torch._lstsq.options import Options

TRITON = "triton" in sys.argv


def small_solver(T, Y, weights, ridges, is_wide, limits, has_residuals):
    """Triton's small solver, whose launches are counted and whose results come from its twin."""
    from hpscd_torch._kernels import triton_gpu

    real = triton_gpu.small_solver(T, Y, weights, ridges, is_wide, limits, has_residuals)
    shape = T.mT.shape if is_wide else T.shape

    def run(operands, outputs, ridge, *rest):
        real(operands, outputs, ridge, *rest)
        with _disable_current_modes():
            given = stand_in.each(Remote, lambda t: t.inner, (*operands, *outputs))
            A, B, weights, ridges, x, residuals, rank, decision, status = given
            A, B = A.reshape(shape), B.reshape(Y.shape)
            root = 1 if weights is None else weights[..., None].sqrt()
            ridges = torch.tensor(ridge, dtype=F64) if ridges is None else ridges
            options = Options(residuals=has_residuals, adjoint=is_wide and shape[1] == shape[2])
            found = normal.NormalEquations(
                root * A, root * B, ridges.expand(len(A)), options
            ).solve(Kept(False))
            for target, value in zip((x, residuals, rank, decision), (*found[:3], found.decision)):
                if target is not None:
                    target.copy_(value.view(target.shape))
            if status is not None:
                status[0], status[1] = found.x.isnan().any(), (found.rank < T.shape[2]).any()

    return run


def use_triton():
    from hpscd_torch._kernels import plain, triton_gpu

    def twin(name, on_host):
        def run(*arguments):
            getattr(triton_gpu, name)(*arguments)
            with _disable_current_modes():
                precision = torch.backends.mkldnn.matmul.fp32_precision
                torch.backends.mkldnn.matmul.fp32_precision = "ieee"
                found = on_host(*(t.inner if isinstance(t, Remote) else t for t in arguments))
                torch.backends.mkldnn.matmul.fp32_precision = precision
            return stand_in.each(torch.Tensor, Remote, found)

        return run

    def launch(kernel, *_, **arguments):
        stand_in.operations.append((kernel.fn.__name__, 1))

    for name in ("fused", "products", "launch"):
        sys.modules[f"{triton_gpu.__name__}.{name}"].launch = launch
    kernels = types.SimpleNamespace(
        name="triton",
        gram=twin("gram", plain.gram),
        centred_gram=twin("centred_gram", centred_gram_in_tf32),
        fused_pass=twin("fused_pass", plain.fused_pass),
        small_solver=small_solver,
    )
    queued._wait = lambda device: stand_in.waits.append("status")
    _kernels._TRITON_DEVICES.add(DEVICE.type)
    _kernels._guarded_triton = lambda device: kernels


@contextlib.contextmanager
def as_eager_calls():
    """The stand-in's tensors would otherwise look traced, and so go through the operator."""
    with contextlib.ExitStack() as stack:
        for module in (api, derivatives, tracing):
            stack.enter_context(mock.patch.object(module, "is_recorded_only", return_value=True))
        for module in (shortcuts, derivatives, tracing):
            stack.enter_context(mock.patch.object(module, "PLAIN_TYPES", (torch.Tensor, Remote)))
        yield


def count(name, X, Y, call=lambda X, Y: hp.lstsq(X, Y).solution, near=1e-4, most=math.inf):
    """The operations, the waits, and the multiplications that are in float64.

    `most` limits the launches.
    """
    with Device(), Literals():
        operands = there(X, Y)
        for record in (stand_in.operations, stand_in.waits, stand_in.products):
            record.clear()
        found = call(*operands)
        double = sum(size for dtype, size in stand_in.products if dtype == F64)
        counts = len(stand_in.operations), len(stand_in.waits), double
        launched = sum(launches for _, launches in stand_in.operations)
        found = back(found)
    assert distance(found.flatten(), call(X, Y).flatten()) < near, name
    figures = f"{counts[0]} operations, {launched} launches, {counts[1]} waits"
    print(f"{name}: {figures}, {double:.0e} in float64", flush=True)
    assert launched <= most, name
    return counts


def check_small_calls():
    """torch's own takes about 15 launches."""
    for shape in ((200, 20), (20, 200), (100, 100), (50, 12, 3)):
        for dtype in (torch.float32, F64):
            X = torch.randn(shape, dtype=dtype)
            for call in (by_lstsq, solver())[: 4 - len(shape)]:
                _, waits, _ = count(f"{shape}, {dtype}", X, X[..., :1] + 1, call, most=10)
                assert waits == 1


def check_the_small_solver():
    """On a server's card it takes one launch, or a few for a long system, and nothing else."""

    def weighted(X, Y):
        return hp.lstsq(X, Y, weights=X[..., 0], ridge=2.0).solution

    def backward(X, Y):
        x = hp.lstsq(X.requires_grad_(), Y).solution
        return torch.autograd.grad(x, X, x.detach())[0]

    for shape, dtype, k, call, most in (
        ((200, 20), F32, 1, by_lstsq, 1),
        ((200, 20), F64, 1, by_lstsq, 1),
        ((20, 200), torch.half, 1, by_lstsq, 1),
        ((300, 128), F32, 100, by_lstsq, 1),
        ((80_000, 12, 3), F32, 1, by_lstsq, 1),
        ((500, 200, 8), F32, 2, weighted, 1),
        ((200_000, 100), F32, 1, by_lstsq, 3),
        ((200_000, 16), F32, 1, weighted, 3),
        ((100, 200_000), F32, 1, by_lstsq, 4),
        ((200_000, 16), F64, 1, by_lstsq, 6),
        ((500, 64, 16), F32, 1, backward, 12),
    ):
        for is_deficient in (False, True):
            X = torch.randn(shape).abs().to(dtype)
            T = X if shape[-2] > shape[-1] else X.mT
            T[..., 1] = T[..., 1 + is_deficient]
            Y, limit = torch.randn(*shape[:-1], k).to(dtype), most + 6 * is_deficient * (most > 6)
            name = f"{shape}, {dtype}, {call.__name__}{', deficient' * is_deficient}"
            assert count(name, X, Y, call, 2e-3, limit)[1] == 1 and stand_in.waits[0] == "status"
    X = torch.randn(8000, 300)
    assert count("8000 x 300", X, observe(X, 40), most=70)[1] == 1
    X[:, 0] = X[:, 1]
    assert count("8000 x 300, deficient", X, observe(X, 40), most=200)[1] == 2


def check_one_system():
    for m, n, k in (
        (200, 20, 1),
        (10_000, 100, 1),
        (11_000, 100, 1),
        (200_000, 100, 3),
        (5_000_000, 4, 1),
        (100, 200_000, 1),
        (20_000, 1000, 1),
        (1500, 1200, 1),
        (1000, 1000, 1),
    ):
        X = torch.randn(m, n)
        operations, waits, double = count(f"{m} x {n}", X, observe(X, k), near=1e-3)
        assert operations <= 100 and waits <= 2 and double <= 2**27
    X = matrix(100_000, 100, 1e4)
    for name, A, options in (
        ("condition 1e4", X, {}),
        ("float64", X.double(), {}),
        ("ridge", X, {"ridge": 10.0}),
        ("float16", torch.randn(100_000, 100).half(), {}),
    ):
        for front, call in (
            ("lstsq", lambda X, Y, options=options: hp.lstsq(X, Y, **options).solution),
            ("solve", lambda X, Y, options=options: hp.solve(X, Y, **options).coef),
        ):
            operations, waits, _ = count(f"{front}, {name}", A, observe(A, 1), call, 1e-2)
            assert operations <= (100 if front == "lstsq" else 130) and waits <= 2
    X = torch.randn(100_000, 1000)
    operations, waits, double = count("100000 x 1000", X, observe(X, 1))
    assert operations <= 300 and waits <= 2 and double == 0


def by_lstsq(X, Y):
    return hp.lstsq(X, Y).solution


def solver(weights=None, **options):
    def call(X, y):
        there = None if weights is None else weights.to(X.device)
        return hp.solve(X, y, weights=there, **options).coef

    return call


def check_hard_systems():
    """Dependent columns, dead units, an intercept and weights are the usual case."""
    for m, n in ((100_000, 100), (40_000, 300)):
        X = torch.randn(m, n)
        y, weights = observe(X, 1), torch.rand(m)
        dependent, dummies, dead = X.clone(), X.clone(), X.relu()
        dependent[:, 0] = X[:, 1]
        dummies[:, :5] = torch.eye(5)[torch.randint(5, (m,))]
        dead[:, ::9] = 0

        for name, A, call in (
            ("a dependent column", dependent, by_lstsq),
            ("dead units", dead, solver()),
            ("an intercept", X + 10, solver(fit_intercept=True)),
            ("dummies and an intercept", dummies, solver(fit_intercept=True)),
            ("weights", X, solver(weights)),
            ("weights, some zero", X, solver(weights.round())),
            ("weights and an intercept", X + 10, solver(weights, fit_intercept=True)),
        ):
            operations, waits, _ = count(f"{m} x {n}, {name}", A, y, call)
            # Two of these at once add up, most of all after the first try of many columns.
            is_both = " and " in name
            assert operations <= (150 if is_both else 120), name
            assert waits <= 3 + (is_both and n > 256), name


def check_correlated_columns_take_no_bulk_float64():
    m, n = 60_000, 512
    features = torch.relu(torch.randn(m, 48) @ torch.randn(48, n) / 7 + 0.2)
    for name, X, most_waits in (
        ("ReLU features", features, 1),
        ("means of 100", torch.randn(m, n) + 100, 1),
        ("condition 2000", matrix(m, n, 2000), 1),
        ("condition 3e4", matrix(m, n, 3e4), 60),
    ):
        _, waits, double = count(f"{m} x {n}, {name}", X, observe(X, 1), near=3e-2)
        assert double < 0.2 * m * n * n and (waits <= most_waits or not TRITON), name


def check_batches():
    for m, n, short in ((20_000, 64, 4), (16_000, 64, 8), (12, 3, 40_000), (3, 12, 50)):
        for hard in (False, True):
            counts, launched = [], []
            for length in (short, 8 * short):
                A = torch.randn(length, m, n)
                if hard:  # a dependent, an ill-conditioned and a stiff matrix in every four
                    T = A if m > n else A.mT
                    T[1::4, :, 0] = T[1::4, :, 1]
                    T[2::4, :, 0] = T[2::4, :, 1] + 1e-3 * T[2::4, :, 0]
                    T[3::4, 0] *= 1e9
                name = f"{length} of {m} x {n}{', hard' * hard}"
                counts.append(count(name, A, A @ torch.randn(n, 1), near=1e-1)[:2])
                launched.append(sum(launches for _, launches in stand_in.operations))
            (few, waits), (more, later_waits) = counts
            assert launched[1] <= 1.02 * launched[0], "a library call goes matrix by matrix"
            # Sums are blocked differently at different sizes, which takes a call more or less.
            assert more <= 1.02 * few and later_waits <= waits
            # After the kernel it takes two waits to learn that some are hard, and which.
            assert (
                (few <= 130 and waits <= 3 + 2 * (TRITON and m * n < 100))
                if hard
                else (few <= 100 and waits <= 2)
            )


def check_reduced_precision_costs_nothing():
    X = torch.randn(60_000, 1024)
    Y = observe(X, 1000)
    counts = [count("60000 x 1024, 1000 targets", X, Y)]
    # The switch that we read for a device other than CUDA. This processor may ignore it.
    torch.backends.mkldnn.matmul.fp32_precision = "tf32"
    counts.append(count("the same with TF32 on", X, Y))
    torch.backends.mkldnn.matmul.fp32_precision = "none"
    assert counts[0] == counts[1] and counts[0][2] == 0


if __name__ == "__main__":
    torch.manual_seed(0)
    queued._thread.ready.add(DEVICE)
    if TRITON:
        use_triton()
    check_one_system()
    check_hard_systems()
    check_correlated_columns_take_no_bulk_float64()
    check_batches()
    if TRITON:
        check_reduced_precision_costs_nothing()
    check_small_calls()
    if TRITON:
        queued._calls.clear()
        with mock.patch.object(queued, "has_fast_double", return_value=True), as_eager_calls():
            check_the_small_solver()
    print("passed")
