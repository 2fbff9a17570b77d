"""Which CURVE keys a process uses, and whose keys it accepts. ZeroMQ does the cryptography."""

import hmac
from abc import ABC, abstractmethod
from typing import NamedTuple

import zmq
from zmq.utils import z85

from decentorch.sockets.frames import MAX_NODES, SERVER

_MOST_KNOWN = 8 * MAX_NODES


class KeyPair(NamedTuple):
    """A public and a private CURVE key, both in ZeroMQ's text form, Z85."""

    public: str
    private: str

    @classmethod
    def new(cls) -> "KeyPair":
        return cls(*(each.decode() for each in zmq.curve_keypair()))

    @classmethod
    def for_listening(cls, secret: bytes) -> "KeyPair":
        return cls._derived(secret, b"listen")

    @classmethod
    def for_dialling(cls, secret: bytes) -> "KeyPair":
        return cls._derived(secret, b"dial")

    @classmethod
    def _derived(cls, secret: bytes, role: bytes) -> "KeyPair":
        private = z85.encode(hmac.digest(secret, role, "sha256"))
        return cls(zmq.curve_public(private).decode(), private.decode())


def member_id(public_key: str) -> str:
    """Return the short name by which a directory lists the invitation with this key."""
    return public_key[:12]


class Keys(ABC):
    """The keys of one process.

    Attributes:
        listening: The pair of its listening socket. With None, nothing is encrypted.
    """

    listening: KeyPair | None

    @abstractmethod
    def admits(self, public_key: str) -> bool:
        """Return whether a connection with this key may open."""

    def to_dial(self, token: str) -> tuple[KeyPair, str] | None:
        """Return our key pair for dialling `token` and that process's public key, if known."""
        return None

    def is_key_of(self, token: str, public_key: str) -> bool:
        """Return whether the holder of this key may call itself `token`."""
        return True


class SharedKeys(Keys):
    """Keys that all processes derive from one secret. An empty secret admits everyone."""

    def __init__(self, secret: bytes) -> None:
        self.listening = KeyPair.for_listening(secret) if secret else None
        self._dialling = KeyPair.for_dialling(secret)

    def admits(self, public_key: str) -> bool:
        return hmac.compare_digest(public_key, self._dialling.public)

    def to_dial(self, token: str) -> tuple[KeyPair, str] | None:
        return self.listening and (self._dialling, self.listening.public)


class ServerKeys(Keys):
    """The keys of `serve`.

    Attributes:
        members: The name for each public key that it admits. The shared invitation's is empty.
    """

    def __init__(self, secret: bytes) -> None:
        self.listening, self.members = KeyPair.for_listening(secret), dict[str, str]()

    def admits(self, public_key: str) -> bool:
        return public_key in self.members


class MemberKeys(Keys):
    """The keys of a process with an invitation.

    It dials `serve` with the invitation's pair. For direct links it makes a new pair, which
    `serve` lists in the directory, so that even holders of one invitation have different keys.
    """

    listening: KeyPair

    def __init__(self, invited: KeyPair, server_key: str) -> None:
        self.listening, self.member = KeyPair.new(), member_id(invited.public)
        self._invited, self._server_key = invited, server_key
        # Each process's public key and member. They outlast a restart of `serve`.
        self._known: dict[str, tuple[str, str]] = {}

    def learn(self, token: str, public_key: str, member: str) -> None:
        self._known.pop(token, None)
        self._known[token] = public_key, member
        if len(self._known) > _MOST_KNOWN:
            del self._known[next(iter(self._known))]

    def keep_only(self, members: frozenset[str]) -> list[str]:
        """Forget the processes of all other members, and return their tokens."""
        removed = [token for token, (_, member) in self._known.items() if member not in members]
        for token in removed:
            del self._known[token]
        return removed

    def admits(self, public_key: str) -> bool:
        return any(key == public_key for key, _ in self._known.values())

    def to_dial(self, token: str) -> tuple[KeyPair, str] | None:
        if token == SERVER:
            return self._invited, self._server_key
        return (self.listening, self._known[token][0]) if token in self._known else None

    def is_key_of(self, token: str, public_key: str) -> bool:
        found = self.to_dial(token)
        return found is not None and found[1] == public_key
