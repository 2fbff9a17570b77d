"""The copy of the model on which asynchronous communication rounds run."""

import threading
from typing import Any

from torch import Tensor

from decentorch.comm import Communicator
from decentorch.comm.open.handover import Snapshot
from decentorch.mixing.flat import Flat, Scale
from decentorch.mixing.slots import Slot
from decentorch.runtime.base import Replica
from decentorch.runtime.pace import Pace
from decentorch.topology.links import Mask


class Shadow(Replica):
    """A model copy that acts as plain SGD with lr = 1, whose gradient is minus the node's updates.

    The training thread passes its updates in with `exchange`, and gets the mixed model in return.

    Args:
        takes_schedules: Whether a joiner takes its peer's lr and schedulers too.

    Attributes:
        is_ready: Whether a finished communication round has mixed in all updates from `exchange`.
        received: A peer's state that the real model has yet to take over.
        stepping: Held while the inner optimizer steps. Take it before the lock, never after.
    """

    skipping, has_batch = None, True

    def __init__(
        self,
        real: Replica,
        pace: Pace,
        lock: threading.Condition,
        on_host: bool,
        takes_schedules: bool,
    ) -> None:
        self._real, self._pace, self._lock, self._on_host = real, pace, lock, on_host
        self._takes_schedules = takes_schedules
        self.received: Snapshot | None = None
        self.stepping = threading.Lock()

    def reset(self) -> Flat:
        """Copy the real model, and return the baseline from which its updates are measured."""
        x = self._real.read()
        self._seen, self._on_device = x.clone(), x.precise_zeros()
        self._x, self._mixed = self._staged(x).copy_(x), self._staged(x).copy_(x)
        is_beside = all(a.device == b.device for a, b in zip(x, self._x, strict=True))
        self._given = self._on_device if is_beside else self._staged(x)
        self._weight: Scale | None = None  # The weight of `_given`, or None once it is consumed.
        self._is_loaded, self.is_ready = False, True
        return self._seen

    # Methods for the training thread.

    def step_real(self) -> None:
        """Step the inner optimizer. Hold `stepping` for this, and the lock for the next four."""
        self._real.descend()

    def exchange(self, x: Flat, resting: Tensor | None) -> None:
        """Hand over the updates since the last call, and set `x` to the mixed model plus them."""
        weight = self._pace.weight
        given = self._on_device.copy_(self._seen).add_(x, -1)
        if self._given is not given:
            self._given.copy_(given)
        kept = None if resting is None else x.clone()
        x.copy_(self._mixed).add_(given, -weight)
        if kept is not None and resting is not None:
            x.copy_rows_(kept, resting)
        self._seen.copy_(x)
        self._weight, self.is_ready = weight, False

    def load(self, x: Flat) -> None:
        """Take the weights just loaded into the real model, and drop all pending updates."""
        self._mixed.copy_(self._seen.copy_(x))
        self._weight, self._is_loaded, self.is_ready = None, True, False

    def accept(self, x: Flat) -> None:
        """Make `x` the baseline from which the real model's updates are measured."""
        self._seen.copy_(x)

    def catch_up(self) -> None:
        if self.received is not None:
            header, tensors = self.received
            header = header if self._takes_schedules else header | {"groups": None}
            self._real.restore(Snapshot(header, tensors))
            self._seen.copy_(self._real.read())
            self.received = None

    # Methods for the communication thread.

    @property
    def has_update(self) -> bool:
        return self._weight is not None

    def take_load(self) -> bool:
        is_loaded, self._is_loaded = self._is_loaded, False
        if is_loaded:
            self._x.copy_(self._mixed)
        return is_loaded

    @property
    def momentum(self) -> float:
        return self._real.momentum

    @property
    def is_adaptive(self) -> bool:
        return self._real.is_adaptive

    def gradient(
        self, at: Flat | None = None, *, full: bool = False, out: Flat | None = None
    ) -> Flat:
        with self._lock:
            weight, self._weight = self._weight, None
            return (out or self._x.zeros_like()).copy_(self._given, 0 if weight is None else weight)

    def descend(
        self,
        direction: Flat | None = None,
        scale: Scale = 1,
        *,
        gain: Scale = 1,
        consume: bool = False,
    ) -> None:
        if direction is not None:
            self._x.add_(direction, -scale / gain)
            return
        with self._lock:
            weight, self._weight = self._weight, None
        if weight is not None:  # Nothing writes to `_given` until this communication round ends.
            self._x.add_(self._given, -scale * weight)

    def slots(self) -> list[Slot]:
        return self._real.slots()

    def hold(self, direction: Flat) -> Flat:
        return direction.clone()

    def read(self) -> Flat:
        return self._x

    def write_back(self) -> None:
        with self._lock:
            if not (self.has_update or self._is_loaded):
                self._mixed.copy_(self._x)
                self.is_ready = True
                self._lock.notify_all()

    def snapshot(self) -> Snapshot:
        # Copy, since training continues while the snapshot is sent.
        with self.stepping, self._lock:
            header, tensors = self.received or self._real.snapshot()
            copies = [each.detach().to("cpu", copy=True) for each in (*tensors, *self._x)]
            return Snapshot(header | {"run_step": self._pace.run_step}, copies)

    def restore(self, snapshot: Snapshot) -> None:
        (header, tensors), parts = snapshot, len(self._x.parts)
        with self._lock:
            self._mixed.copy_(self._x.copy_(Flat(tensors[-parts:])))
            self._weight, self._is_loaded, self.is_ready = None, False, True
            self._pace.run_step = float(header["run_step"])
            self.received = Snapshot(header, tensors[:-parts])

    def most_snapshot_bytes(self) -> int:
        return self._real.most_snapshot_bytes() + sum(part.nbytes for part in self._x)

    def schedules(self) -> dict[str, Any]:
        return self._real.schedules() if self._takes_schedules else {}

    def follow_schedules(self, theirs: dict[str, Any]) -> None:
        if self._takes_schedules:
            self._real.follow_schedules(theirs)

    # No-ops: the real model's replica handles skipped steps and the layout.

    def rest(self, nodes: Tensor | None) -> None: ...

    def rest_only(self, nodes: Tensor) -> None: ...

    def not_finite(self, value: Flat) -> None: ...

    def skip_as_faulty(self, nodes: Tensor | None, what: str) -> None: ...

    def agree_on_layout(self, communicator: Communicator, present: Mask) -> None: ...

    def share_start(self, communicator: Communicator, broadcast: bool) -> None: ...

    def written_entries(self) -> None: ...

    def begin_exchange(self, recent: Flat | None) -> None: ...

    def _staged(self, like: Flat) -> Flat:
        """Return zeros in at least float32, unpinned because pinning may double their memory."""
        zeros = like.precise_zeros()
        return zeros.on_host() if self._on_host else zeros
