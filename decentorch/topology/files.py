"""Reading a topology from an edge list, a CSV file, a matrix, Matrix Market, GraphML or GML."""

import os
import re
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx

from decentorch.errors import TopologyError
from decentorch.files.numbers import DecimalMark, parse, plain_name
from decentorch.files.rows import fold
from decentorch.files.text import read_text, suffix_of
from decentorch.topology.core import Topology
from decentorch.topology.edge_lists import Edge, misnamed, node_key, read_edge_list
from decentorch.topology.links import check_nodes, delay_of, weight_of
from decentorch.topology.matrix_files import MARKET_BANNER, read_matrix_market


def read(
    path: str | os.PathLike[str],
    *,
    undirected: bool = False,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
) -> Topology:
    """Read a fixed graph. The nodes, sorted by number or name, become the ranks 0, 1, ...

    A line is `source target [weight [delay]]`, unless a header names the columns or the file is a
    square matrix. Each line is a one-way link, unless `undirected`. GraphML and GML files state
    whether they are directed, and a symmetric matrix is undirected.
    """
    return read_with_names(Path(path), undirected, encoding, decimal)[0]


def read_with_names(
    path: Path, undirected: bool, encoding: str | None, decimal: DecimalMark | None
) -> tuple[Topology, list[str]]:
    path = path.expanduser()
    found = _read_any(path, read_text(path, encoding), decimal)
    edges, lone = found, []
    if isinstance(found, nx.Graph):
        edges, lone = _edges_of(path, found), [str(node) for node in found]
        undirected = undirected or not found.is_directed()
    spelled = [*lone, *(name for edge in edges for name in (edge.source, edge.target))]
    keys = {name: node_key(name) for name in dict.fromkeys(spelled)}
    names = dict(sorted({key: plain_name(name) for name, key in reversed(keys.items())}.items()))
    if not names:
        raise TopologyError(f"{path} has no links.")
    check_nodes(len(names))
    ranks = {key: rank for rank, key in enumerate(names)}
    graph = nx.empty_graph(len(names), nx.Graph if undirected else nx.DiGraph)
    weighted = any("weight" in edge.attributes for edge in edges)
    for place, source, target, given in edges:
        try:
            attributes: dict[str, float] = {"delay": delay_of(source, target, given)}
            if weighted:
                attributes["weight"] = weight_of(source, target, given)
        except TopologyError as error:
            raise TopologyError(f"{path}{place}: {error}") from None
        ends = ranks[keys[source]], ranks[keys[target]]
        if graph.has_edge(*ends) and graph.edges[ends] != attributes:
            raise TopologyError(
                f"{path}{place}: the link {source} -> {target} is there already, with another "
                "weight or delay. Keep one of them."
            )
        graph.add_edge(*ends, **attributes)
    return Topology(graph, name=path.name), list(names.values())


def _read_any(path: Path, text: str, decimal: DecimalMark | None) -> nx.Graph | list[Edge]:
    if MARKET_BANNER.search(text):
        return read_matrix_market(path, text)
    is_graphml = suffix_of(path) in (".graphml", ".xml") or text.lstrip().startswith("<?xml")
    if not (is_graphml or suffix_of(path) == ".gml" or re.match(r"\s*graph\s*\[", text)):
        return read_edge_list(path, text, decimal)
    try:
        graph = nx.parse_graphml(text.lstrip()) if is_graphml else nx.parse_gml(text, label=None)
    except (ParseError, nx.NetworkXError, ValueError, KeyError, TypeError, AttributeError) as error:
        kind = "GraphML" if is_graphml else "GML"
        raise TopologyError(f"{path} is not valid {kind}: {error}") from error
    # GML nodes have numeric ids. Use their labels as names only if all are present and distinct.
    labels = {node: str(label) for node, label in graph.nodes(data="label") if label is not None}
    are_names = not is_graphml and len(set(map(node_key, labels.values()))) == len(graph)
    return nx.relabel_nodes(graph, labels) if are_names else graph


def _edges_of(path: Path, graph: nx.Graph) -> list[Edge]:
    edges = []
    for source, target, own in graph.edges(data=True):
        given = {fold(str(k)): v for k, v in (graph.graph.get("edge_default", {}) | own).items()}
        for name, value in given.items():
            if cause := misnamed(name, "attribute"):
                raise TopologyError(f"{path}: {cause}")
            if isinstance(value, str) and (number := parse(value.strip(), "point")) is not None:
                given[name] = number
        edges.append(Edge("", str(source), str(target), given))
    return edges
