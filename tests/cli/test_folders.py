"""What can go wrong with a run's folder."""

import os
import shutil
import signal
import sys

import pytest

from decentorch.cli import main
from tests.support import commands
from tests.support.ranks import PROCESSES

FLAGS = ["train", "--model", "logistic", "--out", "run"]
LONG = [*FLAGS, "--steps", "10000000"]
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs locks and limits on files")


def _trainer(folder, flags, most_bytes):
    import resource

    os.chdir(folder)
    with open("errors", "w") as errors:
        os.dup2(errors.fileno(), 2)
    if most_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    sys.exit(main(flags))


@pytest.fixture
def trainer(tmp_path, monkeypatch):
    """Starts the command in another process, for which a file may be full at `most_bytes`."""

    def trainer(flags, most_bytes=None):
        started.append(PROCESSES.Process(target=_trainer, args=(tmp_path, flags, most_bytes)))
        started[-1].start()
        return started[-1]

    started = []
    monkeypatch.chdir(tmp_path)
    yield trainer
    for process in started:
        process.kill()
        process.join()


@pytest.mark.slow
def test_a_folder_serves_one_run_until_that_is_killed(trainer, tmp_path, capsys):
    first = trainer([*LONG, "--simulate"])
    while not (tmp_path / "run/rank0").exists():
        first.join(0.05)
        assert first.is_alive()
    second = [*FLAGS, "--simulate", "--steps", "2"]
    assert main(second) == 2
    assert "Another run is writing to run" in capsys.readouterr().err
    first.kill()
    first.join()
    shutil.rmtree(tmp_path / "run/checkpoints", ignore_errors=True)
    assert main(second) == 0


@pytest.mark.parametrize(
    ("flags", "most_bytes", "named"),
    [
        ("--steps 4 --save-every 2 --hidden 2000", 200_000, "rank0.pt"),
        ("--steps 1 --hidden 2000", 200_000, "model.pt"),
        ("--steps 4 --hidden 4", 2_000, "Cannot write to run"),
    ],
    ids=["checkpoint", "model", "TensorBoard"],
)
def test_a_full_disk_gets_one_line_and_leaves_no_partial_file(
    trainer, tmp_path, flags, most_bytes, named
):
    process = trainer(["train", "--out", "run", *flags.split()], most_bytes)
    process.join(commands.DEADLINE)
    errors = (tmp_path / "errors").read_text()
    assert process.exitcode == 1, errors
    assert f"{named}: File too large. Free some disk space" in errors
    assert "Traceback" not in errors
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.glob("run/checkpoints/*")]


@pytest.mark.slow
def test_one_ranks_damaged_checkpoint_makes_the_launcher_exit_with_2(tmp_path):
    command = [sys.executable, "-m", "decentorch", *LONG, "--nodes", "3"]
    with commands.started(command, tmp_path) as job:
        commands.wait_for(lambda: (tmp_path / "run/rank1").exists(), job)
        job.send_signal(signal.SIGTERM)
        job.communicate(timeout=commands.DEADLINE)
    for path in tmp_path.glob("run/checkpoints/*/rank2.pt"):
        path.write_bytes(b"damage")
    assert "rank2.pt is damaged" in commands.run(command, tmp_path, code=2)
