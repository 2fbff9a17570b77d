"""Sending this process's status to all reachable peers, and recording theirs."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from decentorch.comm.open.refusals import Refusals
from decentorch.comm.open.status import Status, parse_status
from decentorch.sockets import frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import Frame, Kind

_MOST_KNOWN = 4 * frames.MAX_NODES


class _Heartbeat(NamedTuple):
    status: Status
    serial: int
    at: float


class Heartbeats:
    """The sender of this process's heartbeats, and the latest heartbeat of each peer.

    It accepts heartbeats only from processes with the same `setup`, and sends the others a refusal.
    `Membership` calls it with its lock held.
    """

    def __init__(self, endpoint: Endpoint, setup: dict[str, str], peer_timeout: float) -> None:
        self._endpoint, self._peer_timeout = endpoint, peer_timeout
        self.refusals = Refusals(setup)
        self._heard: dict[str, _Heartbeat] = {}
        self._serial, self._sent_at, self._checked_at = 0, 0.0, time.monotonic()
        self._reached: frozenset[str] = frozenset()

    @property
    def interval(self) -> float:
        """The seconds between heartbeats. It grows with the network, since all send to all."""
        return min(self._peer_timeout / 10, max(0.1, 0.02 * len(self._reached)))

    def alive(self) -> list[Status]:
        return self.heard_within(self._peer_timeout)

    def heard_within(self, seconds: float) -> list[Status]:
        now = time.monotonic()
        return [each.status for each in self._heard.values() if now - each.at < seconds]

    def silent(self) -> dict[str, Status]:
        """Return the last status of each peer that has timed out but may still be running."""
        since = time.monotonic() - self._peer_timeout
        return {token: each.status for token, each in self._heard.items() if each.at <= since}

    def take(self, frame: Frame, is_training: bool, rank: int) -> bool:
        """Handle a heartbeat or a refusal, and return whether it is a new peer's heartbeat."""
        content, known = frames.from_json(frame.body), self._heard.get(frame.source)
        if frame.kind == Kind.REFUSAL:
            self.refusals.take(frame.source, content, time.monotonic())
        elif content[0] != self.refusals.digest:
            refusal = self.refusals.message(is_training, rank)
            self._endpoint.send(Kind.REFUSAL, {frame.source: 0}, refusal)
        elif known is None or frame.number > known.serial:
            status = parse_status(content[1])
            if status.member.token != frame.source or frame.source == self._endpoint.token:
                raise ValueError("another process's status")
            self._heard[frame.source] = _Heartbeat(status, frame.number, time.monotonic())
            if len(self._heard) > _MOST_KNOWN:
                del self._heard[min(self._heard, key=lambda token: self._heard[token].at)]
            for token, address in [(frame.source, status.address), *status.hears.items()]:
                if address and not self._endpoint.is_direct(token):
                    with suppress(ValueError):
                        self._endpoint.add_contact(token, [Address.numeric(address)])
            return known is None
        return False

    def is_due(self) -> bool:
        """Return whether a heartbeat is due. Also forget the processes that have exited."""
        now, before = time.monotonic(), self._reached
        if now - self._checked_at > max(self._peer_timeout / 2, 0.2):
            # This process was suspended, so the missing heartbeats do not count.
            alive = {
                t: h for t, h in self._heard.items() if h.at > self._checked_at - self._peer_timeout
            }
            self._heard |= {token: each._replace(at=now) for token, each in alive.items()}
        self._checked_at, self._reached = now, self._endpoint.reachable
        for token in self._heard.keys() - self._reached:
            if self._endpoint.has_ended(token):
                del self._heard[token]
        return now - self._sent_at >= self.interval or not self._reached <= before

    def send(self, own: Status) -> None:
        self._serial, self._sent_at = self._serial + 1, time.monotonic()
        if not own.broken and all(
            s.view_name == own.view_name and not s.broken for s in self.alive()
        ):
            own = replace(own, hears={}, view=None)
        body = frames.to_json([self.refusals.digest, [*vars(own).values()]])
        self._endpoint.send(Kind.STATUS, dict.fromkeys(self._reached, self._serial), body)
