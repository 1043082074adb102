"""Warm starts and refits on tiny random Hugging Face models. Nothing is downloaded."""

import copy
import pathlib
import re
import runpy
import string
import sys

import pytest
import torch
from torch.nn.utils import prune

from hpscd_torch import ConvergenceWarning
from hpscd_torch.init import refit_, warm_start_

pytestmark = pytest.mark.slow
WORDS = 24

UNCOMPRESSED = {"keep_zeros": False, "keep_grid": False}


def build(family, task, **options):
    import transformers

    sizes = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes |= {} if family == "GPT2" else {"intermediate_size": 96}
    if family == "T5":
        sizes = {"d_model": 48, "d_kv": 24, "d_ff": 96, "num_layers": 2, "num_heads": 2}
        sizes["decoder_start_token_id"] = 0
    tokens = {"vocab_size": WORDS, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = getattr(transformers, f"{family}Config")(
        **sizes | tokens | options, tie_word_embeddings=False
    )
    return getattr(transformers, f"AutoModelFor{task}").from_config(config)


def batches(label, left=False):
    """Padded runs of tokens that count up."""
    for _ in range(12):
        ids = (torch.randint(WORDS, (48, 1)) + torch.arange(9)) % (WORDS - 1) + 1
        mask = torch.arange(9) < torch.randint(3, 10, (48, 1))
        mask = mask.flip(1) if left else mask
        yield {"input_ids": ids * mask, "attention_mask": mask.long(), "labels": label(ids, mask)}


def own_loss(model, data):
    with torch.no_grad():
        return float(torch.stack([model(**batch).loss for batch in data]).mean())


def last_token(ids, mask):
    return ids[torch.arange(len(ids)), (mask * torch.arange(9)).argmax(1)] % 3


@pytest.mark.parametrize(
    "family, task, label, left",
    [
        ("Bert", "SequenceClassification", lambda ids, mask: ids[:, 0] % 3, False),
        ("Bert", "TokenClassification", lambda ids, mask: (ids % 3).where(mask, -100), False),
        ("GPT2", "SequenceClassification", last_token, False),
        ("Llama", "SequenceClassification", last_token, False),
        ("Llama", "SequenceClassification", last_token, True),
        ("GPT2", "CausalLM", lambda ids, mask: ids.where(mask, -100), False),
        ("Llama", "CausalLM", lambda ids, mask: ids.where(mask, -100), False),
    ],
)
def test_the_plain_call_lowers_the_models_own_loss(family, task, label, left):
    model, data = build(family, task, num_labels=3), list(batches(label, left))
    before = own_loss(model, data)
    for ridge, share in (("auto", 0.9), ("best", 0.6)):
        report = warm_start_(model, data, loss="cross_entropy", ridge=ridge)
        after = own_loss(model, data)
        assert report.kept and after < share * before and abs(after - report.loss_after) < 0.15


def test_a_regression_head_on_the_last_token():
    model = build("Llama", "SequenceClassification", num_labels=1)
    data = list(batches(lambda ids, mask: last_token(ids, mask) - 1.0))
    assert warm_start_(model, data).loss_after == pytest.approx(own_loss(model, data), rel=1e-3)


@pytest.mark.parametrize("family", ["Bert", "GPT2", "Llama"])
def test_refit_undoes_rounded_weights(family):
    teacher, data = (
        build(family, "TokenClassification", num_labels=3).eval(),
        list(batches(lambda ids, _: ids % 3)),
    )
    student = copy.deepcopy(teacher)
    for name, parameter in student.named_parameters():
        if parameter.dim() == 2 and re.search(r"\.\d+\.", name):
            parameter.data.mul_(30).round_().div_(30)

    def miss():
        return (student(**data[0]).logits - teacher(**data[0]).logits)[
            data[0]["attention_mask"] > 0
        ].norm()

    before, reports = miss(), refit_(student, teacher, data[1:], **UNCOMPRESSED)
    tokens = sum(int(batch["attention_mask"].sum()) for batch in data[1:])
    assert len(reports) >= 8 and {report.samples for report in reports} == {tokens}
    assert miss() < before / 10


def in_blocks(model):
    found = model.named_parameters()
    return [p.data for name, p in found if p.dim() == 2 and re.search(r"\.\d+\.(?!.*bias)", name)]


@torch.no_grad()
def miss(student, teacher, batch):
    counted = batch["labels"] >= 0
    return float((student(**batch).logits - teacher(**batch).logits)[counted].norm())


def tokens(ids, mask):
    return ids.where(mask, -100)


@pytest.mark.parametrize("family", ["GPT2", "Llama"])
def test_refit_keeps_a_two_of_four_mask(family):
    teacher, data = build(family, "CausalLM").eval(), list(batches(tokens))
    student = copy.deepcopy(teacher)
    for weight in in_blocks(student):
        fours = weight.view(-1, 4)
        fours.scatter_(1, fours.abs().topk(2, largest=False).indices, 0)
    zeros, before = [w == 0 for w in in_blocks(student)], miss(student, teacher, data[0])
    assert all(report.kept for report in refit_(student, teacher, data[1:], keep_zeros=True))
    assert all(torch.equal(w == 0, was) for w, was in zip(in_blocks(student), zeros))
    assert miss(student, teacher, data[0]) < before / 2


def test_a_language_model_with_a_block_deleted():
    teacher = build("GPT2", "CausalLM", num_hidden_layers=4, use_cache=False).eval()
    for parameter in teacher.transformer.h[1].parameters():
        parameter.data *= 0.3
    student, data = copy.deepcopy(teacher), list(batches(tokens))
    del student.transformer.h[1]
    before = miss(student, teacher, data[0])
    with pytest.warns(ConvergenceWarning, match="'transformer.h.1': 'transformer.h.2'"):
        refit_(unpaired := copy.deepcopy(student), teacher, data[1:])
    assert miss(unpaired, teacher, data[0]) <= before
    assert len(refit_(student, teacher, data[1:], layers={"h.1": "h.2", "h.2": "h.3"})) == 8
    assert miss(student, teacher, data[0]) <= before


@pytest.mark.parametrize("length", [9, 5])
def test_t5_from_its_labels(length):
    teacher = build("T5", "Seq2SeqLM").eval()
    data = list(batches(lambda ids, mask: tokens(ids, mask.roll(1, 0))[:, :length].contiguous()))
    student = copy.deepcopy(teacher)
    for weight in in_blocks(student):
        weight *= 1 + 0.1 * torch.randn_like(weight)
    before, reports = miss(student, teacher, data[0]), refit_(student, teacher, data[1:])
    source = sum(int(batch["attention_mask"].sum()) for batch in data[1:])
    target = sum(int((batch["labels"] >= 0).sum()) for batch in data[1:])
    assert len(reports) == 32 and miss(student, teacher, data[0]) < before / 10
    for report in reports:
        is_source = re.search(r"^encoder|EncDecAttention\.[kv]", report.layer)
        assert report.samples == (source if is_source else target), report.layer


def test_the_head_of_t5():
    model, data = build("T5", "Seq2SeqLM").eval(), list(batches(lambda ids, _: ids[:, :1] + 0))
    model.lm_head.weight = torch.nn.Parameter(model.lm_head.weight.detach().clone())
    before = own_loss(model, data)
    assert warm_start_(model, data, loss="cross_entropy", batch_statistics=False).kept
    assert own_loss(model, data) < before / 2


def test_question_answering():
    model, data = build("Bert", "QuestionAnswering"), list(batches(tokens))
    for batch in data:
        start = torch.randint(2, (48,))
        batch["input_ids"] = batch.pop("labels").clamp(min=3)
        batch["input_ids"][torch.arange(48), start] = 1
        batch["input_ids"][torch.arange(48), start + 1] = 2
        batch |= {"start_positions": start, "end_positions": start + 1}
    before = own_loss(model, data)
    assert warm_start_(model, data, loss="cross_entropy").layer == "qa_outputs"
    assert own_loss(model, data) < before / 5


@pytest.mark.parametrize("layer", [None, "classifier"])
def test_multiple_choice(layer):
    model, ids = build("Bert", "MultipleChoice"), torch.randint(2, WORDS, (300, 4, 5))
    labels = torch.randint(4, (300,))
    ids[torch.arange(300), labels, 0] = 1
    data = {"input_ids": ids, "attention_mask": torch.ones_like(ids), "labels": labels}
    assert warm_start_(model, data, layer=layer, loss="cross_entropy", ridge="best").samples == 1200
    assert own_loss(model, [data]) < 0.3


def with_lora(model, **options):
    import peft

    return peft.get_peft_model(model, peft.LoraConfig(target_modules=["query", "value"], **options))


@pytest.mark.parametrize("layer", [None, "classifier", "the module"])
def test_the_head_that_peft_wraps(layer):
    model = with_lora(build("Bert", "SequenceClassification", num_labels=3), task_type="SEQ_CLS")
    data = list(batches(lambda ids, mask: ids[:, 0] % 3))
    before, layer = own_loss(model, data), model.classifier if layer == "the module" else layer
    report = warm_start_(model, data, layer=layer, loss="cross_entropy")
    assert "modules_to_save" in report.layer and own_loss(model, data) < 0.6 * before


@pytest.mark.parametrize("layers", [None, {"base_model.model.bert": "bert"}], ids=str)
@pytest.mark.parametrize("task", [None, "TOKEN_CLS"])
def test_a_student_with_lora(layers, task):
    teacher = build("Bert", "TokenClassification", num_labels=3).eval()
    student, data = copy.deepcopy(teacher), list(batches(lambda *both: tokens(*both).clamp(max=2)))
    for weight in in_blocks(student):
        weight.mul_(30).round_().div_(30)
    student = with_lora(student, task_type=task).eval()
    before = miss(student, teacher, data[0])
    reports = refit_(student, teacher, data[1:], layers=layers, **UNCOMPRESSED)
    assert sum(".layer." in report.layer for report in reports) == 12
    assert miss(student, teacher, data[0]) < before / 10


def test_resnet_in_both_modes_and_under_a_mask():
    import transformers

    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16, 32], depths=[1, 1])
    config.num_labels, y = 3, torch.randint(3, (256,))
    model = transformers.ResNetForImageClassification(config).eval()
    X = 2 + 0.2 * (torch.randn(3, 3, 1, 1)[y] + torch.randn(256, 3, 32, 32))
    loader = list(zip(X.split(64), y.split(64)))
    with pytest.warns(UserWarning, match="call model.train"):
        warm_start_(copy.deepcopy(model), loader, loss="cross_entropy")
    warm_start_(model.train(), loader, loss="cross_entropy")
    model.eval()
    batch = {"pixel_values": X, "labels": y}
    assert max(own_loss(copy.deepcopy(model).train(mode), [batch]) for mode in (False, True)) < 0.3
    student = copy.deepcopy(model)
    for module in student.modules():
        if isinstance(module, torch.nn.Conv2d):
            prune.l1_unstructured(module, "weight", 0.3)
    before = miss(student, model, batch)
    assert all(report.kept for report in refit_(student, model, loader, keep_zeros=True))
    assert miss(student, model, batch) < before / 2


def test_the_language_model_example(tmp_path, monkeypatch, capsys):
    import transformers

    folder = pathlib.Path(__file__).parent.parent / "examples"
    monkeypatch.syspath_prepend(folder)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *string.ascii_lowercase]
    words += [f"##{letter}" for letter in string.ascii_lowercase]
    (tmp_path / "vocab.txt").write_text("\n".join(words), encoding="utf8")
    build("GPT2", "CausalLM", vocab_size=len(words)).save_pretrained(tmp_path)
    transformers.BertTokenizer(str(tmp_path / "vocab.txt")).save_pretrained(tmp_path)
    monkeypatch.setattr(sys, "argv", ["sparse_language_model", str(tmp_path)])
    runpy.run_path(str(folder / "sparse_language_model.py"), run_name="__main__")
    output = capsys.readouterr().out
    errors = re.findall(r"error (\S+) to (\S+)", output)
    assert len(errors) == 4 and all(float(a) > float(b) for a, b in errors), output
    assert output.count("50% zeros") == 2


@pytest.mark.parametrize("name", ["probe_then_fine_tune", "prune_and_refit"])
def test_the_encoder_examples(name, tmp_path, monkeypatch, capsys):
    import transformers

    folder = pathlib.Path(__file__).parent.parent / "examples"
    monkeypatch.syspath_prepend(folder)
    from scipy_texts import TOPICS, paragraphs

    words = {
        word.lower() for topic in TOPICS for text in paragraphs(topic) for word in text.split()
    }
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(filter(str.isalpha, words))]
    (tmp_path / "vocab.txt").write_text("\n".join(words), encoding="utf8")
    options = {"vocab_size": len(words), "initializer_range": 0.05, "hidden_dropout_prob": 0.0}
    options["attention_probs_dropout_prob"] = 0.0
    build("Bert", "SequenceClassification", **options).base_model.save_pretrained(tmp_path)
    transformers.BertTokenizer.from_pretrained(tmp_path).save_pretrained(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    first, second, _ = map(float, re.findall(r"accuracy ([\d.]+)%", output))
    errors = re.findall(r"error ([\d.]+) to ([\d.]+)", output)
    if name == "prune_and_refit":
        assert len(errors) >= 2 and all(float(a) > float(b) for a, b in errors), output
    else:
        assert second > first, output
