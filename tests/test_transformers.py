"""Warm starts and refits on tiny random Hugging Face models. Nothing is downloaded."""

import copy
import pathlib
import re
import runpy
import sys

import pytest
import torch

from hpscd_torch.init import refit_, warm_start_

pytestmark = pytest.mark.slow
WORDS = 24


def build(family, task, **options):
    import transformers

    sizes = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes |= {} if family == "GPT2" else {"intermediate_size": 96}
    tokens = {"vocab_size": WORDS, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = getattr(transformers, f"{family}Config")(
        **sizes, **tokens | options, tie_word_embeddings=False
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
    report = warm_start_(model, data, loss="cross_entropy")
    after = own_loss(model, data)
    assert report.kept and after < 0.6 * before and abs(after - report.loss_after) < 0.15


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

    before, reports = miss(), refit_(student, teacher, data[1:])
    tokens = sum(int(batch["attention_mask"].sum()) for batch in data[1:])
    assert len(reports) >= 8 and {report.samples for report in reports} == {tokens}
    assert miss() < before / 10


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
        assert len(errors) == 2 and all(float(a) > float(b) for a, b in errors), output
    else:
        assert second > first, output
