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
TIMED = ("ddp", "relay steps=1700")
