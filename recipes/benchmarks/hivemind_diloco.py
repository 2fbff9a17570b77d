"""DiLoCo on hivemind's averager as a contender. Compressed updates are its fewest bytes."""

import hivemind
import hosts
import torch
import torch.distributed as dist
from contenders import Contender, Inner
from hivemind.compression import Float16Compression, Uniform8BitQuantization
from torch import Tensor, nn


class HivemindDiLoCo(Contender):
    def __init__(
        self,
        model: nn.Module,
        inner: Inner,
        local_steps: int,
        outer_lr: float,
        outer_momentum: float = 0,
        bits: int = 8,
    ) -> None:
        super().__init__(model, lambda plain: plain, local_steps, inner)
        rank, size, self._steps = dist.get_rank(), dist.get_world_size(), 0
        self._parameters = [each for each in model.parameters() if each.requires_grad]
        self._shared = [each.detach().clone() for each in self._parameters]
        self._outer = torch.optim.SGD(
            self._shared, outer_lr, outer_momentum, nesterov=outer_momentum > 0
        )

        # The daemon listens on the test host's own address, and knows only the first host.
        own = {"host_maddrs": [f"/ip4/{hosts.address(rank)}/tcp/0"], "use_relay": False}
        first: list[list[str]] = [[]]
        if rank == 0:
            self._dht = hivemind.DHT(start=True, **own)
            first = [[str(each) for each in self._dht.get_visible_maddrs()]]
        dist.broadcast_object_list(first)
        if rank:
            self._dht = hivemind.DHT(first[0], start=True, **own)
        self._averager = hivemind.DecentralizedAverager(
            [torch.zeros_like(each) for each in self._shared],
            self._dht,
            start=True,
            prefix="updates",
            target_group_size=size,
            min_matchmaking_time=2,
            request_timeout=1,
            compression={8: Uniform8BitQuantization, 16: Float16Compression}[bits](),
            allow_state_sharing=False,
        )

    def step(self, inputs: Tensor, labels: Tensor | None, lr: float) -> None:
        super().step(inputs, labels, lr)
        self._steps += 1
        if self._steps % self.period == 0:
            self._average()

    @torch.no_grad()
    def _average(self) -> None:
        with self._averager.get_tensors() as updates:
            for update, shared, own in zip(updates, self._shared, self._parameters, strict=True):
                shared.grad = torch.sub(shared, own, out=update)
        self._averager.step(timeout=900)
        self._outer.step()
        for shared, own in zip(self._shared, self._parameters, strict=True):
            own.copy_(shared)

    def close(self) -> None:
        dist.barrier()
        self._averager.shutdown()
        self._dht.shutdown()
