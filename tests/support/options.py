"""The manual's table of options, from the algorithms' own limits. Running this rewrites it."""

from decentorch.algorithms import (
    ab,
    cdgd,
    daeron,
    di_cs_svrg,
    frost,
    gossip,
    one_model,
    sparse_relay,
)
from decentorch.runtime.planning import NEEDS_EVERY_GRADIENT
from tests.support.commands import ROOT

PAGE = ROOT / "docs" / "choosing.md"
MARK = "<!-- The rest is written by python -m tests.support.options -->\n"
ALGORITHMS = [
    *(sparse_relay.SparseRelay(), gossip.DTGO(), gossip.DSGD(), gossip.PushSum(), frost.FROST()),
    *(ab.GradientTracking(), ab.AB(), ab.PushDIGing(), di_cs_svrg.DiCSSVRG(), di_cs_svrg.DDGD()),
    *(cdgd.CDGD(), daeron.DAERON(), one_model.IncrementalGradient(), one_model.AllReduce()),
]
HEADINGS = {
    "overlap": "`overlap`",
    "wire": "`wire`",
    "slices": "`Rotating`",
    "sparse": "`TopK`, `RandK`",
    "churn": "churn",
    "open network": "`OpenNetwork`",
}


def table():
    headings = ["algorithm", *HEADINGS.values(), "`asynchronous`"]
    reasons, lines = {}, [headings, ["---"] * len(headings)]
    for algorithm in ALGORITHMS:
        paced = None if algorithm.takes_any_pace else NEEDS_EVERY_GRADIENT
        limits = [*map(algorithm.limits().get, HEADINGS), paced]
        cells = [
            f"no ({reasons.setdefault(reason, len(reasons) + 1)})" if reason else "yes"
            for reason in limits
        ]
        lines.append([f"`{type(algorithm).__name__}`", *cells])
    rows = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return "\n" + rows + "\n" + "".join(f"{n}. {reason}\n" for reason, n in reasons.items())


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text("utf-8").partition(MARK)[0] + MARK + table(), "utf-8")
