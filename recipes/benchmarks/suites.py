"""The runs behind the manual's figures. One that names a seed is made for that seed alone."""

_SHORT, _SORTED = "steps=750 seed=0", "data=sorted nodes=16"
_TUNED = "beta1=0.5 lr=0.003"
SUITES = {
    "transformer": [
        *("ddp", "ddp beta1=0.7", "ddp steps=1050 seed=0", f"ddp {_SHORT}"),
        *("relay", "relay overlap", "relay budget=1/100", "momentum", "slow seed=0"),
        f"diloco {_TUNED} local_steps=10 outer_lr=1 outer_momentum=0.8 {_SHORT}",
        f"diloco {_TUNED} local_steps=44 outer_lr=1 outer_momentum=0.7 {_SHORT}",
        f"streaming beta1=0.7 local_steps=10 outer_lr=0.7 outer_momentum=0.85 {_SHORT}",
        f"powersgd {_TUNED} rank=4 {_SHORT}",
    ],
    "skewed": [
        *(
            f"{method} {_SORTED} {inner}"
            for inner in ("inner=sgd lr=0.1", "inner=adam")
            for method in ("ddp", "relay budget=1/2", "relay seed=0")
        ),
        f"relay {_SORTED} inner=adam send=gradients seed=0",
        f"frost {_SORTED} inner=sgd lr=0.02 seed=0",
        f"frost {_SORTED} inner=adam lr=0.002 seed=0",
        f"slow {_SORTED} inner=sgd lr=0.05 seed=0",
        f"slow {_SORTED} inner=adam lr=0.002 seed=0",
    ],
    "others": [
        *(
            f"{method} {setting}"
            for setting in (
                "width=160 layers=4 lr=0.002 steps=400 seed=0",
                f"data=code {_SHORT}",
                f"nodes=5 windows=6 topology=dtgo-fig1 {_SHORT}",
                "data=mixed cnn inner=sgd lr=0.1 steps=500 seed=0",
            )
            for method in ("ddp", "relay")
        ),
        *(f"relay nodes={nodes} windows={32 // nodes} {_SHORT}" for nodes in (4, 8, 16, 32)),
    ],
}
# Each run is about as long as its method needs, since lr falls to 0 at the end of it.
_OUTER = f"{_TUNED} local_steps=10 outer_lr=1 outer_momentum=0.8"
TIMED = (
    "ddp",
    "alone steps=400",
    "relay local_steps=4 steps=1550",
    f"torchft {_OUTER} steps=1700",
    f"torchft {_OUTER} fragments=2 delay=1 steps=1800",
    f"diloco {_OUTER} steps=1700",
    f"powersgd rank=8 {_TUNED} steps=1550",
    "relay steps=1600",
    "post-local local_steps=8 beta1=0.5 steps=2000",
)
