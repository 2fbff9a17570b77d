"""Streams among the fixed ranks of a process group, which start and end together."""

from contextlib import suppress
from multiprocessing.util import Finalize

import torch

from decentorch import _exits
from decentorch.comm.base import mean_bytes
from decentorch.errors import DecentorchError
from decentorch.optim.model.comparing import differing
from decentorch.optim.streaming.runtime import StreamRuntime
from decentorch.streams.link import AmongRanks, Link


class GroupStreams(StreamRuntime):
    """The runtime of an asynchronous `SparseRelay` under torchrun. All ranks must close it."""

    _at_exit: Finalize | None = None

    def enter(self, may_hold_gradient: bool) -> None:
        if not self.has_entered:
            self._begin_together()
            self.has_entered = True

    def restart(self, step_count: int) -> None:
        super().restart(step_count)
        if self.has_entered:
            counts = torch.tensor([[step_count]], dtype=torch.float64, device="cpu")
            self._loaded = self._run_step = int(self.communicator.mean(counts))

    def lay_out_again(self) -> None:
        if not self._is_behind:
            self._replica.read().copy_(self._model.packets.shared.values)
            self._replica.write_back()
        self._begin_together()

    def close(self) -> None:
        if self._at_exit is not None:
            self._at_exit.cancel()
        super().close()

    def leave(self) -> None:
        if self._engine is not None:
            self._link.close()
            self._among_ranks.close()
        if self.communicator.is_first_in_node:
            self.communicator.close()

    def _begin_together(self) -> None:
        network, replica = self.communicator, self._replica
        replica.agree_on_layout(network, self.topology.presence(0))
        replica.share_start(network, self.options.broadcast_init)
        for part in differing(replica.read().parts, network):
            part.copy_(network.mean(part)[None])
            self.stats.other_bytes += mean_bytes(part, network.size)
        replica.write_back()
        if self._engine is None:
            self._among_ranks = AmongRanks(network)
            self._link = Link(self._among_ranks, {}, network.timeout, network.timeout)
            self._make_engine()
            _exits.watch()
            self._at_exit = Finalize(None, self._close_at_exit, exitpriority=3)
        assert self._engine is not None
        self._loaded, self._is_behind = None, False
        self._run(self._engine.start_together(network.identify_run(), self._run_step, network.size))

    def _finish(self) -> None:
        with self.synchronized():
            self._link.leave()

    def _close_at_exit(self) -> None:
        with suppress(DecentorchError):
            if not _exits.is_failure(_exits.error_at_exit()):
                self.close()
