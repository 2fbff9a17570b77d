"""decentorch against DDP and its other peers, on real ranks over capped links.

    python recipes/benchmarks/links.py --data FOLDER

As root, with iproute2, each rank gets a test host of its own. Otherwise the ranks use loopback,
and only the uncapped figures are measured. It needs Linux. To add Decent-DP, run
pip install '.[benchmark]'.
"""

import json
import os
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fashion
import hosts
import measuring
import torch.distributed as dist
import tyro
from contenders import CONTENDERS, FAST, FLOOR
from link_report import report


@dataclass(frozen=True)
class Flags:
    """Measure time a step, bytes, memory and accuracy, and print and plot them."""

    data: Path | None = None
    """The folder with Fashion-MNIST's four .gz files. Without it, accuracy is not measured."""
    out: Path | None = None
    """The folder for results.jsonl and the plot. What it holds already is reported too."""
    loopback: bool = False
    """Make no test hosts, even as root."""
    ranks: tuple[int, ...] = (4, 1, 2, 8)
    """The sizes for the MLP. Accuracy and ResNet-18 are measured on the first."""
    rates: tuple[str, ...] = ("uncapped", "1gbit", "100mbit")
    resnet_rates: tuple[str, ...] = ("uncapped", "1gbit")
    seeds: tuple[int, ...] = (0, 1, 2)
    blocks: int = 5
    """How often each contender has its turn."""
    tcp: str | None = None
    """The test hosts' congestion control, such as reno. By default the machine's."""
    only: tuple[str, ...] = ()
    """Measure only the contenders whose names contain one of these."""


def on_a_rank(flags: Flags, results: Path) -> None:
    def record(rows: list[dict[str, Any]]) -> None:
        if dist.get_rank() == 0:
            with results.open("a", encoding="utf-8") as file:
                file.writelines(json.dumps(row) + "\n" for row in rows)

    def possible(rates: tuple[str, ...]) -> list[str]:
        return [r for r in rates if r == "uncapped" or (hosts.is_test_host() and size > 1)]

    if flags.tcp:
        hosts.set_congestion_control(flags.tcp)
    dist.init_process_group("gloo")
    size = dist.get_world_size()
    names = [name for name in CONTENDERS if any(part in name for part in flags.only or [""])]
    if size == 1:  # Here the question is only what the wrapper costs.
        names = [name for name in names if name in (FLOOR, FAST) or name.startswith("DTGO")]
    blocks = flags.blocks * (8 if size == 1 else 1)
    if names and (rates := possible(flags.rates)):
        record(measuring.speeds("mlp", names, rates, blocks))
    if names and size == flags.ranks[0]:
        for seed in flags.seeds if flags.data else []:
            for name in names:
                assert flags.data is not None
                record([measuring.accuracy(name, seed, flags.data)])
        if rates := possible(flags.resnet_rates):
            record(measuring.speeds("resnet18", names, rates, min(blocks, 3)))
    dist.destroy_process_group()


def main(flags: Flags) -> None:
    out = flags.out or Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-links")
    results = out / "results.jsonl"
    if "RANK" in os.environ:
        return on_a_rank(flags, results)
    fashion.check_folder(flags.data)
    if flags.blocks < 1 or min(flags.ranks, default=1) < 1:
        raise SystemExit("--blocks and --ranks must be at least 1.")
    for part in flags.only:
        if not any(part in name for name in CONTENDERS):
            raise SystemExit(f"--only {part!r} matches none of: {'; '.join(CONTENDERS)}.")
    for rate in *flags.rates, *flags.resnet_rates:
        if not re.fullmatch(r"uncapped|[1-9]\d*[mg]bit", rate):
            raise SystemExit(f"A rate is uncapped, or such as 100mbit or 1gbit, not {rate!r}.")
    capped = hosts.can_make_hosts() and not flags.loopback
    if flags.tcp:
        allowed = Path("/proc/sys/net/ipv4/tcp_allowed_congestion_control").read_text().split()
        if not capped or flags.tcp not in allowed:
            raise SystemExit(f"--tcp needs test hosts, and one of: {', '.join(allowed)}.")
    out.mkdir(parents=True, exist_ok=True)
    results.touch()
    for count in flags.ranks:
        print(f"Measuring {count} rank(s) on", "test hosts" if capped else "loopback", flush=True)
        hosts.run_ranks([sys.executable, *sys.argv, "--out", str(out)], count, capped)
    report([json.loads(line) for line in results.read_text("utf-8").splitlines()], out)


if __name__ == "__main__":
    main(tyro.cli(Flags))
