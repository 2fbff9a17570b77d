"""`decentorch topology`: a graph's diagnostics and its picture."""

from pathlib import Path

from decentorch.cli.commands import TopologyCommand
from decentorch.errors import UsageError
from decentorch.topology import Diagnostics, Topology
from decentorch.topology.diagnostics import MAX_STATES
from decentorch.topology.links import Floats
from decentorch.topology.names import is_file_name
from decentorch.training.drawing import draw
from decentorch.training.options.flags import check_optional_counts

_LISTED_NODES, _LISTED_PHASES, _LISTED_NAMES = 12, 8, 64


def run(command: TopologyCommand) -> int:
    check_optional_counts(command, "nodes")
    command.links.check()
    usual = None if is_file_name(command.name) else 5 if command.name == "dtgo-fig1" else 8
    nodes = command.nodes or usual
    topology, names = command.links.build(command.name, nodes, command.seed, command.files)
    picture = command.out or Path(f"topology-{Path(command.name).stem}.png")
    if picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"--out must end in .png, .svg or .pdf, and {picture} does not.")
    diagnostics = topology.diagnose()
    for name, value in _rows(topology, diagnostics, names):
        print(f"{name:<20}{value}")
    try:
        picture.parent.mkdir(parents=True, exist_ok=True)
        draw(topology, names).savefig(picture)
    except OSError as error:
        raise UsageError(f"Cannot write {picture}: {error.strerror}. Try another --out.") from error
    print(f"{'picture':<20}{picture}")
    topology.require(topology.size, "row")
    return 0


def _rows(topology: Topology, found: Diagnostics, names: list[str]) -> list[tuple[str, object]]:
    schedule = "fixed" if topology.phases == 1 else f"repeats every {topology.phases} rounds"
    connected = "yes" if found.window == 1 else f"jointly, within {found.window} rounds"
    sampled = " (estimated from a sample of rounds)" if found.estimated else ""
    rows: list[tuple[str, object]] = [
        ("topology", topology.name),
        ("nodes", topology.size),
        ("schedule", schedule if topology.periodic else "random"),
        ("strongly connected", connected + sampled if found.connected else "no"),
        ("doubly stochastic", "yes" if found.doubly_stochastic else "no"),
    ]
    if names and names != [str(rank) for rank in range(len(names))]:
        listed = ", ".join(f"{rank} = {name}" for rank, name in enumerate(names[:_LISTED_NAMES]))
        rows.insert(2, ("ranks", listed + ", ..." * (len(names) > _LISTED_NAMES)))
    if found.stationary_weights is None:
        reason = f"skipped: nodes x (longest delay + 1) is above {MAX_STATES}"
        return [*rows, ("pi, spectral gap", reason)] if found.connected else rows
    texts = [_weights_text(weights) for weights in found.stationary_weights]
    if len(set(texts)) == 1:
        rows.append(("pi", texts[0]))
    else:
        rows += [(f"pi in round {k}", text) for k, text in enumerate(texts[:_LISTED_PHASES])]
    return [*rows, ("spectral gap", f"{found.spectral_gap:.4g} a round{sampled}")]


def _weights_text(weights: Floats) -> str:
    if weights.max() - weights.min() < 1e-12:
        text = f"{weights[0]:.4g} for every node"
    elif len(weights) <= _LISTED_NODES:
        text = " ".join(f"{weight:.4g}" for weight in weights)
    else:
        text = f"from {weights.min():.4g} to {weights.max():.4g}"
    in_flight = 1 - weights.sum()
    return text + (f" (delayed messages hold {in_flight:.3g})" if in_flight > 1e-9 else "")
