"""A refit keeps a layer's grid and zeros, and lets unchanged layers make up for changed ones."""

import copy
import itertools

import pytest
import torch
from torch import nn

from hpscd_torch._warm_start.fitting.grid import find_grid
from hpscd_torch.init import refit_


def quantised(weight, group, bits, has_offset):
    """Return the weight on a grid for each group of so many entries, and those grids."""
    groups, top = weight.float().reshape(-1, group), 2**bits - 1
    low, high = groups.aminmax(dim=1, keepdim=True)
    if not has_offset:
        high, top = high.maximum(-low), top - 1
        low = -high
    step = (high - low) / top
    found = ((groups - low) / step).round().sub(top / 2).mul(step).add((high + low) / 2)
    return found.view_as(weight).to(weight.dtype), low, step, top


def inputs(n, rows=1500):
    return torch.randn(rows, 6) @ torch.randn(6, n) + 0.3 * torch.randn(rows, n) + 0.5


def error(student, teacher, X):
    return (student(X) - teacher(X)).float().square().mean().item()


@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize(
    "group, bits, dtype",
    [
        *((96 * 12, 4, torch.float32), (96, 2, torch.float32), (96, 8, torch.float32)),
        *(
            (16, 3, torch.float32),
            (48, 4, torch.half),
            (32, 4, torch.bfloat16),
            (96, 4, torch.double),
        ),
    ],
    ids=str,
)
def test_a_layer_stays_on_its_grid_and_gets_better(group, bits, dtype, has_offset):
    teacher, X = nn.Linear(96, 12, dtype=dtype), inputs(96).to(dtype)
    student = copy.deepcopy(teacher)
    student.weight.data, low, step, top = quantised(teacher.weight.data, group, bits, has_offset)
    zeros, before = student.weight == 0, error(student, teacher, X[1000:])
    refit_(student, teacher, X[:1000])
    levels = (student.weight.detach().float().view(-1, group) - low) / step
    assert (levels - levels.round()).abs().max() < max(1e-3, 2 * top * torch.finfo(dtype).eps)
    assert 0 <= levels.round().min() <= levels.round().max() <= top
    assert not student.weight[zeros].any() and error(student, teacher, X[1000:]) < before / 2
    again = quantised(student.weight.data, group, bits, has_offset)[0]
    assert (again - student.weight).abs().max() < step.min() / 4


def test_the_rounding_is_near_the_best_of_all():
    teacher, X = nn.Linear(7, 40, bias=False), inputs(7)
    student = copy.deepcopy(teacher)
    student.weight.data, low, step, _ = quantised(teacher.weight.data, 280, 2, True)
    refit_(student, teacher, X, ridge=0.0)
    every = low + step * torch.tensor(list(itertools.product(range(4), repeat=7)))
    misses = every[:, None] - teacher.weight.detach()
    least = ((misses @ (X.T @ X / len(X))) * misses).sum(-1).amin(0).mean()
    assert least <= error(student, teacher, X) < 2 * least


@pytest.mark.parametrize("has_offset", [False, True])
def test_a_grouped_convolution_that_is_pruned_and_quantised(has_offset):
    teacher, X = nn.Conv1d(32, 8, 4, groups=2), inputs(32, 4000).view(200, 20, 32).mT
    student = copy.deepcopy(teacher)
    weight, low, step, _ = quantised(teacher.weight.data, 64, 4, has_offset)
    student.weight.data = weight * (is_kept := torch.rand_like(weight) < 0.6)
    before = error(student, teacher, X)
    refit_(student, teacher, X)
    levels = ((student.weight.flatten(1) - low) / step)[is_kept.flatten(1)]
    assert (levels - levels.round()).abs().max() < 1e-3 and not student.weight[~is_kept].any()
    assert error(student, teacher, X) < before / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("n", [2, 3, 16, 200])
def test_a_layer_with_no_grid_or_one_that_may_leave_it_is_fitted_freely(n, dtype):
    teacher, X = nn.Linear(n, 30, dtype=dtype), torch.randn(3000, n, dtype=dtype)
    student = nn.Linear(n, 30).to(dtype)  # Some releases of torch draw bfloat16 on a grid.
    for keep_grid in (True, False):
        refit_(student, teacher, X, keep_grid=keep_grid, keep_zeros=False)
        assert (student.weight - teacher.weight).abs().max() < max(1e-4, torch.finfo(dtype).eps)
        student.weight.data = quantised(teacher.weight.data, n, 2, True)[0]


def test_unchanged_layers_follow_only_while_they_help():
    layers = [module for _ in range(7) for module in (nn.Linear(24, 24), nn.Tanh())]
    teacher, X, runs = nn.Sequential(*layers), inputs(24, 2000), []
    student = copy.deepcopy(teacher)
    student[2].weight.data[::2] = 0
    alone = copy.deepcopy(student)
    refit_(alone, teacher, X.split(200), layers=["2"])
    student[0].register_forward_pre_hook(lambda _, given: runs.append(len(given[0])))
    names = [report.layer for report in refit_(student, teacher, X.split(200))]
    assert names[:2] == ["2", "4"] and error(student, teacher, X) < error(alone, teacher, X) / 3
    for place in set(range(0, 14, 2)) - set(map(int, names)):
        assert torch.equal(student[place].weight, teacher[place].weight)
    assert sum(runs) <= 1.5 * len(X) * (len(names) + 1)


@pytest.mark.parametrize("shape", [(1, 1), (32, 1), (1, 32), (2, 2), (20, 7), (6, 40)], ids=str)
@pytest.mark.parametrize("share", [0.1, 0.3, 1])
def test_tiny_and_very_sparse_layers_have_no_grid(shape, share):
    for _ in range(15):
        assert find_grid(torch.randn(shape) * (torch.rand(shape) < share)) is None
