"""A default warm start leaves a model that trains, with no warm-up and in half precision."""

import copy

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from hpscd_torch.init import warm_start_


def network(inputs, outputs, *hidden):
    layers = [nn.Linear(inputs, 96)]
    for _ in range(3):
        layers += [*(make() for make in hidden), nn.Linear(96, 96)]
    return nn.Sequential(*layers[:-1], nn.Linear(96, outputs))


def losses(model, optimiser, batches, criterion):
    for X, y in batches:
        optimiser.zero_grad()
        (loss := criterion(model(X), y)).backward()
        optimiser.step()
        yield loss.item()


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("hidden", [[nn.Tanh], [nn.SiLU], [lambda: nn.LayerNorm(96), nn.GELU]])
def test_a_smooth_regression_in_any_units(hidden, unit):
    X = 2 * torch.rand(600, 3) - 1
    y, model = unit * (torch.cos(4 * X[:, :1]) * X[:, 1:2] + X[:, 2:]), network(3, 1, *hidden)
    frozen = copy.deepcopy(model).requires_grad_(False)
    assert warm_start_(frozen, (X, y)).loss_after < warm_start_(model, (X, y)).loss_after
    with torch.autocast("cpu", torch.bfloat16):
        assert F.mse_loss(model(X).float(), y) < 0.6 * y.var()
    optimiser = torch.optim.Adam(model[:-1].parameters(), 3e-4)
    seen = list(losses(model, optimiser, [(X, y)] * 40, F.mse_loss))
    assert max(seen) < y.var() and seen[-1] < seen[0]


@pytest.mark.parametrize("hidden", [[nn.ReLU], [lambda: nn.LayerNorm(96), nn.Tanh]])
def test_a_classifier_under_momentum(hidden):
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    batches = list(zip((X / 16).float()[:1792].split(128), y[:1792].split(128)))
    ends, models = [], [network(64, 10, *hidden)]
    warm_start_(warm := copy.deepcopy(models[0]), batches, loss="cross_entropy")
    for model in (*models, warm):
        optimiser = torch.optim.SGD(model.parameters(), 0.04, 0.9)
        seen = list(losses(model, optimiser, batches * 3, F.cross_entropy))
        ends.append(sum(seen[-14:]))
    assert max(seen) < 3 and ends[1] < 1.5 * ends[0]


def test_a_trained_body_may_have_a_larger_head_than_a_new_one():
    X, norms = torch.randn(2000, 96), []
    for is_trained in (False, True):
        model = network(96, 1, nn.Tanh)
        for layer in model[:-1:2] if is_trained else ():
            layer.weight.data += torch.randn(96, 1) @ torch.randn(1, 96) / 40
        # An easy part, which earns the head its limit, and one that needs huge weights.
        y = torch.linalg.svd(model[:-1](X).detach(), False).U[:, [2, -1]] @ torch.tensor([2.0, 1])
        warm_start_(model, (X, (y / y.std())[:, None]))
        norms.append(model[-1].weight.norm())
    assert norms[1] > 1.2 * norms[0]


def test_a_fit_that_explains_little_gets_no_large_weights():
    X = 2 * torch.rand(2000, 2) - 1
    y, model = torch.sin(4 * X[:, :1]) * torch.cos(6 * X[:, 1:]), network(2, 1, nn.SiLU)
    assert warm_start_(model, (X, y)).loss_after > 0.9 * y.var()
    assert model[-1].weight.norm() < y.std()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
def test_the_curvature_over_narrow_convolutions_suits_momentum(activation, seed):
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = (X / 16).float().view(-1, 1, 8, 8)
    torch.manual_seed(seed)
    body = nn.Conv2d(1, 8, 3), activation(), nn.Conv2d(8, 8, 3), activation(), nn.Flatten()
    model = nn.Sequential(*body, nn.Linear(128, 256), activation(), nn.Linear(256, 10))
    warm_start_(model, (X, y), loss="cross_entropy")
    parameters, loss = (list(model.parameters()), F.cross_entropy(model(X[:256]), y[:256]))
    slopes = torch.autograd.grad(loss, parameters, create_graph=True)
    direction = [torch.randn_like(t) for t in parameters]
    for _ in range(10):
        image = torch.autograd.grad(slopes, parameters, direction, retain_graph=True)
        curvature = torch.cat([t.flatten() for t in image]).norm()
        direction = [t / curvature for t in image]
    # Momentum of 0.9 is stable up to this, at a rate of 0.04.
    assert curvature < 2 * (1 + 0.9) / 0.04
