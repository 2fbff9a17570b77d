"""The runs behind the manual's figures. One that names a seed is made for that seed alone."""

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
