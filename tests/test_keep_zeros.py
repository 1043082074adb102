"""`refit_(keep_zeros=True)`, against a least-squares fit of each output by itself."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune

from hpscd_torch.init import refit_


def least_error(X, y, old, free, ridge, has_bias):
    """Of one output: its squared error plus the penalty on its change."""
    X, y, old, free = (t.detach().numpy() for t in (X.double(), y.double(), old.double(), free))
    A, lacking = X[:, free], y - X @ old
    if has_bias:
        A, lacking = A - A.mean(0), lacking - lacking.mean()
    A = np.vstack([A, ridge**0.5 * np.eye(A.shape[1])])
    lacking = np.pad(lacking, (0, A.shape[1]))
    return np.square(A @ np.linalg.lstsq(A, lacking, rcond=1e-7)[0] - lacking).sum()


@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    rows=st.sampled_from([9, 40, 300, 1500]),
    share=st.sampled_from([0.1, 0.5, 0.9]),
    ridge=st.sampled_from([0.0, 3.0]),
    has_bias=st.booleans(),
    kind=st.sampled_from(["correlated", "dependent", "dead", "offset"]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_each_output_has_its_least_error(seed, rows, share, ridge, has_bias, kind, dtype):
    torch.manual_seed(seed)
    X = (torch.randn(rows, 4) @ torch.randn(4, 20) + 0.05 * torch.randn(rows, 20)).to(dtype)
    X[:, :3] = {"dependent": X[:, 3:6], "dead": 0, "offset": X[:, :3] + 30}.get(kind, X[:, :3])
    teacher = nn.Linear(20, 7, has_bias).to(dtype)
    student, free = copy.deepcopy(teacher), torch.rand(7, 20) > share
    free[0, 0] = False
    old = student.weight.data.mul_(free).clone()
    (report,) = refit_(student, teacher, [X], keep_zeros=True, ridge=ridge)
    assert not student.weight[~free].any() and report.kept and report.samples == rows
    wanted = teacher(X)
    errors = (student(X) - wanted).square().sum(0) + ridge * (student.weight - old).square().sum(1)
    for j, error in enumerate(errors.tolist()):
        best = least_error(X, wanted[:, j], old[j], free[j], ridge, has_bias)
        assert error <= 1.011 * best + 1e-6 * rows


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("masks_bias", [False, True])
def test_a_convolution_under_pruning_masks(groups, masks_bias):
    teacher = nn.Conv2d(4, 6, 3, groups=groups)
    X = F.avg_pool2d(torch.randn(64, 4, 9, 9), 3, 1) + 1
    student = prune.l1_unstructured(copy.deepcopy(teacher), "weight", 0.5)
    if masks_bias:
        prune.l1_unstructured(student, "bias", 0.5)
    with pytest.raises(ValueError, match="keep_zeros=True"):
        refit_(student, teacher, X, keep_zeros=False)
    stored, mask = student.weight_orig, student.weight_mask != 0
    old = student.weight.detach().flatten(1)
    (report,) = refit_(student, teacher, X, keep_zeros=True, ridge=0)
    assert student.weight_orig is stored and torch.equal(student.weight, stored * mask)
    assert torch.equal(stored[~mask], teacher.weight[~mask])
    errors = (student(X) - teacher(X)).square().sum((0, 2, 3))
    assert report.loss_after == pytest.approx(errors.mean().item() / report.samples, rel=1e-3)
    patches = F.unfold(X, 3).mT.flatten(0, 1).chunk(groups, 1)
    for j, y in enumerate(teacher(X).movedim(1, 0).flatten(1)):
        has_bias = not masks_bias or bool(student.bias_mask[j])
        best = least_error(patches[j * groups // 6], y, old[j], mask[j].flatten(), 0, has_bias)
        assert 0.999 * best <= errors[j] <= 1.011 * best
    student(X).sum().backward()
    assert stored.grad[mask].any()


@pytest.mark.parametrize("rows", [70, 3000])
def test_the_automatic_ridge_does_well_on_new_rows(rows):
    mixing, teacher = torch.randn(10, 120), nn.Linear(120, 50)
    X, fresh = (torch.randn(m, 10) @ mixing + torch.randn(m, 120) for m in (rows, 4000))
    errors = {}
    for ridge in (1e-3, 1.0, 1e1, 1e2, 1e3, 1e4, "auto"):
        student = copy.deepcopy(teacher)
        student.weight.data[teacher.weight.abs() < teacher.weight.abs().median()] = 0
        (report,) = refit_(student, teacher, [X], keep_zeros=True, ridge=ridge)
        errors[ridge] = F.mse_loss(student(fresh), teacher(fresh)).item()
    assert errors["auto"] < 1.15 * min(errors.values())
    assert report.held_out_loss == pytest.approx(errors["auto"], rel=0.4)


def test_zeros_stay_unless_that_is_turned_off_or_the_layer_is_new():
    teacher = nn.Linear(8, 4)
    for step, options, zeros in ((2, {}, 16), (2, {"keep_zeros": False}, 0), (1, {}, 0)):
        student = copy.deepcopy(teacher)
        student.weight.data[:, ::step] = 0
        refit_(student, teacher, torch.randn(100, 8), **options)
        assert (student.weight == 0).sum() == zeros
