import json

import numpy as np
import pandas as pd
import pytest
import torch

import decentorch as dt
from decentorch.data.loading import load_data, read_unlabelled
from decentorch.data.preprocessing import Preprocessing
from decentorch.data.tables.options import ReadOptions
from tests.data.images.test_datasets import write_images

TRAIN = "a,b,label\n" + "".join(f"{k},{10 * k},{'xy'[k % 2]}\n" for k in range(10))
ONE_COLUMN = "a,label\n" + "".join(f"{k},{'xy'[k % 2]}\n" for k in range(10))


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def saved(data):
    plain = data.preprocessing.to_json()
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain
    assert Preprocessing.from_json(plain) == data.preprocessing
    return Preprocessing.from_json(plain)


def inputs_of(path, data):
    return torch.cat(list(read_unlabelled(path, saved(data)).batches(2)))


def test_new_rows_are_matched_by_name_and_scaled_by_the_training_part(write):
    data = load_data(write("train.csv", TRAIN))
    assert "'label'" in data.guesses[0]
    new = inputs_of(write("new.csv", "note,B,a\nhi,35,3.5\nho,35,9.5\nhu,95,3.5\n"), data)
    std = 6**0.5  # Of 0, ..., 7, since 8 and 9 are held out.
    torch.testing.assert_close(new, torch.tensor([[0, 0], [6 / std, 0], [0, 60 / (10 * std)]]))
    with pytest.raises(dt.UsageError, match=r"new\.csv.*'b'"):
        inputs_of(write("new.csv", "a,c\n1,2\n"), data)


def test_with_a_test_file_nothing_is_held_out(write):
    train = write("train.csv", TRAIN)
    data = load_data(train, test=write("test.csv", "label,b,a\ny,2,1\n"))
    assert (len(data.train), data.preprocessing.inputs.mean) == (10, [4.5, 45])
    assert [part.tolist() for part in data.test[torch.arange(1)]] == [[[1, 2]], [1]]
    with pytest.raises(dt.UsageError, match=r"test\.csv.*class"):
        load_data(train, test=write("test.csv", "label,b,a\nz,2,1\n"))


def test_new_images_are_read_as_the_training_images_were(tmp_path):
    write_images(tmp_path / "pets", {"cat": 10, "dog": 200})
    write_images(tmp_path / "more", {"dog": 200}, 3)
    data = load_data(tmp_path / "pets", test=tmp_path / "more", image_size=4)
    assert (len(data.train), data.test.labels.tolist()) == (10, [1, 1, 1])
    expected = data.preprocessing.inputs(data.train.images(torch.arange(10)))
    torch.testing.assert_close(inputs_of(tmp_path / "pets", data), expected)
    torch.testing.assert_close(inputs_of(tmp_path / "pets/dog/0.PNG", data), expected[5:6])


def test_gaps_and_categories_go_by_the_training_part(write, tmp_path):
    colors, sizes = ["red", "blue"] * 4 + ["green", "red"], [0, 1, 2, 3, 4, 5, 6, "", 1000, ""]
    rows = "".join(f"{c},{s},{k % 2}\n" for k, (c, s) in enumerate(zip(colors, sizes, strict=True)))
    data = load_data(write("train.csv", "color,size,label\n" + rows))
    assert data.columns == ["color=blue", "color=red", "size"]
    assert data.test.images(torch.arange(2)).tolist() == [[0, 0, 1000], [0, 1, 3]]
    new = pd.DataFrame({"label": [None, None], "size": [1000, None], "color": ["pink", "RED"]})
    new.to_csv(tmp_path / "new.csv")
    new.to_parquet(tmp_path / "new.parquet")
    expected = data.preprocessing.inputs(data.test.images(torch.arange(2)))
    for name in "new.csv", "new.parquet":
        torch.testing.assert_close(inputs_of(tmp_path / name, data), expected)
    guess = read_unlabelled(tmp_path / name, data.preprocessing).guesses[-1]
    assert "become zeros: 'pink' in 1 row(s) of 'color'" in guess
    with pytest.raises(dt.UsageError, match="line 2: column 'size' has 'big'"):
        inputs_of(write("new.csv", "color,size\nred,big\n"), data)


@pytest.mark.parametrize(
    ("suffix", "line", "new"),
    [
        ("csv", "{y},{k},7\n", "3,7\n"),
        ("csv", "{y},{k},7\n", "1,3,7\n"),
        ("libsvm", "{y} 1:{k} 2:7\n", "1:3 2:7 9:1\n"),
        ("libsvm", "{y} 0:7 1:{k} 2:0\n", "0 0:7 1:3\n"),
    ],
)
def test_new_rows_without_names_may_have_a_label_or_not(write, suffix, line, new):
    content = "".join(line.format(k=k, y=k % 2) for k in range(10))
    data = load_data(write(f"train.{suffix}", content), ReadOptions(label=0))
    expected = data.preprocessing.inputs(data.train.images(torch.tensor([3])))
    torch.testing.assert_close(inputs_of(write(f"new.{suffix}", new), data), expected)


@pytest.mark.parametrize(
    ("train", "new", "expected"),
    [
        (TRAIN, "a,b\n,\n1,1\n\nNA,NA\n2,2\n,\n", [3.5, 1, 3.5, 2, 3.5]),
        (TRAIN, 'a\tb\n1\t1\n\t\n""\t""\n2\t2', [1, 3.5, 3.5, 2]),
        (TRAIN.partition("\n")[2], ",\n1,1\n,\n2,2\n", [3.5, 1, 3.5, 2]),
        (ONE_COLUMN, 'a\n\n1\n\n""\n2\n\n', [3.5, 1, 3.5, 3.5, 2]),
        (ONE_COLUMN, pd.DataFrame({"a": [1, None, 2]}), [1, 3.5, 2]),
        (TRAIN, pd.DataFrame({"note": ["% x", "# 2 Main St"], "a": [1, 2], "b": 0}), [1, 2]),
        (TRAIN.partition("\n")[2], pd.DataFrame([[None, None], [2, 20]]), [3.5, 2]),
        (TRAIN.partition("\n")[2], pd.DataFrame([[1, 10, "x"]])[[2, 0, 1]], [1]),
    ],
)
def test_no_new_row_is_dropped(write, train, new, expected):
    data = load_data(write("train.csv", train), ReadOptions(label=-1))
    inputs = inputs_of(write("new.csv", new) if isinstance(new, str) else new, data)
    assert (inputs[:, 0] * 6**0.5 + 3.5).tolist() == pytest.approx(expected)


def test_an_error_below_an_empty_row_names_its_line(write):
    data = load_data(write("train.csv", TRAIN))
    with pytest.raises(dt.UsageError, match="line 5: column 'a'"):
        inputs_of(write("new.csv", "a,b\n,\n\nNA,NA\nbig,1\n2,2\n"), data)


@pytest.mark.parametrize("mark", "#%")
def test_a_comment_that_looks_like_a_row_is_named(write, mark):
    data = load_data(write("train.csv", f"{TRAIN}{mark} 1,2,x\n"))
    assert any(f"{mark} 1,2,x" in guess for guess in data.guesses)
    data = load_data(write("train.csv", TRAIN.partition("\n")[2]), ReadOptions(label=-1))
    new = read_unlabelled(write("new.csv", f"{mark} 1,2\n3,4\n"), data.preprocessing)
    assert f"{mark} 1,2" in new.guesses[0]


def test_the_training_files_decimal_mark_settles_a_doubt(write):
    rows = "".join(f"{k},0;{k % 2}\n" for k in range(10))
    data = load_data(write("train.csv", "a;label\n" + rows))
    doubtful, telling = write("new.csv", "a;b\n1,250;0\n"), write("point.csv", "a;b\n1.25;0\n")
    for new in doubtful, telling, pd.DataFrame({"a": ["1,250"]}):
        assert inputs_of(new, data).item() * 6**0.5 + 3.5 == pytest.approx(1.25)
    with pytest.raises(dt.UsageError, match="--decimal"):
        inputs_of(doubtful, load_data(write("train.csv", TRAIN)))


def test_another_word_in_a_column_of_yes_and_no(write):
    data = load_data(write("train.csv", "a,label\n" + "yes,0\nno,1\n" * 5))
    with pytest.raises(dt.UsageError, match="'maybe', which is neither a number nor yes, no"):
        inputs_of(write("new.csv", "a\nmaybe\n"), data)


def test_new_arrays_must_have_the_training_arrays_width(write, tmp_path):
    np.savez(tmp_path / "train.npz", x=np.arange(20).reshape(10, 2), y=np.arange(10) % 2)
    data = load_data(tmp_path / "train.npz")
    np.savez(tmp_path / "new.npz", [[7, np.nan]])
    assert inputs_of(tmp_path / "new.npz", data).tolist() == [[0, 0]]
    np.savez(tmp_path / "new.npz", [[1, 2, 3]])
    with pytest.raises(dt.UsageError, match="3 features, but the model needs 2"):
        inputs_of(tmp_path / "new.npz", data)
    with pytest.raises(dt.UsageError, match="trained on an npz file"):
        inputs_of(write("new.csv", TRAIN), data)
