"""Examples in NumPy's npz archives. Nothing in them is unpickled."""

import math
import re
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np

from decentorch.data.tables.raw_table import (
    LABEL_NAMES,
    MAX_DENSE_NUMBERS,
    RawTable,
    Request,
    check_dense_size,
)
from decentorch.errors import UsageError
from decentorch.files.wording import listed

_FEATURE_NAMES = "x", "features", "data", "inputs", "images", "image", "imgs"
_PART = re.compile(r"^(train|test|val)(?:ing|id|idation)?_?|_?(train|test|val)(?:ing|id|idation)?$")


def read_npz(request: Request) -> RawTable:
    path, trained = request.path, request.trained
    if request.options.ignore or request.options.categorical:
        raise UsageError(f"{path} has no named columns. Drop --ignore and --categorical.")
    try:
        with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as arrays:
            if sum(member.file_size for member in archive.infolist()) > 8 * MAX_DENSE_NUMBERS:
                raise UsageError(
                    f"{path} unpacks to over {8 * MAX_DENSE_NUMBERS:,} bytes, the limit."
                )
            pairs = _pairs(request, names := list(arrays))
            shapes = [_shape(request, archive, source) for source, _ in pairs]
            if shapes[0][1:] != shapes[-1][1:]:
                raise UsageError(f"The training and test examples in {path} differ in shape.")
            width = math.prod(shapes[0][1:])
            check_dense_size(path, sum(shape[0] for shape in shapes), width)
            if trained and (width,) != trained.inputs.shape:
                raise UsageError(
                    f"{path} has {width} features, but the model needs {trained.inputs.shape[0]}."
                )
            features = np.concatenate([arrays[x].reshape(-1, width) for x, _ in pairs], dtype=float)
            labels = [arrays[target] for _, target in pairs if target]
    except UsageError:
        raise
    except (
        OSError,
        ValueError,
        EOFError,
        KeyError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise UsageError(
            f"Cannot read {path}: {error}. Save arrays of numbers or strings with numpy.savez."
        ) from error
    for (source, target), (count, *_), each in zip(pairs, shapes, labels, strict=False):
        if each.shape not in ((count,), (count, 1)):
            raise UsageError(
                f"{path}: {target!r} has the shape {each.shape}, but it needs one label for each "
                f"of the {count} examples in {source!r}."
            )
    cells = np.concatenate([each.ravel() for each in labels]) if labels else None
    guesses = [f"The features are in {' and '.join(repr(source) for source, _ in pairs)}."]
    if trained and len(names) <= 2:  # There was nothing to choose from.
        guesses = []
    raw = RawTable(path, "npz", features, cells, pairs[0][1], guesses=guesses)
    raw.test_rows = shapes[1][0] if len(shapes) > 1 else 0
    if (infinite := np.isinf(features).any(1)).any():
        raise raw.error(int(infinite.argmax()), "a value is infinite.")
    return raw


def _part_and_role(name: str) -> tuple[str, str]:
    """Split an array's name: X_train, train_x and trainX all give ("train", "x")."""
    found = _PART.search(name.lower())
    return (found[1] or found[2], _PART.sub("", name.lower(), 1)) if found else ("", name.lower())


def _pairs(request: Request, names: list[str]) -> list[tuple[str, str | None]]:
    """Return the (features, labels) array names, followed by the test part's pair, if any."""
    label = request.trained.label if request.trained else request.options.label
    if isinstance(label, int):
        raise UsageError(f"{request.path} has arrays, so name the label's: {listed(names)}.")
    if names == ["arr_0", "arr_1"] and label in (None, "arr_1"):  # As numpy.savez(x, y) has them.
        return [("arr_0", "arr_1" if request.labelled else None)]
    roles = {name: _part_and_role(name) for name in names}
    label_roles = LABEL_NAMES if label is None else [_part_and_role(label)[1]]

    def find(wanted: Sequence[str], parts: Sequence[str]) -> str:
        found = [name for name, (part, role) in roles.items() if part in parts and role in wanted]
        if len(found) != 1:
            part = f" for the {parts[0]} part" if parts[0] else ""
            raise UsageError(
                f"{request.path} needs one array called {' or '.join(wanted)}{part}, and has "
                f"{listed(names) or 'none'}. --label can name the array of labels."
            )
        return found[0]

    def pair(*parts: str) -> tuple[str, str | None]:
        target = None
        if request.labelled:
            target = label if label in names and len(names) == 2 else find(label_roles, parts)
        others = [name for name in names if name != target and roles[name][1] not in label_roles]
        return others[0] if len(others) == 1 else find(_FEATURE_NAMES, parts), target

    present = {part for part, role in roles.values() if role in (*_FEATURE_NAMES, *label_roles)}
    tests = [part for part in ("test", "val") if part in present]
    if request.trained:
        return [pair(tests[0]) if tests else pair("", "train")]
    is_split = "train" in present or any(name.lower().endswith("_test") for name in names)
    return [pair("", "train"), *(pair(part) for part in tests[:is_split])]


def _shape(request: Request, archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    """Read an array's shape from its header, so that an oversized array is never loaded."""
    with archive.open(f"{name}.npy") as member:
        is_first = np.lib.format.read_magic(member) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(member)
    if dtype.kind not in "biuf" or not shape:
        raise UsageError(f"{request.path}: {name!r} must be an array of real numbers.")
    check_dense_size(request.path, shape[0], math.prod(shape[1:]))
    return shape
