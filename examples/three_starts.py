"""Train one network on a smooth surface from the default initialisation and from our starts."""

import copy
import time

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.functional import mse_loss

from hpscd_torch import init
from hpscd_torch.nn import LeastSquaresHead

torch.manual_seed(0)
X = 2 * torch.rand(4608, 2) - 1
y = torch.sin(3 * X[:, :1]) * torch.cos(5 * X[:, 1:])
*batches, held_out = zip(X.split(256), y.split(256), strict=True)
fresh = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
torch.optim.AdamW(fresh.parameters())  # The first optimiser imports much, which is not to be timed.

for start in "default", "warm start", "solved head":
    model, began, losses = copy.deepcopy(fresh), time.perf_counter(), []
    if start != "default":
        init.standardize_(model, batches)
    if start == "warm start":
        init.warm_start_(model, batches)
    if start == "solved head":
        model[-1] = LeastSquaresHead(64, 1)
    body, head, optimizer = model[:-1], model[-1], torch.optim.AdamW(model.parameters(), 1e-3)
    for inputs, targets in batches * 40:
        optimizer.zero_grad()
        outputs = head(body(inputs), targets) if start == "solved head" else model(inputs)
        mse_loss(outputs, targets).backward()
        optimizer.step()
        with torch.no_grad():
            losses.append(mse_loss(model(held_out[0]), held_out[1]).item())
    label = f"{start:12} {time.perf_counter() - began:.1f} s"
    print(f"{label}, held-out loss {losses[-1]:.1e}")
    plt.semilogy(losses, label=label)

plt.xlabel("step")
plt.ylabel("held-out squared error")
plt.legend()
plt.savefig("three_starts.png")
