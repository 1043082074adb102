"""Fit the head of a pretrained encoder in one pass, then fine-tune the whole model.

python examples/probe_then_fine_tune.py [NAME OR FOLDER OF A HUGGING FACE ENCODER]
"""

import sys

import torch
from scipy_texts import ENCODER, accuracy, fine_tune, load

from hpscd_torch import init

torch.manual_seed(0)
model, train, test = load(sys.argv[1] if sys.argv[1:] else ENCODER)
print(f"new head:   accuracy {accuracy(model, test):.1%}")

print(init.warm_start_(model, train, loss="cross_entropy"))
print(f"warm start: accuracy {accuracy(model, test):.1%}")

for _ in fine_tune(model, train, steps=2 * len(train)):
    pass
print(f"fine-tuned: accuracy {accuracy(model, test):.1%}")
