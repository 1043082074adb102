"""Cut three quarters of an encoder's feed-forward neurons, and repair it from unlabelled text.

python examples/prune_and_refit.py [NAME OR FOLDER OF A HUGGING FACE BERT]
"""

import copy
import sys

import torch
from scipy_texts import ENCODER, accuracy, load, prune

from hpscd_torch import init

torch.manual_seed(0)
teacher, train, test = load(sys.argv[1] if sys.argv[1:] else ENCODER)
init.warm_start_(teacher.eval(), train, loss="cross_entropy", ridge="best")
print(f"whole:    accuracy {accuracy(teacher, test):.1%}")

student = prune(copy.deepcopy(teacher), 0.75)
print(f"pruned:   accuracy {accuracy(student, test):.1%}")

for report in init.refit_(student, teacher, train, max_batches=16):
    print(f"{report.layer}: squared error {report.loss_before:.5f} to {report.loss_after:.5f}")
print(f"refitted: accuracy {accuracy(student, test):.1%}")
