import networkx as nx
import numpy as np
import pytest

import decentorch as dt
from decentorch.training.drawing import draw, places_for


def shuffled(graph):
    """With numbers that say nothing about where a node is."""
    numbers = np.random.default_rng(0).permutation(len(graph)).tolist()
    result = nx.empty_graph(len(graph))
    result.add_edges_from(nx.relabel_nodes(graph, dict(zip(graph, numbers, strict=True))).edges)
    return result


@pytest.mark.parametrize(
    "graph", [nx.grid_2d_graph(3, 4), nx.cycle_graph(9), nx.path_graph(6)], ids=str
)
def test_a_nodes_nearest_in_the_picture_is_a_neighbor(graph):
    graph = shuffled(graph)
    points = places_for(graph)
    assert abs(points).max() == pytest.approx(1)
    for node in graph:
        assert np.linalg.norm(points - points[node], axis=1).argsort()[1] in graph[node]


@pytest.mark.filterwarnings("error:Glyph")
def test_names_and_directions_are_drawn():
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 3), (3, 0)])
    figure = draw(dt.Topology(graph), ["Oslo", "$a_$", "2", "\U0010fffd"])
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert [text.get_text() for text in axes.texts] == [*"0123", "Oslo", "$a_$"]
    nodes, lines = axes.collections
    assert len(axes.patches) == 3
    np.testing.assert_allclose(lines.get_segments(), [nodes.get_offsets()[:2]])


def test_a_dense_graph_is_drawn_as_a_matrix():
    (axes,) = draw(dt.topology.complete(40), [f"host{rank}" for rank in range(40)]).axes
    assert axes.get_xlabel() == "sender"
