"""Reading edge lists: one link on each line, with or without a header."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from decentorch.files.numbers import DecimalMark, is_number, mark_of, parse, plain_name
from decentorch.files.rows import Row, Sheet, find_delimiter, fold, line_error, read_sheet
from decentorch.topology.matrix_files import read_matrix

_FIELDS = "source", "target", "weight", "delay"
_SYNONYMS = {
    **dict.fromkeys(["source", "from", "src", "sender", "node1", "u"], "source"),
    **dict.fromkeys(
        ["target", "to", "dst", "dest", "destination", "receiver", "node2", "v"], "target"
    ),
    **dict.fromkeys(["weight", "weights"], "weight"),
    **dict.fromkeys(["delay", "delays"], "delay"),
}
# Words that add nothing to a column's name, as in "Source Node", from_id and EdgeWeight.
_FILLER = re.compile(r"node(?![ _]?\d)|vertex|host|rank|edge|link|name|id|[\s_.-]")


class Edge(NamedTuple):
    place: str
    source: str
    target: str
    attributes: dict[str, Any]


def node_key(name: str) -> tuple[str | int, ...]:
    """Return a key under which host2 sorts before host10, and 1, 01 and 1.0 are equal."""
    pieces = re.split(r"(\d{1,18})", re.sub(r"^(\d+)[.,]0+$", r"\1", fold(plain_name(name))))
    return tuple(int(piece) if index % 2 else piece for index, piece in enumerate(pieces))


def misnamed(name: str, kind: str) -> str | None:
    """Return an error message for a name such as latency_ms, which would be silently ignored."""
    if name in _FIELDS or not re.search("weight|delay|latency", fold(name)):
        return None
    return f"call {kind} {name!r} weight, or delay (in rounds), or remove it."


def read_edge_list(path: Path, text: str, mark: DecimalMark | None) -> nx.Graph | list[Edge]:
    """Parse the text into a list of edges, or into a graph if it is a matrix."""
    if re.search(r"^\S+\s+\S+\s+\{.*\}\s*$", text, re.MULTILINE):
        return list(_networkx_edges(path, text))
    sheet = read_sheet(path, _without_comments(text), whole=True)
    if (matrix := read_matrix(sheet, mark)) is not None:
        return matrix
    fields, rows = _fields(sheet)
    records = []
    for row in rows:
        if len(row.cells) > len(fields):
            cause = f"it has {len(row.cells)} cells, but the columns are {', '.join(fields)}."
            raise line_error(path, row.line, f"{cause} An adjacency matrix must be square.")
        records.append((row.line, dict(zip(fields, row.cells, strict=False))))
    numeric = [(line, cells.get(name, "")) for line, cells in records for name in _FIELDS[2:]]
    mark = mark or mark_of(path, numeric, sheet.delimiter)
    edges = []
    for line, cells in records:
        if not (cells.get("source") and cells.get("target")):
            raise line_error(path, line, "a link needs a source and a target.")
        given = {name: cells[name] for name in _FIELDS[2:] if cells.get(name)}
        numbers = {name: n for name in given if (n := parse(given[name], mark)) is not None}
        edges.append(
            edge := Edge(f", line {line}", cells["source"], cells["target"], given | numbers)
        )
        # Gephi marks two-way links in a Type column.
        if any(fold(k) == "type" and fold(v) == "undirected" for k, v in cells.items()):
            edges.append(edge._replace(source=edge.target, target=edge.source))
    return edges


def _without_comments(text: str) -> str:
    def header_only(comment: re.Match[str]) -> str:
        words = re.findall(r"\w+", fold(comment[0]))  # Such as "# source target delay".
        return comment[0].lstrip("#% ") if len(words) > 1 and set(words) <= set(_SYNONYMS) else ""

    text = re.sub(r"^[#%].*", header_only, text, flags=re.MULTILINE)
    if "#" not in text:
        return text
    text = re.sub(r"[ \t]+#(?!\d|[A-Z]\d*\b).*|\t *#.*", "", text)
    delimiter = find_delimiter(text.split("\n"))
    cells = {cell.strip() for cell in re.split(f"[\n{delimiter}]", text)}

    def uncommented(line: str) -> str:
        """Strip a trailing comment. "Rack #1" is kept as a name, unless Rack is a node too."""
        for mark in re.finditer(" #", line):
            name = line[: mark.start()].rpartition(delimiter)[2].strip()
            if delimiter == " " or not name or name in cells or is_number(name):
                return line[: mark.start()]
        return line

    return "\n".join(map(uncommented, text.split("\n")))


def _fields(sheet: Sheet) -> tuple[list[str], list[Row]]:
    """Return the field that each column holds, and the rows that are links."""
    for index, row in enumerate(sheet.rows[:10]):
        width = max((len(each.cells) for each in sheet.rows[index + 1 : index + 50]), default=0)
        names = row.cells
        if sheet.delimiter == " " and len(names) > width:  # Names like "Source Node" were split.
            names = [name for name in names if _FILLER.sub("", fold(name))]
        fields = _meanings(names)
        if {"source", "target"} <= set(fields):
            ends = {fold(names[fields.index(name)]) for name in _FIELDS[:2]}
            others = [other for other in sheet.rows if other is not row]
            # This row may be a link and not a header: nodes can be called node1 and node2, or u, v.
            if not any(map(is_number, fields)) and (len(fields) > 2 or not ends & _nodes(others)):
                for cause in filter(None, (misnamed(name, "column") for name in fields)):
                    raise line_error(sheet.path, row.line, cause)
                return fields, sheet.rows[index + 1 :]

    nodes, links = _nodes(sheet.rows), []
    # A first link with fewer cells or another delimiter was taken for a title. Recover it.
    for row in sheet.above:
        cells = row.cells if len(row.cells) > 1 else re.split(r"[\s,;|]+", row.cells[0])
        known = [fold(cell) in nodes for cell in cells[:2]]
        numbered = [is_number(cell) for cell in cells[:2]]
        is_link = all(known) or all(numbered) or (any(known) and not any(numbered))
        if len(cells) > 1 and is_link and all(map(is_number, cells[2:])):
            links.append(row._replace(cells=cells))
    first, *rest = links = links + sheet.rows
    if rest and _is_header(first, rest):
        raise line_error(
            sheet.path, first.line, "a header must name the columns source and target."
        )
    return list(_FIELDS), links


def _meanings(names: list[str]) -> list[str]:
    """Map column names to fields. Exact synonyms win, so source_id next to source is ignored."""
    fields = [_SYNONYMS.get(fold(name), name) for name in names]
    for index, name in enumerate(names):
        core = _FILLER.sub("", fold(name))  # One letter is not enough: uid would become u.
        if len(core) > 1 and (field := _SYNONYMS.get(core)) and field not in fields:
            fields[index] = field
    return fields


def _nodes(rows: list[Row]) -> set[str]:
    return set(map(fold, {cell for row in rows for cell in row.cells[:2]}))


def _is_header(first: Row, rest: list[Row]) -> bool:
    """Guess whether `first` is a header: words above numbers, or the only disconnected link."""
    if all(map(is_number, first.cells[:2])):
        return False
    if all(map(is_number, nodes := _nodes(rest))):
        return True
    if len(rest) < 2 or nodes & _nodes([first]):
        return False
    return nx.is_connected(nx.Graph([(row.cells[0], row.cells[:2][-1]) for row in rest]))


def _networkx_edges(path: Path, text: str) -> Iterator[Edge]:
    """Parse the format of `networkx.write_edgelist`, such as 0 1 {'weight': 0.5}.

    Each line is parsed separately, so that an error can give its line number.
    """
    for line, content in enumerate(text.split("\n"), start=1):
        if content.partition("#")[0].strip():
            try:
                ((source, target, given),) = nx.parse_edgelist(
                    [content], create_using=nx.DiGraph
                ).edges(data=True)
            except (TypeError, ValueError) as error:
                raise line_error(
                    path, line, "expected two nodes and a dictionary of plain values."
                ) from error
            for cause in filter(None, (misnamed(str(name), "attribute") for name in given)):
                raise line_error(path, line, cause)
            yield Edge(f", line {line}", source, target, given)
