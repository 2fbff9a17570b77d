"""Run `recipes/lora.py` on three unequal machines behind NAT, and under DDP. Needs root.

    python recipes/benchmarks/machines.py TEXT_FILE --flags="--steps 200"

One machine has two ranks. One is stopped for two thirds of the time. One is killed after its first
checkpoint, and started again by the same command. DDP has as many ranks, and takes as many steps.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import tyro
from internet import PORT, Internet
from safetensors.torch import load_file

SCRIPT = Path(__file__).parents[1] / "lora.py"
TORCHRUN = sys.executable, "-m", "torch.distributed.run"
# A test host has no name that leads to it.
LOOPBACK = "--master-addr=127.0.0.1", "--master-port=29400"
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}


def main(text: Path, /, flags: str = "", rate: str = "100mbit", with_ddp: bool = True) -> None:
    """Print each held-out loss, and whether the machines have saved the same model.

    Args:
        text: The file for `recipes/lora.py`, whose model must have been downloaded before.
        flags: Its further flags.
        rate: The cap on each machine's upload.
        with_ddp: Also run DDP.
    """
    script = [str(SCRIPT), str(text.resolve()), *shlex.split(flags)]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hosts = stack.enter_context(Internet(["nat", "nat", "nat", "one port"]))
        hosts.cap(rate)

        def start(host: int, name: str, *command: str, **variables: str) -> subprocess.Popen[str]:
            process = subprocess.Popen(
                [*hosts.command(host), *command],
                cwd=folder,
                env=ENVIRONMENT | {"HF_HUB_OFFLINE": "1"} | variables,
                stdout=subprocess.PIPE,
                stderr=stack.enter_context((folder / f"{name}.log").open("a")),
                text=True,
            )
            stack.callback(end, process)
            return process

        def machine(host: int, name: str, *launcher: str) -> subprocess.Popen[str]:
            command = *launcher, *script, "--method", "sparse-relay", "--resume", "--out", name
            return start(host, name, *command, DECENTORCH_INVITE=invitation)

        serve = "-m", "decentorch", "serve", "--nodes=3", f"--address={hosts.address(3)}:{PORT}"
        server = start(3, "serve", sys.executable, *serve, XDG_STATE_HOME=str(folder))
        assert server.stdout is not None
        invitation, has_killed = server.stdout.readline().strip(), False
        jobs = {
            "two-ranks": machine(0, "two-ranks", *TORCHRUN, *LOOPBACK, "--nproc-per-node=2"),
            "slow": machine(1, "slow", sys.executable),
            "killed": machine(2, "killed", sys.executable),
        }
        while None in (codes := [each.poll() for each in jobs.values()]) and not any(codes):
            for number, seconds in (signal.SIGSTOP, 0.2), (signal.SIGCONT, 0.1):
                jobs["slow"].send_signal(number)
                time.sleep(seconds)
            if not has_killed and any(folder.glob("killed/checkpoint-*/trainer_state.json")):
                jobs["killed"].kill()
                jobs["killed"].wait()
                jobs["killed"], has_killed = machine(2, "killed", sys.executable), True
        for name, job in sorted(jobs.items(), key=lambda item: not item[1].returncode):
            report(name, job, folder)
        first, *others = (load_file(next(folder.glob(f"{name}/*.safetensors"))) for name in jobs)
        is_same = all(each[key].equal(first[key]) for each in others for key in first)
        print(f"Saved the same model: {is_same}. Killed one: {has_killed}.")
        print("MB sent by each:", *(hosts.bytes_sent(host) // 10**6 for host in range(3)))
        if with_ddp:
            launcher = *TORCHRUN, *LOOPBACK, "--nproc-per-node=4"
            report("ddp", start(0, "ddp", *launcher, *script, "--method=ddp", "--out=ddp"), folder)


def report(name: str, job: subprocess.Popen[str], folder: Path) -> None:
    output, log = job.communicate()[0], (folder / f"{name}.log").read_text()
    if job.returncode:
        raise SystemExit(f"{name} has failed:\n{log[-4000:]}")
    print(f"{name:<10}", output.strip().splitlines()[-1], flush=True)
    for line in re.findall(r"Rank \d+ .*", log):
        print(" " * 10, line)


def end(process: subprocess.Popen[str]) -> None:
    process.send_signal(signal.SIGCONT)
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(20)
    process.kill()


if __name__ == "__main__":
    tyro.cli(main)
