"""`decentorch serve`, `decentorch check` and the invitation, on loopback."""

import os
import re
import socket
import sys
from contextlib import closing
from pathlib import Path

import pytest
import torch

import decentorch as dt
from decentorch.cli import check, main
from decentorch.sockets import context, frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import Client
from decentorch.sockets.directory import Registration
from decentorch.sockets.frames import Kind
from decentorch.sockets.invitation import Invitation
from decentorch.sockets.keys import MemberKeys
from decentorch.sockets.memory import MOST_QUEUED_BYTES
from tests.support import commands, endpoints, events
from tests.support.endpoints import SECRET, SOON, serving, wait_for
from tests.support.programs import results, step, wrapped

VARIABLE = "DECENTORCH_INVITE"


@pytest.fixture(autouse=True)
def _quick_check(monkeypatch, tmp_path):
    monkeypatch.setattr(check, "_MEASURING_SECONDS", 0.02)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "host",
    [
        "localhost",
        pytest.param("[::1]", marks=pytest.mark.skipif(not endpoints.has_ipv6(), reason="no IPv6")),
    ],
)
def test_a_run_from_the_invitation_alone_with_one_dashboard(
    start, tmp_path, monkeypatch, capsys, host
):
    direct = r"\n +1  \S+ +\S+ +training .* direct"

    def program(network):
        x, opt = wrapped(network)
        with dt.Monitor(opt, tmp_path / f"own{network.rank}") as monitor:
            step(opt, 1.0 + 2 * network.rank)
            monitor.log(loss=7 + network.rank)
            monitor.log_mean(loss=3)
        wait_for(lambda: re.search(direct, (tmp_path / "serve.log").read_text()))
        return network.rank, network.size, x.item()

    monkeypatch.setattr("decentorch.training.drawing.draw", lambda *_: [])
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *_, **__: None)
    address = f"{host}:{commands.free_port()}"
    with commands.served(tmp_path, 2, address, "--out", "curves") as (process, invitation):
        # Each machine has a torchrun of its own, and an invitation overrules a secret.
        variables = [{VARIABLE: invitation, "DECENTORCH_SECRET": each} for each in "ab"]
        ranks = [
            start(program, 0, 1, each | {"TORCHELASTIC_RUN_ID": str(each)}) for each in variables
        ]
        assert results(ranks) == [(0, 2, -2), (1, 2, -2)]
        wait_for(lambda: "0 node(s)" in (tmp_path / "serve.log").read_text())
        monkeypatch.setenv(VARIABLE, invitation)
        assert main(["check"]) == 0
        process.terminate()
        assert (process.wait(SOON), process.stdout.read()) == (0, "")
    assert re.search(r"accepts the invitation\n.*ms\n.*Mbit/s.*\n.*Mbit/s", capsys.readouterr().out)
    assert events.read(tmp_path / "curves/rank1")[0]["train/loss"] == {1: 8}
    assert events.read(tmp_path / "curves/mean")[0]["test/loss"] == {1: 3}
    (secret_file,) = (tmp_path / "state/decentorch").iterdir()
    secrets = secret_file.read_bytes(), Invitation.parse(invitation).secret, invitation.encode()
    holders = [
        path
        for path in tmp_path.rglob("*")
        if path.is_file() and any(each in path.read_bytes() for each in secrets)
    ]
    assert [(each.parts[-3], each.stat().st_mode & 0o777) for each in holders] == [("state", 0o600)]


@pytest.mark.slow
def test_relayed_nodes_outwait_a_restart_and_a_newcomer_gets_a_free_rank(start, tmp_path):
    def program(network):
        _, wrappers[network.rank] = wrapped(network)
        end.extend([wrappers[2].round + 3] if network.rank == 2 else [])
        while not end or wrappers[network.rank].round < end[0]:
            sizes.add(len(network.live))
            step(wrappers[network.rank])
        return network.rank

    address, wrappers, sizes, end = f"127.0.0.1:{commands.free_port()}", {}, set(), []
    with endpoints.only_through_the_server():
        with commands.served(tmp_path, 2, address) as (process, invitation):
            ranks = [start(program, 0, 1, {VARIABLE: invitation}, peer_timeout=2) for _ in range(2)]
            wait_for(lambda: len(wrappers) == 2 and all(each.round for each in wrappers.values()))
            process.kill()
        wait_for(lambda: all(each._runtime._links.is_cut for each in wrappers.values()))
        with commands.served(tmp_path, 2, address) as (_, again):
            assert again == invitation
            ranks.append(start(program, 0, 1, {VARIABLE: invitation}))
            assert results(ranks) == [0, 1, 2]
    assert sizes == {2, 3}


def test_under_sparse_relay_a_packet_leaves_a_relayed_node_once(start):
    def program(network):
        x = torch.zeros(100_000, requires_grad=True)
        opt = dt.SparseRelay(torch.optim.SGD([x], 1), budget=0.5, communicator=network)
        for _ in range(5):
            step(opt, 1.0 + network.rank, pause=0)
        opt.drain()
        return network._rendezvous.enter().bytes_sent, opt.stats.bytes_sent, x.sum().item()

    with endpoints.only_through_the_server(), serving(4) as server:
        invited = {VARIABLE: server.invitation.text()}
        on_the_wire, counted, sums = zip(
            *results([start(program, 0, 1, invited) for _ in range(4)]), strict=True
        )
    assert sum(counted) < sum(on_the_wire) < 0.5 * server.bytes_forwarded
    assert max(sums) < 0


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory as Linux gives it")
@pytest.mark.parametrize("fault", ["a node does not read", "a message never ends"])
def test_the_servers_memory_is_bounded(tmp_path, fault):
    def peak():
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])

    def registered(ticket):
        dialler = secure.dial(b"c" + ticket, invitation.address)
        assert dialler.poll(1000 * SOON)
        body = frames.to_json(Registration(keys.listening.public, 600))
        context.send(dialler, name, frames.pack(Kind.REGISTER, "", 0, body))
        return dialler

    name, piece = frames.SERVER.encode(), bytes(frames.MAX_PIECE_BYTES)
    with commands.served(tmp_path, 2, f"127.0.0.1:{commands.free_port()}") as (process, text):
        invitation, before = Invitation.parse(text), peak()
        keys = MemberKeys(invitation.key_pair(), invitation.server_key())
        with closing(context.SecureContext(keys)) as secure:
            if fault == "a node does not read":
                sender, _ = registered(b"1"), registered(b"2")
                frame = frames.pack_forward(Kind.PIECE, "", {frames.token_for(b"2"): 0}, piece)
                sender.sndtimeo = 1000 * SOON
                for _ in range(MOST_QUEUED_BYTES // len(piece)):
                    sender.send_multipart([name, frame], copy=False)
                assert peak() - before < MOST_QUEUED_BYTES / 2
            else:
                count = 2 * MOST_QUEUED_BYTES // len(piece)
                registered(b"1").send_multipart([name, *[piece] * count], copy=False)
                wait_for(lambda: "were dropped" in (tmp_path / "serve.log").read_text())
                assert peak() - before < 1.5 * MOST_QUEUED_BYTES
        with closing(Client(invitation, 600)) as client:
            assert client.wait_for_rank(SOON)[1] == 2


def test_check_lists_the_nodes_and_no_node_notices(monkeypatch, capsys):
    with serving(3) as server, closing(Client(server.invitation, 600)) as node:
        node.wait_for_rank(SOON)
        monkeypatch.setenv(VARIABLE, server.invitation.text())
        assert main(["check"]) == 0
        assert len(server.overview.machines) == 1
    assert re.search("1 there; a run starts with 3\nrank 0 +direct", capsys.readouterr().out)


def test_check_and_the_network_name_what_is_in_the_way(monkeypatch, capsys):
    monkeypatch.setattr(check, "_PATIENCE_SECONDS", 0.1)
    assert main(["check"]) == 2
    assert f"Set {VARIABLE}" in capsys.readouterr().err
    with serving(2) as server:
        obstacles = {
            "Nothing listens": Invitation(Address("127.0.0.1", commands.free_port()), SECRET),
            "cannot be looked up": Invitation(Address("a..b", 1), SECRET),
            "does not accept this invitation": Invitation(server.invitation.address, bytes(24)),
        }
        for message, invitation in obstacles.items():
            monkeypatch.setenv(VARIABLE, invitation.text())
            assert main(["check"]) == 1
            assert message in capsys.readouterr().err
            with pytest.raises(dt.PeerError, match=message):
                dt.OpenNetwork(timeout=0.05)
        assert not server.nodes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nodes 2 --address example.org", "is not HOST:PORT"),
        ("--nodes 2 --address ::1:29500", "is not HOST:PORT"),
        ("--nodes 2 --address 0.0.0.0:29500", "what the other machines dial"),
        ("--nodes 0 --address localhost:{port}", "--nodes must be"),
        ("--nodes 257 --address localhost:{port}", "at most 256"),
        ("--nodes 2 --address localhost:1 --listen 70000", "--listen must be"),
        ("--nodes 2 --address localhost:1 --listen {port}", "Cannot listen at port"),
    ],
)
def test_serve_refuses_bad_flags(flags, message, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", *flags.format(port=taken.getsockname()[1]).split()]) == 2
    out, errors = capsys.readouterr()
    assert (out, message in errors, os.path.exists("runs")) == ("", True, False)


def test_with_an_invitation_nothing_trains_alone_without_saying_so(monkeypatch, capsys):
    monkeypatch.setenv(VARIABLE, Invitation(Address("127.0.0.1", 1), SECRET).text())
    for communicator in None, dt.ProcessGroup():
        with pytest.warns(UserWarning, match="does not join that run"):
            wrapped(communicator)
    assert main(["train", "--nodes", "4"]) == 2
    assert "this machine is one node" in capsys.readouterr().err
    monkeypatch.setenv(VARIABLE, "")
    assert main(["train"]) == 2
    assert f"{VARIABLE} is empty" in capsys.readouterr().err
