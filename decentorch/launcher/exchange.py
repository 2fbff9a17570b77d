"""One optimizer's steps as packets between the machines, which keep in step with each other."""

import hashlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch import _torch
from decentorch.comm import ProcessGroup, Stats
from decentorch.comm.open.machine import Machine
from decentorch.errors import MismatchError
from decentorch.launcher.world import World
from decentorch.optim.model.inner import check_inner, parameters_of
from decentorch.optim.model.parameters import trained
from decentorch.optim.model.untrained import Untrained
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.streaming.buffers import BufferSender
from decentorch.optim.streaming.machine_model import MachineModel
from decentorch.optim.streaming.runtime import MOST_STEPS_ALONE, is_load
from decentorch.streams.engine import Engine, Rules
from decentorch.streams.joining import Waiting
from decentorch.streams.link import Link
from decentorch.streams.member import Member
from decentorch.streams.own_data import OwnData

# After this long in a collective, a machine reports `is_blocked`, so that peers do not wait for it.
_BLOCKED_SECONDS = 0.5
# The momentum is capped at this / machines, but not below MOST_MOMENTUM. A higher cap adds
# lag, and under a lower one the script's lr may be unstable. Tuned on unchanged_scripts.py.
_MOMENTUM_TIMES_MACHINES = 1.2
# The step count of an optimizer that has state, but does not count its steps, as SGD.
_UNCOUNTED = -1


class _ThisMachine(ProcessGroup):
    """This machine's ranks. Even a single one has other machines to exchange with."""

    is_alone = False

    def shares_peers(self, group: object) -> bool:
        """DDP's group has only ranks that hold the same model."""
        return False


class _JobLink(Link):
    """A `Link` that leaves failure detection to the `Job`, and reports blocking collectives."""

    world: World

    def has_ended(self, token: str) -> bool:
        return False

    def send_due(self) -> None:
        if hasattr(self, "world"):
            since = self.world.waits.since
            self.node.status.is_blocked = time.monotonic() - (since or 1e18) > _BLOCKED_SECONDS
        super().send_due()


class Exchange:
    """Exchanges one optimizer's updates between the machines.

    All ranks must make each call. Only a machine's first rank runs the `Engine`.

    Args:
        model: For its buffers, and for the names that `decentorch pull` gives the parameters.
        channel: Tells its frames from those of the other exchanges that are open.
        number: Differs between all exchanges of the job.
        sends_buffers: DDP's `broadcast_buffers`.
    """

    def __init__(
        self,
        world: World,
        inner: Optimizer,
        model: nn.Module,
        channel: int,
        number: int,
        sends_buffers: bool,
    ) -> None:
        job, group, device = world.job, world.local_group(), parameters_of(inner)[0].device
        self._world, self._inner, self.channel, self._restarts = world, inner, channel, 0
        self._ranks = _ThisMachine(group, timeout=world.timeout, device=device)
        check_inner(inner, self._ranks, tracks_gradient=False)
        self._machine = Machine(world.timeout, group) if len(job.local_ranks) > 1 else None
        if self._machine is not None:
            self._machine.use_device(device)
        self._untrained, self._stats = Untrained(model, inner, self._ranks), Stats()
        self._link: _JobLink | None = None
        self._module, self._sends_buffers = model, sends_buffers
        self._number = number
        _check_same_state(world, inner)
        self._replica = TorchReplica(
            inner, self._ranks, self._stats, None, None, False, self._untrained
        )
        self._model = MachineModel(self._replica, inner, self._machine, None, False, False)
        most = _MOMENTUM_TIMES_MACHINES / len(job.machines)
        self._model.most_momentum = max(most, self._model.most_momentum)
        self.steps = 0
        self._begin(self._replica.layout.flat.parameters)

    @property
    def lr(self) -> float:
        return self._model.lr

    @property
    def wait_seconds(self) -> float:
        return self._stats.wait_seconds

    def step(self, closure: Callable[[], Any] | None, found_inf: Tensor | None) -> Any:
        """Take the optimizer's step. With `found_inf` set, it is skipped but still counts."""
        replica = self._replica
        with torch.no_grad():
            replica.begin_step(closure)
            replica.evaluate()
            if replica.layout.change() in ("added", "unfrozen"):
                self._add_parameters()
            was_written = replica.inspect(found_inf, None)
            if self._machine is not None:  # The script may have written on one rank only.
                self._machine.all_reduce(
                    flag := torch.tensor([[int(was_written)]], device="cpu"), "max"
                )
                was_written = bool(flag)
            if was_written and self._on_first_rank("looking for a load", self._have_all_loaded):
                self._begin(replica.layout.flat.parameters)
            self._on_first_rank("taking a step", self._step)
            replica.write_back()
            _torch.mark_stepped(self._inner)
            self.steps += 1
            return replica.end_step()

    def close(self) -> None:
        """Stop exchanging. The parameters stay as they are, as the script may have loaded them."""
        if self._link is not None:
            self._link.leave()
            self._link.close()

    def _take_shared_model(self) -> None:
        """Let the machines send what is left of their updates, and all take the same parameters."""
        self._replica.read()
        self._on_first_rank("meeting", self._meet)
        self._replica.write_back()
        self._replica.layout.flat.note()

    def _begin(self, unequal: list[Tensor]) -> None:
        """Broadcast `unequal` from rank 0, and restart the shared model from the parameters."""
        self._world.copy_from_rank_0(unequal, "an optimizer")
        self._replica.read()
        self._restarts += 1
        self._on_first_rank("starting the exchange", self._start)

    def _add_parameters(self) -> None:
        """Take the shared model on all machines, and restart it with the new parameters."""
        layout = self._replica.layout
        before = set(layout.flat.parameters)
        self._take_shared_model()
        layout.add_trained_parameters()
        self._begin([each for each in trained(layout.flat.parameters) if each not in before])

    def _on_first_rank(self, activity: str, work: Callable[[], Any]) -> Any:
        return work() if self._machine is None else self._machine.decide(activity, work)

    # On a machine's first rank.

    def _start(self) -> None:
        world, job = self._world, self._world.job
        if self._link is None:
            self._link = _JobLink(world.rendezvous, {}, world.timeout, world.timeout, self.channel)
            self._link.world, self._link.is_fixed = world, True
            self._link.node.status.rank = job.rank
            member = Member(self._link.node, self._model, self._link)
            self._link.offer_model(member, self._model.can_be_read_by_a_thread)
            ranks = len(job.local_ranks)
            rules = Rules(ranks / len(job.tokens), None, MOST_STEPS_ALONE, OwnData(ranks, 1, 1))
            self._engine = Engine(member, rules)
            self._buffers = BufferSender(self._model, self._engine, self._machine is not None)
        name = f"{job.name} {self._number} {self._restarts}"
        run = hashlib.sha256(name.encode()).hexdigest()[:16]
        self._run(self._engine.start_together(run, self.steps, len(job.machines)))

    def _step(self) -> None:
        self._run(self._engine.step())
        if self._sends_buffers:
            self._buffers.send_if_due()

    def _meet(self) -> None:
        self._run(self._engine.meet())
        self._engine.leave_meeting()
        self._model.adopt()

    def _have_all_loaded(self) -> bool:
        """Return whether the script has given all machines new weights since their last step.

        A small write, such as clipping, is part of the machine's update.
        """
        if not is_load(self._replica, self._model, self._engine):
            return False
        if self._run(self._vote_on_load()):
            return True
        warnings.warn(
            "The weights were replaced on this machine but not on all, so the machines now have "
            "different models, as they would under DDP. This one goes back to the shared model. "
            "Load weights on every rank.",
            stacklevel=2,
        )
        self._model.adopt()
        return False

    def _vote_on_load(self) -> Waiting:
        """Wait until each other machine has announced a load in this step, or has gone beyond."""
        node, step = self._engine.node, self._engine.node.status.own_steps + 1
        with node.lock:
            node.announce(loaded_in=step)
        while True:
            with node.lock:
                others = node.roster.present().values()
            if any(each.own_steps >= step != each.loaded_in for each in others):
                return False
            if all(each.loaded_in == step for each in others):
                return True
            yield

    def _run(self, work: Waiting) -> Any:
        assert self._link is not None
        result, waited = self._link.run(work)
        self._stats.wait_seconds += waited
        return result


def _check_same_state(world: World, optimizer: Optimizer) -> None:
    """Raise if only some machines have resumed from a checkpoint. Every rank calls it."""
    first = next(iter(optimizer.state.values()), None)
    steps = float(first.get("step", _UNCOUNTED)) if isinstance(first, dict) and first else 0.0
    own = [steps, float(optimizer.param_groups[0].get("lr") or 0)]
    rows = world.gather(torch.tensor(own, dtype=torch.float64, device="cpu"))
    for rank, row in enumerate(rows):
        if not torch.allclose(row, rows[0], rtol=1e-4, atol=0):
            raise MismatchError(
                f"The optimizer of rank 0 starts {_describe_start(*rows[0].tolist())}, but that of "
                f"{world.job.describe(rank)} {_describe_start(*row.tolist())}. The machines share "
                "no disk, so each needs the checkpoint."
            )


def _describe_start(steps: float, lr: float) -> str:
    start = "from a loaded state" if steps == _UNCOUNTED else f"at step {steps:.0f}"
    return f"{start} with lr {lr:g}"
