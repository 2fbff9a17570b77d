"""A graph written as a square matrix, with or without the nodes' names around it."""

import networkx as nx
import numpy as np

from decentorch.files.numbers import DecimalMark, is_number, mark_of, parse
from decentorch.files.rows import Row, Sheet, line_error
from decentorch.topology.links import WEIGHT_TOLERANCE


def read_matrix(sheet: Sheet, mark: DecimalMark | None) -> nx.Graph | None:
    """The graph, or None if the rows are not a matrix."""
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

    is_plain = np.isin(matrix, (0, 1)).all()
    mixes = any(np.allclose(matrix.sum(axis), 1, atol=WEIGHT_TOLERANCE) for axis in (0, 1))
    # In a mixing matrix a row is what a node receives, and in an adjacency matrix what it sends.
    matrix = matrix.T if mixes and not is_plain else matrix
    kind = nx.Graph if (matrix == matrix.T).all() else nx.DiGraph
    graph = nx.from_numpy_array(matrix, create_using=kind, edge_attr=None if is_plain else "weight")
    return nx.relabel_nodes(graph, dict(enumerate(names))) if names else graph


def _without_names(sheet: Sheet) -> tuple[list[Row], list[str] | None]:
    first, *rest = sheet.rows
    for header, rows in (first, rest), *((title, sheet.rows) for title in sheet.above[-1:]):
        names = [row.cells[0] for row in rows]
        # Without names, a symmetric matrix's first row equals its first column too.
        has_corner = len(header.cells) == len(rows) or not is_number(header.cells[0])
        is_square = len(set(names)) == len(rows) > 1 and len(rows[0].cells) > len(rows)
        if has_corner and is_square and header.cells[-len(rows) :] == names:
            return [row._replace(cells=row.cells[1:]) for row in rows], names
    # Names above only. A few links below a header look alike, but have no diagonal of zeros.
    diagonal = {cell for index, row in enumerate(rest) for cell in row.cells[index : index + 1]}
    is_hollow = diagonal == {"0"} and not any(map(is_number, first.cells))
    if len(rest) == len(first.cells) == len(set(first.cells)) > (2 if is_hollow else 4):
        return rest, first.cells
    return sheet.rows, None


def _are_links(rows: np.ndarray) -> bool:
    """Two to four links, each with as many cells, are square too."""
    ends = rows[:, :2]
    if len(rows) > 4 or (ends % 1 > 0).any():
        return False
    if len(rows) == 2:
        return not (rows == 1).all()
    # Links have no weight 0, and as many links between 0 and 1 alone would have a self-loop.
    return bool(rows[:, 2].all() and not np.isin(rows, (0, 1)).all())
