"""A transformer that is sharded within each replica, with gossip between the replicas.

torchrun --standalone --nproc-per-node 4 recipes/fsdp_loop.py TEXT_FILE --shards 2

Repeat the command with more --steps to resume.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import decentorch as dt

CONTEXT, BATCH = 64, 8


class Transformer(nn.Module):
    """Predicts the next byte, and returns its loss."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.embedding, self.position = nn.Embedding(256, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))

    def forward(self, text: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, text.device)
        hidden = self.embedding(text[:, :-1]) + self.position(torch.arange(CONTEXT).to(text))
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), text[:, 1:].flatten())


def sample(text: Tensor, count: int, seed: int) -> Tensor:
    windows = text.unfold(0, CONTEXT + 1, 1)
    chosen = torch.randint(len(windows), (count,), generator=torch.Generator().manual_seed(seed))
    return windows[chosen].long()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--shards", type=int, default=2, help="the ranks in each replica")
    algorithms = "auto", "DTGO", "FROST", "SparseRelay"
    parser.add_argument("--algorithm", choices=algorithms, default="DTGO")
    parser.add_argument("--width", type=int, default=256)
    parser.add_argument("--layers", type=int, default=8)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("runs/fsdp-loop"))
    flags = parser.parse_args()
    wrap = getattr(dt, flags.algorithm)
    text = torch.frombuffer(bytearray(flags.text.read_bytes()), dtype=torch.uint8)
    train_text, test_text = text.tensor_split([len(text) * 9 // 10])

    device = "cuda" if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]) else "cpu"
    replicas, shards = int(os.environ["WORLD_SIZE"]) // flags.shards, flags.shards
    mesh = init_device_mesh(device, (replicas, shards), mesh_dim_names=("replicate", "shard"))
    rank, ranks = dist.get_rank(), dist.get_world_size()

    torch.manual_seed(0)
    model = Transformer(flags.width, flags.layers)
    for block in model.blocks:
        fully_shard(block, mesh=mesh["shard"])
    fully_shard(model, mesh=mesh["shard"])
    inner = torch.optim.AdamW(model.parameters(), lr=1e-3)
    opt = wrap(inner, communicator=dt.ProcessGroup(mesh["replicate"].get_group()))

    path = flags.out / f"rank{rank}.pt"
    if path.exists():
        saved = torch.load(path, weights_only=True)
        model.load_state_dict(saved["model"])
        opt.load_state_dict(saved["opt"])

    for step in range(opt.round, flags.steps):
        opt.zero_grad()
        model(sample(train_text, BATCH, seed=step * ranks + rank).to(device)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        opt.step()

    flags.out.mkdir(parents=True, exist_ok=True)
    torch.save({"model": model.state_dict(), "opt": opt.state_dict()}, path)
    with opt.averaged(model), torch.no_grad():  # Every rank enters this.
        loss = model(sample(test_text, 8 * BATCH, seed=0).to(device)).item()
        dcp.save(model.state_dict(), checkpoint_id=flags.out / "mean")
    if rank == 0:
        print(f"test loss of the mean model after {opt.round} steps: {loss:.6f}")
        print(f"rank 0 has sent {opt.stats.bytes_sent:,} bytes to other replicas")
    opt.close()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
