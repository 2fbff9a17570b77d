"""Training on users' tables and graphs."""

import json

import numpy as np
import pytest
import torch

from decentorch.cli import main

_random = np.random.default_rng(0)
ROWS = _random.normal([1e9, 0], [100, 0.01], (200, 2))
PRICES = (ROWS - [1e9, 0]) @ [2, 30_000] + 5000.5


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [f"{a!r};{b!r};{p!r};{p > 5000}" for a, b, p in np.c_[ROWS, PRICES].tolist()]
    (tmp_path / "houses.csv").write_text("\n".join(["a;b;price;dear", *lines]).replace(".", ","))
    (tmp_path / "lab.txt").write_text("beta alpha\nalpha gamma\n")


def train(tmp_path, flags):
    fixed = "train --simulate --data houses.csv --steps 150 --model linear --out run"
    assert main([*fixed.split(), *flags.split()]) == 0
    return json.loads((tmp_path / "run/summary.json").read_text()), torch.load("run/model.pt")


def test_regression_finds_the_true_coefficients(tmp_path):
    summary, model = train(tmp_path, "--label price --ignore dear --split dirichlet")
    slopes = model["1.weight"][0].numpy() * summary["output"]["std"] / summary["input"]["std"]
    np.testing.assert_allclose(slopes, [2, 30_000], rtol=1e-2)
    assert summary["r2"] > 0.999
    assert summary["input"]["columns"] == ["a", "b"]


def test_classification_over_a_graph_from_a_file(tmp_path):
    flags = "--label dear --ignore price --model logistic --lr 1 --topology lab.txt --undirected"
    summary, _ = train(tmp_path, flags)
    assert (summary["classes"], summary["nodes"]) == (["False", "True"], 3)
    assert summary["accuracy"] > 0.95


def test_the_topology_command_tells_which_rank_a_name_is(tmp_path, capsys):
    assert main(["topology", "lab.txt", "--undirected", "--out", "lab.svg"]) == 0
    assert "gamma" in (tmp_path / "lab.svg").read_text()
    assert main(["topology", "lab.txt", "--undirected"]) == 0
    assert "0 = alpha, 1 = beta, 2 = gamma" in capsys.readouterr().out
    assert (tmp_path / "topology-lab.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data houses.csv --label price --model cnn", "A table needs one of the models"),
        ("--data houses.csv --label price --model logistic", "is a classifier"),
        ("--data houses.csv --label price --dataset mnist", "do not apply"),
        ("--data house.csv --label price", "house.csv is not one"),
        ("--label price", "only where --data is a file"),
        ("--topology lab.txt --nodes 4", "lab.txt has 3 nodes but the network has 4"),
        ("--topology lab.txt --simulate", "not strongly connected"),
        ("--topology lab.csv", "Cannot read lab.csv"),
        ("--undirected", "applies to a topology from a file"),
    ],
)
def test_flags_that_do_not_suit_the_files(capsys, flags, message):
    assert main(["train", *flags.split()]) == 2
    assert message in capsys.readouterr().err
