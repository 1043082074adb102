"""A DDP training script with a warm start.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/ddp_warm_start.py
"""

import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from hpscd_torch import init

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpus else torch.device("cpu")
if on_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpus else "gloo")

torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
X, y = torch.tensor(images / 16).float(), torch.tensor(labels)
train = TensorDataset(X[::2], y[::2])
sampler = DistributedSampler(train)
loader = DataLoader(train, batch_size=32, sampler=sampler)
net = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10)).to(device)
model = nn.parallel.DistributedDataParallel(net)


@torch.no_grad()
def evaluate(when):
    if dist.get_rank() == 0:
        accuracy = (net(X[1::2].to(device)).argmax(1).cpu() == y[1::2]).float().mean()
        print(f"{when}: held-out accuracy {accuracy:.1%}", flush=True)


# Every rank makes this call on its own shard, and all get the same weights.
report = init.warm_start_(model, loader, loss="cross_entropy")
evaluate(f"warm start on {report.samples} samples")

optimizer = torch.optim.Adam(model.parameters(), 1e-3)
for epoch in range(10):
    sampler.set_epoch(epoch)
    for inputs, targets in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs.to(device)), targets.to(device)).backward()
        optimizer.step()
evaluate("trained")
dist.barrier()
dist.destroy_process_group()
