"""The built site documents every public name, and needs no other host."""

import inspect
import re
import sys
from importlib import import_module

import pytest

import decentorch as dt
from tests.support.commands import ROOT, run

pytest.importorskip("mkdocstrings", reason="needs the docs extra")
pytestmark = pytest.mark.slow

# The classes of the instances that tests/saved/api.txt names.
OWNERS = {
    "opt": "DecentralizedOptimizer",
    "opt.stats": "Stats",
    "sparse_opt": "PushSum",
    "surplus_opt": "DiCSSVRG",
    "custom": "CustomAlgorithm|DecentralizedOptimizer",
    "process_group": "ProcessGroup",
    "two_level": "TwoLevel",
    "open_network": "OpenNetwork",
    "simulator": "Simulator",
    "replicas": "Replicas",
    "topology": "Topology",
    "diagnostics": "Diagnostics",
    "warm_up": "StationaryWeights",
    "code": "GradientCode",
    "problem": "Problem",
    "table": "Table",
    "dt.Monitor": "Monitor",
    "dt.TrainedModel": "TrainedModel",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder], ROOT)
    return folder


@pytest.fixture(scope="module")
def reference(site):
    """The HTML of each entry of the API reference, with its members, by its full name."""
    parts = re.split(r'<h[23] id="([^"]*)"', (site / "api.html").read_text("utf-8"))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_the_reference_has_every_exported_name(reference):
    frameworks = "accelerate", "lightning", "transformers"
    integrations = [import_module(f"decentorch.integrations.{name}") for name in frameworks]
    modules = dt, dt.topology, dt.problems, *integrations
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    names -= {module.__name__ for module in modules} | {"decentorch.topology.Topology"}
    assert names - set(reference) == set()


def test_the_reference_has_every_released_member(reference):
    released = (ROOT / "tests/saved/api.txt").read_text("utf-8")
    members = re.findall(r"^([\w.]+)\.([a-z]\w*)", released, re.M)
    missing = []
    for owner, name in members:
        if owner not in ("dt", "dt.topology", "dt.problems"):
            classes = [key for key in reference if re.search(rf"\.({OWNERS[owner]})$", key)]
            heading_or_attribute = rf'id="[\w.]+\.{name}"|<b><code>(<[^>]*>)?{name}<'
            if not any(re.search(heading_or_attribute, reference[key]) for key in classes):
                missing.append(f"{owner}.{name}")
    assert members
    assert missing == []


def test_no_entry_of_the_reference_is_empty(reference):
    entries = [part for html in reference.values() for part in html.split("<h4 ")]
    assert [entry[:80] for entry in entries if "<p>" not in entry] == []


def test_no_docstring_example_is_taken_for_a_quotation(reference):
    assert [name for name, html in reference.items() if "<blockquote>" in html] == []


def test_nothing_is_loaded_from_another_host(site):
    remote = re.compile(r"""(\bsrc=|<link[^>]*\bhref=|url\(|@import )["']?(https?:)?//""")
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert files
    assert [file.name for file in files if remote.search(file.read_text("utf-8"))] == []


@pytest.mark.parametrize("name", ["DTGO", "FROST", "CDGD", "SparseRelay"])
def test_the_reference_lists_the_options_that_a_wrapper_offers(reference, name):
    code = reference[f"decentorch.{name}"].partition("</pre>")[0]
    shown = re.findall(r"(\w+)(?::[^=\n]+)? ?= ?([\w.]+),", re.sub(r"<[^>]*>", "", code))
    parameters = inspect.signature(getattr(dt, name)).parameters.values()
    plain = {p.name: str(p.default) for p in parameters if isinstance(p.default, int | None)}
    assert "communicator" in plain
    assert {key: value for key, value in shown if not value.count(".")} == plain
