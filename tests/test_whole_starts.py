"""`init.standardize_` and `nn.LeastSquaresHead`."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from hpscd_torch import init
from hpscd_torch.nn import LeastSquaresHead


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.inner = nn.Conv1d(2, 8, 3), nn.Linear(8, 8)
        self.normed, self.norm, self.head = nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 1)

    def forward(self, x):
        x = self.stem(x).tanh().mT
        x = x + self.inner(x).relu()
        return self.head(self.norm(self.normed(x)))


@pytest.mark.parametrize("units", [1e-3, 1.0, 1e4])
def test_hidden_layers_get_unit_deviation_and_the_others_stay(units):
    model, X = Block(), units * (3 + torch.randn(200, 2, 9))
    before, state = copy.deepcopy(model), torch.get_rng_state()
    assert init.standardize_(model, list(X.split(64))) == ["stem", "inner"]
    assert torch.equal(torch.get_rng_state(), state)
    first = model.stem(X).mT
    for output in first, model.inner(first.tanh()):
        assert output.flatten(0, 1).var(0).mean().item() == pytest.approx(1, rel=0.01)
    assert torch.equal(model.normed.weight, before.normed.weight)
    assert torch.equal(model.head.weight, before.head.weight)


def test_bad_data_changes_no_layer():
    model, X = Block(), torch.randn(40, 2, 9)
    X[30, 0, 0] = torch.nan
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(torch.linalg.LinAlgError, match="'stem' have NaN"):
        init.standardize_(model, list(X.split(10)))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@given(st.integers(2, 60), st.integers(1, 40), st.integers(-15, 15), st.booleans())
def test_a_move_is_the_damped_fit_at_any_scale(rows, width, exponent, has_bias):
    torch.manual_seed(rows * width)
    H, Y = 10.0**exponent * (1 + torch.randn(rows, width)), torch.randn(rows, 2)
    head = LeastSquaresHead(width, 2, has_bias, damping=0.5)
    A = H.double().numpy()
    A = np.c_[(A - has_bias * A.mean(0)) / np.sqrt(np.mean(A**2)), np.full(rows, float(has_bias))]
    fit = A @ np.linalg.solve(A.T @ A + 0.5 * rows * np.eye(width + 1), A.T @ Y.double().numpy())
    np.testing.assert_allclose(head(H, Y), fit, atol=2e-4)


def test_only_training_with_finite_targets_moves_the_head():
    head, H, y = LeastSquaresHead(5, 1), torch.randn(30, 5), torch.randn(30)
    before = head.weight.clone()
    head(H), head(H, y / 0), head(H / 0, y), head(H[:0], y[:0]), head.eval()(H, y)
    assert torch.equal(head.weight, before)
    with pytest.raises(ValueError, match=r"\(30, 5\) and \(29,\)"):
        head.train()(H, y[1:])


def test_gradients_accumulate_through_each_batchs_own_weights():
    head, H = LeastSquaresHead(5, 2), torch.randn(2, 30, 5, requires_grad=True)
    outputs, weights = [], []
    for batch in H:
        with torch.autocast("cpu"):
            outputs.append(head(batch, torch.randn(30, 2)).sum())
        weights.append(head.weight.sum(0))
    sum(outputs).backward()
    torch.testing.assert_close(H.grad[:, 0], torch.stack(weights), rtol=0.02, atol=0.005)


def test_it_gives_the_same_on_each_device(device):
    head, H, Y = LeastSquaresHead(200, 3), torch.randn(4, 16, 200), torch.randn(4, 16, 3)
    there = copy.deepcopy(head).to(device)(H.to(device), Y.to(device))
    torch.testing.assert_close(there.cpu(), head(H, Y), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_it_compiles_into_one_graph():
    head = LeastSquaresHead(8, 2)
    compiled = torch.compile(copy.deepcopy(head), fullgraph=True, backend="aot_eager")
    for rows in 40, 40, 5:
        H, Y = torch.randn(rows, 8, requires_grad=True), torch.randn(rows, 2)
        ours, theirs = compiled(H, Y), head(H, Y)
        torch.testing.assert_close(ours, theirs)
        torch.testing.assert_close(*(torch.autograd.grad(t.sum(), H) for t in (ours, theirs)))
