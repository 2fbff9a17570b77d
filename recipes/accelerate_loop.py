"""decentorch under Accelerate, without DDP. Needs pip install '.[accelerate]'.

torchrun --standalone --nproc-per-node 4 recipes/accelerate_loop.py
"""

import os

import torch
import torch.nn.functional as F
from accelerate import Accelerator, PartialState
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import decentorch as dt
from decentorch.integrations.accelerate import prepare


def main(epochs: int = 10) -> dt.DecentralizedOptimizer:
    # Accelerate gives each rank the GPU of its LOCAL_RANK, and NCCL lets no two ranks share one.
    has_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    accelerator = Accelerator(cpu=not has_gpus, gradient_accumulation_steps=2)
    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    held_out = torch.arange(len(labels)) % 5 == 0
    examples = TensorDataset(pixels[~held_out], labels[~held_out])

    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    plain = torch.optim.AdamW(model.parameters(), lr=0.01)
    loader = DataLoader(examples, 16, shuffle=True)
    model, opt, loader = prepare(accelerator, model, plain, loader, wrap=dt.DTGO)

    for _ in range(epochs):
        for x, y in loader:  # The prepared loader moves each batch to the device.
            with accelerator.accumulate(model):
                accelerator.backward(F.cross_entropy(model(x), y))
                opt.step()
                opt.zero_grad()

    wrapper = opt.optimizer
    with wrapper.averaged(model), torch.no_grad():
        correct = model(pixels[held_out].to(accelerator.device)).argmax(1).cpu() == labels[held_out]
    accelerator.print(f"The mean model's test accuracy: {correct.float().mean():.1%}")
    return wrapper


if __name__ == "__main__":
    main()
    PartialState().destroy_process_group()
