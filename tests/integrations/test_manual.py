"""The manual's changed lines run, and the frameworks are imported only when asked for."""

import sys
from contextlib import chdir

import pytest
import torch
from torch.utils.data import DataLoader

import decentorch as dt
from decentorch.optim import Auto
from tests.integrations import support, test_transformers
from tests.support import commands
from tests.test_docs import blocks

pytestmark = pytest.mark.slow


def _changed(framework, folder):
    import lightning
    from accelerate import Accelerator

    from tests.integrations.lightning_modules import Regression

    support.reset_accelerate()
    names = {"dt": dt, "lightning": lightning, "loader": DataLoader(support.examples(), 4)}
    if framework == "transformers":
        plain = test_transformers.trainer_with(None, folder)
        names |= {"model": plain.model, "args": plain.args, "data": plain.train_dataset}
    else:
        names |= {"module": Regression(), "model": (model := support.network())}
        names |= {"accelerator": Accelerator(cpu=True)}
        names |= {"optimizer": torch.optim.SGD(model.parameters())}
    diffs = blocks(commands.ROOT / "docs/frameworks.md", "diff")
    (diff,) = (each for each in diffs if f"integrations.{framework}" in each)
    with chdir(folder):
        exec("\n".join(line[1:] for line in diff.splitlines() if line[:1] != "-"), names)
    wrapper = {
        "transformers": "trainer.wrapper",
        "lightning": "trainer.optimizers[0]",
        "accelerate": "optimizer.optimizer",
    }
    return type(eval(wrapper[framework], names))


@pytest.mark.parametrize("framework", ["transformers", "lightning", "accelerate"])
def test_the_changed_lines_run(ranks, tmp_path, framework):
    assert support.on(ranks, _changed, framework, tmp_path, n=1) == [Auto]


def test_the_package_imports_no_framework():
    code = "import sys, decentorch.integrations; print(*sys.modules)"
    imported = commands.run([sys.executable, "-c", code], commands.ROOT).split()
    assert {"transformers", "lightning", "accelerate"}.isdisjoint(imported)
