"""The runs behind the manual's figures. One that names a seed is made for that seed alone."""

from typing import NamedTuple

_SHORT, _SORTED = "steps=750 seed=0", "data=sorted nodes=16"
_TUNED = "beta1=0.5 lr=0.003"
_TEXT = "steps=750 precision=float32"
_FEW = [f"nodes={nodes} windows={32 // nodes} {_TEXT}" for nodes in (2, 4)]
SUITES = {
    "defaults": [
        *(f"{method} {_SORTED} inner=adam" for method in ("ddp", "relay")),
        *(f"{method} {_TEXT}" for method in ("ddp", "relay")),
        *(f"relay budget=1/200 {few}" for few in _FEW),
        *(f"{method} data=both {_TEXT}" for method in ("ddp", "relay")),
        f"relay nodes=32 windows=1 {_TEXT}",
        "ddp steps=600 precision=float32 seed=0",
        # With 2 bits an entry, these would send 1/192 and 1/203.
        *(
            f"diloco {few} local_steps={steps} {outer} seed=0"
            for few, steps in zip(_FEW, (12, 19), strict=True)
            for outer in (f"{_TUNED} outer_momentum=0.8", "beta1=0.7 outer_momentum=0.6")
        ),
        *(
            f"{method} data=code nodes=7 windows=4 {_TEXT} topology=directed-ring seed=0"
            for method in ("ddp", "relay")
        ),
        f"relay {_SORTED} inner=adam asynchronous seed=0",
        *(
            f"{each} data=sorted nodes=4 inner=adam seed=0"
            for each in ("ddp", "relay budget=1/200")
        ),
    ],
    "transformer": [
        *("ddp", "ddp beta1=0.7", "ddp steps=1050 seed=0", f"ddp {_SHORT}"),
        *("momentum", "slow seed=0"),
        f"diloco {_TUNED} local_steps=10 outer_lr=1 outer_momentum=0.8 {_SHORT}",
        f"diloco {_TUNED} local_steps=44 outer_lr=1 outer_momentum=0.7 {_SHORT}",
        f"streaming beta1=0.7 local_steps=10 outer_lr=0.7 outer_momentum=0.85 {_SHORT}",
        f"powersgd {_TUNED} rank=4 {_SHORT}",
    ],
    "skewed": [
        f"ddp {_SORTED} inner=sgd lr=0.1 seed=0",
        f"frost {_SORTED} inner=sgd lr=0.02 seed=0",
        f"frost {_SORTED} inner=adam lr=0.002 seed=0",
        f"slow {_SORTED} inner=sgd lr=0.05 seed=0",
        f"slow {_SORTED} inner=adam lr=0.002 seed=0",
    ],
}


class Link(NamedTuple):
    """`delay` is the milliseconds from each host to the switch: a quarter of a round trip."""

    title: str
    rate: str
    later_rate: str = ""
    delay: str = ""


LINKS = {
    "uncapped": Link("no cap", "uncapped"),
    "1gbit": Link("1 Gbit/s", "1gbit"),
    "far": Link("100 Mbit/s, 50 ms", "100mbit", delay="12.5"),
    "dropping": Link("100, then 10 Mbit/s", "100mbit", later_rate="10mbit"),
    "10mbit": Link("10 Mbit/s", "10mbit"),
}
# Each run is at least as long as its method needs, since lr falls to 0 at the end of it.
_ONCE = "hivemind local_steps=76 steps=76 outer_lr=1.1"
_DILOCO = "torchft steps=1280 beta1=0.7 outer_lr=1 outer_momentum=0.6"
TIMED = {
    "blocks": {
        "uncapped": ["ddp", "auto"],
        "1gbit": ["auto steps=52", "torchft local_steps=22 steps=66 outer_lr=1.3"],
        "far": ["auto steps=53", _ONCE],
        "dropping": ["auto steps=55", _ONCE],
        "10mbit": ["auto steps=55", _ONCE],
    },
    "lora": {"uncapped": ["ddp", "auto"], "far": ["auto steps=66", "ddp timed=4"]},
    "resnet": {"uncapped": ["ddp", "auto"], "far": ["auto steps=200", "ddp timed=2"]},
    "small": {
        "uncapped": ["ddp", "auto"],
        "10mbit": [
            "auto steps=1100",
            "hivemind local_steps=1280 steps=1280 outer_lr=1",
            *(f"{_DILOCO} local_steps={each}" for each in (32, 64, 128)),
        ],
    },
}

# Each run of two machines is about as long as it needs to reach the loss of one alone.
INVITED = {
    "blocks": (
        "alone steps=110",
        *("1gbit steps=65", "far steps=65", "dropping steps=66", "10mbit steps=67"),
        "far steps=56 slower=3",
    ),
}
