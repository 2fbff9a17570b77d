"""DDP scripts that know nothing of decentorch. `python -m` runs one, and saves what it returns."""

import copy
import os
import signal
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP


def collectives():
    """For three ranks. It returns every result, to be compared with gloo's."""
    rank, size, results = dist.get_rank(), dist.get_world_size(), {}

    def own(*shape, dtype=torch.float32):
        generator = torch.Generator().manual_seed(rank + len(results))
        return torch.randint(1, 9, shape, generator=generator).to(dtype)

    def empty(count=size):
        return [torch.zeros(2) for _ in range(count)]

    def call(name, output, *rest, keep=True, **options):
        getattr(dist, name)(output, *rest, **options)
        results[f"{name} {len(results)}"] = output if keep else None

    for op in ("SUM", "PRODUCT", "MIN", "MAX", "BAND", "BOR", "BXOR"):
        call("all_reduce", own(2, 3, dtype=torch.int64), getattr(dist.ReduceOp, op))
    for dtype in torch.bfloat16, torch.float64, torch.complex64, torch.uint8:
        call("all_reduce", own(5, dtype=dtype))
    for tensor in own(), own(0), own(300_000):
        call("all_reduce", tensor)
    call("broadcast", own(4, dtype=torch.bool), 2)
    call("reduce", own(4), 1, keep=rank == 1)
    call("all_gather", empty(), own(2))
    call("all_gather_into_tensor", torch.zeros(6, 2), own(2, 2))
    call("reduce_scatter_tensor", torch.zeros(2), own(6))
    call("scatter", torch.zeros(2), list(own(3, 2)) if rank == 2 else None, 2)
    call("all_to_all_single", torch.zeros(3 * (rank + 1)), own(6), [rank + 1] * 3, [1, 2, 3])
    dist.gather(own(2), gathered := empty() if rank == 2 else None, 2)
    dist.gather_object({rank}, objects := [None] * size if rank == 0 else None, 0)
    results["gathers"] = gathered, objects
    call("all_gather_object", [None] * size, {"rank": "x" * rank})
    call("broadcast_object_list", [rank, "text"], 1)
    call("scatter_object_list", [None], ["a", {"b"}, 3] if rank == 0 else None, 0)
    works = [
        dist.all_reduce(each, async_op=True) for each in results.setdefault("async", [*own(3, 2)])
    ]
    for work in reversed(works):
        work.wait()
    # Around the ring, with tags in another order on the receiver.
    sends = [dist.isend(own(2) + tag, (rank + 1) % size, tag=tag) for tag in (1, 2)]
    for tag in 2, 1:
        call("recv", torch.zeros(2), (rank - 1) % size, tag=tag)
    for work in sends:
        work.wait()
    if rank == 2:
        dist.send(own(2), 0)
        dist.send_object_list(["from 2"], 1)
    elif rank == 0:
        results["sender"] = dist.recv(buffer := torch.zeros(2)), buffer
    else:
        dist.recv_object_list(results.setdefault("sent", [None]), 2)
    pair = [
        (dist.isend, own(2), (rank + 1) % size),
        (dist.irecv, torch.zeros(2), (rank - 1) % size),
    ]
    for work in dist.batch_isend_irecv([dist.P2POp(*each) for each in pair]):
        work.wait()
    results["batch"] = pair[1][1]
    for members in [0, 1], [1, 2], [0, 2], [0, 1, 2]:
        group = dist.new_group(members)
        if rank in members:
            dist.broadcast(tensor := own(3), members[-1], group)
            dist.all_reduce(tensor, group=group)
            results[f"group {members}"] = tensor, dist.get_rank(group), dist.get_backend(group)
    dist.barrier()
    dist.monitored_barrier()
    return results


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.base, self.late = nn.Linear(8, 32), nn.Linear(32, 32)
        self.norm, self.head, self.unused = nn.BatchNorm1d(32), nn.Linear(32, 4), nn.Linear(2, 2)
        self.register_buffer("codebook", torch.randn(4))

    def forward(self, x):
        if self.training:
            self.codebook.lerp_(torch.randn(4), 0.01)
        return self.head(self.late(self.norm(self.base(x)).relu()).relu())


def everything(steps=300):
    """Two models and three optimizers, with most of what DDP scripts do around a step."""
    rank = dist.get_rank()
    torch.manual_seed(0)
    truth, held_out = torch.randn(8, 4), torch.randn(2000, 8)
    torch.manual_seed(rank)  # DDP has to give all ranks the first one's model.
    plain, other = Network(), nn.Linear(8, 4)
    plain.base.requires_grad_(False)
    model, second = DDP(plain, find_unused_parameters=True), DDP(other)
    first_base, average = plain.base.weight.clone(), copy.deepcopy(model).module
    trained = [p for name, p in plain.named_parameters() if p.requires_grad and "late" not in name]
    optimizer = torch.optim.AdamW(trained, 0.01, fused=True)
    sgd = torch.optim.SGD(other.parameters(), 0.03, momentum=0.9)
    scalers, compiled = (
        [torch.amp.GradScaler("cpu") for _ in "ab"],
        torch.compile(second, backend="eager"),
    )
    for step in range(int(steps)):
        if step == 20:
            optimizer.add_param_group({"params": plain.late.parameters()})
        if step == 40:
            sgd = torch.optim.SGD(other.parameters(), 0.03, momentum=0.9)
        if step == 60:
            other.load_state_dict({"weight": torch.full((4, 8), 9.0), "bias": torch.zeros(4)})
        if step == 62:
            after_load = other.weight.mean().item()
        for each, lr in (optimizer, 0.01), (sgd, 0.03):
            for group in each.param_groups:
                group["lr"] = lr * (1 - step / int(steps))
        model.zero_grad()
        second.zero_grad()
        for is_last in False, True:
            x = torch.randn(16, 8)
            y = x @ truth + torch.randn(16, 4) / 2
            with nullcontext() if is_last else model.no_sync():
                scalers[0].scale((model(x) - y).square().mean()).backward()
        overflow = torch.inf if step in range(100, 130, 3) and rank == 0 else 1
        scalers[1].scale((compiled(x) - y).square().mean() * overflow).backward()
        scalers[1].unscale_(sgd)
        nn.utils.clip_grad_norm_(other.parameters(), 5.0)
        for scaler, each in zip(scalers, (optimizer, sgd), strict=True):
            scaler.step(each)
            scaler.update()
        for mean, now in zip(
            average.state_dict().values(), plain.state_dict().values(), strict=True
        ):
            mean.copy_(0.9 * mean + 0.1 * now)
        if step % 7 == 0:
            dist.all_reduce(torch.ones(1))
    with torch.no_grad():
        losses = [
            (m.eval()(held_out) - held_out @ truth).square().mean() + 0.25
            for m in (plain, average, other)
        ]
    is_frozen = torch.equal(plain.base.weight, first_base)
    return torch.stack(losses), after_load, is_frozen, first_base, plain.codebook


def regression(steps=100, fault="", pause=0.01):
    """In its first attempt, the last rank has the `fault` at step 10."""
    torch.manual_seed(0)
    model = DDP(nn.Linear(16, 1))
    optimizer, is_last = (
        torch.optim.SGD(model.parameters(), 0.1),
        dist.get_rank() == dist.get_world_size() - 1,
    )
    torch.manual_seed(dist.get_rank())
    for step in range(int(steps)):
        Path(f"step{dist.get_rank()}").write_text(f"{os.getpid()} {step} ")
        if step == 10 and is_last and os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") == "0":
            if fault == "error":
                raise KeyError("no such column")
            if fault == "fewer steps":
                break
            if fault == "lower lr":
                optimizer.param_groups[0]["lr"] = 0.01
            if fault == "sleep":
                time.sleep(1)  # Until a heartbeat has told the others of its last step.
                os.kill(os.getpid(), signal.SIGSTOP)
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
        if step == 10 and fault == "fewer steps":  # The others then wait to compare their loads.
            model.module.load_state_dict({"weight": torch.full((1, 16), 99), "bias": torch.ones(1)})
        if fault == "slow collective":
            time.sleep(0.1 * is_last)
            dist.all_reduce(torch.ones(1))  # The slow line.
        x = torch.randn(32, 16)
        optimizer.zero_grad()
        (model(x) - x.sum(1, keepdim=True)).square().mean().backward()
        optimizer.step()
        time.sleep(float(pause))
    names = "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "GROUP_RANK"
    return (model.module.weight - 1).abs().max().item(), [int(os.environ[name]) for name in names]


def two_phases():
    """A second optimizer trains only the head. Returns the body, which the first has trained."""
    torch.manual_seed(dist.get_rank())
    model = DDP(nn.Sequential(nn.Linear(16, 16), nn.Linear(16, 1)))
    body, head = model.module
    start = body.weight.clone()
    for part in model, head:
        optimizer = torch.optim.SGD(part.parameters(), 0.1)
        for x in torch.randn(10, 32, 16):
            model.zero_grad()
            (model(x) - x.sum(1, keepdim=True)).square().mean().backward()
            optimizer.step()
    return start, body.weight.detach()


def mistakes():
    """Returns the error that each mistake has raised."""
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.optim import ZeroRedundancyOptimizer

    def without_ddp():
        torch.optim.SGD(nn.Linear(1, 1).parameters(), 1).step()

    def by_hand():
        model = DDP(nn.Linear(1, 1))
        for _ in range(5):
            model(torch.ones(1)).backward()
            model.module.bias.data -= model.module.bias.grad

    def resumed_alone():
        model = DDP(nn.Linear(1, 1))
        torch.optim.SGD(model.parameters(), 0.1 / (1 + dist.get_rank())).step()

    attempts = {
        "without DDP": without_ddp,
        "FSDP": lambda: fully_shard(nn.Linear(1000, 1000)),
        "ZeRO": lambda: ZeroRedundancyOptimizer(nn.Linear(9, 9).parameters(), torch.optim.Adam),
        "other models": lambda: DDP(nn.Linear(1, 1 + dist.get_rank())),
        "by hand": by_hand,
        "join": lambda: DDP(nn.Linear(1, 1)).join(),
        "resumed alone": resumed_alone,
        "other sizes": lambda: dist.all_reduce(torch.ones(1 + dist.get_rank())),
    }
    dist.broadcast(torch.zeros(3_000_000), 0)  # The large line.
    errors = {}
    for name, attempt in attempts.items():
        try:
            attempt()
        except (ValueError, RuntimeError) as error:
            errors[name] = str(error)
    return errors


def collectives_then_ddp():
    results, mean = collectives(), torch.tensor([1, 2 * dist.get_rank()])
    dist.all_reduce(mean, dist.ReduceOp.AVG)
    dist.destroy_process_group()
    dist.init_process_group("gloo", "tcp://127.0.0.1:1", rank=0, world_size=1)
    return results, mean, regression(200), everything(), two_phases()


def under_gloo():
    return collectives(), everything()


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torch.save(globals()[sys.argv[1]](*sys.argv[2:]), f"rank{os.environ['RANK']}.pt")
    dist.destroy_process_group()
