"""The CPU time of SparseRelay's step, on the 43 million parameters of distilgpt2's blocks.

    torchrun --standalone --nproc-per-node 2 recipes/benchmarks/step_cost.py

To compare with another release in the same run, pass its folder as --other.
"""

import importlib
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import tyro

_BLOCK = [(768, 2304), (768, 768), (768, 3072), (3072, 768), (2304,), (3072,), *[(768,)] * 6]
# The first steps do not count: they allocate memory, or SparseRelay is still finding its units.
_WARM_UP, _FINDING_UNITS = 3, 16
_SETTINGS: dict[str, dict[str, Any]] = {
    "budget 1/24": {},
    "budget 1/200": {"budget": 1 / 200},
    "budget 1/200, a packet in 8 steps": {"budget": 1 / 200, "local_steps": 8},
}


@dataclass(frozen=True)
class Flags:
    """Print the seconds of CPU for a step, with AdamW's own included."""

    other: Path | None = None
    """A folder that holds another release's package."""
    other_warm_up: int = _WARM_UP
    """Its first steps, which do not count. A release that finds units needs 16."""
    steps: int = 16
    blocks: int = 6
    settings: tuple[int, ...] = (0, 1, 2)
    """Which of the three settings to time."""


def package_in(folder: Path | None) -> Any:
    for name in [each for each in sys.modules if each.startswith("decentorch")]:
        del sys.modules[name]
    sys.path[:0] = [str(folder)] if folder else []
    return importlib.import_module("decentorch")


def seconds(flags: Flags, package: Any, options: dict[str, Any] | None, first: int) -> list[float]:
    """For each step from number `first` on."""
    torch.manual_seed(0)
    weights = [torch.randn(shape).mul_(0.02).requires_grad_() for shape in _BLOCK * flags.blocks]
    opt: Any = torch.optim.AdamW(weights, lr=1e-4)
    opt = opt if options is None else package.SparseRelay(opt, **options)
    torch.manual_seed(1 + dist.get_rank())
    noise, times = torch.randn(2 * 768 * 3072), []
    for _ in range(first + flags.steps):
        for weight in weights:
            start = int(torch.randint(len(noise) // 2, ()))
            weight.grad = noise[start : start + weight.numel()].view_as(weight).clone()
        started = time.thread_time()
        opt.step()
        times.append(time.thread_time() - started)
    if options is not None:
        opt.close()
    return times[first:]


def main(flags: Flags) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    rows = {"AdamW alone": seconds(flags, None, None, _WARM_UP)}
    for folder in [None, *[flags.other] * bool(flags.other)]:
        package, first = package_in(folder), flags.other_warm_up if folder else _FINDING_UNITS
        for name, options in (list(_SETTINGS.items())[index] for index in flags.settings):
            rows[f"{name}{', other release' * bool(folder)}"] = seconds(
                flags, package, options, first
            )
    for name, times in rows.items() if dist.get_rank() == 0 else []:
        print(f"{name}: mean {statistics.mean(times):.3f} s, least {min(times):.3f} s")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Flags))
