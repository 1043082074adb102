"""`refit_`, against least squares on each layer's own inputs."""

import copy
from dataclasses import astuple

import pytest
import torch
from oracles import distance, refit
from torch import nn
from torch.testing import assert_close

from hpscd_torch import ConvergenceWarning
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
    reports = refit_(student, teacher, data, ridge=0, keep_zeros=False, keep_grid=False)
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


def output_error(student, teacher, X):
    with torch.no_grad():
        return float((student(X) - teacher(X)).square().mean() / teacher(X).var())


class Block(nn.Module):
    def __init__(self, strength=1.0):
        super().__init__()
        self.up, self.down = nn.Linear(12, 24), nn.Linear(24, 12)
        for parameter in self.down.parameters():
            parameter.data *= strength

    def forward(self, x):
        return x + self.down(self.up(x).relu())


def noisy(model, size=0.03):
    model = copy.deepcopy(model)
    for parameter in model.parameters():
        parameter.data += size * torch.randn_like(parameter)
    return model


def test_renumbered_blocks_are_put_back_and_the_others_repaired():
    teacher, X = nn.Sequential(Block(2), Block(0.02), Block(2), Block(2)), torch.randn(1500, 12)
    student = nn.Sequential(noisy(teacher[0]), *copy.deepcopy(teacher[2:]))
    before, later = output_error(student, teacher, X), copy.deepcopy(student[1:].state_dict())
    with pytest.warns(ConvergenceWarning, match=r"renumbered.*layers=\{'1': '2'\}"):
        reports = refit_(student, teacher, X)
    assert [report.kept for report in reports] == [True] * 2 + [False] * 4
    assert all(r.loss_after == r.loss_before for r in reports[2:])
    assert_close(student[1:].state_dict(), later, rtol=0, atol=0)
    assert output_error(student, teacher, torch.randn(500, 12)) < before / 20


def test_blocks_are_paired_as_a_mapping_says():
    teacher, X = nn.Sequential(Block(), Block(0), Block()), torch.randn(600, 12)
    student = nn.Sequential(copy.deepcopy(teacher[0]), noisy(teacher[2]))
    reports = refit_(student, teacher, X, layers={"1": "2"})
    assert [report.layer for report in reports] == ["1.up", "1.down"]
    assert output_error(student, teacher, X) < 1e-9
    # Values that are no names mean nothing, so each layer goes with its namesake.
    student = noisy(teacher)
    assert refit_(student, teacher, X, layers={"0.up": student[0].up})[0].loss_after < 1e-9


def test_folded_batch_norms():
    teacher = nn.Sequential(nn.Conv2d(2, 6, 3), nn.BatchNorm2d(6), nn.ReLU(), nn.Conv2d(6, 3, 1))
    X = 3 * torch.randn(80, 2, 6, 6) + 1
    torch.optim.swa_utils.update_bn([X], teacher)
    student = copy.deepcopy(teacher.eval())
    student[0], student[1] = nn.utils.fuse_conv_bn_eval(teacher[0], teacher[1]), nn.Identity()
    with pytest.warns(ConvergenceWarning, match="folded"):
        assert not refit_(student, teacher, X)[0].kept
    assert output_error(student, teacher, X) < 1e-9
    student[0] = noisy(student[0])
    assert refit_(student, teacher, X, layers={"0": "1"})[0].kept
    assert output_error(student, teacher, X) < 1e-9


def test_harm_that_the_next_layer_mends_is_kept():
    teacher, X = nn.Sequential(Block(3)), torch.randn(600, 12)
    student = noisy(teacher, 0.01)
    up, down = student[0].up, student[0].down
    up.weight.data, up.bias.data = up.weight.flip(0), up.bias.flip(0)
    down.weight.data = down.weight.flip(1)
    assert all(report.kept for report in refit_(student, teacher, X))
    assert output_error(student, teacher, X) < 1e-9


def test_an_overfitted_layer_is_put_back():
    teacher = nn.Sequential(nn.Linear(150, 150), nn.Tanh(), nn.Linear(150, 150), nn.Linear(150, 4))
    student, fresh = copy.deepcopy(teacher), 20 * torch.randn(500, 150)
    student[0] = noisy(teacher[0], 0.005)
    before = output_error(student, teacher, fresh)
    with pytest.warns(ConvergenceWarning, match="too little"):
        refit_(student, teacher, 20 * torch.randn(170, 150), layers=["2", "3"], ridge=0)
    assert output_error(student, teacher, fresh) <= before


def test_outputs_that_cannot_be_compared_are_said():
    teacher = nn.Sequential(nn.Linear(4, 5), nn.Linear(5, 2))
    student = nn.Sequential(noisy(teacher[0]), nn.Linear(5, 3))
    with pytest.warns(UserWarning, match="could not be checked"):
        assert refit_(student, teacher, torch.randn(100, 4))[0].kept


def test_each_layer_runs_a_few_times_however_deep_the_model():
    teacher, X = nn.Sequential(*(Block(0.5) for _ in range(12))), torch.randn(1280, 12)
    student, rows = noisy(teacher, 0.01), []
    for model in (student, teacher):
        model[0].up.register_forward_hook(lambda _, args, output: rows.append(len(output)))
    refit_(student, teacher, X.split(16))
    # A pass for each layer would be 48 times the data.
    assert sum(rows) < 10 * len(X) and output_error(student, teacher, X) < 1e-9
    assert not any("forward" in vars(module) for module in student.modules())


class Leaky(Block):
    """It hands a value to the model behind its output's back."""

    def forward(self, x):
        self.last = x.square()
        return super().forward(x)


class Remembering(nn.Sequential):
    def forward(self, x):
        x = self[1](self[0](x))
        return self[2](x + self[0].last)


@pytest.mark.parametrize("batches", [1, 2, 3, 9])
def test_a_module_with_a_side_effect_is_not_skipped(batches):
    teacher, X = Remembering(Leaky(), Block(), Block()), torch.randn(900, 12)
    student = copy.deepcopy(teacher)
    student[1], student[2] = noisy(teacher[1]), noisy(teacher[2])
    student[0].down.weight.data += 0.1
    refit_(student, teacher, X.chunk(batches), layers=["1", "2"], ridge=0)
    inputs = [model[1](model[0](X)) + X.square() for model in (student, teacher)]
    coef, _ = refit(inputs[0], teacher[2].up(inputs[1]), range(12))
    assert distance(student[2].up.weight.T, torch.tensor(coef)) < 1e-4


@pytest.mark.parametrize("budgets", [(0, 1 << 30), (1 << 30, 0), (20_000, 20_000)], ids=str)
def test_a_shuffling_loader_beyond_the_memory_budget(budgets, monkeypatch):
    from hpscd_torch._warm_start.refit import data, replay

    (student, teacher), X = pair(), torch.randn(1500, 6)
    expected = copy.deepcopy(student)
    refit_(expected, teacher, X, ridge=0)
    monkeypatch.setattr(data, "_BUDGET", budgets[0])
    monkeypatch.setattr(replay, "_BUDGET", budgets[1])
    loader = torch.utils.data.DataLoader(X, 100, shuffle=True)
    assert {report.samples for report in refit_(student, teacher, loader, ridge=0)} == {1500}
    assert_close(student.state_dict(), expected.state_dict(), rtol=1e-3, atol=1e-4)


def test_a_model_that_writes_to_its_input():
    teacher, X = nn.Sequential(nn.LeakyReLU(0.5, inplace=True), Block()), torch.randn(400, 12)
    student, given = noisy(teacher), X.clone()
    refit_(student, teacher, given)
    assert torch.equal(given, X)
    assert_close(student.state_dict(), teacher.state_dict(), rtol=1e-3, atol=1e-4)


class Branches(nn.Module):
    def __init__(self, writes):
        super().__init__()
        self.writes, self.first = writes, nn.Linear(8, 8)
        self.a, self.b, self.c = nn.Linear(8, 3), nn.Linear(8, 5), nn.Linear(8, 4, bias=False)

    def forward(self, x):
        x = self.first(x).tanh()
        a = self.a(x)
        if self.writes:
            x += a[:, :1].sin()
        return torch.cat([a, self.b(x), self.c(x)], 1)


@pytest.mark.parametrize("writes", [False, True])
@pytest.mark.parametrize("rows", [6, 700])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_layers_with_one_input_get_the_fits_that_they_would_alone(writes, rows, dtype):
    teacher, X = Branches(writes).to(dtype), torch.randn(rows, 8, dtype=dtype)
    student = noisy(teacher)
    alone = copy.deepcopy(student)
    together = refit_(student, teacher, X, layers=["c", "b", "a"])
    for name, report in zip("abc", together):
        (expected,) = refit_(alone, teacher, X, layers=name)
        assert astuple(report)[:6] == pytest.approx(astuple(expected)[:6], rel=1e-3, abs=1e-9)
    assert_close(student.state_dict(), alone.state_dict(), rtol=1e-4, atol=1e-5)


class Translator(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.encoder = nn.Embedding(30, 6), nn.Linear(6, 6)
        self.decoder = nn.ModuleDict({"cross": nn.Linear(6, 6), "own": nn.Linear(6, 6)})

    def forward(
        self,
        input_ids,
        attention_mask,
        decoder_input_ids=None,
        decoder_attention_mask=None,
        labels=None,
    ):
        ids = labels.clamp(min=0).roll(1, 1) if decoder_input_ids is None else decoder_input_ids
        memory = self.decoder.cross(self.encoder(self.embed(input_ids))) * attention_mask[..., None]
        return self.decoder.own(self.embed(ids) + memory.mean(1, True))


@pytest.mark.parametrize("length", [7, 4])
@pytest.mark.parametrize("given", ["labels", "a pair", "decoder inputs", "arguments", "both"])
def test_each_side_of_an_encoder_decoder_has_its_own_mask(given, length):
    teacher, ids, targets = (
        Translator(),
        torch.randint(30, (40, 7)),
        torch.randint(30, (40, length)),
    )
    mask, own = torch.rand(40, 7) < 0.5, torch.rand(40, length) < 0.8
    inputs, labels = {"input_ids": ids, "attention_mask": mask}, targets.where(own, -100)
    data = {
        "labels": inputs | {"labels": labels},
        "a pair": (inputs, labels),
        "decoder inputs": [inputs | {"decoder_input_ids": targets, "decoder_attention_mask": own}],
        "arguments": [(ids, mask, targets, own)],
        "both": [inputs | {"decoder_input_ids": targets, "labels": labels}],
    }[given]
    student = noisy(teacher)
    student.embed = teacher.embed
    reports = refit_(student, teacher, data)
    assert [report.samples for report in reports] == [mask.sum(), mask.sum(), own.sum()]
    assert_close(student.state_dict(), teacher.state_dict(), rtol=1e-3, atol=1e-3)


def test_a_changed_parameter_that_cannot_be_fitted_is_named():
    class Mixture(nn.Module):
        def __init__(self):
            super().__init__()
            self.experts, self.out = nn.Parameter(torch.randn(2, 5, 7)), nn.Linear(7, 3)

        def forward(self, x):
            return self.out((x @ self.experts).tanh().sum(0))

    teacher = Mixture()
    student = copy.deepcopy(teacher)
    student.experts.data.round_()
    student.out.weight.data.mul_(0.5)
    with pytest.warns(UserWarning, match="experts"):
        (report,) = refit_(student, teacher, torch.randn(500, 5))
    assert report.unfitted == ("experts",) and report.layer == "out"
