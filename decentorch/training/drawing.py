"""A picture of a topology."""

import math
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from scipy.spatial.distance import pdist

from decentorch.topology import Topology
from decentorch.topology.links import Floats, Links

_MOST_PANELS = 6
# Beyond this many nodes arrows are unreadable, so the adjacency matrix is drawn instead.
_MOST_NODES_ON_A_CIRCLE, _MOST_NODES_LAID_OUT = 32, 150
# Limits the search for a layout, because counting crossings is quadratic in the number of links.
_MOST_LINKS = 600
_LONGEST_NAME = 24
_PROMPT, _DELAYED, _NODE = "#55606e", "#d9730d", "#cfe3f7"


def draw(topology: Topology, names: Sequence[str] = ()) -> Figure:
    """Draw one panel for each of the first few communication rounds that have links.

    A graph with `names` is from a file, and is laid out by its links. The others go on a circle.
    """
    horizon = topology.phases * (1 if topology.periodic else 3)
    rounds = [k for k in range(horizon) if len(topology.links(k))] or [0]
    shown = rounds[:_MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    places, inches, joined = None, 4.0, nx.empty_graph(topology.size)
    for round in shown if topology.size <= _MOST_NODES_LAID_OUT else []:
        joined.add_edges_from(topology.graph(round).edges)
    if names and 0 < joined.number_of_edges() <= _MOST_LINKS:
        places, inches = places_for(joined), max(5, 1.5 * math.sqrt(topology.size))
    elif topology.size <= _MOST_NODES_ON_A_CIRCLE:
        places = np.array(list(nx.circular_layout(range(topology.size)).values()))
    figure = Figure(figsize=(max(inches * columns, 5.5), inches * rows + 0.8), layout="constrained")
    for index, round in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        if places is None:
            _matrix(axes, topology.links(round))
        else:
            _arrows(axes, topology.links(round), places)
            _write_names(axes, names, joined, places)
        if horizon > 1:
            axes.set_title(f"round {round}", fontsize=11)
    notes = [f"{topology.size} nodes"]
    if horizon > 1:
        notes.append(f"repeats every {horizon} rounds" if topology.periodic else "never repeats")
    if topology.max_delay:
        notes.append("delayed links in orange")
    if places is not None and any(nx.reciprocity(topology.graph(k)) for k in shown if joined.edges):
        notes.append("plain lines go both ways")
    figure.suptitle(f"{topology.name}\n{'; '.join(notes)}", parse_math=False, wrap=True)
    return figure


def _arrows(axes: Axes, links: Links, points: Floats) -> None:
    graph, places = links.to_graph(), dict(enumerate(points))
    delays = nx.get_edge_attributes(graph, "delay")
    style = {"ax": axes, "node_size": 520 if links.size <= 12 else 200}
    nx.draw_networkx_nodes(graph, places, node_color=_NODE, edgecolors=_PROMPT, **style)
    nx.draw_networkx_labels(graph, places, ax=axes, font_size=11 if links.size <= 12 else 7)
    # A link that is the same both ways is a plain line. If only the delays differ,
    # a bend keeps the two directions apart.
    is_paired = {(u, v): delays.get((v, u)) == delay for (u, v), delay in delays.items()}
    is_bent = any(graph.has_edge(v, u) and not paired for (u, v), paired in is_paired.items())
    bend = f"arc3,rad={0.1 * is_bent}"
    delays = {(u, v): delay for (u, v), delay in delays.items() if u < v or not is_paired[u, v]}
    for paired, heads in (False, "-|>"), (True, "-"):
        edges = [edge for edge in delays if is_paired[edge] == paired]
        colors = [_DELAYED if delays[edge] else _PROMPT for edge in edges]
        # Straight lines are drawn far quicker than arrows.
        is_straight = paired and not is_bent
        shape = {"arrows": False} if is_straight else {"arrowstyle": heads, "connectionstyle": bend}
        nx.draw_networkx_edges(graph, places, edges, edge_color=colors, **shape, **style)
    labels = {edge: f"+{delay}" for edge, delay in delays.items() if delay}
    if 0 < len(labels) <= 24:
        nx.draw_networkx_edge_labels(
            graph,
            places,
            labels,
            label_pos=0.35,
            font_size=8,
            font_color=_DELAYED,
            rotate=False,
            connectionstyle=bend,
            **style,
        )
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()


def _write_names(axes: Axes, names: Sequence[str], graph: nx.Graph, points: Floats) -> None:
    """Write each node's name beside it. A name with glyphs that the font lacks is left out."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    is_small = len(names) <= 12
    for rank, name in enumerate(names):
        if name != str(rank) and all(ord(letter) in letters for letter in name):
            right, up = _free_direction(graph, points, rank)
            distance = 15 if is_small else 10
            axes.annotate(
                name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…",
                tuple(points[rank]),
                xytext=(distance * right, distance * up),
                textcoords="offset points",
                horizontalalignment=("right", "center", "left")[round(right) + 1],
                verticalalignment=("top", "center", "bottom")[round(up) + 1],
                fontsize=10 if is_small else 8,
                parse_math=False,
                bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            )


def _matrix(axes: Axes, links: Links) -> None:
    area = max((220 / links.size) ** 2, 0.3)
    for color, chosen in ((_PROMPT, links.delay == 0), (_DELAYED, links.delay > 0)):
        axes.scatter(
            links.source[chosen], links.target[chosen], s=area, c=color, marker="s", linewidths=0
        )
    limits = (-0.5, links.size - 0.5)
    axes.set(xlim=limits, ylim=limits[::-1], xlabel="sender", ylabel="receiver", aspect="equal")


def places_for(graph: nx.Graph) -> Floats:
    """Return positions in [-1, 1] for the nodes 0..n-1: the least cluttered of a few layouts."""
    links = np.array(graph.edges)
    if len(graph) < 4:
        return _points(nx.circular_layout(graph))
    return min(map(_points, _layouts(graph)), key=lambda points: _clutter(points, links))


def _free_direction(graph: nx.Graph, points: Floats, node: int) -> Floats:
    """Return a unit vector from the node into the widest gap between its links."""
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
