"""The files in which `serve` keeps its secret and the personal invitations.

They lie outside the run's folder, which users copy and share. `invite` and `remove` change them,
and `serve` reads them again several times a second.
"""

import json
import os
import re
import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from decentorch.errors import UsageError
from decentorch.sockets.addresses import Address
from decentorch.sockets.directory import LONGEST_NAME, as_key
from decentorch.sockets.frames import MALFORMED, MAX_NODES
from decentorch.sockets.invitation import SECRET_BYTES, SERVER_SECRET_BYTES, Invitation

_MOST_MEMBERS = 4 * MAX_NODES


class Invitations:
    """Those of the `serve` with this address. Only a personal invitation's public key is stored."""

    def __init__(self, address: Address) -> None:
        state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        name = re.sub(r"[^\w.-]", "_", str(address))[-200:]
        self._address, self.secret_file = address, Path(state, "decentorch", f"serve-{name}")
        self._folder = self.secret_file.with_name(f"members-{name}")
        # By file, which is never changed: the public key and the name in it.
        self._members: dict[Path, tuple[str, str]] = {}

    def has_secret(self) -> bool:
        """An earlier release may have left an empty file on a full disk."""
        return os.path.isfile(self.secret_file) and self.secret_file.stat().st_size > 0

    def secret(self) -> bytes:
        """Return the secret of `serve`. If there is none, make one, which ends all invitations."""
        if not self.has_secret():
            shutil.rmtree(self._folder, ignore_errors=True)
            _write_whole(self.secret_file, secrets.token_bytes(SERVER_SECRET_BYTES))
        try:
            secret = self.secret_file.read_bytes()
        except OSError as error:
            raise UsageError(f"Cannot read {self.secret_file}: {error.strerror}.") from error
        if len(secret) not in (SECRET_BYTES, SERVER_SECRET_BYTES):
            raise UsageError(f"{self.secret_file} is damaged. Remove it to get a new invitation.")
        return secret

    def members(self) -> dict[str, str]:
        """Return the name for each personal invitation's public key. A damaged file admits none."""
        with suppress(OSError):
            present = set(self._folder.glob("*.json"))
            self._members = {path: each for path, each in self._members.items() if path in present}
            for path in present - self._members.keys():
                with suppress(OSError, *MALFORMED):
                    content = json.loads(path.read_bytes())
                    self._members[path] = as_key(content["key"]), _checked(content["name"])
        return dict(self._members.values())

    def invite(self, name: str) -> Invitation:
        self._require_serve()
        if _checked(name) in (members := self.members()).values():
            raise UsageError(
                f"{name!r} has an invitation already. To replace it, run `decentorch remove` first."
            )
        if len(members) >= _MOST_MEMBERS:
            raise UsageError(f"There are {_MOST_MEMBERS} invitations already. Remove some.")
        invitation = Invitation.personal(self._address, self.secret())
        content = {"format": 1, "name": name, "key": invitation.key_pair().public}
        _write_whole(self._folder / f"{secrets.token_hex(8)}.json", json.dumps(content).encode())
        return invitation

    def remove(self, name: str) -> None:
        self._require_serve()
        if name not in (names := sorted(self.members().values())):
            raise UsageError(
                f"{name!r} has no personal invitation. Those with one are {names}. To end the "
                f"shared invitation, and all others, remove {self.secret_file} and restart `serve`."
            )
        for path in [path for path, (_, its) in self._members.items() if its == name]:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise UsageError(f"Cannot remove {path}: {error.strerror}.") from error

    def _require_serve(self) -> None:
        if not self.has_secret():
            raise UsageError(
                f"`decentorch serve --address {self._address}` has not run here: there is no "
                f"{self.secret_file}. Use its machine, its user and its --address."
            )


def _checked(name: str) -> str:
    if not (str.isprintable(name) and name == name.strip() and 0 < len(name) <= LONGEST_NAME):
        raise UsageError(
            f"A name must have 1 to {LONGEST_NAME} printable characters, and no space at its ends, "
            f"unlike {name[: 2 * LONGEST_NAME]!r}."
        )
    return name


def _write_whole(path: Path, content: bytes) -> None:
    """Write a file that only this user can read. A full disk leaves no part of it behind."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            partial = Path(folder, "partial")
            with open(os.open(partial, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
    except OSError as error:
        raise UsageError(
            f"Cannot keep the invitation in {path}: {error.strerror}. Free some disk space, or set "
            "XDG_STATE_HOME to a folder that you can write to."
        ) from error
