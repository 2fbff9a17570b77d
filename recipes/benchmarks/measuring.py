"""What the ranks measure: time a step, bytes, memory, and accuracy over a whole run."""

import copy
import ctypes
import gc
import math
import re
import time
from pathlib import Path
from typing import Any

import fashion
import hosts
import numpy as np
import torch
import torch.distributed as dist
from contenders import CONTENDERS, Contender
from torch import nn

BATCH, STEPS, LR, GOAL = 64, 1170, 0.05, 0.88
# A block's first step overlaps with no message, so a block must have several.
_BLOCK_SECONDS, _BLOCK_STEPS = 0.5, 8


def build_model(name: str, seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)
    if name == "resnet18":
        import torchvision

        return torchvision.models.resnet18(num_classes=10)
    layers = nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)
    return nn.Sequential(*layers)


def speeds(model: str, names: list[str], rates: list[str], blocks: int) -> list[dict[str, Any]]:
    """The contenders take turns, a block of steps each, so the machine's moods hit them alike."""
    shape = (8, 3, 32, 32) if model == "resnet18" else (BATCH, 784)
    generator = torch.Generator().manual_seed(dist.get_rank())
    # Fresh batches, or the loss would vanish and the gradients with it.
    pool = (
        torch.randn(64, *shape, generator=generator),
        torch.randint(10, (64, shape[0]), generator=generator),
    )

    def block(contender: Contender, steps: int) -> tuple[float, float]:
        dist.barrier()
        started, sent = time.perf_counter(), hosts.bytes_sent()
        for batch in torch.randint(64, (steps, 2), generator=generator).tolist():
            contender.step(pool[0][batch[0]], pool[1][batch[1]], LR / 10)
        contender.drain()
        dist.barrier()
        seconds, sent = time.perf_counter() - started, hosts.bytes_sent() - sent
        return _largest(seconds / steps), _largest(sent / steps)

    hosts.cap("uncapped")
    block(CONTENDERS[names[0]](build_model(model)), 2)  # Loading torch's code is nobody's memory.
    contenders, memory, rows = {}, {}, []
    for name in names:
        before = _reset_peak()
        contenders[name] = CONTENDERS[name](build_model(model))
        block(contenders[name], max(4, contenders[name].period))
        memory[name] = _largest(kilobytes("VmHWM") - before) / 1024
    for rate in rates:
        hosts.cap(rate)
        lengths = {}
        for name, each in contenders.items():
            steps = max(_BLOCK_SECONDS / block(each, each.period)[0], _BLOCK_STEPS)
            lengths[name] = each.period * math.ceil(steps / each.period)
        turns = [
            {k: block(each, lengths[k]) for k, each in contenders.items()} for _ in range(blocks)
        ]
        for name in names:
            seconds, sent = np.array([turn[name] for turn in turns]).T
            setting = {"model": model, "ranks": dist.get_world_size(), "rate": rate, "name": name}
            found = {
                "ms": (1000 * seconds).tolist(),
                "bytes": sent.mean(),
                "megabytes": memory[name],
            }
            rows.append(setting | found)
    hosts.cap("uncapped")
    return rows


def accuracy(name: str, seed: int, folder: Path) -> dict[str, Any]:
    """The link changes no contender's numbers, so this runs without a cap."""
    images, labels = fashion.read(folder, "train")
    test_images, test_labels = fashion.read(folder, "t10k")
    rank, size, model = dist.get_rank(), dist.get_world_size(), build_model("mlp", seed)
    judge, contender = copy.deepcopy(model), CONTENDERS[name](model)
    curve: dict[int, float] = {}
    shard = torch.randperm(len(labels))[rank::size]
    order = torch.cat(
        [shard[torch.randperm(len(shard))] for _ in range(STEPS * BATCH // len(shard) + 1)]
    )
    for step, batch in enumerate(order.split(BATCH)[:STEPS], start=1):
        contender.step(
            fashion.scaled(images[batch]), labels[batch], LR * min(1, 2 - 2 * (step - 1) / STEPS)
        )
        has_arrived = max(curve.values(), default=0) >= GOAL
        if step == STEPS or (step % 30 == 0 and step > STEPS / 3 and not has_arrived):
            with torch.no_grad():
                mean = nn.utils.parameters_to_vector(model.parameters()) / size
                dist.all_reduce(mean)
                nn.utils.vector_to_parameters(mean, judge.parameters())
                guesses = judge(fashion.scaled(test_images[rank::size])).argmax(1)
            dist.all_reduce(correct := (guesses == test_labels[rank::size]).sum())
            curve[step] = int(correct) / len(test_labels)
    contender.drain()
    arrival = next((step for step, share in curve.items() if share >= GOAL), None)
    return {"name": name, "seed": seed, "accuracy": curve[STEPS], "steps to goal": arrival}


def kilobytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _reset_peak() -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return kilobytes("VmRSS")


def _largest(own: float) -> float:
    dist.all_reduce(value := torch.tensor(float(own)), dist.ReduceOp.MAX)
    return value.item()
