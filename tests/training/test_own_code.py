"""`--model` and `--dataset` as a user's functions."""

import json
import re
import sys

import numpy as np
import pytest
import torch

import decentorch as dt
from decentorch.cli import main
from decentorch.cli.app import parse
from decentorch.training.examples.own_dataset import load_own_dataset
from decentorch.training.models.own_model import rebuild_own_model
from tests.support import commands
from tests.test_docs import blocks
from tests.training import test_resuming
from tests.training.test_trainer import saved, train_in_float64

NET = """
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from sizes import WIDTH

def build(dropout=0.2):
    hidden = nn.LazyLinear(WIDTH), nn.BatchNorm1d(WIDTH), nn.ReLU(), nn.Dropout(dropout)
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(WIDTH, 3))

def calm():
    return build(0)

def load():
    labels = np.random.randint(3, size=300)  # Every rank must draw the same.
    return TensorDataset(torch.randn(300, 4) + 4 * torch.eye(4)[labels], torch.tensor(labels))

class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.lstm = nn.Embedding(3, 8), nn.LSTM(8, 8, batch_first=True)
        self.head = nn.Linear(8, 3)
        self.head.weight = self.embedding.weight
        self.head.bias.requires_grad_(False)
        self.unused = nn.Linear(1, 1)
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))

    def forward(self, tokens):
        return self.head(self.lstm(self.embedding(tokens))[0][:, -1]) + self.mask.softmax(0)[1]

def tokens():
    sequences = torch.randint(3, (200, 4))
    return sequences, sequences[:, -1]

class Augmented(torch.utils.data.Dataset):
    classes = ["ant", "bee", "cat"]

    def __init__(self):
        self.plain, self.transform = load(), lambda x: x + 0.1 * torch.randn(4)

    def __len__(self):
        return 300

    def __getitem__(self, index):
        return self.transform(self.plain[index][0]), int(self.plain[index][1])

def two_parts():
    return random_split(Augmented(), [250, 50])
"""
OWN = "train --model code/net.py:build --dataset code/net.py:load --batch-size 16"


@pytest.fixture(autouse=True)
def net(scratch):
    (scratch / "code").mkdir()
    (scratch / "code/sizes.py").write_text("WIDTH = 8")
    (scratch / "code/net.py").write_text(NET)
    return scratch / "code/net.py"


def config_of(net, flags, out=None):
    words = f"{OWN} --eval-every 99 {flags}".replace("code/net.py", str(net)).split()
    return parse([*words, *(["--out", str(out)] if out else [])])


@pytest.mark.parametrize(
    "flags",
    [
        "--model code/net.py:calm",
        pytest.param(
            "--model code/net.py:Reader --dataset code/net.py:tokens --optimizer adam --lr 0.05",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["BatchNorm", "tokens and tied weights"],
)
def test_ranks_and_the_simulator_train_the_same_own_model(ranks, scratch, net, flags):
    real, simulated = (config_of(net, f"--steps 20 {flags}", scratch / name) for name in "ab")
    assert ranks.run(train_in_float64, 2, real)[0].accuracy > 0.9
    train_in_float64(dt.Simulator(2), simulated)
    torch.testing.assert_close(saved(scratch / "a"), saved(scratch / "b"), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_dropout_batchnorm_and_augmentation_resume_bit_for_bit(network, scratch, net):
    config = config_of(net, "--steps 12 --optimizer adam --dataset code/net.py:two_parts")
    network(test_resuming.train, 2, scratch / "whole", None, config)
    runs = [network(test_resuming.train, 2, scratch / "cut", stop, config) for stop in (5, None)]
    assert [run[0][0] for run in runs] == [0, 5]
    torch.testing.assert_close(saved(scratch / "cut"), saved(scratch / "whole"), rtol=0, atol=0)
    assert saved(scratch / "cut")["2.num_batches_tracked"] == 12


def test_a_checkpoint_of_an_edited_model_is_not_called_damaged(scratch, net):
    config = config_of(net, "--steps 4")
    test_resuming.train(dt.Simulator(2), scratch / "run", 1, config)
    net.write_text(NET.replace("from sizes import WIDTH", "WIDTH = 9"))
    with pytest.raises(dt.UsageError, match=r"a model of 83 parameters .* has of 93 parameters"):
        test_resuming.train(dt.Simulator(2), scratch / "run", None, config)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["torchrun", "--nodes"])
def test_launched_ranks_train_own_code(scratch, launcher):
    flags = f"-m decentorch {OWN} --dataset code/net.py:two_parts --workers 1 --steps 40 --out run"
    if launcher == "torchrun":
        output = commands.run([*commands.torchrun(2), *flags.split()], scratch)
    else:
        output = commands.run([sys.executable, *flags.split(), "--nodes", "2"], scratch)
    assert output.count("The label is") == 1
    assert dt.load_run("run").predict(4 * torch.eye(4)[:3]) == ["ant", "bee", "cat"]


def test_a_run_keeps_its_model_when_the_code_changes_or_goes(scratch, net, monkeypatch, capsys):
    assert main([*OWN.split(), "--steps", "20", "--eval-every", "20", "--out", "run"]) == 0
    points = 4 * torch.eye(4)[:3]
    monkeypatch.chdir("code")
    before = dt.load_run("../run").probabilities(points)
    assert before.argmax(1).tolist() == [0, 1, 2]
    net.write_text(NET.replace("nn.ReLU()", "nn.Tanh()") + "print('imported')")
    assert torch.equal(dt.load_run("../run").probabilities(points), before)
    assert not torch.equal(
        dt.load_run("../run", model="net.py:build").probabilities(points), before
    )
    with pytest.raises(dt.UsageError, match=r"model.pt does not fit the model net\.py:Reader"):
        dt.load_run("../run", model="net.py:Reader")
    net.rename("moved.py")
    np.save("points.npy", points.numpy())
    capsys.readouterr()
    for flags in [], ["--model", "moved:build"]:
        assert main(["predict", "../run", "points.npy", *flags]) == 0
        assert capsys.readouterr().out == "prediction\n0\n1\n2\n"


def test_the_copy_of_a_model_finds_the_files_beside_the_original(scratch):
    source = (
        "import pathlib, torch\n"
        "def build():\n"
        "    return torch.nn.Linear(1, int(pathlib.Path(__file__).with_name('n.txt').read_text()))"
    )
    (scratch / "n.txt").write_text("7")
    (scratch / "sized.py").write_text(source.replace("(1,", "(2,"))
    (scratch / "run").mkdir()
    (scratch / "run/model_source.py").write_text(source)
    code = {"file": str(scratch / "sized.py"), "folder": str(scratch)}
    assert rebuild_own_model("sized.py:build", scratch / "run", code).weight.shape == (7, 1)
    assert "sized" not in sys.modules  # An import of the user's must get the edited file.


def test_a_module_is_found_in_the_current_folder_and_regression_is_recognized(scratch):
    (scratch / "line.py").write_text(
        "import torch\n"
        "def model(): return torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Flatten(0))\n"
        "def data(): return (x := torch.linspace(-1, 1, 50))[:, None], 100 + 30 * x\n"
    )
    flags = "train --model line:model --dataset line:data --steps 150 --eval-every 150 --out run"
    assert main(flags.split()) == 0
    assert json.loads((scratch / "run/summary.json").read_text())["r2"] > 0.999
    assert dt.load_run("run").predict([[0.0], [2.0]]) == pytest.approx([100, 160], abs=0.1)


LISTED = """
import torch
class Listed:
    def __init__(self):
        self.targets, self.reads = [index % 2 for index in range(1000)], 0
    def __len__(self):
        return 1000
    def __getitem__(self, index):
        self.reads += 1
        return torch.zeros(2), self.targets[index] + SHIFT
dataset = Listed()
def load():
    return dataset
"""


@pytest.mark.parametrize("shift", [0, 1])
def test_a_datasets_targets_save_reading_it_unless_its_items_differ(scratch, shift):
    (scratch / "listed.py").write_text(LISTED.replace("SHIFT", str(shift)))
    data = load_own_dataset("listed.py:load", None, takes_tokens=False)
    assert data.train.labels.unique().tolist() == [shift, 1 + shift]
    assert (sys.modules["listed"].dataset.reads < 100) == (shift == 0)


@pytest.mark.parametrize(
    ("flag", "body", "message"),
    [
        ("--model", "return nn.Lnear(4, 3)", r"in bad\.py, line 4, with AttributeError"),
        ("--model", "return (", r"importing bad\.py failed.*SyntaxError.*line 4"),
        ("--model", "raise SystemExit", "ended the program"),
        ("--model", "nn.Linear(4, 3)", "returns a NoneType, not a torch.nn.Module"),
        ("--model", "return nn.Linear(5, 3)", r"batch of shape \(3, 4\) .* cannot be multiplied"),
        ("--model", "return nn.Linear(4, 9)", r"shape \(3, 9\) .* each of the 3 classes"),
        ("--model", "return nn.LSTM(4, 3)", "returns a tuple from forward"),
        ("--model", "return nn.Linear(4, 3).requires_grad_(False)", "no parameters to train"),
        ("--dataset", "return torch.utils.data.DataLoader([1])", r"Return its \.dataset"),
        ("--dataset", "return iter([])", "needs __len__ and __getitem__"),
        ("--dataset", "return []", "without examples"),
        ("--dataset", "return [torch.ones(4)] * 9", "item 0 is not a pair"),
        ("--dataset", "return [(torch.ones(4), 'cat')] * 9", "not a tensor and a number"),
        ("--dataset", "return torch.ones(9, 4), torch.ones(9, 2)", "must be one number"),
        ("--dataset", "return torch.ones(9, 4), torch.arange(9) - 1", "run from -1 to 7"),
        ("--dataset", "return torch.ones(9, 4), torch.zeros(9) / 0", "item 0 is not finite"),
        ("--dataset", "return torch.ones(4, 4), torch.arange(4)", "too few examples"),
        ("--dataset", "return [(torch.ones(k), k % 2) for k in range(20)]", "to one shape"),
    ],
)
def test_a_mistake_in_own_code_gets_one_line(scratch, capsys, flag, body, message):
    (scratch / "bad.py").write_text(f"import torch\nfrom torch import nn\ndef f():\n    {body}\n")
    assert main([*OWN.split(), flag, "bad.py:f"]) == 2
    assert re.fullmatch(f"decentorch: {flag} bad.py:f.*{message}.*\n", capsys.readouterr().err)
    assert not (scratch / "runs").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model code/net.py", "must name a function too"),
        ("--model nets.py:build", "cannot read nets.py"),
        ("--model no_such_package.net:build", "No module named 'no_such_package'"),
        ("--model code/net.py:biuld", "no function 'biuld'. It has build, calm"),
        ("--model torch.nn:Linear", "calling Linear() without arguments failed"),
        ("--model cnn", "needs one of the models logistic, linear, mlp or your own"),
        ("--batch-size 1", "uses BatchNorm"),
        ("--test-data test.csv", "do not apply to your own --dataset"),
        ("--label y", "--label applies to a table, not to your own --dataset"),
        ("--dataset mnsit", "Unknown data set 'mnsit'"),
    ],
)
def test_flags_that_do_not_suit_own_code(capsys, flags, message):
    assert main([*OWN.split(), *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_manuals_own_model_and_dataset(scratch):
    (scratch / "net.py").write_text(
        "\n".join(blocks(commands.ROOT / "docs/trainer.md", "python")[:2])
    )
    flags = "train --simulate --model net.py:build --dataset net.py:load --steps 40 --out run"
    assert main(flags.split()) == 0
    assert dt.load_run("run").summary["accuracy"] > 0.9


@pytest.mark.slow
def test_a_run_takes_the_datasets_shape_although_its_model_needs_larger_images(scratch):
    (scratch / "tiny.py").write_text(
        "import torch\ndef load(): return torch.rand(20, 1, 8, 8), torch.arange(20) % 2"
    )
    flags = "train --dataset tiny.py:load --model squeezenet1_1 --steps 1 --batch-size 2 --out run"
    assert main(flags.split()) == 0
    run, images = dt.load_run("run"), torch.rand(4, 1, 8, 8)
    assert run.inputs(images).shape == (4, 3, 32, 32)
    assert len(run.predict(images)) == 4
