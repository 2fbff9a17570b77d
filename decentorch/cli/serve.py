"""`decentorch serve`: the one process of a run that every machine must be able to dial."""

import shlex
import signal
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

from decentorch._checks import check_count, check_number
from decentorch.cli.commands import ServeCommand
from decentorch.cli.dashboard import Dashboard
from decentorch.cli.invitations import Invitations
from decentorch.errors import UsageError
from decentorch.sockets.addresses import Address, is_loopback
from decentorch.sockets.context import allow_many_connections
from decentorch.sockets.frames import MAX_NODES
from decentorch.sockets.invitation import VARIABLE, Invitation
from decentorch.sockets.server import Server

# The nodes of a run that is under way dial again within this time.
_RETURNING_SECONDS = 2.5
_OLD_FORMAT = "This invitation is from an earlier release, so its holders could pose as `serve`.\n"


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
    invitations = Invitations(address)
    returning_seconds = _RETURNING_SECONDS * invitations.has_secret()
    secret = invitations.secret()
    out = command.out or Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-serve")
    allow_many_connections()
    with ExitStack() as stack:
        dashboard = stack.enter_context(closing(Dashboard(out, command.nodes, command.own_data)))
        try:
            server = Server(
                listening,
                secret,
                command.nodes,
                returning_seconds,
                dashboard.write,
                command.own_data,
            )
        except OSError as error:
            raise UsageError(
                f"Cannot listen at port {port}: {error.strerror}. Stop what has that port, or "
                "choose another."
            ) from error
        stack.callback(server.close)
        dashboard.prepare()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        print((shared := Invitation.shared(address, secret)).text(), flush=True)
        dashboard.say(
            f"Listening at port {port} for {command.nodes} node(s), which dial {address}.\n"
            f"On each machine, set {VARIABLE} to the invitation, and keep it secret.\n"
            "For one that you can end, run: "
            f"decentorch invite NAME --address {shlex.quote(str(address))}\n"
            f"To end all invitations, remove {invitations.secret_file} and start again.\n"
            + _OLD_FORMAT * (not shared.public_key)
            + f"curves: tensorboard --logdir {shlex.quote(str(out))}"
        )
        while True:
            server.admit(invitations.members())
            server.serve_for(0.2)
            dashboard.update(server)
