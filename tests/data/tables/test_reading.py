import bz2
import gzip
import lzma
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import decentorch as dt
from decentorch.data.tables import raw_table
from decentorch.files import text

# The tests that expect a warning say so.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "größe,weight,label\n1.5,-2,yes\n0.25,3e2,no\n1200.5,0,yes\n"
FEATURES, TARGETS = [[1.5, -2], [0.25, 300], [1200.5, 0]], [1, 0, 1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LIBSVM = "+1 1:1.5 2:-2\n-1 1:0.25 2:3e2\n+1 1:1200.5\n"
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200,5", "1.200,5"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "stated separator": "sep=;\n" + GERMAN,
    "title": "Export, December\n\n" + CLEAN,
    "wide title": "Made,by,hand\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "numpy's header": "# " + CLEAN,
    "row numbers": ",größe,weight,label\n0,1.5,-2,yes\n1,0.25,3e2,no\n2,1200.5,0,yes\n",
    "r's table": '"größe" "weight" "y"\n"1" 1.5 -2 "b"\n"2" 0.25 300 "a"\n"3" 1200.5 0 "b"',
    "r's named rows": 'größe weight y\n"a" 1.5 -2 b\n"b" 0.25 300 a\n"c" 1200.5 0 b',
    "a row commented out": CLEAN + "#7,7,no\n",
    "letter case": CLEAN.replace("label", " Label").replace("yes", "YES", 1),
    "one and two": CLEAN.replace("yes", "2", 1).replace("yes", "2.0").replace("no", "1"),
    "signs": CLEAN.replace("yes", "+1").replace("no", "−1"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "libsvm": LIBSVM,
    "libsvm from 0": LIBSVM.replace("1:", "0:").replace("2:", "1:"),
    "libsvm with words": "# notes\n\n" + LIBSVM.replace("+1 ", "yes ").replace("-1 ", "no\t"),
    "libsvm, bz2": bz2.compress(LIBSVM.encode("utf-16")),
    "libsvm, xz": lzma.compress(LIBSVM.replace("\n", "\r\n").encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dt.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, way):
    table = read(SAVED[way])
    assert (table.features.tolist(), table.targets.tolist()) == (FEATURES, TARGETS)
    assert table.columns == ([] if "libsvm" in way else ["größe", "weight"])


def test_a_guessed_code_page_is_reported_and_can_be_stated(read):
    content = "x,label\n1,да\n2,нет\n".encode("cp1251")
    with pytest.warns(UserWarning, match="line 2.*--encoding"):
        read(content)
    assert read(content, encoding="cp1251").classes == ["да", "нет"]


def test_the_label_the_task_and_the_columns_can_be_chosen(read):
    table = read(CLEAN, label="GRÖSSE", ignore=["label"])
    assert (table.classes, table.targets.tolist()) == ([], [1.5, 0.25, 1200.5])
    assert table.features.tolist() == [[-2], [300], [0]]
    assert read(CLEAN, label="weight", ignore=["label"]).classes == ["-2", "0", "3e2"]
    assert read("x;y\n1,234;1\n", decimal="comma", task="regression").features.item() == 1.234
    assert read("x;y\n1,234;1\n", decimal="point", task="regression").features.item() == 1234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3e2", "inf"), "line 3: .*not a finite number"),
        (CLEAN.replace("3e2", "heavy"), "line 3: .*'heavy'.*\\n.*--ignore weight"),
        (CLEAN.replace(",no", ","), "line 3: the label has a missing value"),
        (CLEAN.replace(",no", ",no,4"), "line 3: it has 4 cells"),
        (CLEAN.replace("0.25", '"0.25'), "line 3: a quote"),
        (CLEAN.replace("label", "kind"), "line 1: .*--label.*'kind'"),
        (CLEAN.replace("yes", "1.5").replace("no", "2..5"), "line 3: .*among numbers"),
        (CLEAN.replace("no", "yes"), "1 different label"),
        (GERMAN.replace("0,25", "0.25"), "line 3: .*decimal comma"),
        ("x;y\n1,234;1\n2;0\n", "line 2: '1,234' could have a decimal mark"),
        ("1,2,0\n3,4,1\n", "line 1: these are values"),
        ("x,y\n" + "".join(f"1,{k}\n" for k in range(30)), "classes or amounts"),
        ("x,y\n1,2.5 kg\n2,3 kg\n", "line 2: the label '2.5 kg' has a unit"),
        (CLEAN + "1202.25,298,Total\n", "line 5: .*a row of totals"),
        ("shop,area,y\nA,1.5,2\nB,2,3\nC,1,1\nTotal,4.5,6\n", "line 5: .*a row of totals"),
        ("x,y,z,price\n1,2.5,3,4\n2,3.5,4,5\n", "line 1: 'y' beside 'x' may be a coordinate"),
        ("a,y\n1,0\n2,1\n3,None\n", "line 4: the label has a missing value"),
        ("1,y,a\n2,n,b\n3,y,a\n", "line 1: these are values"),
        ('a,b,y\n"two\nlines",1,0\n\nx,2,1\nx,3,\n', "line 6: the label has a missing"),
        ("# tags\n1,2 1:0.5 3:1\n0,2 2:1 3:2\n", "line 2: the label is a list"),
        ("x,y\n", "0 examples"),
        ('x,y\n"', "line 2: a quote is never closed"),
        (CLEAN.replace("3e2", "yes"), "line 3: .*'yes', which is not a finite number"),
        ("\n\n", "is empty"),
        (LIBSVM.replace("2:3e2", "2:nan"), "line 2: a value is missing"),
        (LIBSVM + "\n+1 2:1 1:1\n", "line 5: expected a label"),
        (LIBSVM + "1:3 2:4\n", "line 4: the label is missing"),
        (LIBSVM + "+1 2000000000:1\n", "above the limit"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04rest", "spreadsheet"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, content, message):
    with pytest.raises(dt.UsageError, match=rf"data\.txt.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("arrays", "test_rows"),
    [
        ({"X": FEATURES, "y": TARGETS}, 0),
        ({"anything": FEATURES, "labels": [["yes"], ["no"], ["yes"]]}, 0),
        ({"x_train": FEATURES[:2], "y_train": [1, 0], "x_test": FEATURES[2:], "y_test": [1]}, 1),
        ({"arr_0": FEATURES, "arr_1": TARGETS}, 0),
        ({"trainX": FEATURES[:2], "trainY": [1, 0], "validX": FEATURES[2:], "validY": [1]}, 1),
        (
            {"train_images": FEATURES[:2], "train_labels": [[1], [0]]}
            | {"val_images": [[0, 0]], "val_labels": [[0]]}
            | {"test_images": FEATURES[2:], "test_labels": [[1]]},
            1,
        ),
    ],
)
def test_npz(tmp_path, arrays, test_rows):
    np.savez_compressed(tmp_path / "data.npz", **arrays)
    table = dt.read_table(tmp_path / "data.npz")
    torch.testing.assert_close(table.features, torch.tensor(FEATURES, dtype=torch.float64))
    assert (table.targets.tolist(), table.test_rows) == (TARGETS, test_rows)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": [[1], [np.inf]], "y": [0, 1]}, "example 1: a value is infinite"),
        ({"x": [[1], [2]], "y": [0.5, np.nan]}, "example 1: the label has a missing value"),
        ({"x": [[1], [2]], "y": [0, 1, 1]}, "one label for each"),
        ({"x": [[1], [2]], "y": np.array([{}, {}])}, "Object arrays"),
        ({"a": [[1], [2]], "b": [0, 1]}, "has 'a', 'b'"),
    ],
)
def test_a_bad_npz_is_named(tmp_path, arrays, message):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(dt.UsageError, match=rf"data\.npz.*{message}"):
        dt.read_table(tmp_path / "data.npz")


@pytest.mark.parametrize("header", ["", "a,b,c,d\n", "0,1,2,3\n", "name,2019,2020,2021\n"])
@pytest.mark.parametrize(("label", "column"), [(-1, 3), ("-1", 3), (0, 0), (-3, 1)])
def test_an_integer_label_is_a_position_with_or_without_a_header(read, header, label, column):
    rows = np.array([[3, 0, 2.5, 1], [4, 2, 3.5, 0], [5, 1, 1.5, 1]])
    content = header + "".join(",".join(f"{cell:g}" for cell in row) + "\n" for row in rows)
    table = read(content, label=label, task="regression")
    assert table.targets.tolist() == rows[:, column].tolist()
    assert table.features.tolist() == np.delete(rows, column, 1).tolist()


def test_a_value_is_not_taken_for_the_labels_name(read):
    content = "3,0,2.5\n4,2,3.5\n5,1,1.5\n"
    table = read(content, label="0")
    assert table.classes == ["3", "4", "5"]
    assert "no header" in table.guesses[1]
    assert read(content, label="0", header=True).classes == ["1", "2"]
    assert len(read("a,b\nc,d\nc,e\n", label=-1, header=False).targets) == 3
    with pytest.raises(dt.UsageError, match="line 1: column 'column 0' has 'about 5'"):
        read("about 5,1.5,a\n4,2.5,b\n3,3.5,a\n", label=-1)
    with pytest.raises(dt.UsageError, match="no column 3"):
        read(content, label=3)


def test_text_is_encoded_one_hot_and_yes_and_no_as_numbers(read):
    content = "color,member,doors,label\nred,yes,2,a\nblue,No,more,None\nRed,no,4,a\n,no,more,a\n"
    table = read(content)
    assert table.columns == [
        "color=blue",
        "color=red",
        "member",
        "doors=2",
        "doors=4",
        "doors=more",
    ]
    assert table.features.tolist() == [
        [0, 1, 1, 1, 0, 0],
        [1, 0, 0, 0, 0, 1],
        [0, 1, 0, 0, 1, 0],
        [0, 0, 0, 0, 0, 1],
    ]
    assert table.classes == ["a", "None"]
    assert table.guesses[0] == "The label is 'label', with 2 classes: 'a', 'None'."
    assert read("zip,y\n10,0\n9,1\n", categorical="zip").columns == ["zip=9", "zip=10"]


def test_all_bad_columns_are_named_at_once(read):
    rows = [
        f"n{k},2026-01-{k % 25 + 1:02},{k % 3}.5 kg,{k if k else 'x'},{k % 2}" for k in range(60)
    ]
    with pytest.raises(dt.UsageError, match="--ignore name day mass age,") as caught:
        read("\n".join(["name,day,mass,age,label", *rows]))
    causes = "like a name or an id", "a date", "with a unit", "not a finite number"
    assert all(
        cause in line for cause, line in zip(causes, str(caught.value).split("\n")[:4], strict=True)
    )


@pytest.mark.parametrize("gap", ["", "NA", "nan", "?", "None", "#N/A"])
def test_a_missing_feature_is_filled_dropped_or_refused(read, gap):
    content = CLEAN.replace("3e2", gap) + "1,5,no\n"
    with pytest.warns(UserWarning, match="1 missing value.*'weight'"):
        assert read(content).features[:, 1].tolist() == [-2, 1, 0, 5]
    assert read(content, missing="drop").features[:, 1].tolist() == [-2, 0, 5]
    with pytest.raises(dt.UsageError, match="line 3: column 'weight' has a missing value"):
        read(content, missing="error")


def test_a_note_below_the_rows_can_be_dropped(read):
    table = read("x,y\n1,0.5\n2,1.5\n,estimated\n", missing="drop")
    assert (table.targets.tolist(), table.classes) == ([0.5, 1.5], [])


def test_rows_that_begin_with_a_hash_are_kept_or_reported(read):
    content = 'ticket,hours,y\nA17,1,0\n"#a",2,1\n#205,3,1\n# a note\n#B2,4,0\n'
    with pytest.warns(UserWarning, match="1 different row.*#B2"):
        assert read(content, ignore="ticket").features.tolist() == [[1], [2], [3]]


def test_labels_that_differ_in_case_are_merged_with_a_warning(read):
    content = "x,label\n1,a\n2,A\n3,b\n"
    with pytest.warns(UserWarning, match="'A'.*--keep-case"):
        assert read(content).targets.tolist() == [0, 0, 1]
    assert read(content, keep_case=True).targets.tolist() == [1, 0, 2]


def test_marks_within_cells_are_not_taken_for_the_layout(read):
    assert read("% fat,label\n3,a\n4,b\n").columns == ["% fat"]
    assert read("tags,x,y\na|b,1,0\na|c,2,1\na|d,3,1\n", ignore="tags").columns == ["x"]
    assert read("x,y,label\n1,2.5,a\n2,3.5,b\n").columns == ["x", "y"]
    assert read("a:y\n1:0\n2:1\n", delimiter=":").features.tolist() == [[1], [2]]
    assert read("at,y\n2026/01/01 10:00,0\n2026/01/01 11:00,1\n").classes == ["0", "1"]


def test_numbers_are_read_to_the_last_bit(read):
    numbers = np.random.default_rng(0).normal(size=300).tolist()
    table = read("a,b,y\n" + "".join(f"{x!r},{x:.0f},0.5\n" for x in numbers))
    expected = np.array([[x, float(f"{x:.0f}")] for x in numbers])
    assert table.features.numpy().tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ("1,5;a;1", 1.5),
        ('7; "a;b";1', 7),
        ("7;a;1;;;;", 7),
        ("7;a;1;;;;9", "line 402: it has 7"),
        ('7;"a;1', "line 402: a quote"),
    ],
)
def test_what_the_first_rows_do_not_show_is_noticed(read, monkeypatch, last, expected):
    monkeypatch.setattr(text, "_BLOCK", 128)
    content = "x;note;y\n" + "1;a;0\n2;b;1\n" * 200 + last
    if isinstance(expected, str):
        with pytest.raises(dt.UsageError, match=expected):
            read(content, ignore="note")
    else:
        assert read(content, ignore="note").features[:, 0].tolist() == [1, 2] * 200 + [expected]


def test_parquet(tmp_path):
    columns = {
        "size": pd.array([1, None, 5], "Int64"),
        "color": pd.Categorical(["red", "blue", "red"]),
        "tags": [[1], [], [2]],
        "label": [True, False, True],
    }
    pd.DataFrame(columns, index=[7, 3, 4]).to_parquet(tmp_path / "data.parquet")
    table = dt.read_table(tmp_path / "data.parquet", -1, ignore="tags")
    assert table.features.tolist() == [[1, 0, 1], [3, 1, 0], [5, 0, 1]]
    assert (table.targets.tolist(), table.classes) == ([1, 0, 1], ["False", "True"])
    with pytest.raises(dt.UsageError, match="'tags' hold lists"):
        dt.read_table(tmp_path / "data.parquet")
    (tmp_path / "data.parquet").write_text(CLEAN)
    with pytest.raises(dt.UsageError, match=r"Cannot read .*data\.parquet as Parquet"):
        dt.read_table(tmp_path / "data.parquet")


@pytest.mark.parametrize("name", ["long.csv", "packed.csv.gz", "tall.csv", "wide.libsvm", "a.npz"])
def test_limits_are_checked_before_the_memory_is_taken(read, tmp_path, monkeypatch, name):
    read(LIBSVM)  # Imports take memory too.
    content = b"a,b,y\n" + b"1,2,0\n" * 2_000_000
    files = {"packed.csv.gz": gzip.compress(content, 1), "wide.libsvm": b"0 1:1 900000:1\n" * 9}
    (tmp_path / name).write_bytes(files.get(name, content))
    np.savez_compressed(tmp_path / "a.npz", x=np.zeros((12, 10**6), np.uint8), y=np.arange(12))
    if name in ("long.csv", "packed.csv.gz"):
        monkeypatch.setattr(text, "MAX_BYTES", len(content) - 1)
    else:
        monkeypatch.setattr(raw_table, "_memory", lambda: 2**25)
    monkeypatch.setattr(text, "_BLOCK", 2**12)
    tracemalloc.start()
    try:
        with pytest.raises(dt.UsageError, match="the limit of"):
            dt.read_table(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < len(content) / 4
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_pandas_is_not_imported_until_a_table_is_read():
    code = (
        "import sys, decentorch as dt, decentorch.data.loading;"
        "dt.read_table, dt.topology.read; assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=200)


@pytest.mark.parametrize("header", ["a,b,label", "a,b,label,,", "Export\na,b,label"])
@pytest.mark.parametrize(
    "options", [{}, {"label": "label"}, {"header": True}, {"label": -1, "header": True}]
)
def test_a_header_that_is_too_short_is_named(read, header, options):
    content = f"{header}\n0,0,0,0,0\n1,1,1,1,1\n2,2,2,2,0\n"
    with pytest.raises(dt.UsageError, match=r"names 3 column\(s\), but the rows have 5"):
        read(content, **options)
