"""`decentorch predict` and `dt.load_run`, and training with a separate test file."""

import csv
import json
import os
import shutil
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import decentorch as dt
from decentorch.cli import main
from decentorch.cli.app import parse
from tests.support import events
from tests.training import test_resuming


def houses(count, seed):
    size, age = np.random.default_rng(seed).normal([1000, 0], [100, 0.01], (count, 2)).T
    price = 2 * size - 30_000 * age + 0.5
    dear = np.where(price > 2000, "dear", "cheap, très")
    return pd.DataFrame({"size": size, "age": age, "price": price, "kind": dear})


NEW = houses(40, 1)


def train(folder, flags):
    assert (
        main(["train", *flags, "--steps", "150", "--eval-every", "150", "--out", str(folder)]) == 0
    )


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    houses(200, 0).to_csv(folder / "train.csv", index=False)
    NEW.iloc[:, ::-1].to_csv(folder / "test.csv", index=False)
    data = ["--data", str(folder / "train.csv"), "--test-data", str(folder / "test.csv")]
    train(folder / "price", [*data, "--label", "price", "--ignore", "kind", "--model", "linear"])
    train(folder / "kind", [*data, "--label", "kind", "--ignore", "price", "--hidden", "8"])
    return folder


def predicted(capsys, *arguments):
    capsys.readouterr()
    assert main(["predict", *map(str, arguments)]) == 0
    return list(csv.DictReader(capsys.readouterr().out.splitlines()))


def test_columns_are_matched_by_name_and_values_come_in_the_labels_units(runs, scratch, capsys):
    NEW.assign(note="new")[["note", "age", "size"]].to_csv("new.csv", index=False, sep=";")
    rows = predicted(capsys, runs / "price", "new.csv")
    np.testing.assert_allclose([float(row["prediction"]) for row in rows], NEW.price, rtol=1e-3)


def test_the_test_file_is_what_was_scored(runs, capsys):
    summary = json.loads((runs / "kind/summary.json").read_text())
    assert (summary["train_examples"], summary["test_examples"]) == (200, 40)
    assert "'kind'" in summary["guesses"][0]
    rows = predicted(capsys, runs / "kind", runs / "test.csv", "--probabilities")
    hits = [row["prediction"] == kind for row, kind in zip(rows, NEW.kind, strict=True)]
    losses = [-np.log(float(row[f"p({kind})"])) for row, kind in zip(rows, NEW.kind, strict=True)]
    assert np.mean(hits) == pytest.approx(summary["accuracy"])
    assert np.mean(losses) == pytest.approx(summary["loss"], rel=1e-3)
    assert summary["accuracy"] > 0.9


def test_a_file_a_data_frame_and_an_array_give_the_same_answers(runs):
    before = torch.get_rng_state()
    run = dt.load_run(runs / "kind/model.pt")
    assert torch.equal(torch.get_rng_state(), before)
    assert not run.model.training
    expected = run.model(run.inputs(runs / "test.csv")).softmax(1)
    for source in runs / "test.csv", NEW, NEW[["size", "age"]].to_numpy():
        torch.testing.assert_close(run.probabilities(source), expected)


@pytest.mark.filterwarnings("ignore:.*missing value")
def test_every_row_of_a_data_frame_gets_an_answer(runs):
    run, frame = dt.load_run(runs / "price"), NEW[:3].assign(kind="#1").iloc[:, ::-1].copy()
    frame.iloc[1] = None
    expected = [NEW.price[0], houses(200, 0).price.mean(), NEW.price[2]]
    assert run.predict(frame) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(dt.UsageError, match=r"^The DataFrame.*'age'"):
        run.predict(frame.drop(columns="age"))


def test_records_and_single_rows_and_what_is_no_table(runs):
    run = dt.load_run(runs / "price")
    for source in NEW.to_dict("records"), NEW.to_dict("list"), NEW.convert_dtypes():
        assert run.predict(source) == pytest.approx(list(NEW.price), rel=1e-3)
    for source in NEW.iloc[3], NEW.iloc[3].to_dict():
        assert run.predict(source) == pytest.approx([NEW.price[3]], rel=1e-3)
    for source, message in [
        (NEW[:0], r"^The DataFrame has 0 examples\.$"),
        (NEW.to_numpy(), "only numbers, or a table's path, a DataFrame"),
        ({"size": [1, "big"], "age": 0}, "row 2: column 'size' has 'big'"),
        ({"size": [[1]], "age": 0}, "hold lists"),
        ({"size": [1], "age": [1, 2]}, "not a table"),
    ]:
        with pytest.raises(dt.UsageError, match=message):
            run.predict(source)


def test_tensorboard_sorts_the_loss_and_the_accuracy_first(runs):
    curves = events.read(runs / "kind/rank0")[0]
    first = [f"{part}_{name}" for part in ("test", "train") for name in ("accuracy", "loss")]
    assert sorted(curves)[:4] == [f"learning/{name}" for name in first]
    assert curves["learning/train_loss"] == curves["train/loss"]
    mean = events.read(runs / "kind/mean")[0]
    assert mean["learning/test_accuracy"] == mean["test/accuracy"]


def as_released(run, copy):
    """The first release's summary had no more than `input` to describe the preprocessing."""
    summary = json.loads((shutil.copytree(run, copy) / "summary.json").read_text())
    del summary["preprocessing"], summary["flags"]["--width"], summary["flags"]["--layers"]
    (copy / "summary.json").write_text(json.dumps(summary))
    return copy


def test_a_table_run_of_the_first_release(runs, scratch):
    old = as_released(runs / "price", scratch / "old")
    assert dt.load_run(old).predict(NEW) == dt.load_run(runs / "price").predict(NEW)


def photos(scratch):
    random = np.random.default_rng(0)
    for channel, name in enumerate(["red", "green"]):
        (scratch / "photos" / name).mkdir(parents=True)
        for index in range(10):
            pixels = random.integers(100, size=(12, 9 + index, 3)) + 150 * np.eye(3)[channel]
            Image.fromarray(pixels.astype(np.uint8)).save(f"photos/{name}/{index}.png")


def test_images(scratch, capsys):
    photos(scratch)
    flags = "train --data photos --image-size 8 --model cnn --steps 15 --batch-size 4 --out run"
    assert main([*flags.split(), "--eval-every", "15"]) == 0
    rows = predicted(capsys, "run", "photos")
    assert len(rows) == 20
    assert all(row["file"].split(os.sep)[1] == row["prediction"] for row in rows)
    assert predicted(capsys, "run", rows[3]["file"]) == [rows[3]]
    with Image.open("photos/green/0.png") as image:
        assert dt.load_run("run").predict(image) == ["green"]
        assert dt.load_run("run").predict(["photos/red/0.png", image]) == ["red", "green"]
    green = torch.tensor([50.0, 200, 50]).view(1, 3, 1, 1).expand(1, 3, 8, 8)
    assert dt.load_run("run").predict(green) == ["green"]
    with pytest.raises(dt.UsageError, match="Multiply them by 255"):
        dt.load_run("run").predict(green / 255)
    assert predicted(capsys, as_released(scratch / "run", scratch / "old"), "photos") == rows


@pytest.mark.slow
def test_a_damaged_image_neither_ends_a_run_nor_bars_its_resume(scratch):
    photos(scratch)
    image = scratch / "photos/red/1.png"
    whole = image.read_bytes()
    image.write_bytes(whole[: len(whole) // 2])
    config = parse(["train", "--data", "photos", "--image-size", "8", "--steps", "9"])

    def resumed_after(stop_after):
        return test_resuming.train(dt.Simulator(2), scratch / "run", stop_after, config)[0]

    assert resumed_after(3) == 0
    image.unlink()
    with pytest.raises(dt.UsageError, match="an empty file of its name will do"):
        resumed_after(6)
    image.touch()
    assert resumed_after(6) == 3
    image.write_bytes(whole)
    assert resumed_after(None) == 6
    assert dt.load_run("run").predict(image) == ["red"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("predict RUNS/price few.csv", "'age'"),
        ("predict RUNS/price none.csv", "no such file"),
        ("predict RUNS/price wide.npy", "examples of shape (2,)"),
        ("predict RUNS/price nan.npy", "NaN for example 2"),
        ("predict RUNS/price RUNS/test.csv --probabilities", "Only a classifier"),
        ("predict RUNS/price RUNS/test.csv --length 3", "only to a run on text"),
        ("predict RUNS RUNS/test.csv", "Name the folder of a finished run, such as"),
        ("predict cut RUNS/test.csv", "has not finished"),
        ("train --data a.csv --data=b.csv", "--data is given 2 times"),
        ("train --test-data a.csv --test_data b.csv", "--test-data is given 2 times"),
    ],
)
def test_input_that_does_not_fit(runs, scratch, capsys, arguments, message):
    NEW[["size", "price"]].to_csv("few.csv", index=False)
    np.save("wide.npy", np.ones((4, 3)))
    np.save("nan.npy", [[1, 1], [1, np.nan]])
    (scratch / "cut/checkpoints").mkdir(parents=True)
    capsys.readouterr()
    assert main([word.replace("RUNS", str(runs)) for word in arguments.split()]) == 2
    output, errors = capsys.readouterr()
    assert (output, errors.count("\n")) == ("", 1)
    assert message in errors


@pytest.mark.parametrize("name", ["model.pt", "summary.json"])
def test_a_damaged_run_is_named(runs, scratch, name):
    file = shutil.copytree(runs / "price", scratch / "run") / name
    file.write_bytes(file.read_bytes()[:99])
    with pytest.raises(dt.UsageError, match=f"{name} is damaged"):
        dt.load_run("run")


def coded_rows(names):
    rows = [f"0,{name},{name}" for name in names] * 10
    Path("t.csv").write_text("\n".join(["x,code,label", *rows]))
    flags = "--data t.csv --task classification --categorical code --model logistic"
    return flags.split()


def test_names_are_predicted_as_typed_but_not_as_formulas(scratch, capsys):
    train("run", coded_rows(names := ["1.1", "1.10", "007", "NA", "-1", "-", "=1+1", "@a"]))
    assert dt.load_run("run").predict("t.csv") == names * 10
    assert dt.load_run("run").predict({"x": 0, "code": names}) == names
    with pytest.warns(UserWarning, match="'7' is taken for '007'"):
        assert dt.load_run("run").predict({"x": 0, "code": 7}) == ["007"]
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        capsys.readouterr()
        assert main(["predict", "run", "t.csv"]) == 0
    out, err = capsys.readouterr()
    assert out.split()[1:9] == [*names[:6], "'=1+1", "'@a"]
    assert "'=1+1', '@a' would be a formula" in err


def test_a_run_that_took_row_numbers_for_a_feature_goes_on_doing_so(scratch):
    rows = [f"{k + 1},{k % 3 or '-'},{'ab'[k % 2]}" for k in range(60)]
    Path("t.csv").write_text("\n".join(["X,size,label", *rows]))
    config = parse(["train", "--data", "t.csv", "--steps", "40"])
    with mock.patch("decentorch.training.trainer.edition_of_run", return_value=1):
        test_resuming.train(dt.Simulator(2), scratch / "run", 5, config)
    for file in scratch.glob("run/checkpoints/*/*.pt"):
        content = torch.load(file)
        content["as_typed"] = content.pop("edition") == 1
        torch.save(content, file)
    for first, stop in (5, 20), (20, None):
        assert test_resuming.train(dt.Simulator(2), scratch / "run", stop, config)[0] == first
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["input"]["columns"] == ["X", "size=1", "size=2", "size=-"]
    summary["preprocessing"]["as_typed"] = summary["preprocessing"].pop("edition") == 1
    Path("run/summary.json").write_text(json.dumps(summary))
    assert len(dt.load_run("run").predict("t.csv")) == 60


def test_a_run_that_named_classes_by_their_value_goes_on_doing_so(scratch):
    config = parse(["train", *coded_rows(["1.1", "1.10", "007"]), "--steps", "40"])
    with mock.patch("decentorch.training.trainer.edition_of_run", return_value=0):
        test_resuming.train(dt.Simulator(2), scratch / "run", 5, config)
    for file in scratch.glob("run/checkpoints/*/*.pt"):
        torch.save({k: v for k, v in torch.load(file).items() if k != "edition"}, file)
    for first, stop in (5, 20), (20, None):
        assert test_resuming.train(dt.Simulator(2), scratch / "run", stop, config)[0] == first
    summary = json.loads(Path("run/summary.json").read_text())
    del summary["preprocessing"]["edition"]
    Path("run/summary.json").write_text(json.dumps(summary))
    assert dt.load_run("run").predict("t.csv") == ["1.1", "1.1", "7"] * 10
