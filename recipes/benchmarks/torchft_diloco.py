"""torchft's DiLoCo and Streaming DiLoCo as a contender, with each test host as a replica group."""

from datetime import timedelta

import hosts
import torch
import torch.distributed as dist
from contenders import Contender, Inner
from torch import nn
from torchft import Manager, ProcessGroupGloo
from torchft.coordination import LighthouseServer
from torchft.local_sgd import DiLoCo

# One exchange takes minutes on the slowest link.
_PATIENCE = timedelta(minutes=15)


class TorchftDiLoCo(Contender):
    """With several `fragments` they take turns, and each travels for `delay` steps.

    A fragment that arrives is mixed with the share `alpha` of the local one.
    """

    def __init__(
        self,
        model: nn.Module,
        inner: Inner,
        local_steps: int,
        outer_lr: float,
        outer_momentum: float = 0,
        fragments: int = 1,
        delay: int = 0,
        alpha: float = 0,
    ) -> None:
        super().__init__(model, lambda plain: plain, local_steps, inner)
        rank, size = dist.get_rank(), dist.get_world_size()
        own, port = hosts.address(rank), torch.zeros((), dtype=torch.int64)
        if rank == 0:
            self._lighthouse = LighthouseServer(f"{own}:0", size, quorum_tick_ms=10)
            port.fill_(int(self._lighthouse.address().rsplit(":", 1)[1]))
        dist.broadcast(port, 0)
        self._store = dist.TCPStore(own, 0, is_master=True, wait_for_workers=False)
        self._manager = Manager(
            ProcessGroupGloo(_PATIENCE),
            load_state_dict=lambda state: None,
            state_dict=dict,
            min_replica_size=size,
            use_async_quorum=False,
            rank=0,
            world_size=1,
            store_addr=own,
            store_port=self._store.port,
            lighthouse_addr=f"http://{hosts.address(0)}:{int(port)}",
            replica_id=str(rank),
            hostname=own,
            timeout=_PATIENCE,
            init_sync=False,
        )
        parameters = [each for each in model.parameters() if each.requires_grad]
        size_of_part = -(-len(parameters) // fragments)
        starts = range(0, len(parameters), size_of_part)
        parts = [nn.ParameterList(parameters[start : start + size_of_part]) for start in starts]
        outer = [
            torch.optim.SGD(
                part.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0
            )
            for part in parts
        ]
        self._diloco = DiLoCo(
            self._manager,
            parts,
            self.opt,
            outer,
            local_steps,
            pin_memory=False,
            use_bucketization=True,
            fragment_sync_delay=delay,
            fragment_update_alpha=alpha,
        ).__enter__()

    def close(self) -> None:
        dist.barrier()
        self._diloco.__exit__(None, None, None)
        self._manager.shutdown()
        dist.barrier()
        if dist.get_rank() == 0:
            self._lighthouse.shutdown()
