"""Tables whose columns have types: Parquet files, and new rows in a pandas DataFrame."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from decentorch.data.preprocessing import Preprocessing
from decentorch.data.tables.columns import select, to_raw_table
from decentorch.data.tables.raw_table import RawTable, Request, check_dense_size
from decentorch.errors import UsageError
from decentorch.files.numbers import decimal_mark
from decentorch.files.wording import listed

# Used in error messages in place of a file name.
_NAME = Path("The DataFrame")


def read_parquet(request: Request) -> RawTable:
    import pyarrow as pa  # Deferred, because only Parquet files need it.
    import pyarrow.parquet as pq

    path = request.path
    try:
        with pq.ParquetFile(path) as file:
            schema = file.schema_arrow
            # pandas stores an index without a name as a column.
            names = [name for name in schema.names if not name.startswith("__index_level_")]

            def sample(index: int) -> list[str]:
                batch = next(file.iter_batches(50, columns=[names[index]]), None)
                return [str(cell) for cell in batch[0].to_pylist()] if batch else []

            selection = select(request, str(path), names, sample)
            check_dense_size(path, file.metadata.num_rows, len(selection.features))
            used = [names[index] for index in selection.used]
            if nested := [name for name in used if pa.types.is_nested(schema.field(name).type)]:
                raise UsageError(
                    f"{path}: the column(s) {listed(nested)} hold lists or records. Give each "
                    "value a column of its own, or leave them out with --ignore."
                )
            frame = file.read(used).to_pandas(ignore_metadata=True)
    except (OSError, KeyError, pa.ArrowException) as error:
        raise UsageError(f"Cannot read {path} as Parquet: {error}") from error
    frame.columns = selection.used
    return to_raw_table(request, frame, selection, "example {}".format)


def read_frame(source: Any, request: Request) -> RawTable:
    """Read a DataFrame, a dict of columns, a list of records, or one record or Series."""
    trained, request = request.trained, request._replace(path=_NAME)
    assert trained is not None
    frame = _as_frame(source)
    check_dense_size(_NAME, len(frame), len(trained.columns))
    selection = select(request, str(_NAME), _names(frame, trained), lambda _: [])
    frame = frame.iloc[:, selection.used].set_axis(selection.used, axis=1)
    try:
        cells = (c for i in frame if frame[i].dtype.kind == "O" for c in frame[i].unique())
        mark, doubtful = decimal_mark([c.strip() for c in cells if isinstance(c, str)], ",")
    except (TypeError, NotImplementedError) as error:
        raise UsageError(f"{_NAME} has cells that hold lists or records.") from error
    mark = request.options.decimal or (trained.decimal if doubtful else mark)
    if doubtful and not mark:
        raise UsageError(f"{_NAME}: {doubtful.cause}")
    return to_raw_table(request, frame, selection, lambda row: f"row {row + 1}", mark)


def _as_frame(source: Any) -> pd.DataFrame:
    is_record = isinstance(source, Mapping) and all(map(pd.api.types.is_scalar, source.values()))
    try:
        return pd.DataFrame([source] if is_record or isinstance(source, pd.Series) else source)
    except (TypeError, ValueError) as error:
        raise UsageError(f"The input is not a table: {error}") from error


def _names(frame: pd.DataFrame, trained: Preprocessing) -> list[str]:
    """Return the frame's column names, as the trained run knows them.

    If the training file had no header, columns are matched by position, with or without the label.
    """
    names = [str(name) for name in frame.columns]
    if not trained.positional or set(names) & set(trained.positional):
        return names
    features = [name for name in trained.positional if name != trained.label]
    fitting = features if len(names) == len(features) else list(trained.positional)
    if len(names) != len(fitting):
        raise UsageError(
            f"{_NAME} has {len(names)} columns, but the model needs {len(features)} or "
            f"{len(fitting)}."
        )
    if all(map(str.isdecimal, names)):  # pandas' default names, perhaps reordered.
        return [fitting[place] for place in frame.columns.astype(int).argsort().argsort()]
    return fitting
