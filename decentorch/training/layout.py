"""Where to draw the nodes of a graph of which nothing is known."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.spatial.distance import pdist

from decentorch.topology.links import Floats

# Counting crossings takes time with the square of the links.
MOST_LINKS = 600


def places_for(graph: nx.Graph) -> Floats:
    """Points from -1 to 1 for the nodes 0..n-1: the tidiest of a few layouts."""
    links = np.array(graph.edges)
    if len(graph) < 4:
        return _points(nx.circular_layout(graph))
    return min(map(_points, _layouts(graph)), key=lambda points: _clutter(points, links))


def free_direction(graph: nx.Graph, points: Floats, node: int) -> Floats:
    """A unit vector from the node into the widest gap between its links."""
    offsets = points[list(graph[node])] - points[node]
    angles = np.sort(np.arctan2(offsets[:, 1], offsets[:, 0])) if len(offsets) else np.ones(1)
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    middle = (angles + gaps / 2)[gaps.argmax()]
    return np.array([np.cos(middle), np.sin(middle)])


def _layouts(graph: nx.Graph) -> Iterator[dict[int, Floats]]:
    if nx.is_connected(graph):
        # Kamada-Kawai keeps distances true, but from a poor start it stays folded.
        for start in nx.spectral_layout(graph), nx.circular_layout(graph):
            jittered = _points(start) + np.random.default_rng(0).normal(0, 0.01, (len(graph), 2))
            yield nx.kamada_kawai_layout(graph, pos=dict(enumerate(jittered)))
    yield from (nx.spring_layout(graph, seed=seed) for seed in range(3))
    yield nx.circular_layout(graph)


def _points(layout: dict[int, Floats]) -> Floats:
    points = np.array([layout[node] for node in range(len(layout))])
    centered = points - (points.min(0) + points.max(0)) / 2
    # Stretched to fill the square, but not so far that a path's wobble becomes a zigzag.
    return centered / np.maximum(centered.max(0), max(centered.max() / 1.5, 1e-9))


def _clutter(points: Floats, links: np.ndarray) -> float:
    """Counts links that cross, links that run through a node, and nodes that cover each other."""
    near = min(0.1, 0.5 / len(points) ** 0.5)
    starts = points[links[:, 0]]
    along = points[links[:, 1]] - starts
    offsets = points[None] - starts[:, None]
    lengths = np.linalg.norm(along, axis=1, keepdims=True) + 1e-9
    # For each link and node: how far to the link's left the node is, and how far along it.
    left = (along[:, None, 0] * offsets[..., 1] - along[:, None, 1] * offsets[..., 0]) / lengths
    ahead = (along[:, None] * offsets).sum(2) / lengths**2
    straddles = left[:, links[:, 0]] * left[:, links[:, 1]] < -1e-9
    crossings = (straddles & straddles.T).sum() / 2
    pierced = ((abs(left) < near / 2) & (ahead > 0.01) & (ahead < 0.99)).sum()
    return float(crossings + 3 * pierced + 10 * (pdist(points) < near).sum())
