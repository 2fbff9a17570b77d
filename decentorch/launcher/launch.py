"""What `decentorch run` tells each rank that it starts. This imports no torch."""

import json
import os
from typing import NamedTuple

VARIABLE = "DECENTORCH_LAUNCH"


class Launch(NamedTuple):
    """One rank's place on its machine.

    Attributes:
        script: The script or module, with its arguments.
        machine: A name that only this machine's ranks have, and only in this attempt.
        node_rank: The place among the machines that the user has asked for.
        machines: Without an invitation, their number, if it is known.
        ranks: Without an invitation, the number of ranks on all machines, if it is known.
        store_file: Where this machine's ranks meet. If empty, they use the store at MASTER_ADDR.
        parent: The process id of the `decentorch run` that has started it, if any.
    """

    script: list[str]
    is_module: bool
    machine: str
    local_rank: int
    local_ranks: int
    node_rank: int | None
    machines: int | None = None
    ranks: int | None = None
    store_file: str = ""
    parent: int = 0

    def variables(self) -> dict[str, str]:
        return {VARIABLE: json.dumps(self)}

    @classmethod
    def take_from_environment(cls) -> "Launch":
        """The variable is removed, so that no process that the script starts inherits it."""
        return cls(*json.loads(os.environ.pop(VARIABLE)))
