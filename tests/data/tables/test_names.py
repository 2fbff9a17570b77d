"""Classes and categories stay as they were typed."""

import numpy as np
import pandas as pd
import pytest

import decentorch as dt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(column, cells, delimiter=",", **options):
        other = "x" if column == "label" else "label"
        rows = [(other, column), *((str(row % 2), cell) for row, cell in enumerate(cells * 3))]
        (tmp_path / "t.csv").write_text("\n".join(map(delimiter.join, rows)))
        return dt.read_table(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "names",
    [
        ["1.1", "1.10", "1.2"],
        ["1,1", "1,10", "1,2"],
        ["02", "007", "7"],
        ["1E2", "2e3", "other"],
        ["12345678901234567", "12345678901234568"],
        ["AS", "EU", "NA"],
    ],
)
def test_stated_classes_and_categories_keep_their_spelling(read, names):
    table = read("label", names, ";", task="classification")
    assert table.classes == names
    assert table.targets.tolist() == [*range(len(names))] * 3
    table = read("c", names, ";", categorical="c")
    assert table.columns == [f"c={name}" for name in names]
    assert table.features.tolist() == np.eye(len(names)).tolist() * 3


def test_guessed_classes_and_categories_keep_their_spelling(read):
    assert read("label", ["007", "01", "10"]).classes == ["01", "007", "10"]
    assert read("c", ["01", "1", "more"]).columns == ["c=01", "c=1", "c=more"]
    assert read("label", [f"{each:.18e}" for each in (1, 10)]).classes == ["1", "10"]


def test_the_other_formats_keep_them_too(tmp_path):
    names = ["01", "007", "7"]
    np.savez(tmp_path / "t.npz", X=np.eye(3), y=names)
    pd.DataFrame({"x": [3, 1, 2], "label": names}).to_parquet(tmp_path / "t.parquet")
    (tmp_path / "t.libsvm").write_text("".join(f"{name} 1:2\n" for name in names))
    assert [dt.read_table(path).classes for path in tmp_path.iterdir()] == [names] * 3


@pytest.mark.parametrize("other", ["none", "None", ""])
def test_a_column_of_yes_and_nothing_is_not_filled_up_with_yes(read, other):
    assert read("c", ["yes", other]).features[:, -1].tolist() == [1, 0] * 3


def test_na_among_words_is_missing_until_it_is_said_to_be_a_name(read):
    regions = ["EU", "NA", "AS"]
    with pytest.raises(dt.UsageError, match="If 'NA' is a name, give --task classification"):
        read("label", regions)
    with pytest.warns(UserWarning, match="If 'NA' is a name, give --categorical c"):
        assert read("c", regions).columns == ["c=AS", "c=EU"]
    with pytest.warns(UserWarning, match="'NA' is a name, and not missing"):
        read("label", regions, task="classification")
    assert read("label", regions, task="classification", missing="drop").classes == ["AS", "EU"]
    with pytest.raises(dt.UsageError, match="line 3: the label has a missing value"):
        read("label", ["1", "NA", "2"], task="classification")
