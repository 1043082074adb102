"""`lstsq` beside `torch.linalg.lstsq`."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    DTYPES,
    F32,
    F64,
    assert_like_qr,
    distance,
    eps,
    exact,
    matrix,
    observe,
    truncated,
)
from torch.testing import assert_close

from hpscd_torch import ConvergenceWarning, lstsq
from hpscd_torch._kernels.native import extension

DRIVERS = [None, "gels", "gelsy", "gelsd", "GELSS"]


def torchs_own_cases():
    pytest.importorskip("expecttest")
    from torch.testing._internal.opinfo.definitions.linalg import op_db

    return next(op for op in op_db if op.name == "linalg.lstsq")


def reference(A, b, rcond=None, driver=None):
    """torch's result; gelsy's comes from gelsd, since gelsy itself is not repeatable."""
    if driver not in (None, "gelsy"):
        return torch.linalg.lstsq(A, b, rcond, driver=driver)
    x, _, rank, values = torch.linalg.lstsq(A, b, rcond, driver="gelsd")
    return x, values.new_empty(0), rank, values.new_empty(0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_torch_samples(dtype, device):
    for sample in torchs_own_cases().sample_inputs("cpu", dtype):
        found = lstsq(sample.input.to(device), sample.args[0].to(device), **sample.kwargs)
        assert type(found) is torch.return_types.linalg_lstsq
        expected = reference(sample.input, *sample.args, **sample.kwargs)
        assert_close(
            tuple(found),
            tuple(expected),
            rtol=200 * eps(dtype),
            atol=200 * eps(dtype),
            check_device=False,
        )


def test_torch_error_samples():
    for case in torchs_own_cases().error_inputs("cpu"):
        with pytest.raises(case.error_type, match=case.error_regex):
            lstsq(case.sample_input.input, *case.sample_input.args)


@pytest.mark.parametrize("backend", ["auto", "native"])
@given(
    st.lists(st.sampled_from([(1, 1), (2, 2), (1, 3), (3, 1)]), max_size=3),
    st.integers(1, 6),
    st.integers(1, 6),
    st.integers(0, 3),
    st.sampled_from(DRIVERS),
)
def test_fields_and_broadcasting(backend, batches, m, n, k, driver):
    torch.manual_seed(0)
    A = torch.randn(*(a for a, _ in batches), m, n, dtype=F64)
    b = torch.randn((*(b for _, b in batches), m, k) if k else A.shape[:-1], dtype=F64)
    found = lstsq(A, b, driver=driver, backend=backend)
    assert_close(tuple(found), tuple(reference(A, b, driver=driver)))
    assert found.solution.is_contiguous()


def test_b_one_dimension_short():
    A = torch.randn(4, 6, 3)
    for b, column in ((torch.randn(6, 2), False), (torch.randn(6), True)):
        expected = torch.linalg.pinv(A) @ b
        if column:
            with pytest.raises(RuntimeError, match=r"input.dim\(\)"):
                lstsq(A, b)
        else:
            assert_close(lstsq(A, b).solution, expected)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "batch, m, n, k",
    [
        c
        for c in itertools.product([(), (0,), (2,)], [0, 3], [0, 2], [0, 2])
        if 0 in (*c[0], *c[1:])
    ],
)
def test_empty(batch, m, n, k, driver):
    found = lstsq(torch.randn(*batch, m, n), torch.ones(*batch, m, k), driver=driver)
    assert torch.equal(found.solution, torch.zeros(*batch, n, k))
    if driver != "gels":
        assert torch.equal(found.rank, torch.full(batch, min(m, n)))
    if driver == "gels" and m > n:
        assert torch.equal(found.residuals, torch.full((*batch, k), float(m)))


@pytest.mark.parametrize("driver", ["gelsd", "gelss", "gels"])
@pytest.mark.parametrize("rcond", [None, -1, 0, 1e-3, 0.3, 1, 2])
def test_rcond_as_torch_reads_it(driver, rcond):
    A, b = matrix(12, 5, 1e4, F64), torch.randn(12, 2, dtype=F64)
    assert_close(
        tuple(lstsq(A, b, rcond, driver=driver)),
        tuple(torch.linalg.lstsq(A, b, rcond, driver=driver)),
    )


def test_the_default_keeps_what_a_named_driver_cuts():
    A = matrix(40_000, 30, 1e3)
    B, values = observe(A), torch.linalg.svdvals(A.double())
    assert lstsq(A, B).rank == 30
    cut = lstsq(A, B, driver="gelsd")
    assert cut.rank == (values > eps(F32) * 40_000 * values[0]).sum() < 30
    assert (
        cut.residuals.shape == (0,)
        and distance(cut.solution, truncated(A, B, int(cut.rank))) < 1e-5
    )
    assert_close(cut.singular_values, values.float())


@pytest.mark.parametrize("driver", ["gels", "gelsd"])
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("shape", [(30_000, 40), (40, 30_000)], ids=str)
def test_fields_of_large_systems(driver, dtype, shape):
    A = torch.randn(2, *shape, dtype=dtype)
    B = torch.randn(2, shape[0], 2, dtype=dtype)
    expected = torch.linalg.lstsq(A.double(), B.double(), driver=driver)
    assert_close(tuple(lstsq(A, B, driver=driver)), tuple(expected), check_dtype=False)


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_hard_item_leaves_the_others_alone(backend, dtype, device):
    A, B = torch.randn(50, 12, 3, dtype=dtype), torch.randn(50, 12, 2, dtype=dtype)
    before = lstsq(A.to(device), B.to(device), backend=backend).solution
    A[3, :, 1], A[4], A[5], A[6] = (
        A[3, :, 0],
        0,
        matrix(12, 3, eps(dtype) ** -0.7, dtype),
        A[6] * 1e30,
    )
    found = lstsq(A.to(device), B.to(device), driver="gels", backend=backend).solution
    assert torch.equal(found[7:], before[7:]) and not found[4].any()
    assert distance(found[3], truncated(A[3], B[3], 2)) < 100 * eps(dtype)
    for item in (5, 6, 7):
        assert_like_qr(A[item], B[item], found[item])
    assert lstsq(A, B, backend=backend).rank[2:7].tolist() == [3, 2, 0, 3, 3]


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_batches_are_solved_together_and_a_shared_matrix_once(backend, monkeypatch):
    shapes, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda G: shapes.append(G.shape) or cholesky(G)
    )
    if extension:
        attempt = extension.solve_small

        def recorded(count, A, *rest):
            shapes.append((*A.shape[:-2], 40, 40))
            return attempt(count, A, *rest)

        monkeypatch.setattr(extension, "solve_small", recorded)
    A, B = torch.randn(40, 160, 40), torch.randn(40, 160, 2)
    for given_A in (A, A[:1], A[:1].expand(40, 160, 40)):
        expected = (torch.linalg.pinv(given_A.double()) @ B.double()).float()
        assert_close(lstsq(given_A, B, backend=backend).solution, expected)
    assert shapes == [(40, 40, 40), (40, 40), (40, 40)]


def test_out():
    A, b = torch.randn(6, 3), torch.randn(6)
    out = (
        torch.empty(0, dtype=F64),
        torch.empty(0),
        torch.empty(0, dtype=torch.long),
        torch.empty(0),
    )
    found = lstsq(A, b, driver="gelsd", out=out)
    assert all(a is b for a, b in zip(found, out))
    assert_close(out, tuple(lstsq(A, b, driver="gelsd")), check_dtype=False)
    with pytest.warns(UserWarning, match="was resized"):
        lstsq(A[:, :2], b, out=out)
    with pytest.raises(RuntimeError, match="safely castable"):
        lstsq(A, b, out=(out[2], *out[1:]))
    with pytest.raises(RuntimeError, match="automatic differentiation"):
        lstsq(A.requires_grad_(), b, out=out)


@pytest.mark.parametrize(
    "A, b, options, phrase",
    [
        (torch.ones(3), torch.ones(3), {}, "input must have at least 2 dimensions"),
        (torch.ones(3, 2), torch.ones(()), {}, "other must have at least 1 dimension"),
        (torch.ones(3, 2), torch.ones(4), {}, r"input.size\(-2\) should match other.size\(-1\)"),
        (torch.ones(3, 2), torch.ones(4, 1), {}, r"input.size\(-2\) should match other.size\(-2\)"),
        (torch.ones(3, 2), torch.ones(1, 3, 1), {}, "must be greater or equal to"),
        (torch.ones(2, 3, 2), torch.ones(4, 3, 1), {}, "must match the size of tensor b"),
        (torch.ones(3, 2), torch.ones(3).double(), {}, "to have the same dtype"),
        (torch.ones(3, 2).long(), torch.ones(3).long(), {}, None),
        (
            torch.ones(3, 2),
            torch.ones(3),
            {"driver": "qr"},
            r"should be one of \(gels, gelsy, gelsd, gelss\)",
        ),
        ([[1.0]], torch.ones(1), {}, "must be Tensor"),
        (torch.ones(3, 2), torch.ones(3), {"rcond": "a"}, None),
    ],
)
def test_errors_are_torchs(A, b, options, phrase):
    with pytest.raises((RuntimeError, TypeError), match=phrase) as theirs:
        torch.linalg.lstsq(A, b, **options)
    with pytest.raises(TypeError if theirs.type is TypeError else RuntimeError, match=phrase):
        lstsq(A, b, **options)


@pytest.mark.parametrize("backend", ["auto", "native"])
@pytest.mark.parametrize("dtype", [F32, F64, torch.half])
def test_a_non_finite_entry_is_named_in_the_callers_indices(backend, dtype):
    A, b = torch.randn(3, 8, 2, dtype=dtype), torch.randn(3, 8, dtype=dtype)
    b[2, 5] = torch.inf
    with pytest.raises(torch.linalg.LinAlgError, match=r"b\[2, 5\] is inf"):
        lstsq(A, b, backend=backend)
    A[1, 4, 0] = torch.nan
    with pytest.raises(torch.linalg.LinAlgError, match=r"input\[1, 4, 0\] is nan"):
        lstsq(A, b, backend=backend)


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
@pytest.mark.parametrize("shape", [(50, 7), (80_000, 30), (30, 80_000)], ids=str)
def test_half_precision(dtype, shape, device):
    A = torch.randn(shape).to(dtype)
    B = observe(A.float()).to(dtype)
    found = lstsq(A.to(device), B.to(device)).solution
    assert found.dtype == dtype and distance(found, exact(A, B)) < eps(dtype) / 2


def test_a_half_solution_that_overflows_warns():
    with pytest.warns(ConvergenceWarning, match="overflows"):
        lstsq(1e-3 * torch.eye(2).half(), 1e3 * torch.ones(2).half())
