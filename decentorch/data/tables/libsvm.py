"""Examples in LIBSVM's format: a label, and then index:value pairs. scikit-learn parses them."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from decentorch.data.tables.raw_table import RawTable, Request, check_dense_size
from decentorch.errors import UsageError
from decentorch.files.rows import line_error
from decentorch.files.text import TextFile

_EXAMPLE = re.compile(
    r"^[ \t]*(?!\d+[-/.]\d+[-/.]\d)([^\s,;]*|\d+(,\d+)+)[ \t]+"  # Not a date before a time.
    r"(qid:\d+[ \t]+)?\d+:[^\s:]+([ \t]+\d+:|[ \t]*(#|$))",
    re.MULTILINE,
)


def looks_like_libsvm(text: str) -> bool:
    lines = [line for line in text[:100_000].split("\n") if line.strip() and line[0] != "#"]
    return 2 * sum(bool(_EXAMPLE.match(line)) for line in lines) > len(lines)


def read_libsvm(file: TextFile, request: Request) -> RawTable:
    path, options, trained = file.path, request.options, request.trained
    if options.ignore or options.categorical or options.label not in (None, "", 0, "0"):
        raise UsageError(f"{path} has no named columns. Drop --label, --ignore and --categorical.")
    labels, lines, pairs = [], [], []
    for number, line in enumerate(file.read().split("\n"), start=1):
        if words := line.partition("#")[0].split():
            if request.labelled and (":" in words[0] or "," in words[0]):
                cause = "missing" if ":" in words[0] else "a list, or has a decimal comma"
                raise line_error(path, number, f"the label is {cause}. Give one value.")
            labels.append(words[0])
            lines.append(number)
            pairs.append(" ".join(words[":" not in words[0] :]))
    if not labels:
        raise UsageError(f"{path} has no examples.")
    try:
        sparse = _parse(pairs)
    except (ValueError, OverflowError):
        raise _first_fault(path, pairs, lines) from None
    if not np.isfinite(sparse.data).all():
        row = np.searchsorted(sparse.indptr, np.isfinite(sparse.data).argmin(), side="right") - 1
        raise line_error(path, lines[row], "a value is missing or infinite. Correct it.")

    guesses, first = [], int(sparse.nnz > 0 and sparse.indices.min() > 0)
    if trained:
        if sparse.nnz and first < trained.first_index:
            raise UsageError(f"{path} counts its features from 0, but the training file from 1.")
        first, end = trained.first_index, trained.first_index + trained.inputs.shape[0]
        if sparse.shape[1] > end:
            guesses.append(f"The features from {end} on were not trained on, and are left out.")
        sparse.resize(len(labels), end)
    check_dense_size(path, len(labels), sparse.shape[1] - first)
    return RawTable(
        path,
        "libsvm",
        sparse[:, first:].toarray(),
        np.array(labels, object) if request.labelled else None,
        guesses=guesses,
        place=lambda row: f"line {lines[row]}",
        first_index=first,
    )


def _parse(pairs: list[str]) -> Any:
    from sklearn.datasets import load_svmlight_file  # Slow to import.

    # The labels may be words, which this parser does not take.
    numbered = "\n".join(f"0 {row}" for row in pairs)
    return load_svmlight_file(io.BytesIO(numbered.encode()), zero_based=True)[0]


def _first_fault(path: Path, pairs: list[str], lines: list[int]) -> UsageError:
    """Return an error for the first bad line. The parser reports no line number, so bisect."""
    low, high, cause = 0, len(pairs), ""
    while True:
        middle = (low + high + 1) // 2
        try:
            _parse(pairs[low:middle])
            low = middle
        except (ValueError, OverflowError) as error:
            high, cause = middle, str(error).rstrip(".")
            if high - low == 1:
                return UsageError(
                    f"{path}, line {lines[low]}: expected a label, and index:value pairs with "
                    f"rising indices and decimal points ({cause})."
                )
