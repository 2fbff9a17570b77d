"""The FSDP recipe under torchrun, and the manual's lines beside it."""

import re

import pytest

from tests.support import agents, commands

RECIPE, PAGE = commands.ROOT / "recipes/fsdp_loop.py", commands.ROOT / "docs/fsdp.md"


def train(folder, out, steps):
    flags = [commands.ROOT / "README.md", "--width=16", "--layers=1", f"--steps={steps}"]
    (output,) = agents.run(folder, [*agents.flags(4), RECIPE, *flags, "--out", out])
    assert "Warning: The" not in output
    return float(re.search(rf"after {steps} steps: ([\d.]+)", output)[1])


@pytest.mark.slow
def test_it_learns_and_resumes_in_new_processes(tmp_path):
    halfway = train(tmp_path, "stopped", 5)
    assert train(tmp_path, "stopped", 10) == train(tmp_path, "unbroken", 10) < halfway


def test_the_manuals_changed_lines_are_the_recipes():
    changes = re.search(r"```diff\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1]
    recipe = RECIPE.read_text("utf-8").replace("wrap(", "dt.auto(")
    assert all(line[1:].strip() in recipe for line in changes.splitlines() if line[0] != "-")
