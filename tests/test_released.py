"""What release 0.1 stored still opens."""

import pathlib

import torch
from torch.testing import assert_close

import hpscd_torch

A = torch.arange(24.0).view(8, 3).pow(1.5).sin()
b = torch.arange(16.0).view(8, 2).cos()


def test_pickled_results():
    path = pathlib.Path(__file__).parent / "stored" / "results-0.1.pt"
    found, chosen, report = torch.load(path, weights_only=False)
    assert type(found) is hpscd_torch.Solution and repr((found, chosen, report))
    assert_close(found.coef, hpscd_torch.solve(A, b).coef)
    assert_close(chosen.predict(A), hpscd_torch.select_features(A, b, 2).predict(A))
    assert type(report) is hpscd_torch.init.Report and report.samples == 8
    assert report.kept and chosen.names is None and not found.intercept.any()
    assert found.ridge.shape == (2,) and found.ridge.isnan().all()


def test_the_operator_that_exported_programs_call():
    operator = torch.ops.hpscd_torch.lstsq.default
    assert str(operator._schema) == (
        "hpscd_torch::lstsq(Tensor A, Tensor B, float? rcond, float? tol, str backend, "
        "bool residuals, bool spectrum, bool vector, bool lenient) "
        "-> (Tensor, Tensor, Tensor, Tensor)"
    )
    inputs, options = (
        (A.clone().requires_grad_(), b),
        (None, None, "auto", True, True, False, False),
    )
    found, expected = operator(*inputs, *options), torch.linalg.lstsq(*inputs, driver="gelsd")
    assert_close(tuple(found), tuple(expected))
    assert_close(*(torch.autograd.grad(t[0].sum(), inputs[0]) for t in (found, expected)))
    assert_close(torch.vmap(lambda A: operator(A, b, *options)[0])(A[None])[0], expected[0])
    assert set(torch.library.opcheck(operator, (*inputs, *options)).values()) == {"SUCCESS"}
