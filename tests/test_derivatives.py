"""Derivatives of `lstsq`, and torch's transforms."""

import pytest
import torch
from oracles import C128, F64, distance, matrix, observe
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from hpscd_torch import lstsq


def check(function, *inputs, fast=True):
    inputs = [t.requires_grad_() for t in inputs]
    assert gradcheck(
        function, inputs, check_forward_ad=True, fast_mode=fast, check_undefined_grad=not fast
    )
    assert gradgradcheck(
        function, inputs, check_fwd_over_rev=not fast, fast_mode=True, check_undefined_grad=False
    )


def fields(A, b, **options):
    found = lstsq(A, b, driver="gels", **options)
    return (found.solution, found.residuals) if found.residuals.numel() else found.solution


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    "a, b",
    [((5, 3), (5, 2)), ((3, 5), (3,)), ((3, 3), (3, 1)), ((2, 1, 4, 2), (1, 2, 4, 1))],
    ids=str,
)
def test_small(a, b, dtype):
    check(fields, torch.randn(a, dtype=dtype), torch.randn(b, dtype=dtype), fast=False)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("shape", [(300, 4), (4, 300)], ids=str)
@pytest.mark.slow
def test_iterative(route, shape, dtype):
    check(fields, torch.randn(shape, dtype=dtype), torch.randn(shape[0], 2, dtype=dtype))


@pytest.mark.parametrize("backend, dtype", [("auto", C128), ("native", F64)])
@pytest.mark.parametrize("m, n", [(6, 4), (4, 6), (4, 4)])
@pytest.mark.slow
def test_deficient(m, n, backend, dtype):
    inputs = (torch.randn(shape, dtype=dtype) for shape in ((m, 2), (2, n), (m, 1)))
    check(lambda U, V, b: fields(U @ V, b, backend=backend), *inputs)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("m, n", [(6, 4), (4, 6)])
@pytest.mark.parametrize("values", [(3, 2, 0.5, 0.2), (2, 2, 0.4, 0.4), (2, 1, 0, 0)], ids=str)
@pytest.mark.slow
def test_truncated(values, m, n, dtype):
    U, V = (torch.linalg.qr(torch.randn(size, 4, dtype=dtype)).Q for size in (m, n))
    A = (U * torch.tensor(values)) @ V.mH
    check(lambda A, b: lstsq(A, b, 0.3).solution, A, torch.randn(m, 2, dtype=dtype))


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)], ids=str)
def test_torch_func(shape):
    A, b = torch.randn(4, *shape, dtype=F64), torch.randn(4, shape[0], dtype=F64)
    transforms = [
        lambda f: vmap(f)(A, b),
        lambda f: vmap(f, (None, 0))(A[0], b),
        lambda f: vmap(f, (2, None))(A.permute(1, 2, 0), b[0]),
        lambda f: vmap(grad(lambda A, b: f(A, b).square().sum(), (0, 1)))(A, b),
        lambda f: grad(lambda A: vmap(f)(A, b).square().sum())(A),
        lambda f: jacrev(f, (0, 1))(A[0], b[0]),
        lambda f: jacfwd(f, (0, 1))(A[0], b[0]),
        lambda f: hessian(f)(A[0], b[0]),
        lambda f: jacfwd(jacfwd(f))(A[0], b[0]),
        lambda f: jacrev(jacfwd(f))(A[0], b[0]),
    ]
    for transform in transforms:
        expected = transform(lambda A, b: torch.linalg.pinv(A) @ b)
        assert_close(transform(lambda A, b: lstsq(A, b).solution), expected)
        assert_close(transform(lambda A, b: lstsq(A, b, driver="gelsd").solution), expected)


def test_torch_func_through_a_cut_off():
    A, b = torch.stack([matrix(6, 3, c, F64) for c in (1, 1e3)]), torch.randn(2, 6, dtype=F64)

    def solution(A, b):
        return lstsq(A, b, 0.01).solution

    expected = torch.stack(
        [torch.autograd.functional.jacobian(solution, pair)[0] for pair in zip(A, b)]
    )
    assert_close(vmap(jacfwd(solution))(A, b), expected)
    assert_close(vmap(jacrev(solution))(A, b), expected)


def test_backward_builds_nothing_larger_than_the_matrix():
    A = torch.randn(500_000, 8, requires_grad=True)
    b, sizes = observe(A.detach()).requires_grad_(), []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Watch():
        found = torch.autograd.grad(lstsq(A, b).solution.square().sum(), (A, b))
    X, Y = A.double(), b.double()
    expected = torch.autograd.grad(torch.linalg.solve(X.T @ X, X.T @ Y).square().sum(), (A, b))
    assert max(sizes) == A.numel()
    assert max(map(distance, found, expected)) < 1e-5


def test_half_precision_gradients_and_overflow_for_a_loss_scaler():
    A, b = torch.randn(40, 3).half().requires_grad_(), torch.randn(40).half()
    expected = torch.autograd.grad((torch.linalg.pinv(A.double()) @ b.double()).sum(), A)[0]
    assert distance(torch.autograd.grad(lstsq(A, b).solution.sum(), A)[0], expected) < 2e-3
    assert torch.autograd.grad(lstsq(A, b).solution.sum() * torch.inf, A)[0].isnan().all()


@pytest.mark.parametrize(
    "options", [{}, {"driver": "gels"}, {"driver": "gelsd"}, {"rcond": 0.5}], ids=str
)
@pytest.mark.slow
def test_compile(options):
    torch.compiler.reset()

    def loss(A, b):
        found = lstsq(A, b, **options)
        return found.solution.square().sum() + found.residuals.sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager", dynamic=None)
    for m in (9, 12):
        inputs = (
            matrix(m, 4, 5, F64).requires_grad_(),
            torch.randn(m, dtype=F64, requires_grad=True),
        )
        assert_close(
            torch.autograd.grad(compiled(*inputs), inputs),
            torch.autograd.grad(loss(*inputs), inputs),
        )


@pytest.mark.parametrize("transform", [grad, jacfwd])
@pytest.mark.parametrize("rcond", [None, 0.5])
@pytest.mark.slow
def test_compile_around_torch_func(transform, rcond):
    torch.compiler.reset()
    A, b = matrix(9, 4, 5, F64), torch.randn(9, dtype=F64)
    derivative = transform(lambda A: lstsq(A, b, rcond).solution.square().sum())
    assert_close(torch.compile(derivative, fullgraph=True, backend="aot_eager")(A), derivative(A))


@pytest.mark.parametrize("strict", [False, True])
def test_export_with_any_number_of_rows(strict):
    class Head(torch.nn.Module):
        def forward(self, A, B):
            return lstsq(A, B).solution

    rows = {0: torch.export.Dim("rows", min=2)}
    program = torch.export.export(
        Head(), (torch.randn(9, 4), torch.randn(9, 2)), dynamic_shapes=(rows, rows), strict=strict
    )
    A, B = torch.randn(31, 4), torch.randn(31, 2)
    assert torch.equal(program.module()(A, B), lstsq(A, B).solution)


@pytest.mark.parametrize("driver", [None, "gels", "gelsd"])
def test_meta_and_inference_mode(driver):
    A, b = torch.randn(2, 9, 4), torch.randn(2, 9)
    expected = lstsq(A, b, driver=driver)
    meta = lstsq(A.to("meta"), b.to("meta"), driver=driver)
    assert [(t.shape, t.dtype) for t in meta] == [(t.shape, t.dtype) for t in expected]
    with torch.inference_mode():
        assert_close(lstsq(A.clone(), b.clone(), driver=driver), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "a, b", [((9, 4), (9, 2)), ((4, 9), (4, 2)), ((2, 1, 5, 3), (1, 3, 5, 1))], ids=str
)
@pytest.mark.parametrize("extras", [False, True])
def test_opcheck(a, b, extras):
    inputs = (torch.randn(shape, requires_grad=True) for shape in (a, b))
    ridge = torch.rand(a[:-2], dtype=F64, requires_grad=True) if extras else None
    options = (None, None, "auto", extras, extras, False, False, False)
    report = torch.library.opcheck(torch.ops.hpscd_torch.lstsq_v2, (*inputs, ridge, None, *options))
    assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("shape", [(4, 4), (6, 3), (3, 6), (2, 4, 4), (1, 5, 3)], ids=str)
@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorised_jacobians(shape, strategy):
    inputs = torch.randn(shape, dtype=F64), torch.randn(*shape[:-1], 2, dtype=F64)
    jacobian = torch.autograd.functional.jacobian
    found = jacobian(fields, inputs, vectorize=True, strategy=strategy)
    assert_close(found, jacobian(fields, inputs))


def test_fx_symbolic_trace():
    class Head(torch.nn.Module):
        def forward(self, A, b, ridge):
            x, _, _, _ = lstsq(A, b, driver="gels")
            return x + lstsq(A, b, ridge=ridge).solution

    inputs = torch.randn(9, 3), torch.randn(9, 2), torch.tensor(0.5)
    assert torch.equal(torch.fx.symbolic_trace(Head())(*inputs), Head()(*inputs))


def test_the_solution_may_be_changed_in_place():
    A, b = torch.randn(2, 1, 9, 3, requires_grad=True), torch.randn(2, 3, 9, 1)
    for x in (lstsq(A[0, 0], b[0, 0, :, 0]).solution, lstsq(A, b).solution):
        assert x.mul_(2).requires_grad
    assert lstsq(A[0, 0].detach(), b[0, 0]).solution.resize_(50).shape == (50,)
