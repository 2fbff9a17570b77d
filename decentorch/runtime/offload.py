"""Running an algorithm on a copy of the model in host memory."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from decentorch.algorithms.base import Local, LocalStep, Report
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.runtime.base import Layer


class _State(NamedTuple):
    own: Any
    on_host: Flat | None  # None if the model is already in host memory.


class _FromHost:
    """A proxy of `Local` for a host copy. Only the gradient takes extra memory on the device."""

    def __init__(self, local: Local, x: Flat, on_host: Flat) -> None:
        self._local, self._x, self._on_host = local, x, on_host

    def __getattr__(self, name: str) -> Any:
        return getattr(self._local, name)

    def gradient(self, *, out: Flat) -> Flat:
        return out.copy_(self._local.gradient())

    def descend(self, direction: Flat | None = None, *, consume: bool = False) -> None:
        self._x.copy_(self._on_host)
        self._local.descend(direction and self._local.hold(direction), consume=True)
        self._on_host.copy_(self._x)

    def descend_apart(self, step: LocalStep) -> Report:
        self._x.copy_(self._on_host)
        report = self._local.descend_apart(step)
        self._on_host.copy_(self._x)
        return report


@dataclass(frozen=True)
class Offloaded(Layer):
    """Wraps an algorithm, so that it runs and keeps its state in host memory."""

    def init(self, x: Flat, net: Net) -> _State:
        on_host = x.on_host()
        return _State(self.algorithm.init(on_host, net), None if on_host is x else on_host)

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        on_host = self._updated(state, x)
        local = local if on_host is x else cast(Local, _FromHost(local, x, on_host))
        self.algorithm.step(state.own, on_host, local, round)
        x.copy_(on_host)

    def after_load(self, state: _State, x: Flat, round: int) -> None:
        self.algorithm.after_load(state.own, self._updated(state, x), round)

    def _updated(self, state: _State, x: Flat) -> Flat:
        return x if state.on_host is None else state.on_host.copy_(x)
