"""Warm starts on the heads that real models have, judged by the models' own losses."""

import copy
import math
import pickle
import warnings
from collections import UserDict

import pandas as pd
import pytest
import torch
from oracles import F64, peak_bytes
from sklearn.datasets import load_digits, make_classification
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from hpscd_torch import ConvergenceWarning
from hpscd_torch.init import lstsq_, warm_start_

CE = {"loss": "cross_entropy"}


class Wrapped(nn.Module):
    def __init__(self, compute, **layers):
        super().__init__()
        self.compute = compute
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, x, labels=None):
        return self.compute(self, x, labels)


@pytest.mark.parametrize("norm", [nn.BatchNorm1d, nn.SyncBatchNorm])
def test_untrained_batch_norm_on_data_sorted_by_class(norm):
    y = torch.arange(3073) // 1025
    X = 0.01 * (torch.eye(3)[y] + 0.3 * torch.randn(3073, 3)) + 5
    model = nn.Sequential(nn.Linear(3, 8), norm(8), nn.ReLU(), nn.Linear(8, 3))
    state, rng = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with pytest.warns(ConvergenceWarning, match="sorted by their targets"):
        assert not warm_start_(model, list(zip(X.split(100), y.split(100))), **CE).kept
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    report = warm_start_(model, (X, y), **CE)
    moments = model[1].running_var, model[1].running_mean
    assert_close(moments, torch.var_mean(model[0](X).detach(), 0), rtol=1e-3, atol=0)
    assert F.cross_entropy(copy.deepcopy(model).eval()(X), y) < 1.1 * report.loss_after
    assert torch.equal(rng, torch.get_rng_state()) and "forward" not in vars(model[1])
    hidden = F.batch_norm(model[0](X), None, None, training=True).relu()
    assert F.cross_entropy(model[3](hidden), y).item() == pytest.approx(report.loss_after, rel=0.1)
    assert report.loss_after < 0.5 and report.kept


@pytest.mark.parametrize("size, samples", [(1, 41), (8, 40)])
def test_batches_too_small_for_batch_norm(size, samples):
    model, X = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1)), torch.randn(41, 3)
    assert warm_start_(model, zip(X.split(size), X[:, :1].split(size))).samples == samples
    assert model[0].training


def test_dropout_is_fitted_as_training_will_see_it():
    model, X = (
        nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Dropout(0.2), nn.Linear(64, 1)),
        torch.randn(4000, 2),
    )
    y = (3 * X[:, :1]).sin()
    report = warm_start_(model, (X, y))
    assert F.mse_loss(model(X), y).item() == pytest.approx(report.held_out_loss, rel=0.1)
    with pytest.warns(UserWarning, match="In training mode the model's loss would rise"):
        warm_start_(model, (X, y), batch_statistics=False, ridge="best")
    assert F.mse_loss(model.eval()(X), y) < report.held_out_loss / 2


@pytest.mark.parametrize("layer", [None, "head"])
@pytest.mark.parametrize("returns", ["a mapping", "a pair", "the loss alone"])
@pytest.mark.parametrize("shift", [0, 1])
def test_labels_are_lined_up_as_the_models_loss_has_them(shift, returns, layer):
    def compute(self, x, labels):
        logits = self.head(self.embed(x))
        if labels is None:
            return logits
        loss = F.cross_entropy(logits[:, : 12 - shift].mT, labels[:, shift:])
        return {"a mapping": {"loss": loss, "logits": logits}, "a pair": (logits, loss)}.get(
            returns, loss
        )

    model = Wrapped(compute, embed=nn.Embedding(20, 32), head=nn.Linear(32, 20, bias=False))
    ids = (torch.randint(20, (90, 1)) + 3 * torch.arange(12)) % 20
    report = warm_start_(model, [(ids, ids)], layer=layer, **CE)
    assert report.samples == 90 * (12 - shift) and report.loss_after < 0.1
    assert (model(ids).argmax(-1) == (ids + 3 * shift) % 20).all()


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_a_skip_around_a_regressor(size):
    model, X = (
        Wrapped(lambda self, x, _: x[:, :2] + self.head(x), head=nn.Linear(5, 2)),
        size * torch.randn(300, 5),
    )
    y = X[:, :2] + 0.1 * X[:, 3:]
    warm_start_(model, (X, y))
    assert_close(model(X) / size, y / size, rtol=0, atol=1e-4)


def test_a_skip_around_a_classifier():
    model, X = (
        Wrapped(lambda self, x, _: 3 * x[:, :3] + self.head(x[:, 3:]), head=nn.Linear(3, 3)),
        torch.randn(4000, 6),
    )
    logits = 3 * X[:, :3] + 2 * X[:, 3:]
    y = torch.multinomial(logits.softmax(1), 1)[:, 0]
    warm_start_(model, (X, y), **CE)
    assert F.cross_entropy(model(X), y) < 1.02 * F.cross_entropy(logits, y)


@pytest.mark.parametrize("after", [lambda t: t, lambda t: t.log_softmax(-1)])
def test_a_head_of_which_each_sequence_uses_its_own_position(after):
    def compute(self, x, _):
        return after(self.head(x)[torch.arange(len(x)), x[:, :, -1].argmax(1)])

    model, X = Wrapped(compute, head=nn.Linear(5, 3)), torch.randn(500, 7, 5)
    y = X[torch.arange(500), X[:, :, -1].argmax(1), :3].argmax(1)
    assert warm_start_(model, zip(X.split(64), y.split(64)), **CE).samples == 500
    assert (model(X).argmax(1) == y).float().mean() > 0.95


CONVOLUTIONS = {
    "1d": (lambda: nn.Conv1d(4, 6, 3, stride=2, padding=2, dilation=2, groups=2), (40, 4, 17)),
    "2d": (
        lambda: nn.Conv2d(3, 3, (2, 3), padding="same", padding_mode="reflect", groups=3),
        (9, 3, 6, 7),
    ),
    "2d, no bias": (
        lambda: nn.Conv2d(2, 5, 3, (2, 1), 1, bias=False, padding_mode="circular"),
        (9, 2, 5, 5),
    ),
    "3d": (lambda: nn.Conv3d(2, 3, 2, (1, 2, 1), (1, 0, 0), (1, 1, 2)), (5, 2, 4, 5, 6)),
    "unbatched": (lambda: nn.Conv2d(2, 3, 2), (2, 12, 12)),
}


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_a_convolution_is_recovered_from_its_outputs(kind):
    make, shape = CONVOLUTIONS[kind]
    teacher, X = make().double(), torch.randn(shape, dtype=F64)
    direct, model = make().double(), nn.Sequential(nn.Identity(), make().double())
    lstsq_(direct, X, teacher(X))
    assert_close(direct.state_dict(), teacher.state_dict())
    if kind != "unbatched":
        warm_start_(model, (X, teacher(X).detach()))
        assert_close(model[1].state_dict(), teacher.state_dict())


@pytest.mark.parametrize("groups, bias", [(1, True), (2, True), (2, False)])
def test_segmentation_with_ignored_pixels(groups, bias):
    teacher, head = (nn.Conv2d(4, 4, 3, padding=1, groups=groups, bias=bias) for _ in range(2))
    X = torch.randn(30, 4, 12, 12)
    y = teacher(X).argmax(1)
    y[:, :2] = 255
    model = nn.Sequential(head, nn.LogSoftmax(1))
    assert warm_start_(model, (X, y), ignore_index=255, **CE).samples == 30 * 10 * 12
    assert (model(X).argmax(1) == y)[:, 2:].float().mean() > 0.95


def test_batches_with_names_that_the_model_does_not_know():
    X, model = torch.randn(200, 4), nn.Sequential(nn.Linear(4, 2))
    batch = {
        "image": X,
        "label": (X[:, 0] > 0).long(),
        "path": ["a"] * 200,
        "id": torch.arange(200),
    }
    assert warm_start_(model, [batch], **CE).loss_after < 0.2
    with pytest.raises(TypeError, match="unpack="):
        warm_start_(model, [{"a": X, "b": X, "label": batch["label"]}], **CE)


def test_several_heads():
    def two(outputs):
        return Wrapped(
            lambda self, x, _: (self.a(x), self.b(x)), a=nn.Linear(4, 2), b=nn.Linear(4, outputs)
        )

    X = torch.randn(100, 4)
    with pytest.warns(UserWarning, match=r"\['a', 'b'\]. Fitting 'b'"):
        assert warm_start_(two(2), (X, X[:, :2])).layer == "b"
    assert warm_start_(two(1), (X, X[:, :2])).layer == "a"


def with_loss(loss):
    def compute(self, x, labels):
        output = self.head(x)
        return {"output": output} | ({} if labels is None else {"loss": loss(output, labels)})

    return Wrapped(compute, head=nn.Linear(4, 2))


@pytest.mark.parametrize(
    "loss, options, phrase",
    [
        (lambda t, y: F.mse_loss(t, -y), {}, "would rise"),
        (lambda t, y: F.mse_loss(t, y / 2 + 1), {}, "would rise|where the fit expects"),
        (F.mse_loss, {"ridge": 1e6}, "would rise"),
    ],
)
def test_a_fit_that_the_model_disowns_is_put_back(loss, options, phrase):
    model, X = with_loss(loss), torch.randn(300, 4)
    if options:
        warm_start_(model, (X, 3 * X[:, :2]))
    state = copy.deepcopy(model.state_dict())
    with pytest.warns(ConvergenceWarning, match=phrase):
        report = warm_start_(model, (X, 3 * X[:, :2]), **options)
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert not pickle.loads(pickle.dumps(report)).kept and report.loss_after == report.loss_before


@pytest.mark.parametrize(
    "loss", [lambda t, y: F.mse_loss(t, y, reduction="sum"), lambda t, y: F.mse_loss(t, y) + 7]
)
def test_a_loss_that_is_a_sum_or_has_more_terms_is_no_objection(loss):
    X = torch.randn(300, 4)
    assert warm_start_(with_loss(loss), (X, X[:, :2] + torch.randn(300, 2))).kept


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base, self.lora_A, self.lora_B = nn.Linear(4, 2), nn.Linear(4, 1), nn.Linear(1, 2)

    def forward(self, x):
        return self.base(x) + self.lora_B(self.lora_A(x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "make, layer, phrase",
    [
        (lambda: torch.jit.script(nn.Linear(4, 2)), None, "before scripting"),
        (lambda: nn.Sequential(torch.jit.script(nn.Linear(4, 2))), None, "before scripting"),
        (lambda: nn.ModuleList([nn.Linear(4, 2)]), None, "no forward"),
        (lambda: nn.Sequential(Adapted()), None, "merge the adapter"),
        (lambda: nn.Sequential(Adapted()), "0", "merge the adapter"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_told_what_to_do(make, layer, phrase):
    with pytest.raises((TypeError, ValueError), match=phrase):
        warm_start_(make(), (torch.randn(9, 4), torch.randn(9, 2)), layer=layer)


@pytest.mark.parametrize("task", ["digits", "clusters", "a line", "rare classes"])
def test_as_accurate_as_a_logistic_probe(task):
    if task == "digits":
        X, y = map(torch.tensor, load_digits(return_X_y=True))
    elif task == "clusters":
        X, y = map(
            torch.tensor,
            make_classification(
                6000, 20, n_informative=12, n_classes=10, class_sep=2, random_state=0
            ),
        )
    else:
        y = torch.multinomial(torch.logspace(0, -2 * (task != "a line"), 7), 6000, True)
        X = torch.randn(6000, 6)
        X[:, 0] += 5 * y
    X, layer = X.float(), nn.Linear(X.shape[1], int(y.max()) + 1)
    lstsq_(layer, X[::2], y[::2], **CE)
    peer = LogisticRegression(max_iter=500).fit(X[::2].numpy(), y[::2].numpy())
    assert (layer(X[1::2]).argmax(1) == y[1::2]).float().mean() > peer.score(
        X[1::2], y[1::2]
    ) - 0.01


@pytest.mark.parametrize("loss", ["mse", "cross_entropy"])
@pytest.mark.parametrize("rows", [600, 9000])
def test_copies_are_not_held_out_evidence(rows, loss):
    X, y, again = torch.randn(120, 150), torch.randint(2, (120,)), torch.randint(120, (rows,))
    fresh, head = (
        (torch.randn(3000, 150), torch.randint(2, (3000,))),
        nn.Linear(150, 1 + (loss != "mse")),
    )
    report = lstsq_(head, X[again], y[again], loss=loss)
    if loss == "mse":
        real, guess = F.mse_loss(head(fresh[0])[:, 0], fresh[1].float()), 0.25
    else:
        real, guess = F.cross_entropy(head(fresh[0]), fresh[1]), math.log(2)
    assert real < 1.2 * guess and report.held_out_loss > 0.8 * guess


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.half])
def test_classes_that_are_perfectly_predictable(dtype, noise):
    y, head = torch.randint(12, (600,)), nn.Linear(12, 12, dtype=dtype)
    X = (torch.eye(12)[y] + noise * torch.randn(600, 12)).to(dtype)
    assert (
        lstsq_(head, X, y, **CE).held_out_loss < 0.05 and F.cross_entropy(head(X).float(), y) < 0.05
    )


def test_a_float64_fit_and_its_report_reach_their_precision():
    X = torch.linspace(-1, 1, 6000, dtype=F64)[:, None]
    H, y, head = (
        (X * torch.randn(80, dtype=F64) * 3 + torch.randn(80)).sin(),
        (4 * X).cos(),
        nn.Linear(80, 1).double(),
    )
    report = lstsq_(head, H, y)
    real = F.mse_loss(head(H), y).item()
    assert real < 1e-22 and report.loss_after < 1e-22 and report.held_out_loss < 1e-22


def test_a_wide_layer_takes_few_trials_and_finds_a_good_ridge(monkeypatch):
    X, w = torch.randn(5000, 1100), torch.randn(1100, 1) / 30
    y, head, factorised = X @ w + 2 * torch.randn(5000, 1), nn.Linear(1100, 1), []
    cholesky = torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda *a, **k: factorised.append(1) or cholesky(*a, **k)
    )
    lstsq_(head, X[:3300], y[:3300])
    tuned, trials = F.mse_loss(head(X[3300:]), y[3300:]), len(factorised)
    lstsq_(head, X[:3300], y[:3300], ridge=4 * 30**2)  # the ratio of the variances
    assert trials <= 4 and tuned < 1.02 * F.mse_loss(head(X[3300:]), y[3300:])


@pytest.mark.slow
def test_32_000_classes_in_memory_of_the_order_of_the_layers():
    y, head = torch.arange(64_000) % 32_000, nn.Linear(128, 32_000)
    X = torch.randn(32_000, 128)[y] + 0.3 * torch.randn(64_000, 128)
    report, peak = peak_bytes(lambda: lstsq_(head, X, y, **CE))
    assert report.loss_after < 0.1 and peak < 20 * head.weight.nbytes


def test_class_indices_and_probabilities_in_one_stream():
    X, head = torch.randn(600, 3), nn.Linear(3, 3)
    y = X.argmax(1)
    batches = [(X[:200], y[:200]), (X[200:400], F.one_hot(y[200:400]).float()), (X[400:], y[400:])]
    assert (
        warm_start_(head, batches, **CE).samples == 600
        and (head(X).argmax(1) == y).float().mean() > 0.95
    )


def test_dropout_after_the_head_and_a_head_of_nan():
    model, X = nn.Sequential(nn.Linear(4, 2), nn.Dropout()), torch.randn(200, 4)
    model[0].weight.data.fill_(torch.nan)
    with pytest.warns(UserWarning, match="evaluation mode"):
        assert warm_start_(model, (X, X[:, :2])).kept and model[1].training
    assert_close(model[0](X), X[:, :2], rtol=0, atol=1e-4)


def pretrained_norm():
    """Its running statistics are those of other data, and it arrives in evaluation mode."""
    model = nn.Sequential(nn.Linear(5, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Linear(24, 4))
    torch.optim.swa_utils.update_bn([torch.randn(500, 5)], model)
    y = torch.randint(4, (600,))
    return model.eval(), 3 + 0.1 * (torch.randn(4, 5)[y] + 0.2 * torch.randn(600, 5)), y


def test_a_fit_that_fails_in_training_mode_warns_with_a_remedy_that_works():
    model, X, y = pretrained_norm()
    state = copy.deepcopy(model[1].state_dict())
    with pytest.warns(UserWarning, match=r"call model.train\(\) first"):
        assert warm_start_(model, (X, y), ridge="best", **CE).kept
    assert_close(model[1].state_dict(), state, rtol=0, atol=0)
    assert not any(module.training for module in model.modules())
    model.train()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warm_start_(model, (X, y), **CE)
    assert max(F.cross_entropy(model.train(mode)(X), y) for mode in (False, True)) < 0.3


def test_an_error_leaves_the_running_statistics_as_they_were():
    model, X, y = pretrained_norm()
    state = copy.deepcopy(model.state_dict())
    with pytest.raises(torch.linalg.LinAlgError):
        warm_start_(model.train(), [(X, y), (X / 0, y)], **CE)
    assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_later_frames_may_have_their_columns_in_another_order():
    X = pd.DataFrame(torch.randn(80, 3).numpy(), columns=list("abc"))
    Y, layer = X[["a", "c"]].set_axis(["u", "v"], axis=1), nn.Linear(3, 2)
    warm_start_(layer, [(X[:40], Y[:40]), (X[40:][list("bca")], Y[40:][["v", "u"]])], ridge=0.0)
    assert_close(layer.weight.detach(), torch.eye(3)[::2], rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match=r"lacks the labels \['c'\]"):
        warm_start_(layer, [(X, Y), (X.rename(columns={"c": "d"}), Y)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_frozen", [False, True])
def test_the_other_mode_does_not_matter_to_a_model_that_stays_in_its_own(is_frozen):
    model, X, y = pretrained_norm()
    model[:3].requires_grad_(not is_frozen)
    assert warm_start_(model, (X, y), batch_statistics=None if is_frozen else False, **CE).kept


@pytest.mark.parametrize("form", ["indices", "smoothed", "one logit"])
def test_a_fit_that_saw_one_class_is_put_back(form):
    y = torch.arange(300) // 150
    X, model = torch.randn(300, 4) + y[:, None], nn.Linear(4, 1 if form == "one logit" else 2)
    targets = 0.05 + 0.9 * torch.eye(2)[y] if form == "smoothed" else y
    state, data = copy.deepcopy(model.state_dict()), [*zip(X.split(30), targets.split(30))]
    with pytest.warns(ConvergenceWarning, match="1 of 2 classes.*Shuffle"):
        report = warm_start_(model, data, max_batches=4, **CE)
    assert (report.classes, report.kept) == (1, False)
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert warm_start_(model, data, **CE).classes == 2


def test_missing_classes_are_said_where_they_matter(recwarn):
    y = torch.arange(500) // 100
    X, model = torch.randn(500, 4) + y[:, None], nn.Linear(4, 6)
    assert warm_start_(model, (X, y), **CE).classes == 5 and not recwarn
    assert warm_start_(model, (X, torch.eye(6)[y])).classes is None
    with pytest.warns(UserWarning, match="4 of 6 classes"):
        assert warm_start_(nn.Linear(4, 6), zip(X.split(50), y.split(50)), max_batches=8, **CE).kept
    with pytest.warns(UserWarning, match="2 of 6 classes"):
        lstsq_(model, X[:200], y[:200], **CE)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.classifier = nn.Embedding(10, 16), nn.Linear(16, 2)

    def forward(self, input_ids, attention_mask):
        return self.classifier((self.embed(input_ids) * attention_mask[..., None]).sum(1))


@pytest.mark.parametrize("form", ["a pair", "a mapping"])
@pytest.mark.parametrize("kind", [torch.Tensor.clone, torch.Tensor.numpy, torch.Tensor.tolist])
def test_a_tokenizers_output_given_whole(form, kind):
    ids, model = torch.randint(10, (150, 3)), Encoder()
    mask, y = torch.eye(3)[0].long().expand(150, 3), (ids[:, 0] < 5).long()
    inputs = UserDict(input_ids=kind(ids), attention_mask=kind(mask), text=["a"] * 150)
    data = (inputs, kind(y)) if form == "a pair" else inputs | {"labels": kind(y)}
    assert warm_start_(model, data, **CE).samples == 150
    assert torch.equal(model(ids, mask).argmax(1), y)


@pytest.mark.parametrize(
    "data, phrase",
    [
        (({"input_ids": [[1, 2], [3]]}, [0, 1]), "padding=True"),
        (({"input_ids": torch.zeros(3, 2)}, torch.zeros(4)), "one length"),
    ],
)
def test_a_mapping_that_is_no_table(data, phrase):
    with pytest.raises(ValueError, match=phrase):
        warm_start_(Encoder(), data, **CE)


def test_messages_stay_short_for_a_model_with_many_layers():
    model = nn.ModuleDict({f"layer_number_{i}": nn.Linear(2, 2) for i in range(300)})
    model = Wrapped(lambda self, x, _: self.head(x), body=model, head=nn.Linear(2, 2))
    for layer in ("nothing", "haed", "body", nn.Linear(2, 2)):
        with pytest.raises((ValueError, TypeError), match=r"'head'|_299") as raised:
            warm_start_(model, (torch.randn(9, 2), torch.randn(9, 2)), layer=layer)
        assert len(str(raised.value)) < 250


@pytest.mark.parametrize("is_training", [False, True])
def test_the_backbone_sees_the_data_about_once(is_training):
    model = nn.Sequential(nn.Linear(5, 16), nn.GELU(), nn.Dropout(0.2), nn.Linear(16, 2))
    X, seen = torch.randn(12, 40, 5), []
    model[0].register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    warm_start_(model.train(is_training), [(rows, rows[:, :2]) for rows in X])
    assert 480 <= sum(seen) <= 1.5 * 480
