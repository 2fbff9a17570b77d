"""The papers' recipes, shortened, and the figures that the DT-GO authors' code gives."""

import csv
import functools
import http.server
import importlib
import threading

import numpy as np
import pytest
import torch
from sklearn.datasets import dump_svmlight_file

import decentorch as dt
from tests.support import events
from tests.support.commands import ROOT


@pytest.fixture
def recipe(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "recipes" / "papers")
    return importlib.import_module


@pytest.fixture
def small_file(tmp_path):
    features = np.random.default_rng(0).integers(2, size=(200, 6))
    dump_svmlight_file(features, 1 + features[:, 0], str(tmp_path / "small"), zero_based=False)
    return tmp_path / "small"


@pytest.fixture
def mushrooms(recipe):
    places = [recipe("mushrooms").cached(), ROOT.parent / "shared" / "data" / "mushrooms.libsvm"]
    if not (found := [path for path in places if path.exists()]):
        pytest.skip(f"needs LIBSVM's mushrooms at {places[0]}, where the DT-GO recipe puts it")
    return found[0]


def test_the_optimum_on_mushrooms(mushrooms):
    table = dt.read_table(mushrooms)
    features = torch.nn.functional.pad(table.features, (1, 0), value=1.0)
    pooled = dt.problems.Logistic(features, table.targets, nodes=1, l2=1 / 8124)
    assert pooled.minimum == pytest.approx(0.01448417421692, abs=1e-14)


def test_the_mean_local_cost_on_mushrooms(recipe, mushrooms):
    problem, dtgo = recipe("mushrooms").load(mushrooms), recipe("dtgo")
    assert dtgo.train(problem, dtgo.graph, 0, 999)["cost"][-1] == pytest.approx(0.0155274, abs=5e-8)


def test_the_download_is_cached_unless_it_is_no_data(recipe, small_file, tmp_path, monkeypatch):
    module = recipe("mushrooms")
    (tmp_path / "page").write_text("<html>Please log in</html>")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(module, "URL", f"http://127.0.0.1:{server.server_port}/page")
        with pytest.raises(dt.UsageError, match="pass it as --data"):
            module.download()
        assert not list(module.cached().parent.iterdir())
        monkeypatch.setattr(module, "URL", module.URL.replace("page", "small"))
        module.download()
        server.shutdown()
    assert module.download().read_bytes() == small_file.read_bytes()


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A node has so little weight")
@pytest.mark.parametrize(
    ("name", "flags", "figures"),
    [
        ("dtgo", {"repeats": 1, "lossy_repeats": 1}, ["figure2", "figure4", "figure5"]),
        ("di_cs_svrg", {}, ["di-cs-ac", "figure1", "figure2", "figure3"]),
        ("frost", {"repeats": 1}, ["figure2", "figure4"]),
        ("cdgd", {}, ["figure1", "figure2"]),
        ("daeron", {}, ["figure1"]),
    ],
)
def test_a_recipe_saves_its_plots_numbers_and_logs(
    recipe, tmp_path, small_file, name, flags, figures
):
    module, out = recipe(name), tmp_path / "out"
    if "data" in module.Flags.__dataclass_fields__:
        flags = flags | {"data": small_file}
    module.main(module.Flags(out=out, scale=0.003, workers=1, **flags))
    assert sorted(path.stem for path in out.glob("*.png")) == figures
    for figure in figures:
        points = read_csv(out / f"{figure}.csv")
        assert len({point["curve"] for point in points}) == len(list((out / figure).glob("*/")))
        assert read_csv(out / f"{figure}-summary.csv")
        assert events.read(next((out / figure).glob("*/")))[0]


def test_the_search_finds_the_best_step_from_either_side(recipe):
    racing = recipe("racing")
    # One step of 0.5 lands on the optimum, and any other multiplies the error by 1 - 2 lr.
    problem = dt.problems.LeastSquares(np.ones((2, 1, 1)), [[1], [3]])
    race = racing.Race(problem, dt.topology.complete(2), rounds=30)
    tuning = {lr: functools.partial(race.tune, racing.Method(dt.DSGD, lr), 2) for lr in (2**-6, 16)}
    assert [each.lr for each in racing.in_parallel(tuning, 1).values()] == [0.5, 0.5]


@pytest.mark.slow
def test_the_deep_learning_recipe(recipe, tmp_path, small_file, monkeypatch):
    module, out = recipe("deep_learning"), tmp_path / "out"
    monkeypatch.setattr(module, "METHODS", {"FROST": module.METHODS["FROST"]})
    monkeypatch.setattr(module, "SPLITS", {"label": "Sorted by label"})
    monkeypatch.setitem(module.METHODS, "FROST", module.METHODS["FROST"][::2])
    module.main(module.Flags(out=out, scale=0.04, workers=1, data=small_file))
    (row,) = read_csv(out / "accuracy-summary.csv")
    assert float(row["accuracy"]) == 1
    # FROST sends two models a step on each of the seven links.
    assert float(row[module.SENT]) == pytest.approx(60 * 2 * 7 / 5 * 4 * 578 / 1e6, rel=0.01)
