"""`decentorch predict`: print a trained model's predictions for new input."""

import csv
import io
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict

from decentorch.cli.commands import PredictCommand
from decentorch.cli.exit_codes import closed_pipe_ignored
from decentorch.data.corpus import read_utf8
from decentorch.errors import UsageError
from decentorch.files.numbers import is_number
from decentorch.files.wording import listed
from decentorch.training.options.flags import check_optional_counts
from decentorch.training.trained import TrainedModel, load_run
from decentorch.training.transformer import SAMPLE_BYTES


def run(command: PredictCommand) -> int:
    check_optional_counts(command, "length")
    # Keep whatever a user's model prints out of the predictions.
    with redirect_stdout(sys.stderr):
        trained = load_run(command.run, model=command.model)
        if command.probabilities:
            trained.require_probabilities()
        answers = _text(trained, command) if trained.is_text else _table(trained, command)
    with closed_pipe_ignored():
        sys.stdout.write(answers)
    return 0


def _text(trained: TrainedModel, command: PredictCommand) -> str:
    prompt = read_utf8(command.file, command.files.encoding).decode()
    # Editors end a file with a newline, which is not meant as a part of the prompt.
    prompt = prompt.removesuffix("\n")
    return trained.generate(prompt, command.length or SAMPLE_BYTES, seed=command.seed) + "\n"


def _table(trained: TrainedModel, command: PredictCommand) -> str:
    if command.length:
        raise UsageError("--length applies only to a run on text.")
    files, batches = trained.read(command.file, **asdict(command.table), **asdict(command.files))
    outputs = trained.outputs(batches)
    columns: dict[str, Sequence[object]] = {"file": _as_text(files)} if files else {}
    columns["prediction"] = _as_text(trained.interpret(outputs))
    if command.probabilities:
        for name, shares in zip(trained.classes, outputs.softmax(1).T.tolist(), strict=True):
            columns[f"p({name})"] = [f"{share:.6g}" for share in shares]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()


def _as_text(cells: Sequence[object]) -> list[object]:
    """Put a ' before names such as =1+1, which a spreadsheet would run as formulas."""
    names = (cell for cell in dict.fromkeys(cells) if isinstance(cell, str))
    marked: dict[object, str] = {
        name: f"'{name}"
        for name in names
        if re.match(r"\s*[-+=@]+[^-+]", name) and not is_number(name)
    }
    if marked:
        shown = listed([*map(str, marked)], 5)
        warnings.warn(
            f"{shown} would be a formula in a spreadsheet, so it gets a ' in front.", stacklevel=1
        )
    return [marked.get(cell, cell) for cell in cells]
