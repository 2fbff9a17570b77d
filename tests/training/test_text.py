"""A language model on a file of text."""

import gzip
import json
import math
import random

import pytest
import torch

import decentorch as dt
from decentorch.cli import main
from decentorch.cli.app import parse
from decentorch.data.corpus import load_text
from tests.training import test_resuming
from tests.training.test_trainer import saved

# Each word is one fair choice of two, in five bytes.
TEXT = "".join(random.Random(0).choices(["çat ", "dog!\n"], k=3000))
ENTROPY = math.log(2) / 5
SMALL = "train --data book.txt --model transformer --width 32 --layers 1 --context 16"
OWN = """
from torch import nn
def pairs():
    return nn.Embedding(256, 256)
def cheat():
    return nn.Sequential(nn.Embedding(256, 256), nn.Conv1d(64, 64, 1))
"""


@pytest.fixture(autouse=True)
def book(scratch):
    (scratch / "book.txt").write_text(TEXT, "utf-8")
    (scratch / "own.py").write_text(OWN)
    return scratch / "book.txt"


def test_the_loss_nears_the_texts_entropy_and_the_sample_has_its_words(scratch, capsys):
    flags = "--batch-size 16 --steps 120 --eval-every 120 --out run"
    assert main([*SMALL.split(), *flags.split()]) == 0
    summary, shown = json.loads((scratch / "run/summary.json").read_text()), capsys.readouterr().out
    assert 0.9 * ENTROPY < summary["loss"] < 1.2 * ENTROPY
    assert 5 * (summary["sample"].count("çat ") + summary["sample"].count("dog!\n")) > 210
    assert f"{summary['loss']:.4f} a byte" in shown
    assert "çat" in shown
    (scratch / "prompt.txt").write_text("dog!\ndo\n", "utf-16")
    assert main(["predict", "run", "prompt.txt", "--length", "3"]) == 0
    assert capsys.readouterr().out == "g!\n\n"
    run = dt.load_run("run")
    assert run.generate(seed=1) == run.generate(seed=1) != run.generate(seed=2)


def test_the_transformer_does_not_look_ahead_and_its_copies_are_independent():
    torch.manual_seed(0)
    copies, tokens = dt.ByteTransformer(nodes=2), torch.randint(256, (2, 3, 10))
    torch.nn.init.normal_(copies.matrices[2][1], std=0.1)
    single = dt.ByteTransformer()
    single.load_state_dict({name: each[1] for name, each in copies.state_dict().items()})
    torch.testing.assert_close(copies(tokens)[1, :, :6], single(tokens[1, :, :6]))


@pytest.mark.slow
def test_text_resumes_bit_for_bit_but_not_on_another_text(network, scratch, book):
    config = parse([*SMALL.replace("book.txt", str(book)).split(), "--steps", "8"])
    network(test_resuming.train, 2, scratch / "whole", None, config)
    network(test_resuming.train, 2, scratch / "cut", 3, config)
    book.write_text(TEXT.replace("dog", "hog"), "utf-8")
    with pytest.raises(dt.UsageError, match="from another run"):
        test_resuming.train(dt.Simulator(2), scratch / "cut", None, config)
    book.write_text(TEXT, "utf-8")
    assert network(test_resuming.train, 2, scratch / "cut", None, config)[0][0] == 3
    torch.testing.assert_close(saved(scratch / "cut"), saved(scratch / "whole"), rtol=0, atol=0)


@pytest.mark.slow
def test_an_own_language_model(scratch):
    flags = "--task text --model own.py:pairs --lr 0.3 --steps 60 --batch-size 4 --simulate --out o"
    assert main(["train", "--data", "book.txt", *flags.split()]) == 0
    assert dt.load_run("o").summary["loss"] == pytest.approx(ENTROPY, rel=0.1)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(TEXT.encode()),
        TEXT.replace("ç", "c\u0327").encode(),
    ],
    ids=["mark", "Windows", "gzip", "macOS"],
)
def test_the_same_text_gives_the_same_bytes(scratch, book, content):
    (scratch / "other.txt").write_bytes(content)
    other = load_text(scratch / "other.txt", 9, book, None)
    assert other.train.windows.numpy().tobytes() == TEXT.encode()
    assert other.test.windows.numpy().tobytes() == TEXT.encode()


def test_test_windows_are_spread_over_the_text_and_never_trained_on(book):
    book.write_text("".join(f"{number:05}" for number in range(30_000)))
    data = load_text(book, 4, None, None)
    train, test = (
        {int(bytes(w)) for w in each.windows.tolist()} for each in (data.train, data.test)
    )
    assert test == set(range(29, 30_000, 30))
    assert train == set(range(30_000)) - test


def test_adamw_is_the_default_for_text_only():
    def optimizer(flags):
        return parse(flags.split()).optimization.optimizer

    assert optimizer(SMALL) == "adamw"
    assert optimizer(f"{SMALL} --optimizer=sgd") == optimizer("train") == "sgd"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data book.txt", "add --model transformer"),
        ("--model transformer", "needs a file of text as --data"),
        ("--model transformer --data .", "is a folder"),
        ("--model transformer --data rows.csv", "looks like a table"),
        ("--model transformer --data own.py", "it takes at least 650"),
        ("--model transformer --data book.txt --width 50", "multiple of 32"),
        ("--model transformer --data book.txt --label y", "applies to a table, not to text"),
        ("--task text --data book.txt", "Text needs --model transformer or your own"),
        ("--task text --data book.txt --model own.py:cheat", "looks ahead"),
        ("--context 8", "applies only to text"),
        ("--layers 3", "--model transformer only"),
    ],
)
def test_flags_that_do_not_suit_text(capsys, flags, message):
    assert main(["train", *flags.split()]) == 2
    assert message in capsys.readouterr().err
