"""The text that `serve` and `decentorch status` print for an `Overview.summary`."""

from datetime import timedelta
from typing import Any

from decentorch.files.wording import printable, significant

_HEADER = "rank", "name", "from", "state", "steps/s", "share", "loss", "Mbit/s", "route"
_RIGHT_ALIGNED = {"rank", "steps/s", "share", "loss", "Mbit/s"}


def describe(summary: dict[str, Any]) -> str:
    machines = summary["machines"]
    rows = [_HEADER, *(tuple(map(printable, _cells(each))) for each in machines)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.rjust(width) if title in _RIGHT_ALIGNED else cell.ljust(width)
            for title, cell, width in zip(_HEADER, row, widths, strict=True)
        ).rstrip()
        for row in rows
    ]
    if any(each["loss_stands_out"] for each in machines):
        lines.append("! This loss stays far from the others'. Check the machine's data and labels.")
    return "\n".join([printable(_headline(summary)), *(lines if machines else [])])


def is_present(machine: dict[str, Any]) -> bool:
    return machine["state"] not in ("finished", "failed", "lost", "removed")


def _headline(summary: dict[str, Any]) -> str:
    present = f"{sum(map(is_present, summary['machines']))} node(s)"
    if summary["state"] == "waiting":
        return f"{present}; waiting for {summary['nodes']} to start a run"
    step = f"step {summary['step']:,}"
    if summary["last_step"]:
        step += f" of {summary['last_step']:,}"
    if summary["seconds_left"] is not None:
        step += f", {timedelta(seconds=round(min(summary['seconds_left'], 1e9)))} left"
    verb = "is" if summary["state"] == "training" else "has"
    return f"{present}; run {summary['run']} {verb} {summary['state']} at {step}"


def _cells(machine: dict[str, Any]) -> list[str]:
    def number(key: str) -> str:
        return "-" if machine[key] is None else significant(machine[key])

    share = "-" if machine["share"] is None else f"{machine['share']:.0%}"
    return [
        *(str(machine[key]) for key in ("rank", "name", "address", "state")),
        number("steps_per_second"),
        share,
        "! " * machine["loss_stands_out"] + number("loss"),
        number("sent_mbit_per_s"),
        _route(machine["direct_links"], machine["links_through_serve"]),
    ]


def _route(direct: int, forwarded: int) -> str:
    if direct and forwarded:
        return f"direct to {direct}, through serve to {forwarded}"
    return "direct" if direct else "through serve" if forwarded else "-"
