"""Probe-then-fine-tune and pruning on a pretrained encoder, which `$ENCODER` may name."""

import copy
import os
import time

import torch

from hpscd_torch import init

from .measure import show, timed


def run(device, scale):
    from examples.scipy_texts import ENCODER, accuracy, fine_tune, load, prune

    torch.manual_seed(0)
    fresh, train, test = load(os.environ.get("ENCODER", ENCODER), max(20, int(300 * scale)))
    fresh, steps = fresh.to(device), 2 * len(train)
    train, test = (
        [{k: t.to(device) for k, t in b.items()} for b in part] for part in (train, test)
    )
    counts = [sum(len(batch["labels"]) for batch in part) for part in (train, test)]
    yield show({"task": "texts", "training": counts[0], "held out": counts[1], "steps": steps})

    def fit(model, **options):
        return timed(
            lambda: init.warm_start_(model, train, loss="cross_entropy", **options), device, 1e-9
        )[0]

    for start in ("new head", "warm start"):
        model = copy.deepcopy(fresh)
        seconds = fit(model) if start == "warm start" else 0.0
        row = {"task": "fine-tuning", "start": start, "seconds to start": seconds}
        row["accuracy at 0"], spent, began = accuracy(model, test), 0.0, time.perf_counter()
        for step in fine_tune(model, train, steps):
            if step in (steps // 4, steps // 2, steps):
                spent += time.perf_counter() - began
                row[f"accuracy at {step}"], began = accuracy(model, test), time.perf_counter()
        yield show(row | {"seconds of training": spent})

    probe = copy.deepcopy(fresh).eval()
    seconds = fit(probe, ridge="best")
    yield show({"task": "frozen probe", "seconds": seconds, "accuracy": accuracy(probe, test)})
    for name, teacher in (("frozen probe", probe), ("fine-tuned", model)):
        student = prune(copy.deepcopy(teacher), 0.75)
        row = {"task": "pruning", "teacher": name, "whole": accuracy(teacher, test)}
        row["pruned"], began = accuracy(student, test), time.perf_counter()
        init.refit_(student, teacher, train, max_batches=16)
        row["seconds"] = time.perf_counter() - began
        yield show(row | {"refitted": accuracy(student, test)})
