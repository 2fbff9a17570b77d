"""Write the files of a new checkpoint format: python -m tests.saved.write tests/saved/formatN

Files that exist are left alone. Those of a released format prove that it still opens.
"""

import lzma
import shutil
import sys
import tempfile
from pathlib import Path

import torch

from tests.integrations.test_accelerate import write_lasting_checkpoint
from tests.optim.test_state_dicts import interrupted
from tests.saved import modules
from tests.support.cases import CASES
from tests.support.graphs import N
from tests.support.ranks import RankPool
from tests.training.test_resuming import train


def every_case(communicator):
    runs = {name: interrupted(communicator, name) for name in CASES}
    return {name: [*saved, expected] for name, (saved, expected, _) in runs.items()}


def write_states(pool, path, task, nodes):
    """An entry for each rank, and a last one for the simulator."""
    if not path.exists():
        states = pool.run(task, nodes) + pool.simulate(task, nodes)
        with lzma.open(path, "wb") as file:
            torch.save(states, file)


def write_trainer(pool, folder):
    if not folder.exists():
        with tempfile.TemporaryDirectory() as scratch:
            pool.run(train, 2, Path(scratch), 3)
            shutil.copytree(Path(scratch, "checkpoints"), folder / "checkpoints")
            pool.run(train, 2, Path(scratch))
            shutil.copy(Path(scratch, "model.pt"), folder)


def main(folder):
    folder.mkdir(exist_ok=True)
    pool = RankPool()
    write_states(pool, folder / "optimizers.pt.xz", every_case, N)
    write_states(pool, folder / "modules.pt.xz", modules.record, modules.NODES)
    write_trainer(pool, folder / "trainer")
    if not (folder / "accelerate").exists():
        write_lasting_checkpoint(pool, folder.absolute() / "accelerate")
    pool.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
