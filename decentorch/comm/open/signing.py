"""The run's shared secret, and messages signed with it."""

import hmac
import os
from pathlib import Path

from decentorch.errors import UsageError

VARIABLE, FILE_VARIABLE = "DECENTORCH_SECRET", "DECENTORCH_SECRET_FILE"
SIGNATURE_BYTES = 32


class Signer:
    """HMAC-SHA256. A signature holds only in its `context`, which says what it is for."""

    def __init__(self, secret: bytes = b"") -> None:
        self._secret = secret

    def signature(self, context: str, message: bytes) -> bytes:
        return hmac.digest(self._secret, context.encode() + b"\0" + message, "sha256")

    def sign(self, context: str, message: bytes) -> bytes:
        return self.signature(context, message) + message

    def verified(self, context: str, signed: bytes) -> bytes | None:
        """The message, or None if it was not signed with this secret."""
        theirs, message = signed[:SIGNATURE_BYTES], signed[SIGNATURE_BYTES:]
        return message if hmac.compare_digest(theirs, self.signature(context, message)) else None


def signer_from_environment() -> Signer:
    """Without a secret the key is empty, and anyone can sign."""
    text, path = os.environ.get(VARIABLE), os.environ.get(FILE_VARIABLE)
    if text is None and path is None:
        return Signer()
    if text is not None and path is not None:
        raise UsageError(f"Both {VARIABLE} and {FILE_VARIABLE} are set. Unset one.")
    try:
        secret = os.fsencode(text or "") if path is None else Path(path).read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {FILE_VARIABLE}={path}: {error.strerror}.") from error
    if not secret.strip():
        place = VARIABLE if path is None else f"{FILE_VARIABLE}={path}"
        raise UsageError(f"{place} is empty, which would let anyone in. Give it a secret.")
    return Signer(secret.strip())
