"""Seeded schedules that lose, repeat, delay and reorder frames, and kill, pause and add nodes."""

import itertools
import random
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
import torch

from decentorch.streams import log, member
from decentorch.streams.delivery import Delivery
from decentorch.streams.model import PACKET, Packet
from decentorch.streams.status import Status
from tests.support.virtual_streams import Links, World, training

SIZES, STEPS, PIECE, ROOM = (900, 131), 250, 200, 20_000
START = torch.linspace(-1, 1, sum(SIZES))


def said_by(packet):
    """What a packet adds to each parameter before its weight, read from its bytes alone."""
    group, levels = packet.group, 127 // packet.group
    lanes = [-(-size // group) for size in SIZES]
    blocks = sum(-(-each // 64) for each in lanes)
    scales = iter((np.frombuffer(packet.body, "<u2", blocks).astype("<u4") << 16).view("<f4"))
    codes = iter(np.frombuffer(packet.body, np.int8, sum(lanes), 2 * blocks).tolist())
    for size, count in zip(SIZES, lanes, strict=True):
        values = np.zeros(size)
        for first in range(0, count, 64):
            scale, stride = next(scales), min(count - first, 64)
            for lane in range(stride):
                if code := next(codes):
                    place, level = divmod(abs(code) - 1, levels)
                    values[first * group + place * stride + lane] = (
                        np.sign(code) * (level + 1) * scale
                    )
        yield values


def sum_of(packets):
    """z = exp(L) (z0 + Σ w p exp(-Lp)), in float64."""
    total, decay = np.split(START.double().numpy(), [SIZES[0]]), np.zeros(2)
    for packet in packets:
        notes = packet.notes(2)
        decay += notes[4:6]
        for index, values in enumerate(said_by(packet)):
            total[index] = total[index] + notes[0] * values * np.exp(-packet.decayed[index])
    return np.concatenate([each * np.exp(log) for each, log in zip(total, decay, strict=True)])


class Run:
    def __init__(self, seed, links):
        self.world, self.chance = World(3, seed, links), random.Random(seed)
        # For each stream, its records with the number of pieces up to their end.
        self.published, self.most_bytes = defaultdict(list), 0

    def add(self):
        parameters = [each.clone().requires_grad_() for each in START.split(SIZES)]
        noise = torch.Generator().manual_seed(len(self.world.machines))

        def find_gradient(machine):
            for each in parameters:
                each.grad = each.detach() - 2 + torch.randn(each.shape, generator=noise)
            self.most_bytes = max(self.most_bytes, machine.node.delivery.log.nbytes)

        groups = [{"params": parameters[:1]}, {"params": parameters[1:], "weight_decay": 0.0}]
        program = training(find_gradient, STEPS, self.chance.uniform(0.1, 0.3))
        return self.world.add(torch.optim.AdamW(groups, lr=0.02, weight_decay=0.2), program)

    def publish(self, delivery, record, now, real=Delivery.publish):
        real(delivery, record, now)
        self.published[delivery.own].append((delivery.log.count(delivery.own), record))

    def inflict(self):
        alive = [each for each in self.world.machines.values() if each.ended_at is None]
        trained = [each for each in alive if each.node.status.phase == "training"]
        victim = self.chance.choice(alive[1:] or alive)
        kind = self.chance.choice(["kill", "join", "sleep", "cut"])
        if kind == "kill" and len(trained) > 2:
            victim.kill()
        elif kind == "join" and len(alive) < 5:
            self.add()
        elif kind == "sleep" and victim is not alive[0]:
            victim.sleep(self.chance.uniform(0.2, 9))
        elif kind == "cut" and len(trained) > 2:
            self.world.cut.add(pair := frozenset(m.token for m in self.chance.sample(alive[1:], 2)))
            self.world.after(self.chance.uniform(1, 4), lambda: self.world.cut.discard(pair))

    def packets_in(self, machine, position):
        return [
            Packet.parse(record, 2, machine.model.nbytes)
            for stream, count in position.items()
            for end, record in self.published[stream]
            if end <= count and record[:1] == PACKET
        ]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(each, marks=pytest.mark.slow) for each in range(2, 10))]
)
def test_each_packet_counts_exactly_once_on_every_node_that_stays(seed):
    run = Run(
        seed, Links(latency=0.02, jitter=0.1 * (seed % 3), loss=0.04 * (seed % 2), repeats=0.05)
    )
    with (
        mock.patch.object(Delivery, "publish", lambda *arguments: run.publish(*arguments)),
        mock.patch.object(log, "PIECE_BYTES", 40 if seed % 4 == 1 else PIECE),
        mock.patch.object(member, "_LEAST_ROOM", ROOM),
        mock.patch("decentorch.streams.chunks.CHUNK_BYTES", 1000),
    ):
        first, *_ = [run.add() for _ in range(3)]
        run.world.run_until(lambda: first.member.packets)
        while first.member.step < 0.7 * STEPS:
            run.world.run_for(run.chance.uniform(0.1, 1.5))
            run.inflict()
        run.world.finish()

    stayed = [each for each in run.world.machines.values() if each.result is not None]
    errors = [each.error for each in run.world.machines.values() if each.error]
    assert all("went on without" in str(each) for each in errors), errors
    assert first in stayed
    assert len(stayed) >= 2
    position = first.node.delivery.log.position()
    packets = run.packets_in(first, position)
    for each in stayed:
        own = each.node.status.stream
        assert torch.equal(each.result, first.result)
        assert each.member.packets == len(packets)
        assert all(end <= position[own] for end, r in run.published[own] if r[:1] == PACKET)
    assert first.member.step == pytest.approx(sum(each.progress for each in packets))
    assert first.member.step >= STEPS
    np.testing.assert_allclose(first.result[: SIZES[0]], sum_of(packets)[: SIZES[0]], atol=3e-4)
    np.testing.assert_allclose(first.result[-SIZES[1] :], sum_of(packets)[SIZES[0] :], atol=3e-4)
    total = sum(len(record) + 200 for each in run.published.values() for _, record in each)
    assert run.most_bytes < 5 * ROOM < total


def test_a_node_gets_a_stream_from_a_third_if_their_own_link_is_down():
    run = Run(0, Links())
    first, second, third = (run.add() for _ in range(3))
    run.world.run_until(lambda: first.member.step > 5)
    run.world.cut.add(frozenset((second.token, third.token)))
    count = second.node.delivery.log.count(stream := third.node.status.stream)
    run.world.run_for(10)
    assert second.node.delivery.log.count(stream) > count + 20


def test_a_sleeper_fetches_only_what_it_has_missed_unless_that_is_gone():
    def rejoins(room):
        run = Run(0, Links())
        with mock.patch.object(member, "_LEAST_ROOM", room):
            first, _, sleeper = (run.add() for _ in range(3))
            run.world.run_until(lambda: first.member.step > 5)
            stream = sleeper.node.status.stream
            sleeper.sleep(20)
            run.world.finish()
        assert torch.equal(sleeper.result, first.result)
        return sleeper.node.status.stream != stream

    assert (rejoins(2**20), rejoins(2000)) == (False, True)


def test_after_all_nodes_have_loaded_a_state_the_first_does_not_end_without_the_others():
    def program(machine):
        (x,) = machine.inner.param_groups[0]["params"]
        yield from machine.engine.start(0)
        yield from machine.engine.meet()
        machine.engine.leave_meeting()
        machine.replica.read().zero_()
        yield from machine.engine.rejoin(loaded_step=10)
        x.grad = torch.ones(4)
        yield from machine.step()
        yield from machine.engine.meet()
        machine.engine.leave_meeting()
        yield from machine.node.leave()
        return machine.shared.tolist()

    world = World(2)
    for _ in range(2):
        world.add(torch.optim.SGD([torch.full((4,), 7.0, requires_grad=True)], 1.0), program)
    world.finish()
    for each in world.machines.values():
        assert each.error is None
        assert each.member.step == 11
        assert each.result == pytest.approx([-1] * 4, abs=0.02)


def test_a_large_packet_does_not_push_out_a_record_that_a_full_peer_still_lacks():
    """Both machines would wait for ever in their last meeting."""
    own, other, room = "a" * 16, "b" * 16, 4 * log.PIECE_BYTES
    delivery = Delivery("c" * 16, own, log.Log({}, room, 2 * room), mock.Mock(), mock.Mock())
    delivery.publish(b"the digest of a meeting", 0)
    for number in range(4):
        delivery.log.add(other, number, bytes(log.PIECE_BYTES), is_last=number == 3)
    assert len(list(delivery.log.read())) == 1
    delivery.maintain({"peer": Status(1, is_full=True, extents={other: (0, 4)})}, 0)
    assert delivery.log.extents() == {own: (0, 1), other: (1, 4)}


@pytest.mark.parametrize("would_lead", [False, True])
def test_a_node_that_has_lost_packets_for_good_while_it_meets_is_told_and_holds_nobody_up(
    would_lead,
):
    run, names = Run(0, Links()), (f"{number:016x}" for number in itertools.count(1))
    run.world.secrets.token_hex = lambda _: next(names)
    machines = [run.add() for _ in range(3)]
    run.world.run_until(lambda: all(each.member.packets for each in machines))
    first, second, deaf = sorted(machines, key=lambda m: m.node.status.stream, reverse=would_lead)
    run.world.run_until(lambda: deaf.member.step > STEPS - 1.5)
    first.sleep(1.5)
    run.world.run_until(lambda: deaf.node.status.meeting == "waiting")
    with mock.patch.object(deaf.node.delivery, "take_piece"):
        run.world.run_until(lambda: second.node.status.meeting == "inside")
        run.world.run_for(0.3)
        for each in first, second:
            kept = each.node.delivery.log.streams[first.node.status.stream]
            while kept.first < kept.read - 1:
                kept.pieces.popleft()
                kept.first += 1
    run.world.finish()
    assert torch.equal(first.result, second.result)
    assert "went on without" in str(deaf.error)
