"""Small `lstsq` calls, and its ridge."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import C128, F32, F64, assert_like_qr, distance, eps, matrix, observe, truncated, wide
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jacfwd, vmap
from torch.testing import assert_close

from hpscd_torch import info, lstsq, solve
from hpscd_torch._core import routes
from hpscd_torch._kernels.native import extension

SHAPES = [(6, 7), (15, 15), (38, 38), (70, 70), (200, 20), (360, 48), (30, 200), (5000, 2)]


@pytest.fixture
def no_plan(monkeypatch):
    if info()["native_isa"]:
        monkeypatch.setattr(routes, "run", lambda *_: pytest.fail("the extension declined it"))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype, condition", [(F32, 1), (F32, 30), (F64, 1), (F64, 300)])
@pytest.mark.parametrize("units", [0, 2])
@pytest.mark.parametrize("batch", [False, True])
def test_ordinary_calls_stay_in_the_extension_and_are_as_accurate_as_qr(
    batch, units, dtype, condition, shape, no_plan
):
    X = matrix(*shape, 1 if shape[0] == shape[1] else condition, dtype)
    scales = torch.logspace(-units / 2, units / 2, min(shape), dtype=dtype)
    X = X * (scales if shape[0] >= shape[1] else scales[:, None])
    Y = observe(X)
    x = lstsq(X.repeat(3, 1, 1), Y.repeat(3, 1, 1)).solution[1] if batch else lstsq(X, Y).solution
    assert_like_qr(X, Y, x)


@pytest.mark.parametrize(
    "shape", [(7, 6), (6, 7), (9, 9), (200, 20), (20_000, 6), (40, 3000), (90_000, 3)], ids=str
)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("driver", [None, "gelsd"])
def test_a_plain_dependency_stays_in_the_extension_too(driver, dtype, shape, no_plan):
    T = torch.randn(max(shape), min(shape), dtype=dtype)
    T[:, 1], T[:, 2] = 2 * T[:, 0], 0
    X, Y = T if shape[0] >= shape[1] else T.T, torch.randn(shape[0], 2, dtype=dtype)
    # For noise alone, a long system's solution is so small that the oracle is off by 500 eps.
    Y += X[:, :1]
    found, rank = lstsq(X, Y, driver=driver), min(shape) - 2
    assert found.rank == rank and not found.residuals.numel()
    assert distance(found.solution, truncated(X, Y, rank)) < 100 * eps(dtype)


@pytest.mark.filterwarnings("ignore:The coefficients may have no correct digit")
@given(
    st.sampled_from(SHAPES[:6]),
    st.sampled_from([F32, F64]),
    st.floats(0, 1.1),
    st.sampled_from([0, 3, 12]),
    st.integers(0, 99),
)
def test_small_calls_agree_with_plain_torch(shape, dtype, hardness, units, seed):
    torch.manual_seed(seed)
    X = matrix(*shape, eps(dtype) ** -hardness, dtype) * 10 ** (
        units * torch.rand(shape[1], dtype=dtype)
    )
    Y = observe(X)
    found, planned = lstsq(X, Y), solve(X, Y, backend="torch")
    assert found.rank == planned.rank
    assert distance(found.solution, planned.coef, X) <= 2 * planned.error_estimate + 20 * eps(dtype)


@given(
    st.sampled_from([(9, 4), (6, 7), (15, 15), (200, 20), (30, 200), (9000, 3), (5000, 12)]),
    st.floats(-9, -3),
    st.sampled_from([0, 0.5, 1.2]),
    st.sampled_from([None, "gelsd"]),
    st.integers(0, 99),
)
def test_small_calls_agree_with_plain_torch_on_a_near_copy(shape, exponent, units, driver, seed):
    torch.manual_seed(seed)
    T = torch.randn(max(shape), min(shape))
    T[:, 0] = T[:, 1] + 10**exponent * T[:, 0]
    T *= 10 ** (units * torch.rand(min(shape)))
    X, Y = T if shape[0] >= shape[1] else T.T, torch.randn(shape[0], 2)
    found = lstsq(X, Y, driver=driver)
    planned = solve(X, Y, rcond=eps(F32) * max(shape) if driver else None, backend="torch")
    assert found.rank == planned.rank
    assert distance(found.solution, planned.coef, X) <= 2 * planned.error_estimate + 20 * eps(F32)


@pytest.mark.parametrize("batch", [(), (1,), (5,)], ids=str)
@pytest.mark.parametrize("targets", [(), (2,)], ids=str)
@pytest.mark.skipif(not extension, reason="needs the extension")
def test_a_declined_matrix_is_not_tried_twice(targets, batch, monkeypatch):
    A, B = torch.randn(*batch, 30, 4), torch.randn(*batch, 30, *targets)
    hard = A[0] if batch else A
    hard[0] *= 1e9
    hard[:, 0] = hard[:, 1]  # An outlier beside dependent columns is left to Python.
    lowest, attempt = [], extension.solve_small
    monkeypatch.setattr(
        extension, "solve_small", lambda *a: lowest.append(attempt(*a)) or lowest[-1]
    )
    found = lstsq(A, B)
    assert lowest == [-1]
    for X, Y, x in zip(
        A.view(-1, 30, 4), B.view(-1, 30, *targets), found.solution.view(-1, 4, *targets)
    ):
        assert distance(x, solve(X, Y).coef, X) < 1e-4


@pytest.mark.parametrize("n", [20, 40, 60, 200])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_matrix_that_defeats_partial_pivoting(n, dtype):
    X = torch.eye(n, dtype=dtype) - 0.999 * torch.ones(n, n, dtype=dtype).tril(-1)
    X[:, -1] = 1
    for A in (X, X.T):
        Y = observe(A)
        assert_like_qr(A, Y, lstsq(A, Y).solution)


def test_a_remembered_call_still_checks_its_operands():
    A, b = torch.randn(5, 3), torch.randn(5)
    first = lstsq(A, b)
    first.rank.zero_()
    assert lstsq(A, b).rank == 3
    with pytest.raises(NotImplementedError, match="dense"):
        lstsq(A.to_sparse(), b)
    with pytest.raises(RuntimeError, match="same device"):
        lstsq(A, b.to("meta"))
    with pytest.raises(TypeError, match="driver"):
        lstsq(A, b, driver=["gels"])
    assert_close(lstsq(torch._neg_view(A), b).solution, -first.solution)


def damped(A, B, ridge):
    A, B = wide(A), wide(B)
    penalty = wide(torch.as_tensor(ridge))[..., None, None] * torch.eye(A.shape[-1])
    return torch.linalg.solve(A.mH @ A + penalty, A.mH @ B)


@pytest.mark.parametrize("shape", [(20, 4), (4, 20), (6, 6), (300, 150), (150, 300)], ids=str)
@pytest.mark.parametrize("dtype", [F32, F64, C128, torch.bfloat16])
@pytest.mark.parametrize("ridge", [0.3, torch.tensor(2.0), torch.tensor([0.1, 5, 1e4]), 7], ids=str)
def test_ridge(ridge, dtype, shape, device):
    A, B = torch.randn(3, *shape, dtype=dtype), torch.randn(3, shape[0], 2, dtype=dtype)
    found, expected = (
        lstsq(A.to(device), B.to(device), ridge=ridge, driver="gels"),
        damped(A, B, ridge),
    )
    limit = max(1e-7, eps(dtype)) if dtype != F32 else 1e-5
    assert max(map(distance, found.solution, expected)) < limit
    if shape[0] > shape[1]:
        squares = (wide(B) - wide(A) @ expected).abs().square().sum(1)
        assert distance(found.residuals, squares) < limit


@pytest.mark.parametrize("shape", [(900, 9), (9, 900)], ids=str)
def test_ridge_on_every_route(route, shape):
    A, B, ridge = torch.randn(shape), torch.randn(shape[0], 200), 30.0
    assert distance(lstsq(A, B, ridge=ridge).solution, damped(A, B, ridge)) < 1e-5


def test_one_matrix_with_a_path_of_ridges_some_of_them_zero():
    A, b = torch.randn(12, 4, dtype=F64), torch.randn(12, 1, dtype=F64)
    A[:, 0] = A[:, 1]
    ridge = torch.tensor([1.0, 0, 0.01], dtype=F64)
    found = lstsq(A.expand(3, 12, 4), b[None], ridge=ridge)
    assert found.rank.tolist() == [4, 3, 4]
    assert_close(found.solution[::2], damped(A, b, ridge[::2]))
    assert_close(found.solution[1], truncated(A, b, 3))
    assert_close(vmap(lambda r: lstsq(A, b, ridge=r).solution)(ridge), found.solution)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    "a, b", [((5, 3), (5, 2)), ((3, 3), (3,)), ((2, 1, 2, 4), (2, 2, 2, 1))], ids=str
)
@pytest.mark.slow
def test_derivatives_in_the_ridge_too(a, b, dtype):
    def fields(A, B, ridge):
        found = lstsq(A, B, ridge=ridge, driver="gels")
        return found.solution, found.residuals.sum()

    inputs = [
        torch.randn(a, dtype=dtype),
        torch.randn(b, dtype=dtype),
        0.2 + torch.rand(a[:-2], dtype=F64),
    ]
    inputs = [t.requires_grad_() for t in inputs]
    assert gradcheck(fields, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(fields, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("shape", [(9, 3), (3, 9)], ids=str)
def test_the_derivative_at_a_ridge_of_zero(shape):
    A, b, zero = (
        torch.randn(shape, dtype=F64),
        torch.randn(shape[0], dtype=F64),
        torch.zeros((), dtype=F64),
    )

    def loss(ridge):
        return lstsq(A, b, ridge=ridge).solution.square().sum()

    slope = (loss(zero + 1e-7) - loss(zero)) / 1e-7
    for transform in (grad, jacfwd):
        assert_close(transform(loss)(zero), slope, rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("error:Dynamo detected")
def test_a_ridge_compiles():
    torch.compiler.reset()
    A, b, ridge = torch.randn(2, 4, 9), torch.randn(2, 4), torch.rand(2, requires_grad=True)

    def loss(ridge):
        return lstsq(A, b, ridge=ridge).solution.sum() + lstsq(A, b, ridge=0.5).solution.sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(*(torch.autograd.grad(f(ridge), ridge) for f in (compiled, loss)))


@pytest.mark.parametrize(
    "ridge, error",
    [
        (-1.0, ValueError),
        (torch.tensor([1, torch.nan]), ValueError),
        (torch.tensor(-1.0), ValueError),
        (torch.ones(3), ValueError),
        (torch.ones(2) * 1j, ValueError),
        ("big", TypeError),
    ],
)
def test_a_bad_ridge_is_named(ridge, error):
    with pytest.raises(error, match="ridge must"):
        lstsq(torch.randn(2, 5, 3), torch.randn(2, 5), ridge=ridge)


@pytest.mark.parametrize("shape", [(9, 3), (4, 9, 3), (9000, 30)], ids=str)
def test_a_tiny_target_beside_a_usual_one(shape):
    A, sizes = 1e-25 * torch.randn(shape, dtype=F64), torch.tensor([1, 1e-275], dtype=F64)
    x = lstsq(A, A.sum(-1, keepdim=True) * sizes).solution
    assert_close(x / sizes, torch.ones_like(x))
