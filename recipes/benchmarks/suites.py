SUITES: dict[str, list[str]] = {}
TIMED = ("ddp",)
