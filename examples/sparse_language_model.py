"""Zero half of the weights in a language model's MLPs, and refit the others from unlabelled text.

python examples/sparse_language_model.py [NAME OR FOLDER OF A HUGGING FACE GPT-2]
"""

import copy
import sys

import torch
from scipy_texts import token_rows
from torch.nn.utils import prune
from transformers import AutoModelForCausalLM, AutoTokenizer

from hpscd_torch import init

name = sys.argv[1] if sys.argv[1:] else "distilbert/distilgpt2"
teacher = AutoModelForCausalLM.from_pretrained(name)
rows = token_rows(AutoTokenizer.from_pretrained(name))
test, train = rows[:32].split(4), rows[32:96].split(4)


def mlp_layers(model):
    return [layer for block in model.transformer.h for layer in (block.mlp.c_fc, block.mlp.c_proj)]


@torch.no_grad()
def describe(model):
    perplexity = torch.stack([model(ids, labels=ids).loss for ids in test]).mean().exp()
    zeros = torch.cat([layer.weight.flatten() == 0 for layer in mlp_layers(model)])
    return f"perplexity {perplexity:.1f}, {zeros.float().mean():.0%} zeros"


print("dense:   ", describe(teacher))
student = copy.deepcopy(teacher)
for layer in mlp_layers(student):
    prune.l1_unstructured(layer, "weight", amount=0.5)
print("pruned:  ", describe(student))

for report in init.refit_(student, teacher, train):
    print(f"{report.layer}: squared error {report.loss_before:.3g} to {report.loss_after:.3g}")
print("refitted:", describe(student))
