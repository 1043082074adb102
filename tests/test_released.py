"""What each release stored still opens."""

import pathlib

import numpy as np
import pytest
import torch
from oracles import rational_solution
from stored import streams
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


@pytest.fixture(scope="module", params=["0.3", "0.4"])
def stored(request):
    path = pathlib.Path(__file__).parent / "stored" / f"streams-{request.param}.pt"
    return torch.load(path, weights_only=False)


@pytest.mark.parametrize("kind", streams.KINDS)
def test_stored_streams_go_on(stored, kind):
    X, Y, weights, seen = streams.rows_of(kind)
    loaded = hpscd_torch.Accumulator(fit_intercept=True)
    loaded.load_state_dict(stored[0][kind])
    roots = np.sqrt(np.ones((len(X), 1)) if weights is None else weights[:, None])
    wanted = rational_solution(roots * np.c_[X, np.ones(len(X))], roots * Y)
    for fit in (loaded, stored[1][kind]):
        assert fit.samples == seen
        fit.update(X[seen:], Y[seen:], None if weights is None else weights[seen:])
        found = fit.solve()
        # Release 0.3 centred a far row with the others, which cost them digits.
        np.testing.assert_allclose(np.r_[found.coef, found.intercept[None]], wanted, atol=1e-5)


def test_stored_solutions_and_factors(stored):
    X, Y = (torch.tensor(t[:12]) for t in streams.rows_of("double")[:2])
    ridge, *later = stored[2]
    assert_close(
        ridge.predict(X), hpscd_torch.solve(X, Y, fit_intercept=True, ridge=0.5).predict(X)
    )
    if later:
        today = hpscd_torch.solve(X, Y, statistics=True)
        assert_close(later[0].statistics.coef_errors, today.statistics.coef_errors)
        assert_close(later[1].solve(Y), today.coef)
