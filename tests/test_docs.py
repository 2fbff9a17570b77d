"""The manual's examples run, its commands parse, and its links lead somewhere."""

import re
import shlex
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.cli import app, main
from tests.support.commands import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands():
    for page in PAGES:
        for block in blocks(page, "sh"):
            yield from re.findall(
                r"\bdecentorch ((?:train|topology|serve|check|run|invite|remove|status|pull)\b.*)",
                block.replace("\\\n", ""),
            )


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_run(page):
    if page.name == "trainer.md":
        assert main(["train", "--out", "runs/digits", "--steps", "100"]) == 0
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {})


def _own_algorithm(communicator):
    page, names = ROOT / "docs/simulator.md", {"torch": torch, "dt": dt}
    for example in blocks(page, "python")[-2:]:
        assert len(example.splitlines()) < 40
        exec(example.rpartition("assert")[0], names)
    assert abs(names["mean_of_those_who_stay"](communicator) - 1) < 1e-3
    return names["distance_from_optimum"](communicator)


def test_the_custom_algorithm_is_exact(network):
    assert max(network(_own_algorithm, 4)) < 1e-8


def test_the_readmes_loop_trains():
    model, losses = torch.nn.Linear(2, 1), []
    batch = torch.ones(4, 2), torch.full((4, 1), 9.0)
    names = {
        "model": model,
        "loader": [batch] * 3,
        "loss_fn": torch.nn.MSELoss(),
        "evaluate": lambda model: losses.append(torch.nn.MSELoss()(model(batch[0]), batch[1])),
    }
    names["evaluate"](model)
    exec(*blocks(PAGES[0], "python"), names)
    assert names["opt"].round == 3
    assert losses[1] < losses[0]


@pytest.mark.parametrize("command", list(commands()))
def test_commands_are_accepted(command):
    def check_only(config):
        config.check()
        config.build_topology(config.run.nodes or 5)
        return 0

    if not command.startswith(("train", "topology")):  # tests/open and tests/launcher run these.
        assert app.parse(shlex.split(command, comments=True))
        return
    with mock.patch("decentorch.cli.train.run", check_only):
        assert main(shlex.split(command, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        assert not path.startswith("../"), "The site has only docs/. Name the file without a link."
        target = page.parent / (path or page.name)
        text = target.read_text("utf-8", errors="replace")  # It may be a picture.
        headings = [re.sub(r"[^\w -]", "", each) for each in re.findall(r"^#+ (.*)", text, re.M)]
        anchors = [heading.lower().replace(" ", "-") for heading in headings]
        assert anchor in ["", *anchors, *re.findall(r"^::: (.*)", text, re.M)]


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w-]+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(listed) == [page.name for page in PAGES[1:]]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_prose_says_rank_node_or_neighbor_and_never_peer(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    assert re.findall(r".*\bpeers?\b.*", prose, re.I) == []
