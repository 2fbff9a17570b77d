"""`decentorch run` as a command, with each machine as a process on loopback."""

import os
import re
import signal
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import torch

from decentorch.cli import app, main
from tests.launcher import scripts
from tests.support import commands

RUN = [sys.executable, "-m", "decentorch", "run"]
SCRIPT = ["-m", scripts.__name__]


@contextmanager
def machines(folder, *arguments, **variables):
    """Start `decentorch run` once for each list of arguments."""
    with ExitStack() as stack:
        if "DECENTORCH_INVITE" not in variables:
            address = f"127.0.0.1:{commands.free_port()}"
            served = stack.enter_context(commands.served(folder, len(arguments), address))
            variables["DECENTORCH_INVITE"] = served[1]
        started = (commands.started([*RUN, *each], folder, **variables) for each in arguments)
        yield [stack.enter_context(each) for each in started]


def ended(processes, code=0):
    outputs = [each.communicate(timeout=commands.DEADLINE)[0] for each in processes]
    assert [each.returncode for each in processes] == [code] * len(outputs), "\n".join(outputs)
    return outputs


def saved(folder, ranks):
    return [torch.load(folder / f"rank{rank}.pt", weights_only=False) for rank in range(ranks)]


def progress(folder, rank):
    """The rank's process id, and its step."""
    while len(numbers := (folder / f"step{rank}").read_text().split(" ")) < 3:
        pass
    return int(numbers[0]), int(numbers[1])


def is_stopped(process_id):
    return "T (stopped)" in Path(f"/proc/{process_id}/status").read_text()


def assert_same(actual, expected):
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    elif isinstance(expected, list | tuple):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    else:
        assert actual == expected


@pytest.mark.slow
@pytest.mark.frameworks
def test_machines_of_two_sizes_are_one_job_that_behaves_as_under_gloo(tmp_path):
    commands.run([*commands.torchrun(3), *SCRIPT, "under_gloo"], tmp_path)
    expected, script = saved(tmp_path, 3), [*SCRIPT, "collectives_then_ddp"]
    with machines(tmp_path, ["--nproc-per-node", "2", *script], ["--node-rank=0", *script]) as job:
        large, small = ended(job)
    assert "has ranks 1 to 2 of 3, on 2 machine(s). Rank 0 is on " in large
    assert "has rank 0 of 3, on 2 machine(s). Rank 0 is here." in small
    results, means, regressions, trainings, phases = zip(*saved(tmp_path, 3), strict=True)
    for own, (theirs, _) in zip(results, expected, strict=True):
        assert list(own) == list(theirs)
        assert_same([*own.values()], [*theirs.values()])
    assert [each.tolist() for each in means] == [[1, 2]] * 3
    places = [place for _, place in regressions]
    assert places == [[0, 3, 0, 1, 0], [1, 3, 0, 2, 1], [2, 3, 1, 2, 1]]
    assert max(error for error, _ in regressions) < 0.01
    ddp_losses, *_, ddp_base, _ = expected[0][1]
    for losses, after_load, is_frozen, base, codebook in trainings:
        assert (losses < 1.05 * ddp_losses).all(), (losses, ddp_losses)
        assert 8 < after_load < 9
        assert is_frozen
        assert torch.equal(base, ddp_base)
        assert (codebook - trainings[0][-1]).abs().max() < 0.15
    for start, body in phases:
        assert torch.equal(body, phases[0][1])
        assert not torch.equal(body, start)
    assert "had an lr of" not in large + small
    assert "has finished" in (tmp_path / "serve.log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [("error", r"has failed: KeyError: 'no such column'"), ("kill", "ended without a word")],
)
def test_a_failure_ends_all_ranks_and_they_start_again(tmp_path, fault, message):
    script = ["--max-restarts", "1", *SCRIPT, "regression", "200", fault]
    with machines(tmp_path, ["--node-rank", "0", *script], script) as job:
        outputs = ended(job)
    assert re.search(rf"rank 0 ends, because rank 1 on \S+ {message}", outputs[0])
    assert all("starting again (1 of 1)" in each for each in outputs)
    assert "only meant to join" not in "".join(outputs)
    assert max(error for error, _ in saved(tmp_path, 2)) < 0.01


@pytest.mark.slow
def test_the_machines_keep_in_step_through_a_sleep_and_a_restart_of_serve(tmp_path):
    (tmp_path / "relayed.py").write_text(
        "import runpy\n"
        "from decentorch.sockets import endpoint\n"
        "endpoint.Endpoint.is_direct = lambda self, token: token == endpoint.SERVER\n"
        f"runpy.run_module({scripts.__name__!r}, run_name='__main__')\n"
    )
    address = f"127.0.0.1:{commands.free_port()}"
    script = ["relayed.py", "regression", "250", "sleep"]
    with ExitStack() as stack:
        with commands.served(tmp_path, 2, address) as (server, invitation):
            job = stack.enter_context(
                machines(tmp_path, script, script, DECENTORCH_INVITE=invitation)
            )
            commands.wait_for(lambda: (tmp_path / "step1").exists(), job[0])
            sleeper = progress(tmp_path, 1)[0]
            commands.wait_for(lambda: is_stopped(sleeper), job[0])
            try:
                time.sleep(4)
                lead = progress(tmp_path, 0)[1] - progress(tmp_path, 1)[1]
            finally:
                os.kill(sleeper, signal.SIGCONT)
            assert 0 < lead < 16
            commands.wait_for(lambda: progress(tmp_path, 1)[1] > 100, job[0])
            server.kill()
        with commands.served(tmp_path, 2, address):
            ended(job)
    assert max(error for error, _ in saved(tmp_path, 2)) < 0.01


@pytest.mark.slow
@pytest.mark.frameworks
def test_what_cannot_work_is_refused_with_its_cause(tmp_path):
    with machines(tmp_path, *[[*SCRIPT, "mistakes"]] * 2) as job:
        output = ended(job)[0]
    lines = Path(scripts.__file__).read_text().split("\n")
    (number,) = (n for n, line in enumerate(lines, 1) if line.endswith("The large line."))
    assert f"scripts.py:{number} moves 12 MB" in output
    for errors in saved(tmp_path, 2):
        assert "each machine would train alone" in errors["without DDP"]
        assert re.search(r"For the 4 MB .* would take at least [\d.]+ s", errors["FSDP"])
        assert "ZeroRedundancyOptimizer would move the model" in errors["ZeRO"]
        assert "other shapes or types" in errors["other models"]
        assert "no torch optimizer has stepped them" in errors["by hand"]
        assert "join() is not supported" in errors["join"]
        assert "each needs the checkpoint" in errors["resumed alone"]
        assert "bytes where" in errors["other sizes"]


@pytest.mark.slow
def test_without_an_invitation_it_takes_torchruns_variables_and_names_a_slow_line(tmp_path):
    port, script = commands.free_port(), [*SCRIPT, "regression", "100", "slow collective"]
    with ExitStack() as stack:
        variables = [commands.launcher_variables(rank, 2, port) for rank in range(2)]
        # One rank as torchrun would start it, and one whole machine.
        variables[0] |= {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
        started = (commands.started([*RUN, *script], tmp_path, **each) for each in variables)
        output = ended([stack.enter_context(each) for each in started])[0]
    assert max(error for error, _ in saved(tmp_path, 2)) < 0.01
    lines = Path(scripts.__file__).read_text().split("\n")
    (number,) = (n for n, line in enumerate(lines, 1) if line.endswith("The slow line."))
    assert re.search(rf"own collectives, mostly at \S+scripts.py:{number}\.", output)


@pytest.mark.slow
def test_a_script_without_ddp_fails_and_its_children_are_not_patched(tmp_path):
    (tmp_path / "child.py").write_text(
        "import os, sys\n"
        "names = map(str.lower, [*sys.modules, *os.environ])\n"
        "print('child', [each for each in names if each.startswith('decentorch')])"
    )
    (tmp_path / "alone.py").write_text(
        "import subprocess, sys, torch.distributed as dist\n"
        "print(sys.argv[1:])\n"
        "subprocess.run([sys.executable, 'child.py'])\n"
        "dist.init_process_group()\n"
        "dist.barrier()"
    )
    with machines(tmp_path, *[["alone.py", "-m", "--help"]] * 2) as job:
        for output in ended(job, 1):
            assert "['-m', '--help']\nchild []" in output
            assert "has wrapped no model in DistributedDataParallel" in output


@pytest.mark.slow
def test_a_machine_that_takes_fewer_steps_ends_the_job_with_an_error(tmp_path):
    with machines(tmp_path, *[[*SCRIPT, "regression", "12", "fewer steps"]] * 2) as job:
        for output in ended(job, 1):
            assert re.search(r"rank 1 on \S+ ended after 10 optimizer steps", output)


@pytest.mark.slow
def test_machines_whose_schedules_part_are_told(tmp_path):
    with machines(tmp_path, *[[*SCRIPT, "regression", "20", "lower lr"]] * 2) as job:
        assert re.search(r"rank 0 had an lr of 0.1, and rank 1 on \S+ of 0.01", "".join(ended(job)))


def test_the_scripts_own_flags_are_passed_on():
    words = "run --nproc_per_node 2 -m --max-restarts=3 a.b -m --node-rank 1"
    command = app.parse(words.split())
    assert (command.nproc_per_node, command.max_restarts, command.module) == (2, 3, True)
    assert (command.script, command.arguments) == ("a.b", ("-m", "--node-rank", "1"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.py", "There is no script"),
        ("--nproc-per-node 0 -m a", "--nproc-per-node must be"),
        ("-m a", "Set DECENTORCH_INVITE"),
        ("--standalone a.py", "Leave out torchrun's --standalone."),
        ("--nproc_per_node=1 --nnodes=2 a.py", "Leave out torchrun's --nnodes."),
    ],
)
def test_bad_input_is_named(arguments, message, capsys):
    assert main(["run", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_missing_module_is_named_before_the_machines_meet(monkeypatch, capsys):
    for name, value in commands.launcher_variables(0, 2, commands.free_port()).items():
        monkeypatch.setenv(name, value)
    assert main(["run", "-m", "no_such.train"]) == 2
    assert "There is no module no_such.train" in capsys.readouterr().err
