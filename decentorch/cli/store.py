"""`decentorch store`: the rendezvous of an open network that is on none of its hosts."""

import time
from dataclasses import dataclass

from decentorch.comm.open.rendezvous import serve


@dataclass(frozen=True)
class StoreCommand:
    """Run the store at which the processes of an open network meet, until it is stopped."""

    host: str = "127.0.0.1"
    """The address to listen at. Anyone can write to the store, so use a trusted network."""
    port: int = 29500
    """The processes' MASTER_PORT."""


def run_store(command: StoreCommand) -> int:
    store = serve(command.host, command.port)
    print(f"MASTER_ADDR={command.host} MASTER_PORT={store.port}", flush=True)
    while True:
        time.sleep(3600)
