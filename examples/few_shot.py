"""Train an embedding through a closed-form ridge head, on few-shot digit tasks.

Each episode fits the head to five examples a class with `lstsq`. The loss on other examples
flows back through the solver into the embedding, and into the ridge.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

from hpscd_torch import lstsq

device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
by_class = torch.stack([torch.tensor(images[labels == c][:170] / 16).float() for c in range(10)])
train, test = by_class.to(device).split([120, 50], 1)
embed = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 16)).to(device)
log_ridge = torch.tensor(-2.0, device=device, requires_grad=True)
support_labels, query_labels = (
    torch.arange(10, device=device).repeat_interleave(n) for n in (5, 10)
)


def episode(pool):
    drawn = embed(pool[:, torch.randperm(pool.shape[1])[:15]])
    support, query = drawn[:, :5].flatten(0, 1), drawn[:, 5:].flatten(0, 1)
    targets = nn.functional.one_hot(support_labels).float()
    return 10 * query @ lstsq(support, targets, ridge=log_ridge.exp()).solution


@torch.no_grad()
def accuracy():
    return sum((episode(test).argmax(1) == query_labels).float().mean() for _ in range(30)) / 30


print(f"held-out accuracy before: {accuracy():.1%}")
optimizer = torch.optim.Adam([*embed.parameters(), log_ridge], 3e-3)
for _ in range(200):
    optimizer.zero_grad()
    nn.functional.cross_entropy(episode(train), query_labels).backward()
    optimizer.step()
print(f"held-out accuracy after:  {accuracy():.1%}")
print(f"learned ridge: {log_ridge.exp().item():.3f}")
