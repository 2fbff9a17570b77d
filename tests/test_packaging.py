"""Installed copies must work outside the checkout."""

import shutil
import sys

import pytest

from tests.support.commands import ROOT, run

PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
BUILD_SDIST = "from setuptools import build_meta; build_meta.build_sdist('.')"
SHOW_LIBRARY = "from decentorch.mixing.drift import native; print(native.is_available())"


def modules(root):
    return {path.relative_to(root) for path in (root / "decentorch").rglob("*.py")}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "sdist", "git without a compiler"])
def test_an_installed_copy_trains(tmp_path, source):
    project, site = tmp_path / "project", tmp_path / "site"
    built = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(ROOT / "decentorch", project / "decentorch", ignore=built)
    for name in ("pyproject.toml", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, project)
    variables = {}
    if source == "wheel":
        run([*PIP, "wheel", *OFFLINE, project], tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    elif source == "sdist":
        run([sys.executable, "-c", BUILD_SDIST], project)
        (requirement,) = project.glob("*.tar.gz")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
            run([*git, *step], project)
        requirement, variables = f"git+{project.as_uri()}", {"CC": str(tmp_path / "absent")}
    run([*PIP, "install", *OFFLINE, "--target", site, requirement], tmp_path, **variables)
    assert modules(site) == modules(ROOT)
    shown = run([sys.executable, "-c", SHOW_LIBRARY], tmp_path, PYTHONPATH=str(site))
    assert shown.split()[-1] == str(bool(shutil.which("cc")) and not variables)
    command = [site / "bin" / "decentorch", "train", "--steps", "5"]
    assert "test accuracy" in run(command, tmp_path, PYTHONPATH=str(site))
