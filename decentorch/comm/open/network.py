"""`OpenNetwork`: the communicator that keeps training when peers leave or join."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from multiprocessing.util import Finalize
from typing import Any, Literal, NoReturn, Protocol, Self, TypeVar

import torch.distributed as dist
from torch import Tensor

from decentorch._checks import check_number
from decentorch.comm import startup
from decentorch.comm.base import Communicator, Reduction, Stats
from decentorch.comm.open.data_counts import DataCounts
from decentorch.comm.open.experiment import Experiment
from decentorch.comm.open.machine import Machine
from decentorch.comm.open.membership import Membership
from decentorch.comm.open.participation import Participation
from decentorch.comm.open.places import shared_place
from decentorch.comm.open.rendezvous import Invited, Rendezvous
from decentorch.comm.open.reports import Reports
from decentorch.comm.open.state_sharing import Model
from decentorch.comm.open.store import Store
from decentorch.errors import UsageError
from decentorch.sockets.client import Client
from decentorch.sockets.invitation import invitation_from_environment
from decentorch.topology.links import Mask

_Result = TypeVar("_Result")
# The default timeout of `at_own_pace`, equal to the frameworks' own. It is long because people
# start machines by hand, and each may first download a model.
_PATIENCE = 1800.0
# Set while an integration wraps an optimizer: the network that it has already opened.
offered_network: ContextVar[Any] = ContextVar("offered_network", default=None)


class Participant(Protocol):
    """The interface to this process's part in a run, whether that runs in rounds or as streams."""

    @property
    def live(self) -> list[int]: ...

    @property
    def age(self) -> int: ...

    @property
    def run_id(self) -> str: ...

    def reduce(
        self, values: Tensor, reduction: Reduction | Literal["mean"], stats: Stats | None
    ) -> Tensor: ...


class _Leaving(Protocol):
    def leave(self) -> None: ...

    def close(self) -> None: ...


_Link = TypeVar("_Link", bound=_Leaving)


class OpenNetwork(Communicator):
    """Real processes that may leave, stall and join while the others keep training.

    With an invitation from `decentorch serve` in DECENTORCH_INVITE, it gets its rank from there,
    and all processes of a torchrun job are together one node. Otherwise it reads torchrun's
    variables, and DECENTORCH_SECRET or DECENTORCH_SECRET_FILE. It serves one wrapper. Wrapping
    waits for the initial ranks, or else joins the run that they have begun and takes their state.

    Args:
        peer_timeout: The seconds of silence, or of keeping others waiting, after which a rank is
            left out. A rank whose process has ended is noticed at once.
        timeout: The seconds to wait for the initial ranks, for a message that makes no progress,
            and for the others after being cut off from them.
        run: A name that all processes of the run share. By default DECENTORCH_RUN, or
            torchrun's --rdzv-id. Without a name, WORLD_SIZE must match instead.

    Attributes:
        size: The number of initial ranks. One that joins may have a higher `rank`.
    """

    stacked, is_open = False, True
    machine: Machine | None = None
    # Whether the user's DDP gives the ranks of the machine one gradient.
    is_in_ddp = False
    # The size of this machine's data, if the user has given it.
    examples = 0
    counts: DataCounts | None = None
    # The connection to `decentorch serve`, on a machine's first rank.
    client: Client | None = None

    def __new__(
        cls, *, peer_timeout: float = 10.0, timeout: float | None = None, run: str | None = None
    ) -> Self:
        # An integration opens the network before `wrap` runs, and a second one would take another
        # rank. So return the open one, on which `__init__` only sets the timeouts and the run name.
        return offered_network.get() or super().__new__(cls)

    def __init__(
        self, *, peer_timeout: float = 10.0, timeout: float | None = None, run: str | None = None
    ) -> None:
        is_offered = self is offered_network.get()
        seconds = self._timeouts[1] if is_offered else startup.DEFAULT_TIMEOUT
        seconds = seconds if timeout is None else timeout
        for name, each in ("peer_timeout", peer_timeout), ("timeout", seconds):
            check_number(name, each, zero_allowed=False, most=10**6)
        self._timeouts: tuple[float, float] = max(peer_timeout, 0.05), max(seconds, 0.05)
        if is_offered:
            self._setup["run"] = run or self._setup["run"]
            return
        invitation = invitation_from_environment()
        if run is None:  # With an invitation, each machine has a torchrun of its own.
            by_torchrun = None if invitation else os.environ.get("TORCHELASTIC_RUN_ID")
            run = os.environ.get("DECENTORCH_RUN") or by_torchrun or "none"
        self._setup: dict[str, str] = {"run": str(run)}
        self._participation: Participant | None = None
        self.is_invited, self._live = invitation is not None, list[int]()
        self._resources = ExitStack()
        self._channel: Callable[[], int] = lambda: 0
        # At exit, leave before the channels drain, which they do at priority 1.
        self._leave = Finalize(self, self._resources.close, exitpriority=2)
        if invitation and _ranks_of_the_job() > 1:
            self.within = self.machine = Machine(timeout)
            self.node_ranks = range(self.machine.size)

        def take_place() -> tuple[int, int, bool]:
            self._rendezvous: Rendezvous
            if invitation and self.follows_examples:
                place = shared_place(invitation, *self._timeouts)
                self._rendezvous, ticket = place.rendezvous, place.enter()
                self._channel = partial(place.channel, ticket)
                self._resources.callback(place.leave, ticket)
            else:
                self._rendezvous = (
                    Invited(invitation, *self._timeouts) if invitation else Store(self._timeouts[1])
                )
                self._resources.callback(self._rendezvous.close)
            self.client = client = self._rendezvous.client
            has_own_data = bool(client and client.endpoint.directory.own_data)
            return self._rendezvous.size, self._rendezvous.rank, has_own_data

        self.size, rank, self.has_own_data = self.on_first_rank("opening the network", take_place)
        self.nodes = range(rank, rank + 1)
        self.reports, self.experiment = Reports(self.client), Experiment(self.client)

    def __repr__(self) -> str:
        return f"OpenNetwork(rank {self.rank}, with {self.live})"

    @property
    def live(self) -> list[int]:
        """The ranks present, as this process last learned."""
        return self._participation.live if self._participation else self._live

    @property
    def age(self) -> int:
        """The steps that this process's buffers have seen since it last took a peer's state."""
        return self._participation.age if self._participation else 0

    @property
    def is_alone(self) -> bool:
        return False

    @property
    def leads(self) -> bool:
        """Whether this is the lowest live rank."""
        return self.is_first_in_node and self.rank == min(self.live, default=0)

    @property
    def shares_gradients(self) -> bool:
        return super().shares_gradients and not self.is_in_ddp

    def identify_run(self) -> str:
        return self.on_first_rank("naming the run", lambda: self._entered().run_id)

    def close(self) -> None:
        """Leave the network. This also happens at exit."""
        self._leave()

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        """Compare the setup within the machine, and record it for the peers to check on entry."""
        with ExitStack() as stack:
            setup = stack.enter_context(self.machine.agreement(activity)) if self.machine else {}
            yield (own := dict[str, str]())
            setup.update(own)
            if self._participation is None:
                self._setup.update(own)

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        values.copy_(self._reduced(values, reduction, stats))

    def mean(self, values: Tensor, among: Mask | None = None) -> Tensor:
        return self._reduced(values, "mean", None)[0]

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        return [json.loads(json.dumps(texts))]

    def for_plain_tensors(self) -> NoReturn:
        self._refuse()

    def broadcast(self, values: Tensor) -> NoReturn:
        self._refuse()

    def channel(self, *_: object) -> NoReturn:
        self._refuse()

    def router(self, *_: object) -> NoReturn:
        self._refuse()

    # The methods below are for the wrapper, the monitor and the trainer.

    @property
    def timeout(self) -> float:
        return self._timeouts[1]

    def on_first_rank(self, activity: str, work: Callable[[], _Result]) -> _Result:
        """Run `work` on the machine's first rank, and return its result on all of its ranks.

        All ranks of the machine must call it. Unlike `Machine.decide`, it also works with one rank.
        """
        if self.machine is None:
            return work()
        result, self._live = self.machine.decide(activity, lambda: (work(), self.live))
        return result

    def count_examples(
        self,
        batch: int | None = None,
        size: int = 0,
        own_steps: int | None = None,
        ends_by_epochs: bool = False,
    ) -> DataCounts:
        """Return the batch and data sizes, once the initial machines have reported theirs.

        Later calls return the first call's result. Without `batch`, each rank's batch counts as one
        example. The other arguments are as in `DataCounts`.
        """

        def gather() -> DataCounts:
            assert self.client is not None
            own = batch or max(len(self.node_ranks), 1), size or self.examples, own_steps
            return DataCounts.gather(self.client, *own, self.timeout)

        if self.counts is None:
            counts = DataCounts(*self.on_first_rank("counting the examples", gather))
            counts.check_sizes(ends_by_epochs)
            self.counts = counts
            if counts.size:
                self.experiment.settings["number of examples"] = f"{counts.size:,}"
        return self.counts

    def enter(self, model: Model, share_start: bool, step: int = 0) -> Participation:
        """Join a run that communicates in lockstep rounds, and wait for the first view."""
        self._complete_setup(is_streams=False)
        try:
            membership = Membership(self._rendezvous, self._setup, *self._timeouts)
            self._participation = run = Participation(
                membership, model, share_start, self._timeouts
            )
            # The callbacks must not refer to self, or garbage collection could not close it.
            self._resources.callback(run.states.uploads.wait)
            self._resources.callback(membership.close)
            run.enter(step)
        except BaseException:
            self._leave()
            raise
        return run

    def open_link(self, make: Callable[..., _Link]) -> _Link:
        """Open the link of a run of streams. The caller then calls `take_part`.

        Closing this network also leaves and closes the link.
        """
        self._complete_setup(is_streams=True)
        setup = self._setup | {"engine": "streams"}
        link = make(self._rendezvous, setup, *self._timeouts, self._channel())
        self._resources.callback(link.close)
        self._resources.callback(link.leave)
        return link

    def take_part(self, participation: Participant) -> None:
        self._participation = participation

    def _complete_setup(self, is_streams: bool) -> None:
        if self.has_own_data and not (is_streams and self.follows_examples):
            raise UsageError(
                "Under `decentorch serve --own-data`, only dt.auto weighs the machines by their "
                "data. Use that, as wrap=dt.auto in a framework or --algorithm auto in the trainer."
            )
        if self._participation is not None:
            raise UsageError("An OpenNetwork serves one wrapper. Give that one all the parameters.")
        if not self._leave.still_active():
            raise UsageError("This OpenNetwork has been closed. Do that after the last step.")
        if self._setup["run"] == "none":  # torchrun also calls an unnamed run "none".
            self._setup["WORLD_SIZE"] = str(self.size)
        if self._channel():  # Only a script's first optimizer reports the machine's steps.
            self.reports.leave_steps_to_another()
        elif self.client and self.follows_examples:
            try:
                self.experiment.check_checkpoint(self.timeout)
            except BaseException:
                self._leave()
                raise

    def _reduced(
        self, values: Tensor, reduction: Reduction | Literal["mean"], stats: Stats | None
    ) -> Tensor:
        """Reduce over all machines, and return the result on every rank of this one.

        A mean or max covers all ranks, whose buffers and flags may differ. A sum counts each
        machine once.
        """
        machine = self.machine
        if machine is None or machine.is_deciding:
            return self._entered().reduce(values, reduction, stats)
        result = machine.mean(values)[None] if reduction == "mean" else values.clone()
        if reduction == "max":
            machine.all_reduce(result, "max")

        def reduce() -> None:
            result.copy_(self._reduced(result, reduction, stats))

        self.on_first_rank("reducing", reduce)
        machine.broadcast(result)
        return result

    def _entered(self) -> Participant:
        if self._participation is None:
            self._refuse()
        return self._participation

    def _refuse(self) -> NoReturn:
        raise UsageError(
            "An OpenNetwork serves one wrapped optimizer, and cannot average plain tensors. Pass "
            "it as communicator= to a wrapper such as DTGO."
        )


class _AtOwnPace(OpenNetwork):
    follows_examples = True


def at_own_pace(timeout: float | None = None) -> OpenNetwork:
    """Open the invitation's network, on which each update is weighted by its batch size.

    All networks that one process opens in this way share one rank.
    """
    return _AtOwnPace(timeout=timeout or _PATIENCE)


def _ranks_of_the_job() -> int:
    return dist.get_world_size() if dist.is_initialized() else startup.launched_ranks() or 1
