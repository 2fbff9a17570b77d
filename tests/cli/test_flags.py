"""The commands, run inside the test's own process."""

import json
import logging
import os
import re
from unittest import mock

import pytest
from PIL import Image

import decentorch as dt
from decentorch.cli import main
from tests.support import commands


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_flags_train_on_the_digits(tmp_path, capsys):
    assert main(["train"]) == 0
    (summary,) = tmp_path.glob("runs/*/summary.json")
    accuracy = json.loads(summary.read_text())["accuracy"]
    assert accuracy > 0.95
    assert f"{accuracy:.2%}" in capsys.readouterr().out


def test_the_bar_shows_r2_as_a_number_and_messages_get_a_line_of_their_own(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("x,y\n" + "".join(f"{k},{k / 4}\n" for k in range(50)))
    say = logging.getLogger("decentorch").warning
    with mock.patch.object(dt.Monitor, "log", side_effect=lambda *_, **__: say("A message.")):
        assert main(["train", "--data", "t.csv", "--label", "y", "--model", "linear"]) == 0
    shown = capsys.readouterr().err
    assert "test=1.000]" in shown
    assert "A message." in shown.splitlines()


@pytest.mark.parametrize(("link", "bytes_a_step"), [("fast", 650 * 2), ("slow", 224 / 2)])
def test_a_kind_of_link_sets_what_travels(tmp_path, link, bytes_a_step):
    assert main(f"train --simulate --model logistic --steps 99 --link {link} --out o".split()) == 0
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert summary["bytes_sent_per_node"] == 100 * bytes_a_step  # One message left early.
    assert summary["accuracy"] > 0.9


def test_earlier_results_are_never_overwritten(tmp_path, capsys):
    quick = ["train", "--simulate", "--steps", "1", "--model", "logistic"]
    with mock.patch("time.strftime", return_value="same-second"):
        assert (main(quick), main(quick)) == (0, 0)
    first, _ = tmp_path.glob("runs/*/model.pt")
    before = first.read_bytes()
    assert main([*quick, "--seed", "1", "--out", str(first.parent)]) == 2
    assert "exists already" in capsys.readouterr().err
    assert first.read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("train --nodes 0", "--nodes must be a whole number of at least 1"),
        ("train --nodes 4 --topology rnig", "Unknown topology 'rnig'"),
        ("train --nodes 4 --topology dtgo-fig1", "has 5 nodes but the network has 4"),
        ("train --simulate --drop 1", "not jointly strongly connected"),
        ("train --simulate --algorithm dsgd --delay 1", "doubly stochastic"),
        ("train --simulate --algorithm frost --lr-scales 1 2", "each of the 4 nodes"),
        ("train --lr nan", "--lr must be a finite number"),
        ("train --alpha 0.1", "applies to --split dirichlet"),
        ("train --epochs 1 --steps 1", "not both"),
        ("train --optimizer adam --momentum 0.5", "applies to sgd and rmsprop"),
        ("train --algorithm all-reduce --overlap", "does not apply"),
        ("train --link slow --algorithm frost", "--link chooses the algorithm"),
        ("train --algorithm daeron --rotating 0.1", "does not apply to daeron, only to dtgo"),
        ("train --algorithm frost --asynchronous", "does not apply to frost"),
        ("train --max-staleness 4", "only with --asynchronous"),
        ("train --link slow --rotating 0", "--rotating must be"),
        ("train --nodes 4 --per-host 3", "do not fill nodes"),
        ("train --simulate --per-host 2", "cannot be combined"),
        ("train --top-k 0.01", "does not apply to dtgo, only to di-cs-svrg, push-sum"),
        ("train --algorithm push-sum --top-k 0.1 --rand-k 0.1", "not both"),
        ("train --algorithm push-sum --top-k 5", "--top-k must be .* at most 1"),
        ("train --simulate --algorithm cdgd --stragglers 1", "in-degree of at least 2"),
        ("train --simulate --algorithm row-dgd", "needs one fixed graph"),
        ("train --simulate --algorithm all-reduce --churn 0.1", "cannot follow nodes that leave"),
        ("train --edge-probability 0.5", "applies to gnp"),
        ("train --model resnet19", "Unknown model 'resnet19'.*resnet18"),
        ("train --model squeezenet1_0 --image-size 4", "cannot take images of 4x4"),
        ("train --dataset image-folder", "needs --data"),
        ("train --out /dev/null/x", "Cannot write to /dev/null/x"),
        ("topology ring --out graph.txt", r"must end in \.png"),
        ("topology ring --drop 1", "not jointly strongly connected"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(capsys, tmp_path, flags, message):
    assert main(flags.split()) == 2
    assert re.fullmatch(f"decentorch: .*{message}.*\n", capsys.readouterr().err)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("flags", ["--simulate", "--nodes 3"])
def test_flags_that_contradict_torchrun(capsys, flags):
    with mock.patch.dict(os.environ, commands.launcher_variables(1, 2, commands.free_port())):
        assert main(["train", *flags.split()]) == 2
    assert re.match(r"decentorch \(rank 1\): .*torchrun", capsys.readouterr().err)


def test_topology_prints_its_diagnostics(capsys):
    assert main(["topology", "dtgo-fig1"]) == 0
    rows = {line[:20].strip(): line[20:] for line in capsys.readouterr().out.splitlines()}
    assert rows["pi"] == "0.125 0.25 0.25 0.25 0.125"
    assert (rows["strongly connected"], rows["doubly stochastic"]) == ("yes", "no")
    assert rows["spectral gap"] == "0.5 a round"


@pytest.mark.parametrize(
    "flags", ["one-peer-exp", "ring --delay 2 --drop 0.3", "gnp --nodes 60", "star --nodes 1"]
)
def test_topology_draws_the_graph(tmp_path, flags):
    assert main(["topology", *flags.split(), "--out", "new/graph.png"]) == 0
    with Image.open(tmp_path / "new/graph.png") as picture:
        below_the_title = picture.crop((0, 80, *picture.size)).convert("L")
    assert below_the_title.getextrema()[0] < 128


@pytest.mark.parametrize("command", ["train", "topology"])
def test_the_help_lists_every_topology(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(dt.topology.NAMES) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))
