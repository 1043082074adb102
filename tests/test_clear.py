"""A GPU's first try, in Triton and in plain torch: what it answers, and what it must leave alone.

With no GPU the kernel runs in Triton's interpreter.
"""

import differential
import pytest
import torch
from oracles import C64, F32, F64, LAYOUTS, eps, matrix, needs_triton, wide

from hpscd_torch import lstsq
from hpscd_torch._lstsq import normal, queued
from hpscd_torch._lstsq.batching import Kept, Operands
from hpscd_torch._lstsq.options import Options

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
pytestmark = pytest.mark.device


def by_kernel(A, B, weights=None, ridge=0.0, rcond=None):
    options = Options(rcond, backend="triton", residuals=A.shape[-2] > A.shape[-1])
    ridges = ridge if torch.is_tensor(ridge) else None
    call = queued.kernel_call(A, B, weights, ridges, options)
    found, status = call.start(A, B, weights, ridge, False), call.finish()
    assert status.is_solved == (not found.x.isnan().any())
    assert status.is_full_rank == (found.rank == min(A.shape[-2:])).all()
    return found


def by_torch(A, B, weights=None, ridge=0.0, rcond=None):
    if weights is not None:
        A, B = (t.where(weights[..., None] != 0, 0) * weights[..., None].sqrt() for t in (A, B))
    ridge = torch.as_tensor(ridge, dtype=F64, device=A.device).expand(A.shape[:-2])
    return normal.NormalEquations(
        A, B, ridge, Options(rcond, residuals=A.shape[-2] > A.shape[-1])
    ).solve(None)


@pytest.fixture(params=[pytest.param(by_kernel, marks=needs_triton), by_torch])
def first_try(request):
    def solve(*operands, **options):
        moved = [t.to(DEVICE) if torch.is_tensor(t) else t for t in operands]
        found = request.param(*moved, **options)
        return found._make(t if t is None else t.cpu() for t in found)

    return solve


def least_norm(A, B, weights=None, ridge=0.0):
    """Return the solution and the squared residuals, by an SVD in double precision."""
    cutoff, A, B = 1e-6 if A.dtype != F64 else 1e-12, wide(A), wide(B)
    if weights is not None:
        root = wide(weights)[..., None].sqrt()
        A, B = (t.where(root != 0, 0) * root for t in (A, B))
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    penalty = torch.as_tensor(ridge, dtype=F64)[..., None]
    gains = (S / (S * S + penalty)).where(cutoff * S[..., :1] < S, 0)
    x = Vh.mH @ (gains[..., None] * (U.mH @ B))
    return x, (B - A @ x).abs().square().sum(-2)


def assert_solved(found, A, B, *rest, rank=None):
    x, squares = least_norm(A, B, *rest)
    allowed = 500 * eps(F64) if A.dtype == F64 else 2 * torch.finfo(A.dtype).eps
    assert ((wide(found.x) - x).norm(dim=-2) <= allowed * x.norm(dim=-2)).all()
    assert (found.rank == (rank or min(A.shape[-2:]))).all()
    if found.residuals is not None:
        assert ((found.residuals - squares).abs() <= allowed * squares).all()


# The batch, the long and the short side, and the targets: one program, lanes, stages, and blocks.
SHAPES = [((), 70, 19, 1), ((37,), 12, 3, 2), ((2,), 1500, 5, 3), ((), 50, 7, 37)]
SHAPES += [pytest.param(*shape, marks=pytest.mark.slow) for shape in [((), 400, 128, 2)]]
SHAPES += [pytest.param((2,), 900, 40, 20, marks=pytest.mark.slow), ((33,), 9, 1, 6)]
EVERY_SHAPE = pytest.mark.parametrize("batch, long, short, k", SHAPES)
BOTH_WAYS = pytest.mark.parametrize("is_wide", [False, True], ids=["tall", "wide"])
PRECISIONS = pytest.mark.parametrize("dtype", [F32, F64], ids=str)


def system(T, k, is_wide):
    A = T.mT.contiguous() if is_wide else T
    return A, torch.randn(*A.shape[:-1], k, dtype=A.dtype) + A[..., :1]


@EVERY_SHAPE
@BOTH_WAYS
@PRECISIONS
def test_weights_and_a_ridge(batch, long, short, k, is_wide, dtype, first_try):
    A, B = system(torch.randn(*batch, long, short, dtype=dtype), k, is_wide)
    assert_solved(first_try(A, B), A, B)
    weights, ridge = torch.rand(A.shape[:-1], dtype=dtype) + 0.1, torch.rand(batch, dtype=F64) + 1
    if A.shape[-2] > 1:
        weights[..., 0], A[..., 0, :], B[..., 0, :] = 0, torch.nan, torch.inf
    found = first_try(A, B, weights, ridge)
    x, squares = least_norm(A, B, weights, ridge)
    assert (found.x - x).norm() <= 50 * eps(dtype) * x.norm()
    assert is_wide or (found.residuals - squares).norm() <= 50 * eps(dtype) * squares.norm()


@pytest.mark.parametrize("batch, long, short, k", [((37,), 12, 4, 2), *SHAPES[::2][:3]])
@BOTH_WAYS
@PRECISIONS
def test_a_clear_deficiency_gets_the_least_norm(batch, long, short, k, is_wide, dtype, first_try):
    T = torch.randn(*batch, long, short, dtype=dtype).mul(64).round()
    T[..., 0], T[..., -1] = 0, 3 * T[..., 1] - T[..., 2]
    if short > 4:
        T[..., 3] = 2 * T[..., 2]
    A, B = system(T, k, is_wide)
    assert_solved(first_try(A, B), A, B, rank=short - 2 - (short > 4))


@BOTH_WAYS
@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_half_precision_in_any_layout(layout, dtype, is_wide, first_try):
    A, B = map(LAYOUTS[layout], system(torch.randn(72, 8).to(dtype), 2, is_wide))
    assert_solved(first_try(A, B), A, B)


@BOTH_WAYS
@pytest.mark.parametrize("dtype", [C64, torch.complex128], ids=str)
def test_complex_systems_in_plain_torch(dtype, is_wide):
    T = torch.randn(3, 40, 6, dtype=dtype)
    T[..., 0] = 2j * T[..., 1]
    A, B = system(T, 2, is_wide)
    found, (x, _) = by_torch(A, B), least_norm(A, B)
    assert (found.x - x).norm() < 100 * eps(dtype) * x.norm() and (found.rank == 5).all()


@BOTH_WAYS
@pytest.mark.parametrize("condition", [100, 3000])
def test_float64_is_refined_to_the_accuracy_of_qr(condition, is_wide, first_try):
    for long in (60, 1200):
        A, B = system(matrix(long, 9, condition, F64), 1, is_wide)
        B = A @ A.mT @ B if is_wide else A @ torch.randn(9, 1, dtype=F64)
        x = first_try(A, B).x
        assert (x - least_norm(A, B)[0]).norm() < 10 * condition * eps(F64) * x.norm()
        assert (B - A @ x).norm() < 20 * eps(F64) * A.norm() * x.norm()


def doubtful(kind, dtype):
    T = torch.randn(60, 6, dtype=dtype)
    if kind == "a weak direction":
        T[:, 0] = T[:, 1] + 30 * eps(dtype) * (1 if dtype == F32 else 100) * T[:, 0]
    elif kind == "a heavy row":
        T[7] *= 1e9
    elif kind == "a heavy row beside a dependency":
        T[7], T[:, 0] = 1e9 * T[7], 0
    elif kind == "a light row of a square":
        T = T[:6]
        T[2] *= 1e-20
    elif kind == "a tiny column":
        T[:, 0] *= torch.finfo(dtype).tiny ** 0.8
    elif kind == "a dependency in unlike units":
        T[:, 0] = 1024 * T[:, 1]
    else:
        T[5, 5] = float(kind)
    return T


@BOTH_WAYS
@PRECISIONS
@pytest.mark.parametrize(
    "kind",
    [
        *("a weak direction", "a heavy row", "a heavy row beside a dependency", "a tiny column"),
        *("a light row of a square", "a dependency in unlike units", "nan", "inf"),
    ],
)
def test_a_doubtful_system_gets_nan_and_spoils_no_other(kind, dtype, is_wide, first_try):
    T = doubtful(kind, dtype)
    A, B = system(torch.stack([T, torch.randn_like(T) + 3 * torch.eye(*T.shape)]), 2, is_wide)
    found = first_try(A, B)
    assert found.x[0].isnan().all()
    assert_solved(found._make(t if t is None else t[1] for t in found), A[1], B[1])


def test_bad_targets_weights_and_ridges_get_nan(first_try):
    A, B, weights = torch.randn(4, 30, 3), torch.randn(4, 30, 2), torch.rand(4, 30)
    B[0, 3, 1], weights[1, 5] = torch.inf, -1
    found = first_try(A, B, weights, torch.tensor([0, 0, -1e-3, 0.0], dtype=F64))
    assert found.x.isnan().all(1).tolist() == [[False, True], [True] * 2, [True] * 2, [False] * 2]
    assert first_try(1e-30 * A[3].double(), 1e-300 * B[3].double()).x.isnan().all()


def test_a_cutoff_is_never_overruled(first_try):
    A, B = system(matrix(50, 4, 100), 1, False)
    assert first_try(A, B, rcond=0.05).x.isnan().all()
    assert_solved(first_try(A, B, rcond=1e-5), A, B)
    A[:, 0] = A[:, 1] / 3
    assert first_try(A, B, rcond=0.0).x.isnan().all() and first_try(A, B, rcond=1e-5).rank == 3


def check_differential_problems(seeds, first_try):
    answered = 0
    for seed in seeds:
        name, X, Y, _ = differential.draw(seed)
        A, B = torch.tensor(X), torch.tensor(Y)
        found = first_try(A, B)
        if not found.x.isnan().any():
            answered += 1
            differential.judge(name, X, Y, found.x.numpy(), int(found.rank), None)
            assert found.rank == lstsq(A, B, backend="torch").rank, name
    assert answered > len(seeds) / 3


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 180, 45))
def test_what_it_answers_is_the_rules_answer(first, first_try):
    check_differential_problems(range(first, first + 45), first_try)


@needs_triton
@PRECISIONS
def test_lstsq_hands_doubtful_systems_to_the_rank_rule(dtype):
    A, B = torch.randn(70, 9, 3, dtype=dtype), torch.randn(70, 9, 2, dtype=dtype)
    A[5, :, 0], A[6], A[7, 0] = A[5, :, 1], A[6] * torch.finfo(dtype).tiny ** 0.9, 1e9 * A[7, 0]
    found = lstsq(A.to(DEVICE), B.to(DEVICE), driver="gels", backend="triton")
    expected = lstsq(A, B, driver="gels", backend="torch")
    miss = (found.solution.cpu() - expected.solution).abs().amax((1, 2))
    assert (miss <= 100 * eps(dtype) * expected.solution.abs().amax((1, 2))).all()
    A[8, 2, 1] = torch.nan
    with pytest.raises(torch.linalg.LinAlgError, match=r"input\[8, 2, 1\]"):
        lstsq(A.to(DEVICE), B.to(DEVICE), backend="triton")


@needs_triton
@BOTH_WAYS
@pytest.mark.parametrize("kind", ["plain", "ridge", "deficient"])
def test_gradients_through_the_kernel(kind, is_wide):
    T = torch.randn(3, 20, 4)
    if kind == "deficient":
        T[..., 0] = T[..., 1]
    found, operands = [], (*system(T, 2, is_wide), torch.full((3,), 0.5))
    for backend, device in (("triton", DEVICE), ("torch", "cpu")):
        A, B, ridge = (t.to(device).clone().requires_grad_() for t in operands)
        x = lstsq(A, B, ridge=ridge if kind == "ridge" else 0.0, backend=backend).solution
        found.append(torch.autograd.grad(x.square().sum(), (A, B, ridge)[: 2 + (kind == "ridge")]))
    for ours, theirs in zip(*found):
        assert (ours.cpu() - theirs).norm() < 1e-5 * theirs.norm()


@BOTH_WAYS
@pytest.mark.parametrize("kind", ["regular", "dead", "dependent", "doubtful"])
def test_a_servers_card_takes_many_columns_by_the_normal_equations(kind, is_wide, monkeypatch):
    monkeypatch.setattr(queued, "has_fast_double", lambda _: True)
    T = torch.randn(1700, 400)
    if kind != "regular":
        T[:, 0] = (kind != "dead") * T[:, 1] + (kind == "doubtful") * 1e-5 * T[:, 0]
    A, B = system(T, 3, is_wide)
    operands, kept = Operands(A.to(DEVICE), B.to(DEVICE), None, None), Kept(False)
    status, found = queued.solve(operands, Options(residuals=not is_wide), kept)
    assert status == (kind != "doubtful", kind == "regular")
    if status.is_solved:
        found = found._make(t if t is None else t.cpu() for t in found)
        assert_solved(found, A, B, rank=400 - (kind != "regular"))
        V = torch.randn(A.shape[1], 2)
        again = kept.again(operands.A.mT, V.to(DEVICE), is_wide, None, True).cpu()
        assert (again - least_norm(A.mT, V)[0]).norm() < 1e-6 * again.norm()
