"""Installed copies must work outside the checkout."""

import shutil
import sys

import pytest

from tests.support.commands import ROOT, run

PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def modules(root):
    return {path.relative_to(root) for path in (root / "decentorch").rglob("*.py")}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_trains(tmp_path, source):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "decentorch", project / "decentorch")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        run([*PIP, "wheel", *OFFLINE, project], tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
            run([*git, *step], project)
        requirement = f"git+{project.as_uri()}"
    run([*PIP, "install", *OFFLINE, "--target", site, requirement], tmp_path)
    assert modules(site) == modules(ROOT)
    command = [site / "bin" / "decentorch", "train", "--steps", "5"]
    assert "test accuracy" in run(command, tmp_path, PYTHONPATH=str(site))
