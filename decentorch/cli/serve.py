"""`decentorch serve`: the one process of a run that every machine must be able to dial."""

import os
import re
import secrets
import shlex
import signal
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

from decentorch._checks import check_count, check_number
from decentorch.cli.commands import ServeCommand
from decentorch.cli.dashboard import Dashboard
from decentorch.errors import UsageError
from decentorch.sockets.addresses import Address, is_loopback
from decentorch.sockets.context import allow_many_connections
from decentorch.sockets.frames import MAX_NODES
from decentorch.sockets.invitation import SECRET_BYTES, VARIABLE, Invitation
from decentorch.sockets.server import Server

# The nodes of a run that is under way dial again within this time.
_RETURNING_SECONDS = 2.5


def run(command: ServeCommand) -> int:
    address = Address.parse(command.address)
    port = address.port if command.listen is None else command.listen
    for name, count, most in ("--nodes", command.nodes, MAX_NODES), ("--listen", port, 65535):
        check_count(name, count)
        check_number(name, count, most=most)
    if address.host in ("0.0.0.0", "::"):
        raise UsageError(
            f"--address is what the other machines dial, which cannot be {address.host}. Give "
            "this machine's public name or address."
        )
    own = ("127.0.0.1" if address.host == "localhost" else address.host, port)
    listening = Address(*own) if is_loopback(address.host) else Address("*", port)
    secret_file = _secret_file(address)
    returning_seconds = _RETURNING_SECONDS * os.path.exists(secret_file)
    secret = _secret_in(secret_file)
    out = command.out or Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-serve")
    allow_many_connections()
    with ExitStack() as stack:
        dashboard = stack.enter_context(closing(Dashboard(out, command.nodes)))
        try:
            server = Server(listening, secret, command.nodes, returning_seconds, dashboard.write)
        except OSError as error:
            raise UsageError(
                f"Cannot listen at port {port}: {error.strerror}. Stop what has that port, or "
                "choose another."
            ) from error
        stack.callback(server.close)
        dashboard.prepare()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        print(Invitation(address, secret).text(), flush=True)
        dashboard.say(
            f"Listening at port {port} for {command.nodes} node(s), which dial {address}.\n"
            f"On each machine, set {VARIABLE} to the invitation, and keep it secret.\n"
            f"To get a new invitation, remove {secret_file} and start again.\n"
            f"curves: tensorboard --logdir {shlex.quote(str(out))}"
        )
        while True:
            server.serve_for(0.5)
            dashboard.update(server)


def _secret_file(address: Address) -> Path:
    """Outside the run's folder, which users copy and share."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(state, "decentorch", "serve-" + re.sub(r"[^\w.-]", "_", str(address))[-200:])


def _secret_in(path: Path) -> bytes:
    try:
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(secrets.token_bytes(SECRET_BYTES))
        secret = path.read_bytes()
    except OSError as error:
        raise UsageError(
            f"Cannot keep the invitation in {path}: {error.strerror}. Set XDG_STATE_HOME to a "
            "folder that you can write to."
        ) from error
    if len(secret) != SECRET_BYTES:
        raise UsageError(f"{path} is damaged. Remove it to get a new invitation.")
    return secret
