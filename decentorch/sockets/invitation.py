"""The credentials for joining a run: an invitation from `serve`, or the user's shared secret."""

import base64
import hmac
import os
import re
import secrets
import zlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from zmq.utils import z85

from decentorch.errors import UsageError
from decentorch.sockets.addresses import Address
from decentorch.sockets.keys import KeyPair

VARIABLE = "DECENTORCH_INVITE"
SECRET_VARIABLE, SECRET_FILE_VARIABLE = "DECENTORCH_SECRET", "DECENTORCH_SECRET_FILE"
# An invitation holds a secret of this length. In format 1 that is also the secret of `serve`.
SECRET_BYTES, SERVER_SECRET_BYTES = 24, 32
# By format, the length of the public key of `serve` that follows the secret.
_KEY_BYTES = {1: 0, 2: 32}
# Letters and digits only, so that a shell leaves it alone and a double click selects all of it.
_TEXT = re.compile(r"dt([0-9]{1,3})x([a-z2-7]{1,2000})")
# What a chat or a mail may add: line breaks, invisible characters, quotes and a full stop.
_DECORATION = re.compile(r"[\s\xad\u200b-\u200f\u2060\ufeff\"'`<>\xab\xbb\u2018-\u201f]|\.$")


@dataclass(frozen=True)
class Invitation:
    """The address of `serve`, a member's secret, and the public key of `serve`.

    Format 1 has no such key. Its holder derives both keys of `serve` from the secret. Only `text`
    gives the secret away, and no error quotes an invitation, even a damaged one.
    """

    address: Address
    secret: bytes = field(repr=False)
    public_key: bytes = field(default=b"", repr=False)

    @classmethod
    def shared(cls, address: Address, server_secret: bytes) -> "Invitation":
        """Return the invitation that `serve` prints. A format 1 secret gives one in format 1."""
        if len(server_secret) == SECRET_BYTES:
            return cls(address, server_secret)
        secret = hmac.digest(server_secret, b"shared", "sha256")[:SECRET_BYTES]
        return replace(cls.personal(address, server_secret), secret=secret)

    @classmethod
    def personal(cls, address: Address, server_secret: bytes) -> "Invitation":
        """Return an invitation with a new secret."""
        public_key = z85.decode(KeyPair.for_listening(server_secret).public.encode())
        return cls(address, secrets.token_bytes(SECRET_BYTES), public_key)

    def key_pair(self) -> KeyPair:
        """Return the keys by which `serve` knows the holder."""
        return KeyPair.for_dialling(self.secret)

    def server_key(self) -> str:
        return z85.encode(self.public_key).decode() or KeyPair.for_listening(self.secret).public

    def text(self) -> str:
        content = self.secret + self.public_key + str(self.address).encode()
        encoded = base64.b32encode(_checksum(content) + content).decode()
        return f"dt{2 if self.public_key else 1}x{encoded.rstrip('=').lower()}"

    @classmethod
    def parse(cls, text: str) -> "Invitation":
        advice = "Set it to the whole line that `decentorch serve` printed."
        if (parts := _TEXT.fullmatch(_DECORATION.sub("", text).lower())) is None:
            fault = "is not an invitation" if text.strip() else "is empty"
            raise UsageError(f"{VARIABLE} {fault}. {advice}")
        if int(parts[1]) not in _KEY_BYTES:
            raise UsageError(
                f"{VARIABLE} comes from another release of decentorch. Install the same release "
                "on every machine."
            )
        with suppress(ValueError):
            decoded = base64.b32decode(parts[2].upper() + "=" * (-len(parts[2]) % 8))
            checksum, content = decoded[:4], decoded[4:]
            if checksum == _checksum(content):
                end = SECRET_BYTES + _KEY_BYTES[int(parts[1])]
                address = Address.parse(content[end:].decode())
                return cls(address, content[:SECRET_BYTES], content[SECRET_BYTES:end])
        raise UsageError(f"{VARIABLE} is cut short or mistyped. {advice}")


def required_invitation() -> Invitation:
    if (invitation := invitation_from_environment()) is None:
        raise UsageError(f"Set {VARIABLE} to the line that `decentorch serve` printed.")
    return invitation


def invitation_from_environment() -> Invitation | None:
    return Invitation.parse(os.environ[VARIABLE]) if VARIABLE in os.environ else None


def secret_from_environment() -> bytes:
    """Return the secret that the environment gives directly or as a file, or b"" without one."""
    text, path = os.environ.get(SECRET_VARIABLE), os.environ.get(SECRET_FILE_VARIABLE)
    if text is None and path is None:
        return b""
    if text is not None and path is not None:
        raise UsageError(f"Both {SECRET_VARIABLE} and {SECRET_FILE_VARIABLE} are set. Unset one.")
    place = SECRET_VARIABLE if path is None else f"{SECRET_FILE_VARIABLE}={path}"
    try:
        secret = os.fsencode(text or "") if path is None else Path(path).read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {place}: {error.strerror}.") from error
    if not secret.strip():
        raise UsageError(f"{place} is empty, which would let anyone in. Give it a secret.")
    return secret.strip()


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
