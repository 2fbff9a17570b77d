"""Tables as surveys, R and older archives write them."""

import warnings

import pytest

import decentorch as dt
from decentorch.data.loading import load_data, read_unlabelled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = [(str(k * 7 % 12 + 0.5), str(k * 5 % 12), ["ash", "elm"][k % 2]) for k in range(12)]
FEATURES = [[float(girth), float(age)] for girth, age, _ in ROWS]
HEADER = "girth,age,label\n"


def lines(form, rows=ROWS):
    """`form` may use a row's cells, its number `n`, and `m`, a number in shuffled order."""
    return "".join(
        form.format(*row, n=k + 1, m=(k * 5 + 3) % 13) + "\n" for k, row in enumerate(rows)
    )


BODY = lines("{},{},{}")


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "t.csv").write_text(content, encoding="utf-8")
        return tmp_path / "t.csv"

    return save


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "cm,years,\n" + BODY,
        HEADER + "cm,years,-\n\n" + BODY,
        HEADER + '"How wide,\nin cm?",How old?,Which?\n{Q1},{Q2},{Q3}\n' + BODY,
        HEADER + 'How wide?,How old?,"Which\ntree?"\n' + BODY,
        "girth age\tlabel\n" + lines('{}   {}\t"{}"'),
        "girth\tage\tlabel\n" + lines("{} {}.\t{}"),
        lines('{}  {}\t"{}"'),
        '"X",' + HEADER + lines("{n},{},{},{}"),
        '"","X.1","X",' + HEADER + lines('"{n}",{n},{n},{},{},{}'),
        "rownames," + HEADER + lines("{m},{},{},{}"),
        "...1," + HEADER + lines("{n},{},{},{}"),
        '"girth" "age" "label"\n' + lines('"{m}" {} {} "{}"'),
        lines('"{n}" {} {} "{}"'),
    ],
)
def test_only_the_examples_are_read(save, content):
    table = dt.read_table(save(content), -1)
    assert (table.features.tolist(), table.classes) == (FEATURES, ["ash", "elm"])


def test_a_surveys_second_header_row_is_reported_and_gets_no_prediction(save):
    answers = "".join(f"{'yes' if k % 3 else 'no'},{'ab'[k % 2]}\n" for k in range(12))
    path = save("Do you drive?,label\nAnswer,Answer\n" + answers)
    with pytest.warns(UserWarning, match="Line 2 is skipped"):
        table = dt.read_table(path)
    assert (table.columns, table.classes) == (["Do you drive?"], ["a", "b"])
    assert len(read_unlabelled(path, load_data(path).preprocessing)) == 12


def test_a_surveys_checkboxes_repeat_the_word_of_their_second_header_row(save):
    path = save("How?,,Where?,label\nBus,Tram,Answer,Answer\n" + "Bus,,in,a\n,Tram,out,b\n" * 6)
    assert dt.read_table(path).classes == ["a", "b"]


def test_a_first_example_with_rare_words_is_no_header(save):
    rows = "red,flat,a\nblue,round,b\n" * 6
    assert len(dt.read_table(save("c,s,label\ngreen,oval,a\n" + rows)).targets) == 13
    trained = load_data(save("c,s,label\n" + rows + "green,oval,b\n")).preprocessing
    assert len(read_unlabelled(save("c,s\ngreen,oval\n" + "red,flat\n" * 6), trained)) == 7
    with pytest.raises(dt.UsageError, match="line 2: column 'girth' has 'wide'"):
        dt.read_table(save(HEADER + "wide,3,oak\n" + BODY))


@pytest.mark.parametrize(
    ("name", "cell"), [("net pay", "1 20{}"), ("place", "1.5 {}"), ("a b", '"1 {}"')]
)
def test_spaces_within_a_cell_between_tabs_stay(save, name, cell):
    rows = "".join(f"{cell.format(k)}\t{k}\t{k % 2}\n" for k in range(4))
    assert dt.read_table(save(f"{name}\tx\tlabel\n{rows}"), ignore=name).columns == ["x"]


def test_a_real_column_called_x_stays(save):
    for header, form in [
        ("X,Y,label", "{n},{1},{2}"),
        ("X,age,label", "{m},{1},{2}"),
        ("X,label", "{n},{2}"),
    ]:
        assert dt.read_table(save(f"{header}\n{lines(form)}")).columns[0] == "X"
    assert len(dt.read_table(save(lines('"1",{},{},"{}"')), -1).columns) == 3
    assert len(dt.read_table(save(lines('"{m}","{}","{}","{}"')), -1).columns) == 3


@pytest.mark.parametrize("dash", ["-", "--", "—", "."])
def test_a_dash_among_numbers_is_missing(save, dash):
    rows = f"{dash},0\n1,1\n2,0\n{dash},1\n6,0\n"
    with pytest.warns(UserWarning, match="2 missing value"):
        assert dt.read_table(save("x,y\n" + rows)).features[:, 0].tolist() == [3, 1, 2, 3, 6]
    assert dt.read_table(save(f"{dash},0\n1,1\n3,0\n"), -1).features.tolist() == [[2], [1], [3]]
    table = dt.read_table(save("x,y\n" + rows.replace("6", "6.5")), "x", missing="drop")
    assert table.targets.tolist() == [1, 2, 6.5]


@pytest.mark.parametrize("other", ["+", "yes", "1"])
def test_a_dash_beside_one_other_value_is_a_category(save, other):
    table = dt.read_table(save("c,label\n" + f"-,+\n{other},-\n" * 4))
    assert (set(table.columns), table.classes) == ({"c=-", f"c={other}"}, ["+", "-"])


@pytest.mark.parametrize("gap", ["", "NA", "-"])
def test_the_advice_on_a_missing_label_keeps_the_other_rows(save, gap):
    path = save(f"x,label\n1,0\n,1\n9,{gap}\n3,1\n")
    with pytest.raises(dt.UsageError, match=r"line 4: .*--missing drop-unlabelled\.$"):
        dt.read_table(path)
    for task in None, "classification":
        table = dt.read_table(path, task=task, missing="drop-unlabelled")
        assert (table.features.tolist(), table.targets.tolist()) == ([[1], [2], [3]], [0, 1, 1])


@pytest.mark.parametrize("header", ["label,girth,age\n", ""])
@pytest.mark.parametrize("classes", [["#ash", "elm"], ["#ash", "#elm"]])
def test_a_label_may_begin_with_a_hash(save, header, classes):
    rows = [(girth, age, classes[k % 2]) for k, (girth, age, _) in enumerate(ROWS)]
    path = save(header + lines("{2},{0},{1}", rows) + "#checked,by,me\n# oak,1,2\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = dt.read_table(path, 0)
    assert (table.features.tolist(), table.classes) == (FEATURES, classes)
    assert any("'#ash'" in str(each.message) for each in caught)


def test_rows_with_a_hash_get_predictions_unless_they_are_commented_out(save):
    path = save("label,x\n" + "#a,1\nb,2\n" * 6 + "#b,3\n")
    data = load_data(path)
    assert data.classes == ["#a", "b"]
    assert len(read_unlabelled(path, data.preprocessing)) == 12


@pytest.mark.parametrize(
    ("content", "examples", "columns"),
    [
        ("c,label\nAnswer,Answer\n" + "u,a\nv,b\n" * 6, 13, ["c=Answer", "c=u", "c=v"]),
        ("label,x\n" + "#a,1\nb,2\nc,3\n" * 6, 12, ["x"]),
        ("c d\tlabel\n" + "1 2\ta\n3 4\tb\n" * 6, 12, ["c d=1 2", "c d=3 4"]),
        ("c,label\n" + "1,a\n2,b\n-,a\n" * 6, 18, ["c=1", "c=2", "c=-"]),
    ],
)
def test_an_earlier_run_reads_its_file_as_it_did(save, content, examples, columns):
    old, new = (load_data(save(content), edition=edition) for edition in (1, 2))
    assert (len(old.train) + len(old.test), old.columns) == (examples, columns)
    assert old.fingerprint() != new.fingerprint()
