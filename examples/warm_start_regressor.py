"""Fit a linear layer to the raw diabetes table, and warm-start an MLP on it."""

import torch
from sklearn.datasets import load_diabetes
from torch import nn

from hpscd_torch import init

device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
torch.manual_seed(0)
order = torch.randperm(442)
X, y = (
    torch.tensor(t).float()[order].to(device) for t in load_diabetes(return_X_y=True, scaled=False)
)
train, test = slice(350), slice(350, None)


@torch.no_grad()
def evaluate(what, model, inputs):
    misses = model(inputs[test])[:, 0] - y[test]
    print(f"{what:24} held-out RMSE {misses.square().mean().sqrt():.1f}")


layer = nn.Linear(10, 1, device=device)
init.lstsq_(layer, X[train], y[train], ridge=0)
evaluate("least squares", layer, X)

scaled = (X - X[train].mean(0)) / X[train].std(0)
model = nn.Sequential(nn.Linear(10, 256), nn.ReLU(), nn.Linear(256, 1)).to(device)
evaluate("MLP, untrained", model, scaled)
print(init.warm_start_(model, (scaled[train], y[train])))
evaluate("MLP, warm start", model, scaled)
