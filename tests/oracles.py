"""Test problems, and answers to them that share no code with the package."""

import os
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

F32, F64, C64, C128 = torch.float32, torch.float64, torch.complex64, torch.complex128
DTYPES = [F32, F64, C64, C128]
LAYOUTS = {
    "rows": lambda X: X.contiguous(),
    "columns": lambda X: X.mT.contiguous().mT,
    "strided": lambda X: X.repeat_interleave(2, -1)[..., ::2],
}


def wide(t):
    t = t.detach().cpu()
    return t.to(C128 if t.is_complex() else F64).resolve_conj()


def eps(dtype):
    return torch.finfo(dtype).eps


def matrix(m, n, condition=1.0, dtype=F32):
    """Its singular values spread over `condition`, along directions that no scaling undoes."""
    short = min(m, n)
    mix = torch.linalg.qr(torch.randn(short, short, dtype=dtype)).Q
    sizes = torch.tensor(np.geomspace(1, 1 / condition, short)).to(dtype)
    tall = (torch.randn(max(m, n), short, dtype=dtype) * sizes) @ mix
    return tall if m >= n else tall.mT.contiguous()


def observe(X, k=2, noise=0.01):
    signal = X @ torch.randn(X.shape[1], k, dtype=X.dtype)
    return signal + noise * signal.abs().mean() * torch.randn_like(signal)


def _pieces(M, axis, bits):
    """Matrices that add up to M, each with so few bits that BLAS multiplies them exactly."""
    unit = 2.0 ** np.frexp(abs(M).max(axis, keepdims=True))[1]
    for _ in range(100 // bits + 1):
        unit = unit / 2**bits
        piece = np.round(M / unit) * unit
        M = M - piece
        yield piece


def _plus_product(start, A, x):
    """`start + A x` to twice double precision. `start`, x and the result are pairs (high, low)."""
    (high, low), bits = start, (52 - A.shape[1].bit_length()) // 2
    right, low = list(_pieces(x[0], 0, bits)), low + A @ x[1]
    for i, left in enumerate(_pieces(A, 1, bits)):
        for term in (left @ piece for piece in right[: len(right) - i]):
            total = high + term
            low = low + ((high - (total - (total - high))) + (term - (total - high)))  # Knuth
            high = total
    return high + low, low - ((high + low) - high)


def exact(X, Y):
    """SciPy's QR in double precision, refined against residuals in twice that."""
    A, B = wide(X).numpy(), wide(Y).numpy().reshape(len(Y), -1)
    if X.is_complex():
        A, B = np.block([[A.real, -A.imag], [A.imag, A.real]]), np.r_[B.real, B.imag]
    tall = A.shape[0] >= A.shape[1]
    Q, R = scipy.linalg.qr(A if tall else A.T, mode="economic")

    def back(v, trans):
        return scipy.linalg.solve_triangular(R, v, trans=trans)

    x = back(Q.T @ B, "N") if tall else Q @ back(B, "T")
    if X.dtype in (F64, C128):
        zero, x = (0 * x, 0 * x), (x * tall, 0 * x)
        for _ in range(4):
            e = _plus_product((B, 0 * B), -A, x)
            z = back(back(_plus_product(zero, A.T, e)[0] if tall else e[0], "T"), "N")
            x = _plus_product(x, np.eye(len(z)) if tall else A.T, (z, 0 * z))
        x = x[0]
    if X.is_complex():
        x = x[: len(x) // 2] + 1j * x[len(x) // 2 :]
    return torch.from_numpy(x.reshape(len(x), *Y.shape[1:]))


def rational_solution(X, Y):
    """Of a real, full-rank problem in NumPy arrays, exact but for its final rounding."""

    def integers(t):
        ratios = [[float(v).as_integer_ratio() for v in row] for row in t]
        unit = max(d for row in ratios for _, d in row)
        return np.array([[p * (unit // d) for p, d in row] for row in ratios], object), unit

    (A, a), (B, b), tall = integers(X), integers(Y), X.shape[0] >= X.shape[1]
    M = np.hstack([A.T @ A, A.T @ B] if tall else [A @ A.T, B])
    n, previous = len(M), 1
    for j in range(n):  # Gauss-Jordan elimination, with Bareiss's exact divisions
        pivot = M[j].copy()
        M = (M * pivot[j] - np.outer(M[:, j], pivot)) // previous
        M[j], previous = pivot, pivot[j]
    z = M[:, n:] if tall else A.T @ M[:, n:]
    return (z * a / (previous * b)).astype(float)


def truncated(X, Y, rank):
    U, S, Vh = np.linalg.svd(wide(X).numpy(), full_matrices=False)
    return torch.from_numpy(
        (Vh[:rank].conj().T / S[:rank]) @ (U[:, :rank].conj().T @ wide(Y).numpy())
    )


def distance(x, truth, X=None):
    """Relative error of the worst column; given a tall X, weighted by its column norms."""
    scale = wide(X).norm(dim=0)[:, None] if X is not None and len(X) >= X.shape[1] else 1
    x, truth = (wide(t).reshape(len(t), -1) for t in (x, truth))
    return float(((scale * (x - truth)).norm(dim=0) / (scale * truth).norm(dim=0)).max())


def assert_like_qr(X, Y, x):
    """Returns the error."""
    X, Y, truth = X.cpu(), Y.cpu(), exact(X, Y)
    # Its error is a random draw, sometimes a very lucky one, so take the worst of a few.
    shifts = range(0, len(X), max(1, len(X) // 3 + 1))
    solutions = (
        torch.linalg.lstsq(X.roll(s, 0), Y.roll(s, 0), driver="gels").solution for s in shifts
    )
    qr = max(distance(solution, truth, X) for solution in solutions)
    error = distance(x, truth, X)
    assert error <= max(5 * qr, 20 * eps(X.dtype)), f"error {error:.1e}, QR's {qr:.1e}"
    return error


def paper_sweeps(X, y, sweeps, block=1, a=None, orders=None):
    """Algorithms 1 and 2 as printed, with the safeguard. Returns `a` and the steps it shortened."""
    X, y = wide(X).numpy(), wide(y).numpy()
    a = np.zeros(X.shape[1], X.dtype) if a is None else wide(a).numpy().copy()
    e, shortened = y - X @ a, 0
    for i in range(sweeps):
        order = list(range(len(a))) if orders is None else orders[i].tolist()
        for first in range(0, len(a), block):
            J = [j for j in order[first : first + block] if X[:, j].any()]
            da = np.array([np.vdot(X[:, j], e) / np.vdot(X[:, j], X[:, j]) for j in J], X.dtype)
            change = X[:, J] @ da
            if block > 1 and np.linalg.norm(e - change) > np.linalg.norm(e):
                da, shortened = (
                    da * np.vdot(change, e).real / np.vdot(change, change).real,
                    shortened + 1,
                )
            e = e - X[:, J] @ da
            a[J] += da
    return torch.from_numpy(a), shortened


def thresholded(n, k, sweeps):
    """The operands of `Kernels.threshold_sweeps`, and its result from the rows themselves."""
    X, Y = torch.randn(30, n, dtype=F64), torch.randn(k, 30, dtype=F64)
    X[:, 1::7] = 0
    ridge, kink, low, high = torch.rand(4, k, n, dtype=F64)
    ridge, kink, low, high = terms = torch.stack([ridge.round(), 3 * kink, -low / 4, high])
    a = torch.zeros(k, n, dtype=F64)
    for j in [j for j in range(n) if X[:, j].any()] * sweeps:
        square = X[:, j] @ X[:, j]
        value = (Y - a @ X.T) @ X[:, j] + square * a[:, j]
        value = value.sign() * (value.abs() - kink[:, j]).relu() / (square + ridge[:, j])
        a[:, j] = value.clamp(low[:, j], high[:, j])
    return (X.T @ X, Y @ X, torch.zeros_like(a), terms), a


def refit(X, y, columns, intercept=True):
    """Coefficients and the sum of squared errors."""
    A, y = wide(X).numpy()[:, list(columns)], wide(y).numpy()
    if intercept:
        A, y = A - A.mean(0), y - y.mean(0)
    scale = np.linalg.norm(A, axis=0) + 1e-300
    coef = np.linalg.lstsq(A / scale, y, rcond=1e-12)[0]
    return (coef.T / scale).T, float(((y - A / scale @ coef) ** 2).sum())


def brute_force(X, y, count, keep=(), intercept=True):
    chosen = list(keep)
    while len(chosen) < count:
        rest = [j for j in range(X.shape[1]) if j not in chosen]
        chosen.append(min(rest, key=lambda j: refit(X, y, [*chosen, j], intercept)[1]))
    return chosen


LARGE_ROUTES = ["cg-columns", "cg-sketch", "cg-gram", "gram", "qr", "refined", "rough"]


def override_plan(patch, choose):
    """Replace each plan by `choose(facts, steps)`. No other private name picks a route."""
    from hpscd_torch._core import routes

    patch(routes, "override", choose)


needs_triton = pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux")


def _without_small_solver(facts, steps):
    return [step for step in steps if step.route != "small"]


def without_small_solver(patch):
    """Skip the compiled solver, so that the plan's later routes run."""
    override_plan(patch, _without_small_solver)


def centred_gram_in_tf32(X, origin, Y, weights):
    """`Kernels.centred_gram` as matrix units compute it: each operand has 11 significant bits."""

    def rounded(t):
        mantissa, exponent = torch.frexp(t)
        return torch.ldexp((mantissa * 2**11).round(), exponent - 11)

    n, sums = X.shape[1], X.new_zeros(X.shape[1] + 1, X.shape[1] + Y.shape[1], dtype=F64)
    for rows in torch.arange(len(X), device=X.device).split(256):
        x, w = X[rows].float() - origin, 1 if weights is None else weights[rows, None]
        sums[:n, :n] += rounded(x).T @ rounded(w * x)
        sums[:n, n:] += x.T @ (w * Y[rows])
    sums[:n, :n] = sums[:n, :n].tril() + sums[:n, :n].tril(-1).T
    return sums


def force_route(patch, name):
    """Start every single system with this route. "refined" and "rough" are a GPU's first tries."""
    from hpscd_torch._kernels import native, plain
    from hpscd_torch._problem.step import Step

    if name == "rough":
        patch(plain, "centred_gram", centred_gram_in_tf32)
        patch(native.Native, "centred_gram", staticmethod(centred_gram_in_tf32))

    def choose(facts, steps):
        if facts.batch or facts.papers_method:
            return _without_small_solver(facts, steps)
        route, _, variant = name.partition("-")
        last = [Step("gram")] * (facts.single and name != "qr") + [Step("qr")]
        if route == "sparse":
            return [Step(route)]
        if facts.want_spectrum or route not in ("cg", "refined", "rough"):
            return last
        if route == "cg":
            return [Step(route, variant, sketch_rows=12 * facts.short, budget=200), *last]
        if facts.limited or facts.ranks or facts.streamed:
            return steps
        if route == "rough" and facts.single and facts.real and not facts.nonzeros:
            return [Step("gram", route, False, any_rank=False, refinements=4), *last]
        is_plain = not (facts.penalised or facts.weighted or facts.centred or facts.nonzeros)
        route = "lu" if facts.rows == facts.columns and is_plain else "gram"
        return [Step(route, in_float64=False, any_rank=False, refinements=2), *last]

    override_plan(patch, choose)


def run(code, **environment):
    """Run a script in a new process, and return what it prints."""
    env = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=env | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def peak_bytes(call):
    """Its result, and the most memory that the tensors made during it held at once."""
    held, peak = {}, 0

    def is_dense(t):  # A sparse tensor is made of dense ones.
        return isinstance(t, torch.Tensor) and t.layout == torch.strided

    class Meter(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            nonlocal peak
            result = func(*args, **(kwargs or {}))
            before, after = (
                {t.untyped_storage() for t in tree_leaves(tree) if is_dense(t)}
                for tree in ((args, kwargs), result)
            )
            for storage in after - before:
                held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, held.pop, id(storage), None)
            peak = max(peak, sum(held.values()))
            return result

    with Meter():
        result = call()
    return result, peak
