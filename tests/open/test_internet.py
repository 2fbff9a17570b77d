"""Runs on test hosts behind NAT and firewalls."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest
import torch

import decentorch as dt
from decentorch.cli import main
from decentorch.comm import startup
from decentorch.comm.open.participation import Participation
from recipes.benchmarks import internet
from recipes.benchmarks.internet import PORT, Internet
from tests.support import commands, events
from tests.support.peers import Peers, Setup
from tests.support.ranks import PROCESSES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not internet.is_available(), reason="needs root, iproute2 and nftables"),
]
FLAGS = "train --model logistic --steps 300 --eval-every 300 --save-every 100"
_SO_RCVBUFFORCE = 33


@contextmanager
def captured(host):
    """All packets that pass that host's interface, once the context has ended."""

    def capture():
        internet.enter(host)
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as tap:
            tap.bind(("eth0", 0))
            tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**26)  # Or it drops packets.
            tap.settimeout(0.05)
            ready.set()
            while not stop.is_set():
                with suppress(TimeoutError):
                    packets.extend(tap.recv(2**17))

    packets, ready, stop = bytearray(), threading.Event(), threading.Event()
    (thread := threading.Thread(target=capture)).start()
    try:
        assert ready.wait(commands.DEADLINE)
        yield packets
    finally:
        stop.set()
        thread.join()


def _on_host(host, variables, folder, task, arguments):
    internet.enter(host)
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    os.environ.update(variables)
    torch.set_num_threads(1)
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    with open("log", "w") as log:
        for stream in sys.stdout, sys.stderr:
            os.dup2(log.fileno(), stream.fileno())
    sys.exit(task(arguments))


@pytest.fixture
def run_on(tmp_path):
    def run_on(host, variables, task, arguments):
        folder = tmp_path / host.rpartition("-")[2]
        process = PROCESSES.Process(
            target=_on_host, args=(host, variables, folder, task, arguments)
        )
        process.start()
        processes.append(process)
        return process, folder

    processes = []
    yield run_on
    for process in processes:
        process.kill()
        process.join()


def ended(process, folder, code):
    process.join(commands.DEADLINE)
    assert process.exitcode == code, (folder / "log").read_text()
    return (folder / "log").read_text()


def test_the_trainer_needs_only_the_invitation_and_a_capture_shows_no_weights(run_on, tmp_path):
    """`serve` is behind a router too, which forwards its port under another number."""
    with Internet(["nat", "nat", "nat", "one port"]) as hosts, captured(hosts.names[0]) as packets:
        flags = f"{hosts.address(0)}:{PORT + 1}", "--listen", str(PORT), "--out", "curves"
        with commands.served(tmp_path, 3, *flags, prefix=hosts.command(0)) as (_, invitation):
            invited, arguments = {"DECENTORCH_INVITE": invitation}, [*FLAGS.split(), "--out", "run"]
            nodes = [run_on(host, invited, main, arguments) for host in hosts.names[1:]]
            for node in nodes:
                assert "dtgo on 3 ranks" in ended(*node, 0)
    models = [torch.load(folder / "run/model.pt") for _, folder in nodes]
    summaries = [json.loads((folder / "run/summary.json").read_text()) for _, folder in nodes]
    for summary, model in zip(summaries, models, strict=True):
        assert summary["accuracy"] > 0.94
        torch.testing.assert_close(model, models[0], rtol=0, atol=0)
    for rank in range(3):  # At their own pace, the nodes may pass the last step by a few.
        assert max(events.read(tmp_path / f"curves/rank{rank}")[0]["train/loss"]) >= 300
    assert "through serve" in (tmp_path / "serve.log").read_text()
    # The capture has all that the nodes sent, on its way in and again on its way out. At their own
    # pace they may run fewer rounds than steps, so their own count is the measure.
    assert len(packets) > 2 * sum(each["bytes_sent_per_node"] for each in summaries) > 0
    # The last mean has crossed the relay.
    weights = next(iter(models[0].values())).flatten().numpy()
    assert not any(each.tobytes() in packets for each in weights.reshape(-1, 16)[:, :2])
    assert b"train/loss" not in packets
    for path in filter(os.path.isfile, tmp_path.rglob("*")):
        assert invitation.encode() not in path.read_bytes()


@contextmanager
def tunnel(hosts, folder, near, far):
    """The manual's `ssh -R`, from host `near` to an sshd on host `far`."""
    for name in "host", "user":
        keygen = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name]
        subprocess.run(keygen, check=True)
    os.makedirs("/run/sshd", exist_ok=True)
    settings = f"HostKey={folder}/host AuthorizedKeysFile={folder}/user.pub StrictModes=no"
    settings += " PidFile=none UsePAM=no GatewayPorts=clientspecified"
    sshd = [shutil.which("sshd"), "-D", "-f", os.devnull, *(f"-o{s}" for s in settings.split())]
    (manual,) = re.findall(r"^ssh .*-R.*", (commands.ROOT / "docs/internet.md").read_text(), re.M)
    ssh = manual.replace("user@example.org", hosts.address(far)).split()
    ssh[1:1] = ["-F", os.devnull, "-i", folder / "user", "-oConnectionAttempts=30"]
    ssh[1:1] = ["-oStrictHostKeyChecking=no", f"-oUserKnownHostsFile={os.devnull}"]
    with (
        commands.started([*hosts.command(far), *sshd], folder),
        commands.started([*hosts.command(near), *ssh], folder),
    ):
        yield


def _site(arguments):
    """A classifier of 4 classes. Its run ends 20 steps after the file `last` names a step."""
    seed, has_wrong_labels, last = arguments
    torch.manual_seed(0)
    truth, model = torch.randn(8, 4), torch.nn.Linear(8, 4)
    torch.manual_seed(seed)
    inputs = torch.randn(300 * seed, 8)
    labels = ((inputs @ truth).argmax(1) + has_wrong_labels) % 4
    opt = dt.auto(torch.optim.AdamW(model.parameters(), 0.02), model, examples=len(inputs))
    while not last.exists() or opt.round < int(last.read_text()) + 20:
        batch = torch.randint(len(inputs), (32,))
        opt.zero_grad()
        (loss := torch.nn.functional.cross_entropy(model(inputs[batch]), labels[batch])).backward()
        opt.step()
        opt.communicator.reports.log("train/loss", loss.item(), opt.round)
        time.sleep(0.02)
    with opt.synchronized(), opt.averaged(model):
        torch.save(model.state_dict(), "model.pt")


@pytest.mark.skipif(not shutil.which("sshd"), reason="needs openssh-server")
def test_an_organiser_without_an_open_port_removes_the_site_with_wrong_labels(run_on, tmp_path):
    def organise(*words, **variables):
        command = [*hosts.command(0), sys.executable, "-m", "decentorch", *words]
        state = str(tmp_path / "state")
        return commands.run(command, tmp_path, XDG_STATE_HOME=state, **variables)

    def status_once(condition):
        def is_met():
            summary.update(json.loads(organise("status", "--json", DECENTORCH_INVITE=shared)))
            return condition(summary)

        summary = {}
        commands.wait_for(is_met, server)
        return summary

    with Internet(["nat", "nat", "nat", "public"]) as hosts, ExitStack() as stack:
        address, last = f"{hosts.address(3)}:{PORT}", tmp_path / "last"
        stack.enter_context(tunnel(hosts, tmp_path, near=0, far=3))
        server, shared = stack.enter_context(
            commands.served(tmp_path, 3, address, "--own-data", prefix=hosts.command(0))
        )
        sites = {}
        for host, name in enumerate(["alice", "bob", "carol"]):
            invited = {"DECENTORCH_INVITE": organise("invite", name, "--address", address)}
            arguments = 3 - host, name == "carol", last
            sites[name] = run_on(hosts.names[host], invited, _site, arguments)
        commands.wait_for(lambda: "stays far" in (tmp_path / "serve.log").read_text(), server)
        summary = status_once(lambda run: any(m["loss_stands_out"] for m in run["machines"]))
        assert [each["name"] for each in summary["machines"] if each["loss_stands_out"]] == [
            "carol"
        ]
        organise("remove", "carol", "--address", address)
        assert "has been removed" in ended(*sites.pop("carol"), 1)
        organise("pull", "pulled.pt", DECENTORCH_INVITE=shared)
        (tmp_path / "next").write_text(str(status_once(bool)["step"] + 50))
        (tmp_path / "next").rename(last)
        for site in sites.values():
            ended(*site, 0)
        summary = status_once(lambda run: run["state"] != "training")
    assert summary["state"] == "finished"
    states = {each["name"]: each["state"] for each in summary["machines"]}
    assert states == {"alice": "finished", "bob": "finished", "carol": "removed"}
    first, second = (torch.load(folder / "model.pt") for _, folder in sites.values())
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.manual_seed(0)
    truth, model, inputs = torch.randn(8, 4), torch.nn.Linear(8, 4), torch.randn(1000, 8)
    for state in first, torch.load(tmp_path / "pulled.pt", weights_only=True):
        model.load_state_dict(state)
        assert (model(inputs).argmax(1) == (inputs @ truth).argmax(1)).float().mean() > 0.85


def _train_a_constant(_):
    x = torch.full((64,), 1.2345, requires_grad=True)
    opt = dt.DSGD(torch.optim.SGD([x], 1), communicator=dt.OpenNetwork())
    opt.step()
    opt.communicator.close()


@pytest.mark.parametrize("secret", [{}, {"DECENTORCH_SECRET": "words"}], ids=["plain", "secret"])
def test_through_a_store_it_is_the_secret_that_encrypts(run_on, secret):
    with Internet(["public", "public"]) as hosts, captured(hosts.names[0]) as packets:
        shared = secret | {"MASTER_ADDR": hosts.address(0)}
        ranks = [
            run_on(name, commands.launcher_variables(r, 2, PORT) | shared, _train_a_constant, None)
            for r, name in enumerate(hosts.names)
        ]
        for rank in ranks:
            ended(*rank, 0)
    assert (torch.full((2,), 1.2345).numpy().tobytes() in packets) == (not secret)


def test_a_node_whose_address_changes_comes_back(tmp_path):
    with (
        Internet(["nat", "one port", "one port"]) as hosts,
        commands.served(
            tmp_path, 2, f"{hosts.address(2)}:{PORT}", prefix=hosts.command(2)
        ) as served,
        Peers(Setup(peer_timeout=1.5), 2, namespace_of=hosts.names.__getitem__) as peers,
    ):
        peers.invitation = served[1]
        peers.start(0, 1)
        peers.wait_until(lambda reports: all(each.round > 20 for each in reports), [0, 1])
        hosts.change_address(1)
        peers.wait_until(lambda reports: reports[0].live == 1, [0])
        peers.settle([0, 1])
        assert peers.report(1).age < peers.report(0).age


@pytest.mark.parametrize("is_served", [False, True], ids=["store", "serve"])
def test_a_rank_that_is_cut_off_ends_with_an_error_and_a_checkpoint(run_on, tmp_path, is_served):
    with (
        Internet(["public", "public"]) as hosts,
        commands.served(
            tmp_path, 2, f"{hosts.address(0)}:{PORT + 2}", prefix=hosts.command(0)
        ) as served,
    ):
        ranks = []
        for rank, name in enumerate(hosts.names):
            variables = commands.launcher_variables(rank, 2, PORT) | {
                "MASTER_ADDR": hosts.address(0)
            }
            variables = {"DECENTORCH_INVITE": served[1]} if is_served else variables
            ranks.append(run_on(name, variables, _train_with_a_short_timeout, None))
        (stays, _), (_, folder) = ranks
        commands.wait_for((folder / "has trained").exists, served[0])
        hosts.cut_off([1])
        log = ended(*ranks[1], 1)
        assert stays.is_alive()
    assert "was cut off from the others" in log
    assert len(list(folder.glob("run/checkpoints/*/rank0.pt"))) == 1


def _train_with_a_short_timeout(_):
    """Only once the run has begun, for the ranks may be slow to start."""

    def after_a_round(participation):
        count_step(participation)
        if participation.age == 5:
            participation._membership._timeout = 1
            open("has trained", "w").close()

    count_step, Participation.count_step = Participation.count_step, after_a_round
    flags = "--open --steps 100000 --peer-timeout 1.5 --save-every 100000 --out run"
    return main(["train", "--model", "logistic", *flags.split()])


def _start_a_group(_):
    try_links = startup._try_links
    startup._try_links = lambda *arguments: try_links(*arguments[:3], 0)
    startup._LEAST_TRIAL_SECONDS = 0.3  # Without the trial, gloo would outlast the test's deadline.
    try:
        dt.ProcessGroup(timeout=30)
    except dt.PeerError as error:
        print(error, flush=True)
        return 1


def test_a_process_group_names_the_firewall(run_on):
    with Internet(["one port", "one port"]) as hosts:
        shared = {"MASTER_ADDR": hosts.address(0), "GLOO_SOCKET_IFNAME": "eth0"}
        ranks = [
            run_on(name, commands.launcher_variables(r, 2, PORT) | shared, _start_a_group, None)
            for r, name in enumerate(hosts.names)
        ]
        for rank in ranks:
            assert "a firewall or NAT is in the way" in (log := ended(*rank, 1))
            assert "decentorch serve" in log
