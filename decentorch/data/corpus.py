"""A file of plain text, cut into windows of UTF-8 bytes for a language model."""

import hashlib
import unicodedata
from pathlib import Path

import torch
from torch import Tensor

from decentorch.data.examples import Data, Examples
from decentorch.data.preprocessing import InputFormat, Preprocessing
from decentorch.errors import UsageError
from decentorch.files.text import read_text

BYTES = 256
_HELD_OUT = 10
# Caps the number of test windows, because every node evaluates on them ten times in a run.
_MOST_HELD_OUT = 1024


class Windows(Examples):
    """Next-byte examples: the input is `window[:-1]`, and the target is `window[1:]`.

    `labels` holds each window's position in the text, so that a split by label gives each node one
    contiguous passage.
    """

    def __init__(self, windows: Tensor) -> None:
        super().__init__(torch.arange(len(windows), dtype=torch.float64))
        self.windows = windows

    def __getitem__(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.images(indices), self.windows[indices, 1:].long()

    def images(self, indices: Tensor) -> Tensor:
        return self.windows[indices, :-1]


class Text(Data):
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for part in self.train, self.test:
            assert isinstance(part, Windows)
            digest.update(part.windows.numpy().data)
        return (
            f"{len(self.train):,} + {len(self.test):,} windows (checksum {digest.hexdigest()[:12]})"
        )


def load_text(path: Path, context: int, test: Path | None, encoding: str | None) -> Text:
    """Load a text. The test set is the file `test`, or else evenly spaced held-out windows."""
    windows = _windows(path, context, 1 if test else _HELD_OUT, encoding)
    if test is None:
        every = max(_HELD_OUT, -(-len(windows) // _MOST_HELD_OUT))
        is_held = torch.arange(1, len(windows) + 1) % every == 0
        windows, tested = windows[~is_held], windows[is_held]
        held = f"One window in {every:,} is held out for testing."
    else:
        tested, held = _windows(test, context, 1, encoding), f"The test text is {test}."
    guesses = [f"The label is the next byte of {path}, given up to {context} before it.", held]
    preprocessing = Preprocessing("text", InputFormat((context,), 0.0, 1.0))
    return Text(str(path), Windows(windows), Windows(tested), [], preprocessing, guesses)


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return the text as UTF-8, with its line ends and accents (NFC) normalized."""
    if path.expanduser().is_dir():
        raise UsageError(f"{path} is a folder. Join its texts into one file.")
    text = read_text(path.expanduser(), encoding)
    if text.startswith(("%PDF-", "{\\rtf")):
        raise UsageError(f"{path} is a PDF or RTF document. Save it as plain text.")
    return unicodedata.normalize("NFC", text).encode()


def _windows(path: Path, context: int, fewest: int, encoding: str | None) -> Tensor:
    """Cut the text into disjoint windows of `context + 1` bytes, so no test byte is trained on."""
    text, length = read_utf8(path, encoding), context + 1
    if len(text) < fewest * length:
        raise UsageError(
            f"{path} has {len(text):,} bytes of text, and it takes at least {fewest * length:,}. "
            "Use a longer text, or a shorter --context."
        )
    return torch.frombuffer(bytearray(text), dtype=torch.uint8).unfold(0, length, length)
