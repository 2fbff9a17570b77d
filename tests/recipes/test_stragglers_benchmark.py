"""The benchmark measures and reports. No time is asserted."""

import re
import sys

import pytest

from tests.support import commands


@pytest.mark.slow
def test_it_reports_each_situation_on_loopback(tmp_path):
    script = commands.ROOT / "recipes" / "benchmarks" / "stragglers.py"
    output = commands.run([sys.executable, script, "--loopback", "--steps", "20"], tmp_path)
    for situation in "even", "one rank 4x slower", "5% of steps 10x slower":
        assert re.search(rf"\| {situation} \|( \d+% to \d+% \|){{3}}", output)
