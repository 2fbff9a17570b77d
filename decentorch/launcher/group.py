"""A torch process group whose ranks lie on several machines.

Every collective takes one hop: each rank sends its tensor straight to those that need it.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch.errors import PeerError, UsageError
from decentorch.launcher.transfers import Channel, Transfers

_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "SUM": torch.add,
    "AVG": torch.add,
    "PRODUCT": torch.mul,
    "MIN": torch.minimum,
    "MAX": torch.maximum,
    "BAND": torch.bitwise_and,
    "BOR": torch.bitwise_or,
    "BXOR": torch.bitwise_xor,
}


class Group(dist.ProcessGroup):
    """A `ProcessGroup` whose collectives run over the job's connections.

    torch calls its methods, with `opts` that name the root and the reduction.

    Args:
        open_channel: Opens the channel with this suffix to its name.
        backend: The one that the script has asked for.
    """

    def __init__(
        self, rank: int, size: int, open_channel: Callable[[str], Channel], backend: str
    ) -> None:
        super().__init__(rank, size)  # type: ignore[call-arg]
        self._channel, self._backend_name, self._name = functools.cache(open_channel), backend, ""
        self._rank, self._all = rank, range(size)
        self._others = [each for each in self._all if each != rank]
        self._channel("")

    def allreduce(self, tensors: list[Tensor], opts: Any = None) -> Transfers:  # type: ignore[override]
        work = self._work(tensors)
        for each in tensors:
            work.send(each, self._others)
        return self._reduce(work, [(each, each) for each in tensors], opts)

    def reduce(self, tensors: list[Tensor], opts: Any) -> Transfers:  # type: ignore[override]
        work, is_root = self._work(tensors), opts.rootRank == self._rank
        work.send(tensors[0], [] if is_root else [opts.rootRank])
        return self._reduce(work, [(tensors[0], tensors[0])] * is_root, opts)

    def reduce_scatter(  # type: ignore[override]
        self, outputs: list[Tensor], inputs: list[list[Tensor]], opts: Any = None
    ) -> Transfers:
        work = self._work(outputs)
        for rank in self._others:
            work.send(inputs[0][rank], [rank])
        return self._reduce(work, [(outputs[0], inputs[0][self._rank])], opts)

    def reduce_scatter_single(self, output: Tensor, input: Tensor, opts: Any = None) -> Transfers:
        return self.reduce_scatter([output], [self._split(input.contiguous())], opts)

    def broadcast(self, tensors: list[Tensor], opts: Any) -> Transfers:  # type: ignore[override]
        work, root = self._work(tensors), opts.rootRank
        work.send(tensors[0], self._others if root == self._rank else [])
        return work.receive_into([(tensors[0], root)], self._rank)

    def allgather(  # type: ignore[override]
        self, outputs: list[list[Tensor]], inputs: list[Tensor], opts: Any = None
    ) -> Transfers:
        (work := self._work(outputs[0])).send(inputs[0], self._others)
        return self._collect(work, outputs[0], inputs[0])

    def all_gather_single(self, output: Tensor, input: Tensor, opts: Any = None) -> Transfers:
        return self.allgather([self._split(output)], [input])

    def gather(  # type: ignore[override]
        self, outputs: list[list[Tensor]], inputs: list[Tensor], opts: Any
    ) -> Transfers:
        if opts.rootRank == self._rank:
            return self._collect(self._work(outputs[0]), outputs[0], inputs[0])
        (work := self._work()).send(inputs[0], [opts.rootRank])
        return work.receive_into([], self._rank)

    def gather_single(self, output: Tensor, input: Tensor, opts: Any = None) -> Transfers:
        return self.gather(
            [self._split(output)] if opts.rootRank == self._rank else [], [input], opts
        )

    def scatter(  # type: ignore[override]
        self, outputs: list[Tensor], inputs: list[list[Tensor]], opts: Any
    ) -> Transfers:
        work = self._work(outputs)
        if opts.rootRank == self._rank:
            for rank in self._others:
                work.send(inputs[0][rank], [rank])
            outputs[0].detach().copy_(inputs[0][self._rank].detach())
        return work.receive_into([(outputs[0], opts.rootRank)], self._rank)

    def alltoall(self, outputs: list[Tensor], inputs: list[Tensor], opts: Any = None) -> Transfers:
        work = self._work(outputs)
        for rank in self._others:
            work.send(inputs[rank], [rank])
        return self._collect(work, outputs, inputs[self._rank])

    def all_to_all_single(
        self,
        output: Tensor,
        input: Tensor,
        output_sizes: list[int],
        input_sizes: list[int],
        opts: Any = None,
    ) -> Transfers:
        outputs, inputs = (
            list(each.split(sizes) if sizes else each.tensor_split(len(self._all)))
            for each, sizes in ((output.detach(), output_sizes), (input, input_sizes))
        )
        return self.alltoall(outputs, inputs)

    def barrier(self, opts: Any = None) -> Transfers:
        return self.allreduce([torch.zeros(1, dtype=torch.uint8, device="cpu")])

    def monitored_barrier(self, timeout: Any = None, wait_all_ranks: bool = False) -> None:
        self.barrier().wait(timeout)

    def send(self, tensors: list[Tensor], rank: int, tag: int) -> Transfers:
        (work := Transfers(self._channel(f"tag {tag}"))).send(tensors[0], [rank])
        return work.receive_into([], self._rank)

    def recv(self, tensors: list[Tensor], rank: int, tag: int) -> Transfers:
        work = Transfers(self._channel(f"tag {tag}"), tensors)
        return work.receive_into([(tensors[0], rank)], self._rank)

    def recv_anysource(self, tensors: list[Tensor], tag: int) -> Transfers:
        """Unlike the other calls, it returns only once a message has begun to arrive."""
        channel = self._channel(f"tag {tag}")
        deadline = time.monotonic() + channel.timeout
        with channel.waits.waiting():
            while (token := channel.streams.unclaimed_sender(channel.group, 0)) is None:
                if time.monotonic() > deadline:
                    raise PeerError(f"No rank has sent anything within {channel.timeout:g} s.")
                time.sleep(0.002)
        return self.recv(tensors, channel.tokens.index(token), tag)

    # The same calls under the names that other releases of torch use.
    allreduce_coalesced = allreduce
    _allgather_base = all_gather_single
    _reduce_scatter_base = reduce_scatter_single  # type: ignore[assignment]
    alltoall_base = all_to_all_single  # type: ignore[assignment]

    # torch would ask a backend for these, and this group has none.

    def getBackendName(self) -> str:
        return self._backend_name

    def _get_backend(self, device: torch.device) -> "Group":  # type: ignore[override]
        return self

    def _set_group_name(self, name: str) -> None:
        self._name = name

    @property
    def group_name(self) -> str:  # type: ignore[override]
        return self._name

    @property
    def _device_types(self) -> list[torch.device]:
        return [torch.device("cpu")]

    def _work(self, result: Sequence[Tensor] = ()) -> Transfers:
        return Transfers(self._channel(""), result)

    def _split(self, joined: Tensor) -> list[Tensor]:
        return list(joined.detach().view(len(self._all), joined.numel() // len(self._all)))

    def _collect(self, work: Transfers, outputs: list[Tensor], own: Tensor) -> Transfers:
        outputs[self._rank].detach().copy_(own.detach().reshape(outputs[self._rank].shape))
        return work.receive_into(list(zip(outputs, self._all, strict=True)), self._rank)

    def _reduce(self, work: Transfers, pairs: list[tuple[Tensor, Tensor]], opts: Any) -> Transfers:
        """For each output and this rank's input, combine all inputs in the order of the ranks."""
        name = opts.reduceOp.op.name if opts else "SUM"
        if name not in _OPERATIONS:
            raise UsageError(f"ReduceOp.{name} is not supported between machines. Use SUM.")
        inputs = [
            [own.detach().cpu() if r == self._rank else work.receive(own, r) for r in self._all]
            for _, own in pairs
        ]

        def finish() -> None:
            for (output, _), parts in zip(pairs, inputs, strict=True):
                total = functools.reduce(_OPERATIONS[name], parts)
                if name == "AVG":
                    rounding = None if total.is_floating_point() else "trunc"
                    total = total.div(len(parts), rounding_mode=rounding)
                output.detach().copy_(total.reshape(output.shape))

        return work.then(finish)
