"""The tutorial's script: a classifier for handwritten digits. Launch it with torchrun."""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import decentorch as dt

dist.init_process_group("gloo")

pixels, digits = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = map(
    torch.tensor, train_test_split(pixels.astype("float32") / 16, digits, random_state=0)
)
train_set = TensorDataset(train_x, train_y)
sampler: DistributedSampler = DistributedSampler(train_set)
loader = DataLoader(train_set, batch_size=16, sampler=sampler, drop_last=True)

torch.manual_seed(0)
model: nn.Module = nn.Sequential(
    nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)
)
opt = dt.auto(torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9), model)
monitor = dt.Monitor(opt, "runs/digits")
epochs = 15
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(opt, epochs)

for epoch in range(epochs):
    sampler.set_epoch(epoch)
    for x, y in loader:
        opt.zero_grad()
        loss = nn.functional.cross_entropy(model(x), y)
        loss.backward()
        opt.step()
        if opt.round % 10 == 0:
            monitor.log(loss=loss)
    scheduler.step()

    with opt.averaged(model), torch.no_grad():
        accuracy = (model(test_x).argmax(1) == test_y).float().mean().item()
    monitor.log_mean(accuracy=accuracy)
    if dist.get_rank() == 0:
        print(f"epoch {epoch + 1}: test accuracy {accuracy:.1%}")

monitor.close()
opt.close()
dist.destroy_process_group()
