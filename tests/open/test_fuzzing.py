"""Seeded mutations of everything that comes from another process, or from a user's clipboard."""

import json
import os
import random
import tracemalloc
from contextlib import closing, contextmanager, suppress
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.cli.dashboard import Dashboard
from decentorch.comm.open import handover, store, two_parts
from decentorch.comm.open.admission import Admission
from decentorch.comm.open.member_links import Purpose
from decentorch.comm.open.membership import Membership
from decentorch.comm.open.state_sharing import misfit_reported
from decentorch.comm.open.status import Handover, Member, Status, View
from decentorch.optim.saving import snapshots
from decentorch.sockets import frames, streams
from decentorch.sockets.addresses import Address
from decentorch.sockets.directory import Directory, Entry, Registration
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import SERVER, Kind
from decentorch.sockets.invitation import Invitation
from decentorch.sockets.keys import KeyPair, MemberKeys
from decentorch.sockets.server import Server
from tests.support.endpoints import SECRET, linked, serving

pytestmark = pytest.mark.slow
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 1500))
ONE, TWO, NAME = "1" * 16, "2" * 16, "a" * 16
KEY = KeyPair.new().public
ODD_VALUES = [
    *(None, True, -1, 0, 2**31, 2**64, 10**400, -(10**30), 1e308, float("nan"), float("inf")),
    *("", "x" * 3000, "\ud800", "../..", ONE, TWO, [], {}, [[]] * 3, {"a": 1}, [0] * 300),
]


@pytest.fixture
def chance():
    return random.Random(int(os.environ.get("FUZZ_SEED", 0)))


def changed_bytes(chance, data):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(data) + 1)
        extra = chance.choice([b"", b"\xff" * 8, b"[" * 5000, chance.randbytes(1), bytes(1)])
        data[start : start + chance.choice([0, 1, 1, 8, len(data)])] = extra
    return bytes(data)


def changed_value(chance, value):
    if not (isinstance(value, list | dict) and value) or chance.random() < 0.1:
        return chance.choice(ODD_VALUES)
    value = value.copy()
    key = chance.choice([*value] if isinstance(value, dict) else range(len(value)))
    if chance.random() < 0.1:
        del value[key]
    else:
        value[key] = changed_value(chance, value[key])
    return value


def changed_json(chance, content):
    text = json.dumps(content)
    if chance.random() < 0.2:
        return changed_bytes(chance, text.encode())
    return json.dumps(changed_value(chance, json.loads(text))).encode()


@contextmanager
def bounded_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_a_damaged_invitation_is_refused_and_never_quoted(chance):
    for address in Address("example.org", 1), Address("2001:db8::1", 65535):
        text = (invitation := Invitation(address, chance.randbytes(24))).text()
        assert Invitation.parse(f" {text}\n") == invitation
        assert text[10:30] not in repr(invitation)
        refusals = 0
        for _ in range(ROUNDS):
            letters = list(text)
            letters[chance.randrange(len(text))] = chance.choice("abz27")
            changed = chance.choice(
                ["".join(letters), os.fsdecode(changed_bytes(chance, text.encode()))]
            )
            try:
                assert Invitation.parse(changed) == invitation
            except dt.UsageError as error:
                refusals += "DECENTORCH_INVITE" in str(error) and len(str(error)) < 130
        assert refusals > 0.9 * ROUNDS


def test_a_damaged_record_in_the_store_names_no_address(chance):
    record = store.record_of(ONE, "127.0.0.1:5", b"secret")
    assert store.parse_record(record.encode(), b"secret") == (ONE, ("127.0.0.1", 5))
    with pytest.raises(ValueError, match="another DECENTORCH_SECRET"):
        store.parse_record(record.encode(), b"other")
    with pytest.raises(ValueError, match="another release"):
        store.parse_record(chance.randbytes(32) + b'["127.0.0.1", 5]', b"secret")
    for _ in range(ROUNDS):
        if (changed := changed_json(chance, json.loads(record))) != record.encode():
            with pytest.raises(ValueError, match="another"):
                store.parse_record(changed, b"secret")


def test_the_server_and_its_dashboard_outlive_any_frame(chance, tmp_path):
    contents = {
        Kind.REGISTER: Registration(KEY, 9.0, rank=0, activity="training", step=3, own_steps=4),
        Kind.TOTAL: ["examples", "", [1, 2], None],
        Kind.OVERVIEW: [],
        Kind.SCALARS: [[False, "train/loss", 3, 0.5], [True, "test/loss", 3, 0.5]],
    }
    others = (
        frames.pack_forward(Kind.PIECE, ONE, {frames.token_for(TWO.encode()): 1}, b"body"),
        frames.pack(Kind.ECHO, ONE, 9),
    )

    properties = {"Peer-Address": "127.0.0.1", "User-Id": KeyPair.for_dialling(SECRET).public}

    def receive(token, data):
        frame = mock.NonCallableMock(buffer=memoryview(data), get=properties.get)
        server._take(b"c" + token.encode(), frame)

    with (
        closing(Dashboard(tmp_path / "curves", 2, own_data=True)) as dashboard,
        closing(Server(Address("127.0.0.1", 0), SECRET, 2, 0, dashboard.write)) as server,
        bounded_memory(),
    ):
        for round in range(ROUNDS):
            for token in ONE, TWO:
                receive(
                    token,
                    frames.pack(Kind.REGISTER, token, 0, frames.to_json(contents[Kind.REGISTER])),
                )
            kind = chance.choice([*contents])
            receive(ONE, frames.pack(kind, ONE, 0, changed_json(chance, contents[kind])))
            receive(ONE, changed_bytes(chance, chance.choice(others)))
            if round % 10 == 0:
                dashboard.update(server)
                server._maintain()
        assert server.bytes_forwarded
    assert [each.name for each in tmp_path.iterdir()] == ["curves"]


def test_a_node_outlives_any_status_and_directory(chance):
    """The endpoint's thread has stopped, and this one does its work."""
    (endpoint := Endpoint(MemberKeys(KeyPair.new(), KEY), "127.0.0.1")).close()
    endpoint.send, endpoint.add_contact = mock.Mock(), mock.Mock()
    endpoint._connections.add_contact = mock.Mock()
    rendezvous = mock.Mock(
        enter=lambda: endpoint, rank=0, size=2, address="", advice=str, client=None
    )
    membership = Membership(rendezvous, {"model": "ours"}, 600, 600)
    heartbeats, own, other = membership._heartbeats, membership.status.member, Member(1, ONE, 1)
    view = View(NAME, (own, other), (0, 0), ONE, (own.token,), False, NAME, 0, (Member(2, TWO, 1),))
    status = Status(
        *(other, True, False, NAME, NAME),
        address="127.0.0.1:5",
        hears={own.token: "127.0.0.1:6"},
        view=view,
        handover=Handover(NAME, ONE, view.joiners),
    )
    contents = [
        (Kind.STATUS, ONE, [heartbeats.refusals.digest, [*vars(status).values()]]),
        (Kind.REFUSAL, ONE, [{"model": "theirs"}, True, 1]),
        (
            Kind.DIRECTORY,
            SERVER,
            Directory(1, 2, {ONE: Entry(1, [Address("::1", 5)], KEY, "m")}, {}, [TWO], ["m"]),
        ),
    ]
    accepted = 0
    with bounded_memory():
        for serial in range(2 * ROUNDS):
            kind, source, content = chance.choices(contents, [4, 1, 1])[0]
            with suppress(*frames.MALFORMED):
                body = memoryview(changed_json(chance, content))
                endpoint._dispatch(frames.Frame(kind, source, serial, body))
                accepted += 1
            membership.send_due()
            admission = Admission(rendezvous, heartbeats, view, 600, 600, False)
            admission._started -= 10
            if offer := admission.offer(membership._status(), heartbeats.alive(), True):
                membership.end_view()
                membership._accept(offer)
            admission.observe(membership._status())
            with suppress(dt.DecentorchError):
                admission.check()
            for each in endpoint.send, endpoint.add_contact, endpoint._connections.add_contact:
                each.reset_mock() if serial % 100 == 0 else None
    assert 0.1 * ROUNDS < accepted < 1.9 * ROUNDS


def test_pieces_and_acknowledgements_from_a_member_end_no_other_stream(chance):
    with serving(3) as server, linked(server.invitation, 3) as (rogue, victim, friend):
        headers = [streams.HEADER.pack(streams.group_id("view"), 0, each) for each in (0, 4, 2**63)]
        kinds = Kind.PIECE, Kind.ACKNOWLEDGEMENT
        raw = [frames.pack(kind, ONE, 1, header + b"data") for header in headers for kind in kinds]
        waiting = [changed_bytes(chance, chance.choice(raw)) for _ in range(ROUNDS)]

        def send_due():
            for _ in range(min(len(waiting), 100)):
                rogue.endpoint._connections.send(victim.own.token, frames.DATA, waiting.pop())

        victim.send(Purpose.STEPS, [rogue.own], torch.ones(1))
        with bounded_memory():
            while not rogue.endpoint.is_direct(victim.own.token) and rogue.endpoint.error == "":
                rogue.endpoint._thread.join(0.01)
            rogue.endpoint.attach(mock.Mock(send_due=send_due))
            while waiting:
                friend.send(Purpose.STEPS, [victim.own], torch.tensor([7.0]))
                assert victim.receive(Purpose.STEPS, friend.own, torch.zeros(1)) == 7
        assert [each.endpoint.error for each in (rogue, victim, friend)] == [""] * 3


def test_a_damaged_state_is_refused_or_fits(chance):
    def optimizer():
        x = torch.ones(200, requires_grad=True)
        x.grad = torch.ones(200)
        (inner := torch.optim.Adam([x, torch.ones(2)])).step()
        return inner, snapshots.take(inner, [x])

    state, outcomes = optimizer()[1], set()
    for _ in range(ROUNDS // 3):
        older, is_slow = two_parts.rough(state), chance.random() < 0.5
        header, tensors = two_parts.update_for(older, state, is_slow)
        text = changed_json(chance, [header, [[str(t.dtype), t.shape, ""] for t in tensors]])
        try:
            header, layout = handover.parse_layout(text, most_bytes=10_000)
            tensors = [torch.zeros(shape, dtype=dtype) for dtype, shape, _ in layout]
            assert sum(each.nbytes for each in tensors) <= 10_000
            with misfit_reported():
                new = two_parts.updated(older, handover.Snapshot(header, tensors), is_slow)
                snapshots.restore(optimizer()[0], new)
            outcomes.add("fits")
        except dt.PeerError as error:
            outcomes.add(str(error)[:14])
    assert outcomes == {"fits", "A peer offered", "A peer's state"}
