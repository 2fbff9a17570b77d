"""Streams without sockets or clocks: machines take turns in one thread, in seeded virtual time."""

import heapq
import itertools
import random
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from unittest import mock

import torch

import decentorch as dt
from decentorch.comm import Stats
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.streaming.machine_model import MachineModel
from decentorch.sockets.frames import Frame, Kind
from decentorch.streams import member
from decentorch.streams.engine import Engine, Rules
from decentorch.streams.member import Member
from decentorch.streams.node import Node

TICK = 0.05


@dataclass
class Links:
    """Each frame is lost or repeated with these chances, and late by up to `jitter` more."""

    latency: float = 0.01
    jitter: float = 0.0
    loss: float = 0.0
    repeats: float = 0.0


class _NotAlone(dt.ProcessGroup):
    is_alone = False


class World:
    """`size` machines start a run, each of whose steps is 1 / `size` of the run's."""

    def __init__(self, size, seed=0, links=None, peer_timeout=5.0, timeout=120.0):
        self.size, self.links, self.chance = size, links or Links(), random.Random(seed)
        self.peer_timeout, self.timeout = peer_timeout, timeout
        self.time, self.machines, self.cut = 0.0, {}, set()
        self._events, self._order = [], itertools.count()
        # The streams' names decide ties, such as who leads a meeting.
        names = random.Random(seed)
        self.secrets = SimpleNamespace(token_hex=lambda size: names.randbytes(size).hex())

    def add(self, inner, program, uplink=1e9, own_data=None):
        """`program(machine)` is a coroutine. It yields seconds to sleep, or None for news."""
        machine = Machine(self, len(self.machines), inner, uplink, own_data)
        self.machines[machine.token] = machine
        machine.start(program)
        return machine

    def after(self, seconds, action):
        heapq.heappush(self._events, (self.time + seconds, next(self._order), action))

    def run_until(self, condition, seconds=2000):
        deadline = self.time + seconds
        while not condition():
            self.time, _, action = heapq.heappop(self._events)
            assert self.time < deadline, [each.node.status for each in self.machines.values()]
            action()

    def run_for(self, seconds):
        end = self.time + seconds
        self.after(seconds, lambda: None)
        self.run_until(lambda: self.time >= end, seconds + 1)

    def finish(self):
        self.run_until(lambda: all(each.ended_at is not None for each in self.machines.values()))


class Machine:
    """The `Network` and the `Surroundings` of one real `Engine`."""

    is_fixed, is_invited = False, True

    def __init__(self, world, rank, inner, uplink, own_data):
        self.world, self.token, self.timeout = world, f"{rank:016x}", world.timeout
        self.size = world.size
        self.inner, self.uplink, self.bytes_sent = inner, uplink, 0
        self.replica = TorchReplica(inner, _NotAlone(), Stats(), None, None, False)
        self.model = MachineModel(self.replica, inner, None, None, False, False)
        self.node = Node(self, rank, {}, world.peer_timeout)
        self.member = Member(self.node, self.model, self)
        self.engine = Engine(self.member, Rules(1 / world.size, None, 16, own_data))
        self.ended_at = self.error = self.result = None
        self.longest_wait, self._is_asleep, self._is_woken = 0.0, False, False
        self._free_at, self._waits_for_news, self._held = 0.0, False, []

    @property
    def shared(self):
        return self.model.packets.shared.values.parts[0][0]

    @property
    def round(self):
        return int(self.engine.own_step + 1e-6)

    def step(self):
        """What the wrapper does around the engine's step."""
        started = self.world.time
        self.replica.begin_step(None)
        self.replica.inspect(None, None)
        yield from self.engine.step()
        self.replica.write_back()
        self.replica.end_step()
        self.longest_wait = max(self.longest_wait, self.world.time - started)

    def start(self, program):
        self._program = program(self)
        self._resume()
        self._tick()

    def kill(self):
        self.ended_at = self.world.time

    def sleep(self, seconds):
        """As by SIGSTOP: frames wait in its buffers."""

        def wake():
            self._is_asleep, held, self._held = False, self._held, []
            if seconds > self.world.peer_timeout / 2:
                self.node.roster.note_absence(self.world.time)
            for action in held:
                action()

        if not self._is_asleep:
            self._is_asleep = True
            self.world.after(seconds, wake)

    # The `Network`.

    def now(self):
        return self.world.time

    def send(self, kind, targets, body):
        world, links = self.world, self.world.links
        for token, number in targets.items():
            leaves_in = 0.0
            if kind in (Kind.STREAM_PIECE, Kind.CHUNK):
                self._free_at = max(self._free_at, world.time) + len(body) / self.uplink
                leaves_in, self.bytes_sent = self._free_at - world.time, self.bytes_sent + len(body)
            copies = 1 + (world.chance.random() < links.repeats)
            for _ in range(copies * (frozenset((self.token, token)) not in world.cut)):
                if world.chance.random() >= links.loss:
                    frame = Frame(kind, self.token, number, memoryview(body))
                    delay = leaves_in + links.latency + links.jitter * world.chance.random()
                    world.machines[token]._later(delay, partial(world.machines[token]._take, frame))

    def wake(self):
        if not self._is_woken:
            self._is_woken = True
            self._later(0, self._send_due)

    def reachable(self):
        return [
            each for each in self.world.machines if each != self.token and not self.has_ended(each)
        ]

    def has_ended(self, token):
        ended_at = self.world.machines[token].ended_at
        return ended_at is not None and self.world.time > ended_at + 0.8

    # The `Surroundings`.

    def may_start(self, ranks):
        running = (each for each in self.world.machines.values() if each.ended_at is None)
        is_running = any(each.node.status.phase == "training" for each in running)
        return len(ranks) >= self.world.size and not is_running

    def has_server(self):
        return True

    def is_cut_off(self, silent):
        return False

    def advice(self):
        return ""

    def _later(self, seconds, action):
        def act():
            if self.ended_at is None:
                self._held.append(act) if self._is_asleep else action()

        self.world.after(seconds, act)

    def _take(self, frame):
        self.node.handle(frame)
        self.wake()

    def _tick(self):
        self._send_due()
        self._later(TICK, self._tick)

    def _send_due(self):
        self._is_woken = False
        self.node.send_due()
        if self.node.requests:
            self.member.serve_joiners()
        if self._waits_for_news:
            self._waits_for_news = False
            self._later(0.002, self._resume)

    def _resume(self):
        try:
            with torch.no_grad(), mock.patch.object(member, "secrets", self.world.secrets):
                seconds = next(self._program)
        except StopIteration as end:
            self.ended_at, self.result = self.world.time, end.value
        except dt.DecentorchError as error:
            self.ended_at, self.error = self.world.time, error
        else:
            self._waits_for_news = seconds is None
            if seconds is not None:
                self._later(seconds, self._resume)


def training(find_gradient, steps, seconds=0.1, rate_at=lambda done: 1.0):
    """The loop of the manual. `seconds` is the time of a step, or a function that gives it."""

    def program(machine):
        rates = [group["lr"] for group in machine.inner.param_groups]
        yield from machine.engine.start(0)
        while machine.round < steps:
            for group, rate in zip(machine.inner.param_groups, rates, strict=True):
                group["lr"] = rate * rate_at(machine.round / steps)
            with torch.enable_grad():
                find_gradient(machine)
            yield seconds() if callable(seconds) else seconds
            yield from machine.step()
        yield from machine.engine.meet()
        machine.engine.leave_meeting()
        yield from machine.node.leave()
        return machine.shared.clone()

    return program
