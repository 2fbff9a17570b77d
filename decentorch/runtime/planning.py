"""Checks of an algorithm's options, and its plan for the nodes that are present."""

from collections.abc import Sequence
from dataclasses import replace

from decentorch._checks import check_count
from decentorch.algorithms.base import Algorithm, Option, Plan
from decentorch.errors import TopologyError, UsageError
from decentorch.mixing.compression.codecs import check_wire
from decentorch.mixing.compression.compressors import check_compressor
from decentorch.mixing.net import Options
from decentorch.topology import Topology
from decentorch.topology.subsets import stand_ins

NEEDS_EVERY_GRADIENT = "Each of its rounds needs a new gradient from every node."


def check_options(
    algorithm: Algorithm, options: Options, topology: Topology, is_open: bool, name: str
) -> None:
    check_wire(options.wire)
    check_compressor(options.compressor)
    unproven = f"has not been shown to converge with {options.compressor}"
    asked: dict[Option, object] = {
        "overlap": options.overlap and "cannot overlap",
        "wire": options.wire and f"cannot send {options.wire}",
        "slices": options.slices and unproven,
        "sparse": options.sparsifier and unproven,
        "open network": is_open and "cannot go on without one of its nodes, as on an OpenNetwork",
        "churn": topology.churn and "cannot follow nodes that leave and join",
    }
    if options.asynchronous:
        check_count("max_staleness", options.max_staleness)
        if not algorithm.takes_any_pace:
            raise UsageError(f"{name} cannot be asynchronous. {NEEDS_EVERY_GRADIENT}")
        if topology.churn:
            raise UsageError("An asynchronous run takes no churn. Use an OpenNetwork.")
    for option, refusal in asked.items():
        if refusal and (reason := algorithm.limits().get(option)):
            error = TopologyError if option == "churn" else UsageError
            raise error(f"{name} {refusal}. {reason} The manual's table of options has the others.")
    if options.sparsifier and options.wire:
        raise UsageError(f"{options.compressor} sends its entries unrounded. Drop it, or wire.")
    if is_open and topology.churn:
        raise UsageError("An OpenNetwork has real churn. Drop the topology's.")


def plan_for(algorithm: Algorithm, options: Options, topology: Topology) -> Plan:
    plan = algorithm.plan(topology)
    if options.compressor and plan.weights == "column":  # So no push-sum weight needs to travel.
        plan = replace(plan, topology=plan.topology.balanced_if_possible())
    chosen = plan.topology
    chosen.require(topology.size, plan.weights)
    if options.slices and (
        (plan.corrects_by_pi and chosen.has_changing_pi)
        or (plan.weights == "column" and not chosen.is_balanced("column"))
    ):
        raise TopologyError(
            f"With {options.slices}, each slice of a node would need its own weight on this "
            "topology. Use a balanced one, such as one-peer-exp, or DTGO or FROST on a fixed graph."
        )
    return plan


def plan_among(
    algorithm: Algorithm, options: Options, topology: Topology, nodes: Sequence[int]
) -> Plan:
    """Plan for `nodes`, renumbered from 0, on the usable topology closest to the original."""
    for candidate in stand_ins(topology, nodes):
        try:
            return plan_for(algorithm, options, candidate)
        except TopologyError as error:
            refusal = error
    raise refusal
