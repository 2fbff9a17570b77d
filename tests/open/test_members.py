"""Personal invitations: who may take part, and that nobody can pose as another."""

import re
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import decentorch as dt
from decentorch.cli import main, status
from decentorch.cli.invitations import Invitations
from decentorch.sockets import context, frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import Client
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import SERVER, Kind
from decentorch.sockets.invitation import Invitation
from decentorch.sockets.keys import KeyPair, MemberKeys, SharedKeys
from decentorch.sockets.memory import MOST_QUEUED_BYTES
from tests.support import commands
from tests.support.endpoints import SECRET, SOON, serving, wait_for
from tests.support.ranks import PROCESSES

# What the release with format 1 printed for the secret b"s" * 24 and this address.
FORMAT_1 = "dt1xqvgomx3tonzxg43tonzxg43tonzxg43tonzxg43tonzxgzlymfwxa3dffzxxezz2gi4tkmbq"


@pytest.fixture(autouse=True)
def _own_state(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(status, "PATIENCE_SECONDS", 2)
    monkeypatch.chdir(tmp_path)


class Inbox:
    def __init__(self, client):
        self.frames = []
        client.endpoint.attach(self, Kind.STATUS)

    def handle(self, frame):
        self.frames.append((frame.source, bytes(frame.body)))

    def send_due(self):
        pass


def joined(stack, invitation):
    client = stack.enter_context(closing(Client(invitation, 600)))
    client.wait_for_rank(SOON)
    return client


def test_a_secret_and_an_invitation_of_format_1_keep_working(tmp_path, monkeypatch):
    assert Invitation.parse(FORMAT_1) == Invitation(Address("example.org", 29500), SECRET)
    address = Address("127.0.0.1", commands.free_port())
    (path := Invitations(address).secret_file).parent.mkdir(parents=True)
    path.write_bytes(SECRET)
    with commands.served(tmp_path, 2, str(address)) as (_, printed), ExitStack() as stack:
        assert printed == Invitation(address, SECRET).text()
        old, new = (
            joined(stack, each)
            for each in (Invitation.parse(printed), Invitations(address).invite("new"))
        )
        wait_for(lambda: old.endpoint.is_direct(new.endpoint.token))
    assert path.read_bytes() == SECRET


@pytest.mark.parametrize("form", ['"{}"', "“{}”.", "`{}`", " <{}>\r\n", "{:.30}\n{}"])
def test_an_invitation_is_accepted_as_it_is_pasted(form):
    text = (invitation := Invitation.personal(Address("example.org", 1), SECRET)).text()
    assert Invitation.parse(form.format(text, text[30:])) == invitation


def test_serve_starts_after_a_full_disk(tmp_path):
    address = f"127.0.0.1:{commands.free_port()}"
    limited = "import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    script = limited + "from decentorch.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "serve", "--nodes", "2", "--address", address]
    assert "Free some disk space" in commands.run(command, tmp_path, 2)
    assert not list((tmp_path / "state/decentorch").iterdir())
    Invitations(Address.parse(address)).secret_file.touch()  # As an earlier release left it.
    with commands.served(tmp_path, 2, address) as (_, invitation):
        assert invitation.startswith("dt2x")


def test_the_organisers_commands_need_no_torch(tmp_path):
    blocked = "torch torchvision scipy pandas pyarrow networkx sklearn matplotlib PIL tqdm filelock"
    (tmp_path / "blocked").mkdir()
    for name in blocked.split():
        (tmp_path / f"blocked/{name}.py").write_text("raise ImportError")
    script = "import sys; sys.path.insert(0, 'blocked'); from decentorch.cli import main; "
    python = [sys.executable, "-c", script + "sys.exit(main())"]
    flags = ["--address", f"127.0.0.1:{commands.free_port()}"]
    with commands.started([*python, "serve", "--nodes", "1", *flags], tmp_path) as server:
        assert server.stdout.readline().startswith("dt2x")
        invitation = commands.run([*python, "invite", "alice", *flags], tmp_path).strip()
        with closing(Client(Invitation.parse(invitation), 600)) as client:
            client.wait_for_rank(SOON)
            client.log((False, "train/loss", 1, 0.5))
            wait_for(lambda: list(tmp_path.glob("runs/*/rank0-alice/events*")))
            assert "alice" in commands.run(
                [*python, "status"], tmp_path, DECENTORCH_INVITE=invitation
            )
        commands.run([*python, "remove", "alice", *flags], tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["invite", "alice"], "has an invitation already"),
        (["invite", "a\x1b[2J"], "printable characters"),
        (["invite", ""], "printable characters"),
        (["remove", "bob"], "Those with one are ['alice']"),
    ],
)
def test_invite_and_remove_refuse_bad_names(arguments, message, capsys):
    flags = ["--address", "example.org:1"]
    assert main(["invite", "alice", *flags]) == 2
    assert "has not run here" in capsys.readouterr().err
    Invitations(Address("example.org", 1)).secret()
    assert main(["invite", "alice", *flags]) == 0
    assert main([*arguments, *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_damaged_file_admits_nobody_and_a_new_secret_ends_all_invitations(tmp_path):
    (invitations := Invitations(Address("example.org", 1))).secret()
    key = invitations.invite("alice").key_pair().public
    (path,) = tmp_path.rglob("*.json")
    for number, text in enumerate(["", "[]", '{"key": 5, "name": "x"}', path.read_text()[:-9]]):
        path.with_name(f"{number}.json").write_text(text)
    assert invitations.members() == {key: "alice"}
    invitations.secret_file.unlink()
    invitations.secret()
    assert invitations.members() == {}


@pytest.mark.slow
def test_a_removed_member_loses_its_direct_links_and_stays_out(tmp_path, monkeypatch, capsys):
    address = Address("127.0.0.1", commands.free_port())
    with ExitStack() as stack:
        with commands.served(tmp_path, 2, str(address)) as (_, shared):
            personal = Invitations(address).invite("mallory")
            mallory, stays = (joined(stack, each) for each in (personal, Invitation.parse(shared)))
            mallory.endpoint._take_directory = lambda _: None  # It ignores the news.
            wait_for(lambda: stays.endpoint.is_direct(mallory.endpoint.token))
            assert main(["remove", "mallory", "--address", str(address)]) == 0
            wait_for(lambda: stays.endpoint.has_ended(mallory.endpoint.token))
            inbox, targets = Inbox(stays), {stays.endpoint.token: 0}
            mallory.send_due = lambda: mallory.endpoint.send(Kind.STATUS, targets, b"hello")
        with commands.served(tmp_path, 2, str(address)):
            wait_for(lambda: stays.overview(SOON)["machines"])
            monkeypatch.setenv("DECENTORCH_INVITE", personal.text())
            assert main(["status"]) == 1
            assert "has been removed" in capsys.readouterr().err
            assert not inbox.frames
            assert not stays.endpoint.has_route(mallory.endpoint.token)


def test_a_removed_member_is_told():
    with serving(2) as server, ExitStack() as stack:
        personal = Invitation.personal(server.invitation.address, SECRET)
        server.personal = {personal.key_pair().public: "bob"}
        bob = joined(stack, personal)
        server.personal = {}
        with pytest.raises(dt.PeerError, match="has been removed from the run"):
            bob.total("anything", [1], SOON)


def test_no_member_can_pose_as_another_or_as_serve(tmp_path):
    with ExitStack() as stack:
        address = f"127.0.0.1:{commands.free_port()}"
        invitation = Invitation.parse(stack.enter_context(commands.served(tmp_path, 3, address))[1])
        # All three hold the same invitation, which does not give the key of serve away.
        assert KeyPair.for_listening(invitation.secret).public != invitation.server_key()
        victim, target, rogue = (joined(stack, invitation) for _ in range(3))
        wait_for(lambda: len(target.endpoint.direct) == len(rogue.endpoint.direct) == 2)
        inbox, token = Inbox(target), victim.endpoint.token
        secure = stack.enter_context(closing(context.SecureContext(rogue.endpoint._secure.keys)))
        forward = frames.pack_forward(Kind.STATUS, token, {target.endpoint.token: 0}, b"forged")
        place = Address("127.0.0.1", target.endpoint.port)
        for name in token, SERVER:
            through_serve = secure.dial(b"c" + name.encode(), invitation.address)
            direct = secure.dial(b"c" + name.encode(), place, target.endpoint.token)
            assert through_serve.poll(1000 * SOON)
            context.send(through_serve, SERVER.encode(), forward)
            forged = frames.pack(Kind.STATUS, name, 0, b"forged")
            wait_for(
                lambda s=direct, f=forged: (
                    not s.poll(1) and context.send(s, target.endpoint.token.encode(), f)
                )
            )
        time.sleep(0.2)
        targets = {target.endpoint.token: 0}
        victim.send_due = lambda: victim.endpoint.send(Kind.STATUS, targets, b"true")
        wait_for(lambda: len(inbox.frames) > 2)
        assert set(inbox.frames) == {(token, b"true")}


def test_a_dialled_member_cannot_answer_in_anothers_name():
    own, theirs = (MemberKeys(KeyPair.new(), KeyPair.new().public) for _ in range(2))
    rogue, victim = "a" * 16, "b" * 16
    own.learn(rogue, theirs.listening.public, "")
    own.learn(victim, KeyPair.new().public, "")
    theirs.learn("c" * 16, own.listening.public, "")
    with (
        closing(Endpoint(own, "127.0.0.1")) as node,
        closing(context.SecureContext(theirs)) as secure,
    ):
        listener, port = secure.listen(Address("127.0.0.1", 0), victim.encode())
        node.add_contact(rogue, [Address("127.0.0.1", port)])
        for _ in range(2):
            wait_for(lambda: listener in secure.poll(0.01))
            assert context.send(
                listener, listener.recv_multipart()[0], frames.pack(Kind.PING, victim)
            )
        time.sleep(0.2)
        assert not node._connections._open


def _listen(pipe):
    pipe.send(Endpoint(SharedKeys(SECRET), "127.0.0.1").port)
    time.sleep(4 * SOON)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a connection's bytes")
def test_a_nodes_memory_is_bounded_against_a_message_that_never_ends():
    def peak():
        return 1024 * int(
            re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{node.pid}/status").read_text())[1]
        )

    pipe, theirs = PROCESSES.Pipe()
    (node := PROCESSES.Process(target=_listen, args=[theirs])).start()
    with ExitStack() as stack:
        stack.callback(node.kill)
        secure = stack.enter_context(closing(context.SecureContext(SharedKeys(SECRET))))
        assert pipe.poll(SOON)
        rogue = secure.dial(b"d" + b"a" * 16, Address("127.0.0.1", pipe.recv()))
        assert rogue.poll(1000 * SOON)
        name, before, piece = rogue.recv_multipart()[0], peak(), bytes(frames.MAX_PIECE_BYTES)
        monitor = stack.enter_context(rogue.get_monitor_socket(512))  # EVENT_DISCONNECTED
        rogue.send_multipart([name, *[piece] * (3 * MOST_QUEUED_BYTES // len(piece))], copy=False)
        assert monitor.poll(1000 * SOON)
        assert peak() - before < 1.5 * MOST_QUEUED_BYTES
        assert node.is_alive()
