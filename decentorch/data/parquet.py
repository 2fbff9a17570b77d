"""Examples in a Parquet file."""

import pyarrow as pa
import pyarrow.parquet as pq

from decentorch.data.columns import select, to_raw_table
from decentorch.data.raw_table import RawTable, Request, check_dense_size
from decentorch.errors import UsageError
from decentorch.files.wording import listed


def read_parquet(request: Request) -> RawTable:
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
