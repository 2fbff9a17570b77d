"""Reading a text file block by block, with any common compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from decentorch.errors import UsageError
from decentorch.files.wording import Doubt

MAX_BYTES = 2**31
_ARCHIVES: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ARCHIVE_SUFFIXES = (".gz", ".bz2", ".xz")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK = 2**18


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, ignoring a final .gz, .bz2 or .xz."""
    compressed = path.suffix.lower() in _ARCHIVE_SUFFIXES
    return (path.with_suffix("") if compressed else path).suffix.lower()


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the whole text, with normalized newlines. Warn if the encoding had to be guessed."""
    file = TextFile(path, encoding)
    for guess in file.guesses:
        warnings.warn(str(guess), stacklevel=2)
    return file.read()


class TextFile:
    """A text file that is validated in full on construction, but not kept in memory.

    A byte-order mark overrides `encoding`, and that overrides an XML declaration.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self.guesses: list[str] = []
        self._piped: bytes | None = None
        start = next(self._bytes(), b"")
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise UsageError(f"{path} is a spreadsheet or a zip archive. Save or unpack it as CSV.")
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        chosen = marked or encoding or _evident_encoding(start)
        self._encoding, self._errors = chosen or "utf-8", "strict"
        try:
            self._count()
        except LookupError as error:
            raise UsageError(f"Unknown encoding {chosen!r}. Try utf-8 or cp1252.") from error
        except UnicodeError as error:
            read = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
            line = self.lines + read.count(b"\n")
            if chosen:
                raise UsageError(f"{path}, line {line}: this is not valid {chosen}.") from error
            # Digits and separators are the same in all code pages, so only names can be wrong.
            self._encoding, self._errors = "cp1252", "backslashreplace"
            self._count()
            self.guesses.append(
                Doubt(
                    f"{path}, line {line}: this is not UTF-8, so the file is read as Windows-1252. "
                    "If names come out wrong, state the encoding (--encoding)."
                )
            )

    def blocks(self) -> Iterator[str]:
        """Yield the text in blocks of whole lines, with normalized newlines."""
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        unfinished: list[str] = []
        for piece in self._decoded():
            text = newlines.decode(piece).replace("\ufeff", "")
            if end := text.rfind("\n") + 1:
                yield "".join([*unfinished, text[:end]])
                unfinished = []
            unfinished.append(text[end:])
        yield "".join([*unfinished, newlines.decode("", final=True)]).rstrip("\x1a")

    def head(self) -> str:
        """Return enough of the file's start to infer its layout."""
        text = ""
        for block in self.blocks():
            if len(text) > _BLOCK / 2 and text.count("\n") > 10:
                break
            text += block
        return text

    def read(self) -> str:
        return "".join(self.blocks())

    def has_space_after(self, characters: str) -> bool:
        last = ""
        for piece in self._decoded():
            if " " in piece and any(f"{each} " in last + piece for each in characters):
                return True
            last = piece[-1]
        return False

    def _count(self) -> None:
        self.lines, self.quotes = 1, 0
        for piece in self._decoded():
            if "\0" in piece:
                raise UsageError(f"{self.path} is not a text file.")
            self.lines += piece.count("\n") or piece.count("\r")
            self.quotes += '"' in piece and piece.count('"')

    def _decoded(self) -> Iterator[str]:
        return codecs.iterdecode(self._bytes(), self._encoding, self._errors)

    def _bytes(self) -> Iterator[bytes]:
        too_large = UsageError(f"{self.path} holds more than the limit of {MAX_BYTES:,} bytes.")
        try:
            if self.path.stat().st_size > MAX_BYTES:
                raise too_large
            if self._piped is None and self.path.is_fifo():  # It can be read only once.
                with self.path.open("rb") as pipe:
                    self._piped = pipe.read(MAX_BYTES + 1)
            with self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as file:
                start = file.read(8)
                file.seek(0)
                unpack = [each for magic, each in _ARCHIVES.items() if start.startswith(magic)]
                stream = unpack[0](file) if unpack else file
                while piece := stream.read(_BLOCK):
                    if stream.tell() > MAX_BYTES:
                        raise too_large
                    yield piece
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise UsageError(f"Cannot read {self.path}: {cause}.") from error


def _evident_encoding(start: bytes) -> str | None:
    """Detect the encoding from an XML declaration, or UTF-16 from zeros in every other byte."""
    if declared := re.match(rb"<\?xml[^>]*encoding=.(?!utf)([\w-]+)", start, re.IGNORECASE):
        return declared[1].decode()
    for name, high_bytes in ("utf-16-le", start[1:1024:2]), ("utf-16-be", start[:1024:2]):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    return None
