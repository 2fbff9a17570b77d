"""The runs behind the manual's figures. One that names a seed is made for that seed alone."""

SUITES = {
    "transformer": [
        "ddp",
        "ddp beta1=0.7",
        "relay",
        "relay overlap",
        "relay budget=1/100",
        "momentum",
    ],
    "skewed": [
        f"{method} data=sorted nodes=16 {inner}"
        for inner in ("inner=sgd lr=0.1", "inner=adam")
        for method in ("ddp", "relay budget=1/2")
    ],
}
# Each run is about as long as its method needs, since lr falls to 0 at the end of it.
_OUTER = "beta1=0.7 local_steps=10 outer_lr=0.7 outer_momentum=0.85"
TIMED = (
    "ddp",
    "alone steps=400",
    "relay steps=1700",
    "relay local_steps=4 steps=1700",
    f"diloco {_OUTER} steps=2600",
    f"torchft {_OUTER} steps=2600",
    f"torchft {_OUTER} fragments=2 delay=1 steps=2600",
    "powersgd rank=8 beta1=0.7 steps=1900",
    "post-local local_steps=8 beta1=0.7 steps=3000",
    "slow steps=3000",
)
