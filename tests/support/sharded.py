"""A tiny language model under `fully_shard`, beside the same model on one rank."""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor

import decentorch as dt
from tests.support import warm_ups

WORDS, WIDTH, BATCH = 11, 5, 4


class Model(nn.Module):
    """In two shards every parameter is uneven, and one shard of `gain` is empty."""

    def __init__(self, seed=0, dtype=torch.float64, norm=nn.LayerNorm):
        super().__init__()
        torch.manual_seed(seed)
        self.gain = nn.Parameter(torch.ones(1))
        self.embedding = nn.Embedding(WORDS, WIDTH)
        self.block = nn.Sequential(nn.Linear(WIDTH, 7), nn.Tanh(), nn.Linear(7, WIDTH))
        self.norm, self.head = norm(WIDTH), nn.Linear(WIDTH, WORDS, bias=False)
        self.head.weight = self.embedding.weight
        self.to(dtype)

    def forward(self, words):
        hidden = self.embedding(words)
        return self.head(self.norm(hidden + self.block(hidden))) * self.gain


def new_mesh(shards=2):
    """A worker outlives its process groups, and DTensor's caches would hand out the old ones."""
    DTensor._op_dispatcher.sharding_propagator.propagate_op_sharding.cache.cache_clear()
    getattr(torch._C, "_clear_DTensor_sharding_propagator_cache", lambda: None)()
    shape = dist.get_world_size() // shards, shards
    return init_device_mesh("cpu", shape, mesh_dim_names=("replicate", "shard"))


def split(model, mesh, **options):
    fully_shard(model.block, mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def between_replicas(mesh):
    return dt.ProcessGroup(mesh["replicate"].get_group())


def loss_of(model, step, ranks):
    """Each rank has data of its own."""
    seeded = (torch.Generator().manual_seed(1000 * step + rank) for rank in ranks)
    words = torch.cat([torch.randint(WORDS, (BATCH,), generator=each) for each in seeded])
    logits = model(words)
    wide = logits.to(torch.promote_types(logits.dtype, torch.float32))
    return nn.functional.cross_entropy(wide, (3 * words + 1) % WORDS)


def whole(model):
    """The parameters as one vector. All ranks of a node call it."""
    tensors = model.state_dict().values()
    return torch.cat(
        [(t.full_tensor() if isinstance(t, DTensor) else t).flatten() for t in tensors]
    )


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.05, momentum=0.5)


def adamw(parameters):
    return torch.optim.AdamW(parameters, lr=0.02, foreach=True)


class Training:
    """`kind` is "sharded"; "whole", with all of the node's data; or "central", with everyone's."""

    def __init__(self, mesh, kind, wrap=None, inner=sgd, model=None, **sharding):
        self.model = Model() if model is None else model
        self.ranks = {
            "sharded": [dist.get_rank()],
            "whole": mesh["shard"].mesh.tolist(),
            "central": range(dist.get_world_size()),
        }[kind]
        if kind == "sharded":
            split(self.model, mesh["shard"], **sharding)
        self.opt, self.step = inner(self.model.parameters()), 0
        if kind != "central":
            with warm_ups.shared():
                self.opt = wrap(self.opt, communicator=between_replicas(mesh))

    def backward(self):
        self.opt.zero_grad()
        loss_of(self.model, self.step, self.ranks).backward()

    def steps(self, count, before_step=None):
        for _ in range(count):
            self.backward()
            if before_step is not None:
                before_step(self)
            self.opt.step()
            self.step += 1
        return whole(self.model)


def pair(mesh, wrap, inner=sgd):
    return [Training(mesh, kind, wrap, inner) for kind in ("sharded", "whole")]


def assert_equal(actual, expected, name=""):
    """To rounding."""
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-10, msg=lambda m: f"{name}: {m}")
