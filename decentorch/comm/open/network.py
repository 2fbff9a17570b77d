"""`OpenNetwork`: the communicator that outlives its peers."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.util import Finalize
from typing import NoReturn

from torch import Tensor

from decentorch._checks import check_number
from decentorch.comm import startup
from decentorch.comm.base import Communicator, Reduction, Stats
from decentorch.comm.open.membership import Membership
from decentorch.comm.open.participation import Participation
from decentorch.comm.open.rendezvous import Invited, Rendezvous
from decentorch.comm.open.state_sharing import Model
from decentorch.comm.open.store import Store
from decentorch.errors import UsageError
from decentorch.sockets.invitation import invitation_from_environment
from decentorch.topology.links import Mask


class OpenNetwork(Communicator):
    """Real processes that may leave, stall and join while the others train on.

    With an invitation from `decentorch serve` in DECENTORCH_INVITE, it gets its rank from there.
    Otherwise it reads torchrun's variables, and DECENTORCH_SECRET or DECENTORCH_SECRET_FILE. It
    serves one wrapper. Wrapping waits for the initial ranks, or else joins the run that they have
    begun and takes their state.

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

    def __init__(
        self, *, peer_timeout: float = 10.0, timeout: float | None = None, run: str | None = None
    ) -> None:
        timeout = startup.DEFAULT_TIMEOUT if timeout is None else timeout
        for name, seconds in ("peer_timeout", peer_timeout), ("timeout", timeout):
            check_number(name, seconds, zero_allowed=False, most=10**6)
        self._timeouts = max(peer_timeout, 0.05), max(timeout, 0.05)
        invitation = invitation_from_environment()
        self._rendezvous: Rendezvous = (
            Invited(invitation, *self._timeouts) if invitation else Store(self._timeouts[1])
        )
        self._resources = ExitStack()
        self._resources.callback(self._rendezvous.close)
        # Before the channels drain, which they do at priority 1.
        self._leave = Finalize(self, self._resources.close, exitpriority=2)
        self.size, rank = self._rendezvous.size, self._rendezvous.rank
        self.nodes, self._is_invited = range(rank, rank + 1), invitation is not None
        if run is None:  # With an invitation, each machine has a torchrun of its own.
            by_torchrun = None if invitation else os.environ.get("TORCHELASTIC_RUN_ID")
            run = os.environ.get("DECENTORCH_RUN") or by_torchrun or "none"
        self._setup = {"run": str(run)}
        self._participation: Participation | None = None

    def __repr__(self) -> str:
        return f"OpenNetwork(rank {self.rank}, with {self.live})"

    @property
    def live(self) -> list[int]:
        """The ranks present, as this process last learned."""
        return self._participation.live if self._participation else []

    @property
    def age(self) -> int:
        """The rounds that this process's buffers have had since it last took another's state."""
        return self._participation.age if self._participation else 0

    @property
    def is_alone(self) -> bool:
        return False

    @property
    def leads(self) -> bool:
        """Whether this is the lowest live rank."""
        return self.rank == min(self.live, default=0)

    def identify_run(self) -> str:
        return self._entered().run_id

    def close(self) -> None:
        """Leave the network. This also happens at exit."""
        self._leave()

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        """Until this process enters, its setup is collected for the others to compare."""
        yield self._setup if self._participation is None else {}

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        values.copy_(self._entered().reduce(values, reduction, stats))

    def mean(self, values: Tensor, among: Mask | None = None) -> Tensor:
        return self._entered().reduce(values[0], "mean", None)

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

    # What follows serves the wrapper, the monitor and the trainer.

    @property
    def is_invited(self) -> bool:
        return self._is_invited

    def log_scalar(self, tag: str, value: float, step: int, *, is_mean: bool = False) -> None:
        """Add a point to the curves that `decentorch serve` writes, if there is one."""
        self._rendezvous.log((is_mean, tag[:200], step, value))

    def enter(self, model: Model, share_start: bool) -> Participation:
        if self._participation is not None:
            raise UsageError("An OpenNetwork serves one wrapper. Give that one all the parameters.")
        if not self._leave.still_active():
            raise UsageError("This OpenNetwork has been closed. Do that after the last step.")
        if self._setup["run"] == "none":  # Which is also what torchrun calls a run without a name.
            self._setup["WORLD_SIZE"] = str(self.size)
        try:
            membership = Membership(self._rendezvous, self._setup, *self._timeouts)
            self._participation = Participation(membership, model, share_start, self._timeouts)
            # Nothing here may refer to this network, which is also left when it is collected.
            self._resources.callback(self._participation.states.uploads.wait)
            self._resources.callback(membership.close)
            self._participation.enter()
        except BaseException:
            self._leave()
            raise
        return self._participation

    def _entered(self) -> Participation:
        if self._participation is None:
            self._refuse()
        return self._participation

    def _refuse(self) -> NoReturn:
        raise UsageError(
            "An OpenNetwork serves one wrapped optimizer, and cannot average plain tensors. Pass "
            "it as communicator= to a wrapper such as DTGO."
        )
