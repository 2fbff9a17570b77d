"""The table and the picture of time_to_loss.py."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from suites import LINKS

Row = dict[str, Any]
_NAMES = {
    "auto": "dt.auto",
    "relay": "SparseRelay by hand",
    "diloco": "decentorch's DiLoCo",
    "torchft": "torchft's DiLoCo",
    "hivemind": "DiLoCo on hivemind",
    "powersgd": "PowerSGD",
    "ddp": "DDP, in fp16 if capped",
}
# Longer bars are cut off at this many times the shortest.
_LONGEST = 3
# A loss that is this near the goal has reached it. It is about what one step gains.
NEAR = 0.005


def report(rows: list[Row], picture: Path) -> None:
    """The first whole run of DDP sets the loss. Of two like runs, the later counts."""
    goal = next((row["loss"] for row in rows if _method(row) == "ddp" and row["loss"]), None)
    rows = list({(row["link"], row["run"]): row for row in rows}.values())
    print("| link | run | seconds | seconds a step | MB sent | loss |\n" + "| --- " * 6 + "|")
    for row in sorted(rows, key=lambda row: list(LINKS).index(row["link"])):
        loss = f"{row['loss']:.3f}" if row["loss"] else "calculated"
        cells = f"{row['seconds']:,.1f}", f"{row['step_seconds']:.3f}", f"{row['bytes'] / 1e6:,.0f}"
        print(f"| {row['link']} | {row['run']} | {' | '.join(cells)} | {loss} |")
    if goal is not None:
        print(f"\nThe loss to reach is {goal:.3f}. The picture is in {picture}.")
        _plot(rows, goal).savefig(picture, dpi=100)


def _method(row: Row) -> str:
    return row["run"].split()[0]


def _plot(rows: list[Row], goal: float) -> Figure:
    """Each method's quickest run that reaches the goal, or else the one that comes nearest."""

    def shortfall(row: Row) -> float:
        return max((row["loss"] or goal) - goal - NEAR, 0)

    ranked = sorted(rows, key=lambda row: (shortfall(row), row["seconds"]), reverse=True)
    best = {(row["link"], _method(row)): row for row in ranked}
    links = [each for each in LINKS if any(link == each for link, _ in best)]
    methods = [each for each in _NAMES if any(method == each for _, method in best)]
    limit = _LONGEST * min(row["seconds"] for row in rows if not shortfall(row))

    figure = Figure(
        figsize=(2.1 * len(links) + 1.8, 0.33 * len(methods) + 1.3), layout="constrained"
    )
    panels = figure.subplots(1, len(links), sharey=True, squeeze=False)[0]
    for axes, link in zip(panels, links, strict=True):
        for place, method in enumerate(methods):
            if (row := best.get((link, method))) is None:
                axes.text(0, place, " not run", va="center", color="gray")
                continue
            color = "#1f6fb5" if method == "auto" else "#c3c9d0"
            axes.barh(place, length := min(row["seconds"], limit), color=color)
            label = f"{'> ' * (shortfall(row) > 0)}{row['seconds']:,.0f}{'*' * (not row['loss'])}"
            side = "right" if length > 0.7 * limit else "left"
            axes.text(length, place, f" {label} ", ha=side, va="center")
        axes.set_title(LINKS[link].title, loc="left")
        axes.set(xlim=(0, limit), xticks=[], ylim=(len(methods) - 0.5, -0.5))
        axes.set_yticks(range(len(methods)), [_NAMES[each] for each in methods])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Seconds until a job has reached DDP's loss; shorter is better")
    figure.supxlabel(
        "* calculated from a few steps      > ended at a higher loss      long bars are cut off",
        fontsize="small",
    )
    return figure
