"""`decentorch store`: run an open network's rendezvous store apart from its ranks."""

import time

from decentorch.cli.commands import StoreCommand
from decentorch.comm.open.store import serve


def run(command: StoreCommand) -> int:
    store = serve(command.host, command.port)
    print(f"MASTER_ADDR={command.host} MASTER_PORT={store.port}", flush=True)
    while True:
        time.sleep(3600)
