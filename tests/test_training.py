"""What a training loop needs: weights, overflow, a kept factor, a fading stream and `patch`."""

import copy
import io

import numpy as np
import pytest
import torch
from oracles import (
    C64,
    F32,
    F64,
    assert_like_qr,
    distance,
    exact,
    matrix,
    observe,
    peak_bytes,
    truncated,
    wide,
    without_small_solver,
)

from hpscd_torch import Accumulator, factor, lstsq, patch, solve

TORCHS = torch.linalg.lstsq


def weighted(A, b, weights):
    return lstsq(A, b, weights=weights).solution


def by_normal_equations(A, b, weights):
    adjoint = A.mH * weights[..., None, :]
    return torch.linalg.solve(adjoint @ A, adjoint @ b)


def operands(*shape, dtype=F64):
    weights = torch.rand(shape[:-1], dtype=dtype.to_real())
    weights[..., :2] = 0
    return torch.randn(shape, dtype=dtype), torch.randn(*shape[:-1], 2, dtype=dtype), weights


@pytest.mark.parametrize("dtype", [F64, torch.complex128], ids=str)
def test_weights_have_two_derivatives_even_at_zero(dtype):
    inputs, results = [t.requires_grad_() for t in operands(2, 11, 3, dtype=dtype)], []
    for call in (weighted, by_normal_equations):
        x = call(*inputs)
        first = torch.autograd.grad(x.abs().square().sum(), inputs, create_graph=True)
        results.append([x, *first, *torch.autograd.grad(first[2].square().sum(), inputs)])
    torch.testing.assert_close(*results)


def test_padding_may_hold_anything():
    A, b, weights = operands(3, 12, 4)
    wanted = by_normal_equations(A, b, weights)
    A[:, 0], b[:, 1] = torch.nan, torch.inf
    inputs = [t.requires_grad_() for t in (A, b, weights)]
    torch.testing.assert_close(x := weighted(*inputs), wanted)
    assert all(t.isfinite().all() for t in torch.autograd.grad(x.sum(), inputs))


class Weighted(torch.nn.Module):
    forward = staticmethod(weighted)


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("how", ["vmap", "compile", "export"])
def test_weights_under_a_transform(how, dtype):
    inputs = operands(4, 30, 3, dtype=dtype)
    if how == "export":
        torch.export.save(torch.export.export(Weighted(), inputs), file := io.BytesIO())
        call = torch.export.load(io.BytesIO(file.getvalue())).module()
    elif how == "vmap":
        call = torch.vmap(weighted)
    else:
        call = torch.compile(weighted, backend="aot_eager", fullgraph=True)
    inputs = [t.requires_grad_(how != "export") for t in operands(4, 30, 3, dtype=dtype)]
    found, wanted = call(*inputs), by_normal_equations(*inputs)
    torch.testing.assert_close(found, wanted)
    if how != "export":
        torch.testing.assert_close(*(torch.autograd.grad(x.sum(), inputs) for x in (found, wanted)))


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e20, 1e200])
def test_only_the_ratios_of_the_weights_and_the_ridge_matter(scale):
    A, b, weights = operands(30, 4, dtype=F32)
    found = lstsq(A, b, weights=weights.double() * scale, ridge=2 * scale, driver="gels")
    wanted = solve(A, b, weights=weights, ridge=2.0)
    torch.testing.assert_close(found.solution, wanted.coef)
    torch.testing.assert_close(
        found.residuals, (wanted.residual_norm.double() ** 2 * scale).float()
    )


def test_a_batch_of_weights_shares_one_system():
    (A, b, _), weights = operands(30, 4), torch.rand(5, 30, dtype=F64)
    torch.testing.assert_close(
        weighted(A, b[:, 0], weights), by_normal_equations(A, b, weights)[..., 0]
    )


def test_weights_copy_no_large_matrix():
    A, b, weights = operands(200_000, 50, dtype=F32)
    # A dispatch mode would itself change the route, so the profiler does the watching.
    with torch.profiler.profile(profile_memory=True) as profile:
        found = weighted(A, b, weights)
    assert distance(found, by_normal_equations(*map(wide, (A, b, weights)))) < 1e-5
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < A.nbytes / 2


@pytest.mark.parametrize(
    "weights, error",
    [(-torch.ones(9), ValueError), (torch.ones(8), ValueError), ([1.0] * 9, TypeError)],
)
def test_bad_weights_are_named(weights, error):
    with pytest.raises(error, match="weights"):
        weighted(torch.randn(9, 2), torch.randn(9), weights)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("driver", [None, "gelsd"])
@pytest.mark.parametrize("shape", [(4, 9, 3), (4, 3, 9), (4, 40, 40)], ids=str)
def test_an_unchecked_overflow_spoils_only_its_system(shape, driver, backend):
    A, b, _ = operands(*shape, dtype=F32)
    wanted = lstsq(A, b, driver=driver, backend=backend).solution
    A[0, 2, 1], b[2, 0] = -torch.inf, torch.nan
    x = lstsq(A.requires_grad_(), b, driver=driver, backend=backend, check_errors=False).solution
    (gradient,) = torch.autograd.grad(x.square().sum(), A)
    assert x[::2].isnan().all() and gradient[::2].isnan().any() and gradient[1::2].isfinite().all()
    torch.testing.assert_close(x[1::2], wanted[1::2], rtol=1e-3, atol=1e-4)
    with pytest.raises(torch.linalg.LinAlgError, match="check_errors=False"):
        lstsq(A, b)


@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_an_unchecked_ridge_that_overflowed_spoils_only_its_system(bad):
    (A, b, _), ridge = operands(2, 9, 3), torch.tensor([0.5, bad], requires_grad=True)
    x = lstsq(A, b, ridge=ridge, check_errors=False).solution
    torch.testing.assert_close(x[0], solve(A[0], b[0], ridge=0.5).coef)
    assert x[1].isnan().all() and torch.autograd.grad(x.sum(), ridge)[0].isnan().tolist() == [0, 1]


def test_a_changing_ridge_compiles_at_most_twice():
    A, b, graphs = torch.randn(20, 3), torch.randn(20), []
    torch.compiler.reset()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    def step(ridge):
        return lstsq(A, b, ridge=ridge).solution

    for ridge in (0.9**power for power in range(12)):
        torch.testing.assert_close(
            step(ridge), torch.linalg.solve(A.T @ A + ridge * torch.eye(3), A.T @ b)
        )
    assert len(graphs) <= 2


@pytest.mark.parametrize("dtype", [F32, F64, C64], ids=str)
@pytest.mark.parametrize("condition", [1, 1e4])
@pytest.mark.parametrize("shape", [(300, 12), (12, 300), (44, 40)], ids=str)
def test_a_factor_is_as_accurate_as_qr_and_keeps_its_own_copy(shape, condition, dtype):
    A = matrix(*shape, condition, dtype)
    kept, Y = factor(given := A.clone()), observe(A)
    given.zero_()
    assert_like_qr(A, Y, kept.solve(Y))
    assert torch.equal(copy.deepcopy(kept).solve(Y), kept.solve(Y)) and kept.rank == min(shape)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("rows", [500, 2_500_000])
def test_each_target_of_a_factor_has_its_say_in_the_rank(rows, compiled, monkeypatch):
    """An intercept beside timestamps is doubtful, and only some targets need it."""
    if not compiled:
        without_small_solver(monkeypatch.setattr)
    times = 1.7e9 + 1e4 * torch.rand(rows, 1)
    A = torch.cat([torch.ones_like(times), times], 1)
    kept, trend, noise = factor(A), (times - 1.7e9) / 1e4, torch.randn(rows, 1)
    for b, rank in (trend, 2), (noise, 1), (trend, 2):
        x = kept.solve(b.requires_grad_())
        assert (
            kept.rank == rank
            and distance(x, truncated(A, b, 1) if rank == 1 else exact(A, b)) < 1e-2
        )
        kept.solve(noise if rank == 2 else trend)  # It must not change the gradient below.
        gradients = (torch.autograd.grad(each[1], b)[0] for each in (x, lstsq(A, b).solution))
        assert distance(*gradients) < 1e-2


def test_a_factor_serves_inference_mode_and_autocast_without_new_work(monkeypatch):
    A, b, _ = operands(300, 20, dtype=F32)
    with torch.inference_mode():
        kept = factor(A)
    monkeypatch.setattr("hpscd_torch._lstsq.compute.direct_call", None)
    with torch.autocast("cpu"):
        x = kept.solve(b.requires_grad_())
    assert_like_qr(A, b.detach(), x)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), b)[0][:, 0], A.pinverse().sum(0))


def test_a_deficient_factor_gives_the_least_norm_and_derivatives_in_the_targets():
    A = torch.randn(2, 14, 3, dtype=F64) @ torch.randn(3, 6, dtype=F64)
    kept, b = factor(A), torch.randn(2, 14, 2, dtype=F64, requires_grad=True)
    torch.testing.assert_close(kept.solve(b), torch.linalg.pinv(A, rtol=1e-10) @ b)
    assert kept.rank.tolist() == [3, 3] and torch.autograd.gradgradcheck(kept.solve, b)
    with pytest.raises(RuntimeError, match="detach"):
        factor(A.requires_grad_())
    with pytest.raises(torch.linalg.LinAlgError):
        kept.solve(b * torch.nan)


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize(
    "rate, steps", [(0.9, 500), pytest.param(0.5, 20_000, marks=pytest.mark.slow)]
)
def test_a_fading_stream_is_a_weighted_fit(rate, steps, dtype):
    X, fit = torch.randn(steps, 6, 4, dtype=dtype) + 20, Accumulator(fit_intercept=True)
    Y = X[..., :2] * torch.linspace(1, 2, steps)[:, None, None] + torch.randn(steps, 6, 2)
    for rows, targets in zip(X, Y):
        fit.decay(rate)
        fit.update(rows, targets)
    root = (rate ** torch.arange(400.0, dtype=F64).flip(0)).sqrt().repeat_interleave(6)[:, None]
    A, B = torch.nn.functional.pad(wide(X[-400:]), (0, 1), value=1), wide(Y[-400:])
    wanted = np.linalg.lstsq(root * A.flatten(0, 1), root * B.flatten(0, 1), rcond=None)[0]
    assert distance(fit.solve().coef, wanted[:4]) < 1e3 * torch.finfo(dtype).eps


def test_decay_with_no_new_rows_loses_nothing_and_zero_loses_all():
    X, y, fit = torch.randn(2000, 3, dtype=F64), torch.randn(2000, dtype=F64), Accumulator()
    fit.update(X, y)
    for _ in range(1000):
        fit.decay(0.1)
    assert distance(fit.solve().coef, TORCHS(X, y).solution) < 1e-12
    fit.decay(0)
    fit.update(X[:9], y[:9])
    assert fit.samples == 9 and distance(fit.solve().coef, TORCHS(X[:9], y[:9]).solution) < 1e-12
    with pytest.raises(ValueError, match="factor"):
        fit.decay(1.5)


@pytest.mark.parametrize("length", [1, 300])
def test_masked_sequences_with_targets_that_come_later(length):
    X, Y, fit = torch.randn(12, length, 7), torch.randn(12, length, 3), Accumulator(True)
    mask = (torch.rand(12, length) < 0.9).index_fill(1, torch.tensor(0), True)
    X[~mask], Y[:6, :, 1:] = torch.nan, 0
    fit.update(X[:6], Y[:6, :, 0], mask[:6])
    fit.add_targets(2)
    fit.update(X[6:], Y[6:], mask[6:])
    wanted = solve(X[mask], Y[mask], fit_intercept=True, ridge=1.0).coef
    assert fit.samples == mask.sum() and distance(fit.solve(1.0).coef, wanted) < 1e-5


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_code_can_be_scripted_under_a_patch():
    def fit(A, b):
        return torch.linalg.lstsq(A, b).solution

    A, b, _ = operands(9, 3)
    with patch():
        torch.testing.assert_close(torch.jit.script(fit)(A, b), exact(A, b))


def test_patches_end_in_any_order_and_pass_on_what_is_not_ours(monkeypatch):
    A, b = torch.ones(5, 2), torch.ones(5, 1)
    monkeypatch.setattr(torch.linalg, "lstsq", original := lambda *_, **__: "torch's")
    first = patch()
    with patch():
        first.remove()
        ours = torch.linalg.lstsq
        torch.testing.assert_close(ours(A, b=b, driver="gels").solution, torch.full((2, 1), 0.5))
        assert ours(A.to_sparse(), b) == ours(A.long(), b.long()) == "torch's"
    assert torch.linalg.lstsq is original and ours(A, b) == "torch's"


@pytest.mark.parametrize("padding", [torch.finfo().min, 1e25, torch.nan])
def test_any_padding_is_harmless_under_vmap_and_with_learned_weights(padding):
    A, b, weights = torch.randn(3, 9, 2) / 9, torch.randn(3, 9), torch.rand(3, 9) + 0.1
    expected = lstsq(A[:, :7], b[:, :7], weights=weights[:, :7]).solution
    A[:, 7:], b[:, 7:], weights[:, 7:] = padding, padding, 0
    mapped = torch.vmap(lambda A, b, w: lstsq(A, b, weights=w).solution)(A, b, weights)
    learned = lstsq(A, b, weights=weights.requires_grad_()).solution
    torch.testing.assert_close([mapped, learned], [expected] * 2)
    assert torch.autograd.grad(learned.sum(), weights)[0].isfinite().all()


def test_light_weights_of_a_wide_ridge_fit_have_two_derivatives_and_no_square_matrix():
    def dual(A, b, w, ridge):
        return A.T @ torch.linalg.solve(w[:, None] * (A @ A.T) + ridge * torch.eye(len(A)), w * b)

    found, weights = [], torch.tensor([0, 1e-7, 1, 2], dtype=F64)
    given = torch.randn(4, 5000, dtype=F64), torch.randn(4, dtype=F64), weights, weights[3] * 99
    for solver in (lambda A, b, w, ridge: lstsq(A, b, weights=w, ridge=ridge).solution, dual):

        def derivatives(solver=solver):
            inputs = [t.clone().requires_grad_() for t in given]
            first = torch.autograd.grad(solver(*inputs).square().sum(), inputs, create_graph=True)
            return *first, *torch.autograd.grad(first[2].square().sum(), inputs)

        values, peak = peak_bytes(derivatives)
        found.append(values)
        assert peak < 200 * given[0].nbytes
    for ours, theirs in zip(*found):
        assert (ours - theirs).norm() < 1e-7 * theirs.norm()


def test_compiled_code_names_a_bad_weight():
    call = torch.compile(
        lambda A, w: lstsq(A, A[:, 0], weights=w)[0], fullgraph=True, backend="aot_eager"
    )
    assert call(torch.eye(3), torch.ones(3)).tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="weights must be"):
        call(torch.eye(3), torch.tensor([1.0, -1, 1]))


def test_a_patch_around_a_wrapper_of_an_earlier_patch(monkeypatch):
    calls, original = [], torch.linalg.lstsq
    monkeypatch.setattr(torch.linalg, "lstsq", original)
    with patch():
        inner = torch.linalg.lstsq
        torch.linalg.lstsq = wrapper = lambda *operands: calls.append(1) or inner(*operands)
    with patch():
        assert torch.linalg.lstsq(torch.eye(2).half(), torch.ones(2).half())[0].tolist() == [1, 1]
    assert torch.linalg.lstsq is wrapper
    assert torch.linalg.lstsq(torch.eye(2), torch.ones(2))[0].tolist() == [1, 1] and calls == [1]
