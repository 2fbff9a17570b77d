"""A plain training loop, made decentralized by one line.

torchrun --standalone --nproc-per-node 4 recipes/torchrun_loop.py
tensorboard --logdir runs
"""

import os

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import decentorch as dt

# Each rank takes a GPU of its own, if the host has enough of them.
device = torch.device("cpu")
if torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1)):
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)

pixels, digits = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = map(
    torch.tensor, train_test_split(pixels.astype("float32") / 16, digits, random_state=0)
)

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10)).to(device)
opt = dt.DTGO(torch.optim.AdamW(model.parameters(), lr=1e-2))  # The one changed line.

# As under DDP, each rank reads its own share of the data, in equally many batches.
rank, size = opt.communicator.rank, opt.communicator.size
train_set = TensorDataset(train_x, train_y)
sampler: DistributedSampler = DistributedSampler(train_set, size, rank)
loader = DataLoader(train_set, batch_size=32, sampler=sampler)

with dt.Monitor(opt, "runs/torchrun-loop") as monitor:
    for epoch in range(20):
        sampler.set_epoch(epoch)
        for x, y in loader:
            opt.zero_grad()
            loss = nn.functional.cross_entropy(model(x.to(device)), y.to(device))
            loss.backward()
            opt.step()
            monitor.log(loss=loss)
        with opt.averaged(model), torch.no_grad():  # Every rank enters this.
            accuracy = (model(test_x.to(device)).argmax(1).cpu() == test_y).float().mean().item()
        monitor.log_mean(accuracy=accuracy)

if rank == 0:
    print(f"test accuracy of the mean model: {accuracy:.1%}")
