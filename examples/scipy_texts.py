"""A text classification task that needs no download, for the Hugging Face examples.

Each text is a paragraph from a docstring of SciPy (BSD licence), and its class is the subpackage.
"""

import ast
import pathlib
import random

import scipy
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = ["integrate", "interpolate", "linalg", "ndimage", "optimize"]
TOPICS += ["signal", "sparse", "spatial", "special", "stats"]


def paragraphs(topic):
    folder = pathlib.Path(scipy.__file__).parent / topic
    for path in sorted(folder.rglob("*.py")):
        if "tests" in path.parts:
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                for text in (ast.get_docstring(node) or "").split("\n\n"):
                    if len(text.split()) >= 12 and not any(s in text for s in (">>>", "---", "..")):
                        yield " ".join(text.split()[:32])


def token_rows(tokenizer, length=128):
    """All the texts in a random order, as rows of token ids for a language model."""
    texts = sorted({text for topic in TOPICS for text in paragraphs(topic)})
    random.Random(0).shuffle(texts)
    ids = torch.tensor([i for row in tokenizer([f"{t}\n" for t in texts]).input_ids for i in row])
    return ids.unfold(0, length, length)


def load(encoder, per_topic=300):
    """A model with a new head, and batches to train on and to test on."""
    rows = []
    for label, topic in enumerate(TOPICS):
        texts = sorted(set(paragraphs(topic)))
        random.Random(0).shuffle(texts)
        rows += [(text, label) for text in texts[:per_topic]]
    random.Random(0).shuffle(rows)
    tokenizer, batches = AutoTokenizer.from_pretrained(encoder), []
    for start in range(0, len(rows), 32):
        texts, labels = zip(*rows[start : start + 32])
        inputs = tokenizer(texts, padding=True, truncation=True, max_length=40, return_tensors="pt")
        batches.append({**inputs, "labels": torch.tensor(labels)})
    model = AutoModelForSequenceClassification.from_pretrained(encoder, num_labels=len(TOPICS))
    cut = len(batches) * 3 // 4
    return model.train(), batches[:cut], batches[cut:]


@torch.no_grad()
def accuracy(model, batches):
    was_training = model.training
    hits = torch.cat([model.eval()(**b).logits.argmax(1) == b["labels"] for b in batches])
    model.train(was_training)
    return float(hits.float().mean())


def fine_tune(model, batches, steps, rate=5e-5):
    """Yields after each step."""
    optimizer = torch.optim.AdamW(model.parameters(), rate)
    for step in range(steps):
        optimizer.zero_grad()
        model(**batches[step % len(batches)]).loss.backward()
        optimizer.step()
        yield step + 1


@torch.no_grad()
def prune(model, share):
    """Cut this share of the feed-forward neurons of a BERT: those with the smallest weights."""
    for block in model.base_model.encoder.layer:
        up, down = block.intermediate.dense, block.output.dense
        sizes = up.weight.norm(dim=1) * down.weight.norm(dim=0)
        kept = sizes.topk(round((1 - share) * len(sizes))).indices
        up.weight, up.bias = torch.nn.Parameter(up.weight[kept]), torch.nn.Parameter(up.bias[kept])
        down.weight = torch.nn.Parameter(down.weight[:, kept])
        up.out_features = down.in_features = len(kept)
    return model
