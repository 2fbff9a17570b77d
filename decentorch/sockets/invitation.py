"""What admits a process to a run: an invitation from `serve`, or a secret of the user's."""

import base64
import os
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from decentorch.errors import UsageError
from decentorch.sockets.addresses import Address

VARIABLE = "DECENTORCH_INVITE"
SECRET_VARIABLE, SECRET_FILE_VARIABLE = "DECENTORCH_SECRET", "DECENTORCH_SECRET_FILE"
SECRET_BYTES = 24
_FORMAT = 1
# Letters and digits only, so that a shell leaves it alone and a double click selects all of it.
_TEXT = re.compile(r"dt([0-9]{1,3})x([a-z2-7]{1,2000})")


@dataclass(frozen=True)
class Invitation:
    """Only `text` gives the secret away. No error quotes it, even if it is damaged."""

    address: Address
    secret: bytes = field(repr=False)

    def text(self) -> str:
        content = self.secret + str(self.address).encode()
        encoded = base64.b32encode(_checksum(content) + content).decode()
        return f"dt{_FORMAT}x{encoded.rstrip('=').lower()}"

    @classmethod
    def parse(cls, text: str) -> "Invitation":
        advice = "Set it to the whole line that `decentorch serve` printed."
        if (parts := _TEXT.fullmatch(text.strip())) is None:
            fault = "is not an invitation" if text.strip() else "is empty"
            raise UsageError(f"{VARIABLE} {fault}. {advice}")
        if int(parts[1]) != _FORMAT:
            raise UsageError(
                f"{VARIABLE} comes from another release of decentorch. Install the same release "
                "on every machine."
            )
        try:
            decoded = base64.b32decode(parts[2].upper() + "=" * (-len(parts[2]) % 8))
            checksum, content = decoded[:4], decoded[4:]
            if checksum == _checksum(content):
                return cls(Address.parse(content[SECRET_BYTES:].decode()), content[:SECRET_BYTES])
        except ValueError:
            pass
        raise UsageError(f"{VARIABLE} is cut short or mistyped. {advice}")


def invitation_from_environment() -> Invitation | None:
    return Invitation.parse(os.environ[VARIABLE]) if VARIABLE in os.environ else None


def secret_from_environment() -> bytes:
    """Empty if there is none."""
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
