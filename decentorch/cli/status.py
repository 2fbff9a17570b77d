"""`decentorch status`: the run and its machines, as `serve` sees them."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager

from decentorch.cli.commands import StatusCommand
from decentorch.cli.exit_codes import closed_pipe_ignored
from decentorch.cli.run_table import describe
from decentorch.errors import PeerError
from decentorch.sockets.client import Client, tcp_obstacle_at
from decentorch.sockets.invitation import required_invitation

PATIENCE_SECONDS = 6.0


def run(command: StatusCommand) -> int:
    with visit() as client:
        summary = client.overview(PATIENCE_SECONDS)
    with closed_pipe_ignored():
        print(json.dumps(summary, indent=2) if command.json else describe(summary))
    return 0


@contextmanager
def visit() -> Iterator[Client]:
    """Connect to `serve` with the environment's invitation, without joining the run."""
    invitation = required_invitation()
    if obstacle := tcp_obstacle_at(invitation.address)[1]:
        raise PeerError(obstacle)
    with closing(Client(invitation, patience=30, activity="visiting")) as client:
        client.wait_until_listed(PATIENCE_SECONDS, is_quiet=True)
        yield client
