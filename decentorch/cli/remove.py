"""`decentorch remove`: revoke a personal invitation."""

import sys

from decentorch.cli.commands import RemoveCommand
from decentorch.cli.invitations import Invitations
from decentorch.sockets.addresses import Address


def run(command: RemoveCommand) -> int:
    Invitations(Address.parse(command.address)).remove(command.name)
    print(f"The invitation of {command.name} has ended.", file=sys.stderr)
    return 0
