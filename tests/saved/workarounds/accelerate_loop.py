"""decentorch under Accelerate, without DDP. Needs pip install '.[accelerate]'.

torchrun --standalone --nproc-per-node 4 recipes/accelerate_loop.py
"""

import torch
import torch.nn.functional as F
from accelerate import Accelerator
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import decentorch as dt


def main(epochs: int = 10) -> dt.DecentralizedOptimizer:
    accelerator = Accelerator(cpu=not torch.cuda.is_available(), gradient_accumulation_steps=2)
    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    pixels, labels = pixels.to(accelerator.device, torch.float) / 16, labels.to(accelerator.device)
    held_out = torch.arange(len(labels)) % 5 == 0
    examples = TensorDataset(pixels[~held_out], labels[~held_out])

    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    # This moves the model and sets up mixed precision. prepare(model) would add DDP too.
    model = accelerator.prepare_model(model, evaluation_mode=True)
    decentralized = dt.DTGO(torch.optim.AdamW(model.parameters(), lr=0.01))
    opt, loader = accelerator.prepare(decentralized, DataLoader(examples, 16, shuffle=True))

    for _ in range(epochs):
        for x, y in loader:
            with accelerator.accumulate(model):
                accelerator.backward(F.cross_entropy(model(x), y))
                opt.step()
                opt.zero_grad()

    with decentralized.averaged(model), torch.no_grad():
        correct = model(pixels[held_out]).argmax(1) == labels[held_out]
    accelerator.print(f"The mean model's test accuracy: {correct.float().mean():.1%}")
    return decentralized


if __name__ == "__main__":
    main()
