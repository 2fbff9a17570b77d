"""Runs several of the benchmark's DDP scripts in one process, and notes rank 0's losses."""

import contextlib
import io
import os
import sys
from pathlib import Path
from unittest import mock

import torch.distributed as dist

from recipes.benchmarks import ddp_scripts
from tests.integrations.support import reset_accelerate

if __name__ == "__main__":
    text, folder, *names = sys.argv[1:]
    ddp_scripts.BATCH, ddp_scripts.CONTEXT, ddp_scripts.LR = 8, 16, 1e-3
    for name in names:
        reset_accelerate()
        output = io.StringIO()
        with (
            contextlib.redirect_stdout(output),
            contextlib.chdir(folder),
            mock.patch.dict(os.environ),
        ):
            ddp_scripts.main(name, Path(text), 80)
        if os.environ["RANK"] == "0":
            Path(folder, name).write_text(output.getvalue().split()[-1])
            print(output.getvalue().split("\n")[-2])
        if dist.is_initialized():
            dist.destroy_process_group()
