"""Choosing a subcommand and parsing its flags.

A subcommand's code is `run` in the module of its name. That is imported only to run it, so that
help and typos do not wait for torch.
"""

import inspect
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import tyro

from decentorch.cli import commands
from decentorch.cli.exit_codes import closed_pipe_ignored, exit_code_of
from decentorch.errors import UsageError
from decentorch.training.options.config import TrainConfig

_COMMANDS: dict[str, Any] = {
    "run": commands.RunCommand,
    "serve": commands.ServeCommand,
    "invite": commands.InviteCommand,
    "remove": commands.RemoveCommand,
    "check": commands.CheckCommand,
    "status": commands.StatusCommand,
    "pull": commands.PullCommand,
    "train": commands.TrainCommand,
    "predict": commands.PredictCommand,
    "topology": commands.TopologyCommand,
    "store": commands.StoreCommand,
}
_CONFIG = tyro.conf.OmitArgPrefixes, tyro.conf.DisallowNone


def main(arguments: Sequence[str] | None = None) -> int:
    return exit_code_of(lambda: _run(list(sys.argv[1:] if arguments is None else arguments)))


def _run(arguments: list[str]) -> int:
    if arguments == ["--version"]:
        from importlib.metadata import version

        print(f"decentorch {version('decentorch')}")
        return 0
    with closed_pipe_ignored():
        command = parse(arguments)
    return import_module(f"decentorch.cli.{arguments[0]}").run(command)


def parse(arguments: list[str]) -> Any:
    name, *flags = arguments or ["--help"]
    if name not in _COMMANDS:  # This shows the list of subcommands, or an error.
        return tyro.extras.subcommand_cli_from_dict(
            _COMMANDS,
            args=[name],
            prog="decentorch",
            description=_with_examples(
                "Decentralized deep learning for PyTorch.", "run", "train", "predict"
            ),
            config=_CONFIG,
        )
    flags, passed_on = _split_at_script(flags) if name == "run" else (flags, [])
    command = tyro.cli(
        _COMMANDS[name],
        args=flags,
        prog=f"decentorch {name}",
        description=_with_examples(inspect.getdoc(_COMMANDS[name]) or "", name),
        config=_CONFIG,
    )
    if passed_on:
        return replace(command, arguments=tuple(passed_on))
    if not isinstance(command, commands.TrainCommand):
        return command
    return _completed(
        command.config(), [flag.partition("=")[0].replace("_", "-") for flag in flags]
    )


def _split_at_script(flags: list[str]) -> tuple[list[str], list[str]]:
    """Return the arguments of `decentorch run` up to the script, and those that follow it."""
    index = 0
    while index < len(flags) and flags[index].startswith("-"):
        if flags[index].startswith(("--nnodes", "--standalone", "--rdzv", "--master")):
            raise UsageError(
                f"Leave out torchrun's {flags[index].partition('=')[0]}. The invitation says where "
                "the machines meet, and `decentorch serve --nodes` how many they are."
            )
        is_whole = flags[index] in ("-m", "--module", "-h", "--help") or "=" in flags[index]
        index += 1 if is_whole else 2
    return flags[: index + 1], flags[index + 1 :]


def _completed(config: TrainConfig, given: list[str]) -> TrainConfig:
    """The rules that go by which flags were typed, which the parser does not tell."""
    for flag in "--data", "--test-data":
        if given.count(flag) > 1:
            raise UsageError(
                f"{flag} is given {given.count(flag)} times, but it takes one file or folder. Name "
                "the training examples with --data and the test examples with --test-data; to "
                "train on several files, join them first."
            )
    if config.is_text and "--optimizer" not in given and "--momentum" not in given:
        return replace(config, optimization=replace(config.optimization, optimizer="adamw"))
    return config


def _with_examples(description: str, *names: str) -> str:
    lines = [
        f"  # {purpose}\n  decentorch {name} {flags}".rstrip()
        for name in names
        for flags, purpose in commands.EXAMPLES[name].items()
    ]
    return "\n".join([description, "", "Examples:", *lines])
