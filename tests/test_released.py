"""What was released stays: `tests/saved/api.txt` and `flags.txt` list it. Additions are free."""

import dataclasses
import inspect
import math
import re
from functools import cache, reduce
from pathlib import Path

import pytest
import torch

import decentorch as dt
from decentorch.cli import app, main
from tests.support.commands import free_port, launcher_variables


def lines_of(name):
    lines = (Path(__file__).parent / "saved" / name).read_text("utf-8").splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def described(parameters):
    return [(each.name, each.kind, repr(each.default)) for each in parameters]


def check_signature(function, arguments):
    released = inspect.signature(eval(f"lambda {arguments}: None", {"inf": math.inf})).parameters
    present = inspect.signature(function).parameters
    assert described(present[name] for name in released) == described(released.values())
    positional = [name for name, each in released.items() if each.kind < each.KEYWORD_ONLY]
    assert list(present)[: len(positional)] == positional
    for added in (each for name, each in present.items() if name not in released):
        is_variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert is_variadic or added.default is not added.empty, f"{added} is required"


class Custom(dt.CustomAlgorithm):
    def update(self, x, gradient):
        return x


def wrapped(algorithm, **options):
    inner = torch.optim.SGD([torch.zeros(2, 3)])
    return algorithm(inner, communicator=dt.Simulator(2), **options)


def instances(folder):
    """The objects whose members the list names, made only when a line needs them."""
    (folder / "table.csv").write_text("x,label\n0.5,0\n1.5,1\n")
    return {
        "dt": lambda: dt,
        "opt": lambda: wrapped(dt.DTGO),
        "sparse_opt": lambda: wrapped(dt.PushSum, compressor=dt.TopK(0.5)),
        "surplus_opt": lambda: wrapped(dt.DiCSSVRG),
        "custom": lambda: wrapped(Custom),
        "process_group": dt.ProcessGroup,
        "two_level": dt.TwoLevel,
        "open_network": dt.OpenNetwork,
        "simulator": lambda: dt.Simulator(2),
        "replicas": lambda: dt.Simulator(2).replicate(torch.nn.Linear(1, 1)),
        "topology": lambda: dt.topology.ring(3),
        "diagnostics": lambda: dt.topology.ring(3).diagnose(),
        "warm_up": lambda: dt.warm_up("ring", communicator=dt.Simulator(2)),
        "code": lambda: dt.GradientCode(3, 1),
        "problem": dt.problems.frost_classification,
        "table": lambda: dt.read_table(folder / "table.csv"),
    }


@pytest.mark.parametrize("line", lines_of("api.txt"), ids=lambda line: line.partition("(")[0])
def test_a_released_name_is_as_it_was(line, tmp_path, monkeypatch):
    root, path, arguments, bases = re.fullmatch(
        r"(\w+)\.([\w.]+)(?:\((.*)\))?(?: < (.*))?", line
    ).groups()
    if root == "open_network":
        for name, value in launcher_variables(0, 1, free_port()).items():
            monkeypatch.setenv(name, value)
    *owners, name = path.split(".")
    owner = reduce(getattr, owners, instances(tmp_path)[root]())
    member = getattr(owner, name)
    if inspect.ismodule(owner):
        assert name in owner.__all__
    if arguments is not None:
        check_signature(member, arguments)
    for base in bases.split(", ") if bases else []:
        assert issubclass(member, eval(base))


def test_the_released_topology_names_stay():
    names = "one-peer-exp exponential ring directed-ring complete star grid torus random-pairing"
    for name in [*names.split(), "gnp", "jointly-connected", "dtgo-fig1"]:
        assert dt.topology.named(name, 5).size == 5


def settings_in(options):
    for name, value in vars(options).items():
        if dataclasses.is_dataclass(value):
            yield from settings_in(value)
        else:
            yield "--" + name.replace("_", "-"), value


# The list gives these values in place of a default.
REQUIRED = {
    "topology": "ring",
    "predict": "run file",
    "serve": "--nodes 2 --address localhost:1",
}


@cache
def defaults_of(command):
    return dict(settings_in(app.parse([command, *REQUIRED.get(command, "").split()])))


def flags_in_help(command, capsys):
    """What follows each flag: a type, its choices, or its negation."""
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flag = r"^. (--[\w-]+)[,\s│]+(--no-\S+|\{[^}]*\}|\[.*\]|[A-Z:]+)"
    found = re.findall(flag, capsys.readouterr().out, re.M)
    return {name: re.sub(r"[\s│]*\n[\s│]*", "", value) for name, value in found}


@pytest.mark.parametrize("command", ["train", "topology", "store", "serve", "predict"])
def test_the_released_flags_are_as_they_were(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")  # On a wider screen the help has two columns.
    present = flags_in_help(command, capsys)
    lines = [line.partition(" ") for line in lines_of("flags.txt")]
    released = [rest for commands, _, rest in lines if command in commands.split(",")]
    assert released
    for line in released:
        flag, value, default = re.fullmatch(r"(\S+) (.*) = (.*)", line).groups()
        assert repr(defaults_of(command)[flag]) == default, flag
        if value.startswith("{"):
            assert set(value[1:-1].split(",")) <= set(present[flag][1:-1].split(",")), flag
        else:
            assert present[flag] == value, flag


def test_check_needs_no_flag():
    assert defaults_of("check") == {}
