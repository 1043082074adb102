"""`refit_`, against least squares on each layer's own inputs."""

import copy

import pytest
import torch
from oracles import distance, refit
from torch import nn
from torch.testing import assert_close

from hpscd_torch.init import refit_


def pair():
    """The student has lost hidden units, and its last layer is rounded."""
    teacher = nn.Sequential(
        nn.Linear(6, 40), nn.GELU(), nn.Linear(40, 9), nn.Dropout(), nn.Tanh(), nn.Linear(9, 3)
    )
    student = copy.deepcopy(teacher)
    student[0], student[2] = nn.Linear(6, 15), nn.Linear(15, 9)
    student[0].load_state_dict({key: t[:15] for key, t in teacher[0].state_dict().items()})
    student[5].weight.data.mul_(4).round_().div_(4)
    return student, teacher


@pytest.mark.parametrize("form", ["a tensor", "a generator", "labelled pairs", "mappings"])
def test_each_layer_makes_up_for_those_before_it(form):
    (student, teacher), X = pair(), torch.randn(1500, 6)
    data = {
        "a tensor": X,
        "a generator": (x for x in X.split(200)),
        "labelled pairs": [(x, x[:, 0]) for x in X.split(200)],
        "mappings": [{"image": x, "label": x[:, 0]} for x in X.split(200)],
    }[form]
    state, rng = copy.deepcopy(teacher.state_dict()), torch.get_rng_state()
    reports = refit_(student, teacher, data, ridge=0)
    assert_close(teacher.state_dict(), state, rtol=0, atol=0)
    assert student.training and teacher.training and torch.equal(rng, torch.get_rng_state())
    assert [(report.layer, report.samples) for report in reports] == [("2", 1500), ("5", 1500)]
    for place, report in zip((2, 5), reports):
        coef, error = refit(
            student.eval()[:place](X),
            teacher.eval()[: place + 1](X),
            range(student[place].in_features),
        )
        assert distance(student[place].weight.T, torch.tensor(coef)) < 1e-3
        assert report.loss_after == pytest.approx(error / 1500 / coef.shape[1], rel=1e-2)


def test_with_few_rows_a_layer_stays_near_its_weights():
    teacher = nn.Sequential(nn.Linear(200, 5))
    student = copy.deepcopy(teacher)
    student[0].weight.data += 1e-3 * torch.randn(5, 200)
    before = distance(student[0].weight.T, teacher[0].weight.T)
    refit_(student, teacher, [torch.randn(20, 200)])
    assert distance(student[0].weight.T, teacher[0].weight.T) <= before


def test_convolutions_and_a_layer_that_runs_twice():
    shared = nn.Conv2d(4, 4, 3, padding=1, groups=4)
    teacher, X = (
        nn.Sequential(nn.Conv2d(2, 4, 2), shared, nn.ReLU(), shared).double(),
        torch.randn(8, 2, 9, 9).double(),
    )
    student = copy.deepcopy(teacher)
    for parameter in student.parameters():
        parameter.data += 1e-3 * torch.randn_like(parameter)
    before = (student(X) - teacher(X)).norm()
    reports = refit_(student, teacher, [X])
    assert [report.samples for report in reports] == [512, 1024]
    assert (student(X) - teacher(X)).norm() < before / 2


class Masked(nn.Linear):
    def forward(self, x, attention_mask):
        return super().forward(x)


@pytest.mark.parametrize("by_name", [False, True])
def test_padding_is_left_out(by_name):
    teacher, student, mask = Masked(4, 2), Masked(4, 2), torch.rand(30, 8) < 0.6
    X = torch.randn(30, 8, 4).where(mask[..., None], torch.nan)
    batch = {"x": X, "attention_mask": mask.long()} if by_name else (X, mask)
    assert refit_(student, teacher, [batch])[0].samples == mask.sum()
    assert_close(student.state_dict(), teacher.state_dict())


@pytest.mark.parametrize(
    "options, phrase",
    [
        ({"layers": ["0"]}, "Refit the layer after it"),
        ({"layers": ["1"]}, "must be an nn.Linear"),
        ({}, "at layer '5'"),
    ],
)
def test_all_or_nothing(options, phrase):
    student, teacher = pair()
    teacher[5].bias.data[0] = torch.inf
    state = copy.deepcopy(student.state_dict())
    with pytest.raises((ValueError, TypeError, torch.linalg.LinAlgError), match=phrase):
        refit_(student, teacher, torch.randn(100, 6), **options)
    assert_close(student.state_dict(), state, rtol=0, atol=0)


def test_nothing_to_refit_is_said():
    teacher = pair()[1]
    with pytest.warns(UserWarning, match="Nothing was refitted"):
        assert refit_(copy.deepcopy(teacher), teacher, torch.randn(9, 6)) == []
    with pytest.raises(ValueError, match="shares parameters"):
        refit_(teacher, teacher, torch.randn(9, 6), layers=["5"])
