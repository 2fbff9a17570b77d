"""The Lightning and Accelerate recipes, under torchrun."""

import re
from importlib.util import find_spec

import pytest

from tests.support import commands

pytestmark = pytest.mark.skipif(
    not all(map(find_spec, ["lightning", "accelerate"])), reason="needs both optional packages"
)
# Runs both, and counts the all-reduces of more than a few numbers, DDP's among them.
BOTH = """
import sys, torch, torch.distributed as dist
sys.path.insert(0, sys.argv[1])
import accelerate_loop, lightning_loop

for recipe in lightning_loop, accelerate_loop:
    with torch.autograd.profiler.profile(record_shapes=True) as profile:
        result = recipe.main(epochs=4)
    (opt,) = getattr(result, "optimizers", [result])
    events = profile.kineto_results.events()  # Raw, since building the call tree takes long.
    reduced = [event.shapes()[0] for event in events if event.name() == "gloo:all_reduce"]
    large = [shape for shape in reduced if torch.Size(shape).numel() > 8]
    if dist.get_rank() == 0:
        print(f"rounds {opt.round}, sent {opt.stats.bytes_sent}, large all-reduces {len(large)}")
"""


@pytest.mark.slow
def test_both_train_without_a_hidden_all_reduce(tmp_path):
    (tmp_path / "both.py").write_text(BOTH)
    output = commands.run([*commands.torchrun(2), "both.py", commands.ROOT / "recipes"], tmp_path)
    accuracies = re.findall(r"test accuracy: ([\d.]+)%", output)
    assert [float(each) > 90 for each in accuracies] == [True, True], output
    found = re.findall(r"rounds (\d+), sent (\d+), large all-reduces (\d+)", output)
    model_bytes = 4 * (65 * 128 + 129 * 10)
    # One agrees on the trained parameters. Then Lightning averages for its sanity check and after
    # each epoch, and the other recipe only once.
    assert [tuple(map(int, each)) for each in found] == [(92, 92 * model_bytes, n) for n in (6, 2)]
