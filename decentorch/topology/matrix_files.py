"""Reading a graph from a square matrix, with or without row and column labels."""

import io
import re
from collections.abc import Sequence
from itertools import filterfalse
from pathlib import Path

import networkx as nx
import numpy as np

from decentorch.errors import TopologyError
from decentorch.files.numbers import DecimalMark, is_number, mark_of, parse
from decentorch.files.rows import Row, Sheet, fold, line_error
from decentorch.topology.links import WEIGHT_TOLERANCE, check_nodes

MARKET_BANNER = re.compile(r'^[ \t"]*%+ ?MatrixMarket', re.IGNORECASE | re.MULTILINE)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")


def read_matrix(sheet: Sheet, mark: DecimalMark | None) -> nx.Graph | None:
    """Return the graph of the sheet's matrix, or None if the rows are not a matrix."""
    rows, names = _without_names(sheet)
    size = len(rows)
    if size < 2 or any(len(row.cells) != size for row in rows):
        return None
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    mark = mark or mark_of(sheet.path, cells, sheet.delimiter)
    matrix = np.array([parse(cell, mark) for _, cell in cells], float).reshape(size, size)
    if np.isnan(matrix).sum() > 1 or (names is None and _are_links(matrix)):
        return None
    for index in np.flatnonzero(np.isnan(matrix)):
        line, cell = cells[index]
        raise line_error(sheet.path, line, f"the matrix has {cell!r}, which is not a number.")
    places = matrix.nonzero()
    return _graph(names or range(size), places[0], places[1], matrix[places])


def read_matrix_market(path: Path, text: str) -> nx.Graph:
    from scipy.io import mminfo, mmread  # Slow to import.
    from scipy.sparse import coo_array

    # SciPy would read 0,5 as 0, and 0.5 too if the banner says integer.
    for line, row in enumerate(text.split("\n"), start=1):
        for cell in filterfalse(_PLAIN_NUMBER.fullmatch, row.partition("%")[0].split()):
            raise line_error(path, line, f"Matrix Market takes plain numbers, not {cell[:40]!r}.")
    text = MARKET_BANNER.sub("%%MatrixMarket", text.strip()).replace("integer", "real", 1)
    content = f"{text}\n".encode()
    try:
        size, columns, entries, *_ = mminfo(io.BytesIO(content))
        if not 0 < size == columns or entries > 2 * len(content):
            raise ValueError(f"it declares {entries:,} entries in {size:,} by {columns:,}.")
        check_nodes(size)
        matrix = coo_array(mmread(io.BytesIO(content)))
        if matrix.dtype.kind == "c" or matrix.tocsr().nnz < matrix.nnz:
            raise ValueError("an entry is complex, or is there twice.")
    except (ValueError, OverflowError) as error:
        raise TopologyError(f"{path} is no square matrix in Matrix Market form: {error}") from error
    matrix.eliminate_zeros()
    return _graph(range(1, size + 1), matrix.row, matrix.col, matrix.data)


def _graph(
    names: Sequence[object], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> nx.Graph:
    """Build a graph from a matrix's nonzero entries."""
    is_plain = (values == 1).all()
    sums = (np.bincount(each, values, len(names)) for each in (rows, columns))
    # In a mixing matrix a row is what a node receives, and in an adjacency matrix what it sends.
    if not is_plain and any(np.allclose(each, 1, atol=WEIGHT_TOLERANCE) for each in sums):
        rows, columns = columns, rows
    links = {(i, j): v for i, j, v in zip(rows, columns, values.tolist(), strict=True)}
    is_symmetric = all(links.get((j, i)) == value for (i, j), value in links.items())
    graph = nx.empty_graph(names, nx.Graph if is_symmetric else nx.DiGraph)
    for (i, j), value in sorted(links.items()):
        graph.add_edge(names[i], names[j], **{} if is_plain else {"weight": value})
    return graph


def _without_names(sheet: Sheet) -> tuple[list[Row], list[str] | None]:
    first, *rest = sheet.rows
    for header, rows in (first, rest), *((title, sheet.rows) for title in sheet.above[-1:]):
        names = [row.cells[0] for row in rows]
        # Without names, a symmetric matrix's first row equals its first column too.
        has_corner = len(header.cells) == len(rows) or not is_number(header.cells[0])
        is_square = len(set(names)) == len(rows) > 1 and len(rows[0].cells) > len(rows)
        are_alike = [*map(fold, header.cells[-len(rows) :])] == [*map(fold, names)]
        if has_corner and is_square and are_alike:
            return [row._replace(cells=row.cells[1:]) for row in rows], names
    # Column labels only. A short edge list with a header has that shape too, but no zero diagonal.
    diagonal = {cell for index, row in enumerate(rest) for cell in row.cells[index : index + 1]}
    is_hollow = diagonal == {"0"} and not any(map(is_number, first.cells))
    if len(rest) == len(first.cells) == len(set(first.cells)) > (2 if is_hollow else 4):
        return rest, first.cells
    return sheet.rows, None


def _are_links(rows: np.ndarray) -> bool:
    """Guess whether a square table of two to four rows is an edge list and not a matrix."""
    ends = rows[:, :2]
    if len(rows) > 4 or (ends % 1 > 0).any():
        return False
    if len(rows) == 2:
        return not (rows == 1).all()
    # An edge list has no zero weights, and one with only 0s and 1s is more likely a matrix: three
    # or more distinct links between the nodes 0 and 1 would include a self-loop.
    return bool(rows[:, 2].all() and not np.isin(rows, (0, 1)).all())
