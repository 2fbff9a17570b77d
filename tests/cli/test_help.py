"""Help is quick because it imports nothing heavy."""

import ast
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest

import decentorch as dt
from decentorch.algorithms.daeron import StepRule
from decentorch.algorithms.sparse_relay import Form
from decentorch.cli.app import main, parse
from decentorch.cli.commands import EXAMPLES
from decentorch.coding.codes import CodeKind
from decentorch.data import DatasetName
from decentorch.data.splits import Split
from decentorch.data.tables.options import Missing, ReadOptions, Task
from decentorch.optim.wrappers.presets import Link
from decentorch.training.options.algorithms import ALGORITHMS
from decentorch.training.options.data import FileOptions, TableOptions
from tests.support import commands

HEAVY = {"torch", "numpy", "scipy", "networkx", "pandas", "matplotlib", "sklearn"}


def imported_by(*arguments):
    output = commands.run([sys.executable, "-X", "importtime", *arguments], commands.ROOT)
    lines = [line for line in output.splitlines() if line.startswith("import time:")]
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


def test_importing_the_package_imports_nothing_heavy():
    imported = imported_by("-c", "import decentorch")
    assert "decentorch" in imported
    assert not imported & HEAVY


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(dt.__file__).read_text("utf-8"))
    (checked,) = (node.body for node in tree.body if isinstance(node, ast.If))
    declared = {alias.name: node.module for node in checked for alias in node.names}
    assert set(declared) == set(dt.__all__) <= set(dir(dt))
    for name, module in declared.items():
        assert getattr(dt, name) is getattr(import_module(module), name)
    with pytest.raises(AttributeError, match="no attribute 'DTG0'"):
        dt.DTG0  # noqa: B018


@pytest.mark.parametrize("command", ["", "train", "predict", "topology", "store", "serve"])
def test_help_imports_nothing_heavy(command):
    imported = imported_by("-m", "decentorch", *command.split(), "--help")
    assert "tyro" in imported
    assert not imported & HEAVY


def test_serve_and_check_start_without_torch():
    imported = imported_by("-c", "import decentorch.cli.serve, decentorch.cli.check")
    assert "zmq" in imported
    assert not imported & (HEAVY - {"numpy"})


def help_of(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    return capsys.readouterr().out


def test_the_examples_come_first_then_the_data_then_the_tuning(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    text = help_of("train", capsys)
    flags = "--data", "--model", "--label", "--nodes", "--lr", "--algorithm", "--top-k"
    places = [re.search(rf"^. {flag} ", text, re.M).start() for flag in flags]
    assert text.index("Examples:") < places[0]
    assert places == sorted(places)


@pytest.mark.parametrize("command", EXAMPLES)
def test_the_examples_in_the_help_are_accepted(capsys, command):
    examples = re.findall(r"^  decentorch ([^>\n]*)", help_of(command, capsys), re.M)
    assert len(examples) == len(EXAMPLES[command])
    for example in examples:
        parsed = parse(example.split())
        if command == "train":
            parsed.check()


@pytest.mark.parametrize(
    ("flag", "choices"),
    [
        ("--algorithm", ALGORITHMS),
        ("--send", get_args(Form)),
        ("--code", get_args(CodeKind)),
        ("--step-rule", get_args(StepRule)),
        ("--link", get_args(Link)),
        ("--split", get_args(Split)),
        ("--missing", get_args(Missing)),
        ("--task", [*get_args(Task), "text"]),
        ("--dataset", [*get_args(DatasetName), "FILE.py:FUNCTION"]),
    ],
)
def test_the_flags_offer_the_librarys_choices(capsys, flag, choices):
    """They are written out a second time, because the library's modules import torch."""
    (offered,) = re.findall(rf"{flag}[\s│]+\{{([^}}]*)", help_of("train", capsys))
    assert set(re.findall(r"[\w.:-]+", offered)) == set(choices)


def test_every_option_of_the_readers_is_a_flag():
    flags = {*vars(TableOptions()), *vars(FileOptions())}
    assert flags == set(vars(ReadOptions()))
