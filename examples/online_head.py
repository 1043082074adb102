"""Keep a closed-form head up to date while its backbone trains in mixed precision.

The head is a fading least-squares fit to the backbone's features. Half of the digit classes arrive
only midway. It runs on a GPU if there is one.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

from hpscd_torch import Accumulator

device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
torch.manual_seed(0)
images, labels = (torch.tensor(t) for t in load_digits(return_X_y=True))
images, labels = (images / 16).float().to(device), labels.to(device)
is_held = torch.arange(len(labels), device=device) % 5 == 0
backbone = nn.Sequential(nn.Linear(64, 96), nn.GELU()).to(device)
optimizer, scaler = torch.optim.Adam(backbone.parameters(), 1e-3), torch.amp.GradScaler(device.type)
head = Accumulator(fit_intercept=True)


def step(rows, classes):
    with torch.autocast(device.type, torch.float16):
        features = backbone(images[rows]).float()
    targets = nn.functional.one_hot(labels[rows], classes).float()
    head.decay(0.97)  # Old features are those of an older backbone.
    head.update(features, targets, features.isfinite().all(1))  # An overflowed row is left out.
    fit = head.solve(ridge=0.1)
    optimizer.zero_grad()
    scaler.scale((features @ fit.coef + fit.intercept - targets).square().mean()).backward()
    scaler.step(optimizer)
    scaler.update()
    return fit


for stage, classes, added in (("before", 5, 0), ("after", 10, 5)):
    head.add_targets(added)
    pool, held = (((labels < classes) & part).nonzero()[:, 0] for part in (~is_held, is_held))
    for _ in range(60):
        fit = step(pool[torch.randint(len(pool), (64,))], classes)
    is_right = fit.predict(backbone(images[held])).argmax(1) == labels[held]
    print(f"held-out accuracy {stage} the change: {is_right.float().mean():.1%}")
