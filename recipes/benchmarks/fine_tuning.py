"""Fine-tune distilgpt2's blocks on test hosts, and time each contender's whole job. Needs root.

    python recipes/benchmarks/fine_tuning.py --rate 100mbit --delay 12.5 --runs auto "ddp steps=3"

It needs Debian's dict-gcide, pip install '.[transformers]', and for a delay Debian's vde2.
"""

import gzip
import io
import os
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass

import hosts
import torch
import torch.distributed as dist
import transformers
import tyro
from runs import Run
from time_to_loss import contender_for
from torch import Tensor, nn
from workloads import DICTIONARY

MODEL, LENGTH, HELD_OUT = "distilbert/distilgpt2", 64, 32


@dataclass(frozen=True)
class Flags:
    """A job is the start, the steps, an evaluation halfway and at the end, and a save."""

    runs: tuple[str, ...] = ("alone steps=12", "auto", "ddp")
    ranks: int = 2
    rate: str = "uncapped"
    later_rate: str | None = None
    """The cap from half of the steps on."""
    delay: str = ""
    """Milliseconds between each host and the switch, so a round trip takes four times as many."""


class Blocks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        rates = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
        self.model = transformers.AutoModelForCausalLM.from_pretrained(MODEL, **rates)
        self.model.requires_grad_(False).get_submodule("transformer.h").requires_grad_()

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, labels=tokens).loss


def sequences() -> Tensor:
    text = " ".join(gzip.decompress(DICTIONARY.read_bytes())[-(10**6) :].decode("latin-1").split())
    tokens = transformers.AutoTokenizer.from_pretrained(MODEL)(text, verbose=False)["input_ids"]
    rows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]


def job(words: str, flags: Flags, data: Tensor) -> str:
    rank, size, (method, *pairs) = dist.get_rank(), dist.get_world_size(), words.split()
    run = Run.parse(" ".join([method, "steps=60 lr=0.0003 windows=2 topology=complete", *pairs]))
    batches = data[HELD_OUT:].split(run.windows)[rank::size]
    model, loss, in_steps = Blocks(), torch.zeros(()), 0.0
    hosts.cap(flags.rate)
    dist.barrier()
    started, sent = time.perf_counter(), hosts.bytes_sent()
    contender = contender_for(run, model)
    averaged = getattr(contender.opt, "averaged", nullcontext)
    for step in range(1, run.steps + 1):
        before, done = time.perf_counter(), (step - 1) / run.steps
        contender.step(batches[step], None, run.lr * min(step / 6, 1, 2 * (1 - done)))
        in_steps += time.perf_counter() - before
        if step in (run.steps // 2, run.steps):
            with averaged(model), torch.no_grad():
                losses = [model(each) for each in data[rank:HELD_OUT:size].split(1)]
                loss = torch.stack(losses).sum() / HELD_OUT
                torch.save(model.state_dict() if step == run.steps else {}, io.BytesIO())
            dist.all_reduce(loss)
            hosts.cap(flags.later_rate or flags.rate)
    contender.drain()
    seconds, sent = time.perf_counter() - started, hosts.bytes_sent() - sent
    return (
        f"| {words} | {seconds:.0f} | {in_steps / run.steps:.2f} | {sent / 1e6:,.0f} | {loss:.3f} |"
    )


def main(flags: Flags) -> None:
    if "RANK" not in os.environ:
        if not hosts.can_make_hosts():
            raise SystemExit("Test hosts need root and iproute2.")
        Blocks(), sequences()  # The test hosts cannot download.
        os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
        print(
            "| run | seconds | seconds a step | MB sent | loss |\n" + "| --- " * 5 + "|", flush=True
        )
        return hosts.run_ranks([sys.executable, *sys.argv], flags.ranks, True, flags.delay)
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["RANK"]) % len(cores)]})
    dist.init_process_group("gloo")
    data = sequences()
    for words in flags.runs:
        row = job(words, flags, data)
        if dist.get_rank() == 0:
            print(row, flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Flags))
