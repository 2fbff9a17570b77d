"""`decentorch invite`: make a personal invitation."""

from decentorch.cli.commands import InviteCommand
from decentorch.cli.invitations import Invitations
from decentorch.sockets.addresses import Address


def run(command: InviteCommand) -> int:
    print(Invitations(Address.parse(command.address)).invite(command.name).text())
    return 0
