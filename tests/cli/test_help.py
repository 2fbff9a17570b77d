"""Help is quick because it imports nothing heavy."""

import ast
import sys
from importlib import import_module
from pathlib import Path

import pytest

import decentorch as dt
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
