"""Who forms the network next, and whose state counts. No clocks and no sockets here."""

import secrets
from collections import Counter, defaultdict

from decentorch.comm.open.status import Status, View
from decentorch.sockets.frames import MAX_NODES


def winners_among(statuses: list[Status]) -> list[Status]:
    """The group with a common past whose state counts.

    That is the one with the furthest checkpoint, or one that has gone back to a round which most
    have asked for, or else the largest.
    """
    groups: dict[str, list[Status]] = defaultdict(list)
    for status in sorted(statuses, key=lambda status: status.member):
        groups[status.state_id].append(status)
    votes = Counter(status.rewinds_to for status in statuses)

    def priority(group: list[Status]) -> tuple[object, ...]:
        furthest, loaded = max(s.position for s in group), max(s.loaded for s in group)
        is_wanted = 2 * votes[furthest[0]] > len(statuses)
        return bool(group[0].state_id), loaded, is_wanted, furthest[0] > 0, len(group), furthest

    return max(groups.values(), key=priority)


def one_for_each_rank(statuses: list[Status]) -> list[Status]:
    """Of two processes with one rank, a winner stays, or else one that has trained."""
    winners = {status.member for status in winners_among(statuses)}
    in_order = sorted(statuses, key=lambda s: (s.member in winners, bool(s.state_id), s.member))
    return sorted({s.member.rank: s for s in in_order}.values(), key=lambda s: s.member)


def next_view(ready: list[Status], share_start: bool) -> View:
    """The winners keep their state, and the others take it: at once, or as joiners first."""
    chosen = one_for_each_rank(ready)
    winners = winners_among(chosen)
    source = max(winners, key=lambda status: (status.position, status.gives is not None))
    is_initial = not source.state_id
    keepers = [source] if is_initial and share_start else winners
    receivers, joiners = [status for status in chosen if status not in keepers], []
    if is_in_two_parts := any(status.hands_over_slowly for status in winners):
        givers = {status.gives.name: status for status in winners if status.gives}
        joiners = [status for status in receivers if status.prepared not in givers]
        receivers = [status for status in receivers if status.prepared in givers]
        # The rest must come from the same source, which has to catch up with the others first.
        if any(givers[status.prepared] is not source for status in receivers):
            receivers = joiners = []
    return View(
        secrets.token_hex(8),
        tuple(status.member for status in chosen if status in keepers or status in receivers),
        source.position,
        source.member.token,
        tuple(status.member.token for status in receivers),
        is_initial,
        source.run_id or secrets.token_hex(8),
        source.loaded,
        tuple(status.member for status in joiners),
        receivers[0].prepared if receivers and is_in_two_parts else "",
        is_in_two_parts and any(status.is_slow for status in receivers),
    )


def hear_each_other(one: Status, others: list[Status]) -> bool:
    return all(one.member.token in s.hears and s.member.token in one.hears for s in others)


def hearing_each_other(statuses: list[Status]) -> list[Status]:
    """The first, and as many of the others in turn as hear, and are heard by, all so far."""
    chosen: list[Status] = []
    for new in statuses:
        if hear_each_other(new, chosen):
            chosen.append(new)
    return chosen[:MAX_NODES]


def handing_over(statuses: list[Status]) -> list[Status]:
    """Those whose state is on its way to a joiner. Other newcomers wait for that to end."""
    present = {status.member for status in statuses}
    return [s for s in statuses if s.gives and not present.isdisjoint(s.gives.joiners)]


def candidates(own: Status, heard: list[Status]) -> list[Status] | None:
    """The others whom the next view must wait for, or None if `own` cannot be in it now."""
    if states := {status.state_id for status in handing_over([own, *heard])}:
        if own.state_id not in states:
            return None
        heard = [status for status in heard if status.state_id == own.state_id]
    heard = [status for status in heard if not status.is_downloading]
    if own.state_id:  # A newcomer that cannot reach everyone must not hold them up.
        together = [own, *(status for status in heard if status.state_id == own.state_id)]
        heard = [status for status in heard if status.state_id or hear_each_other(status, together)]
    chosen = one_for_each_rank([own, *heard])
    # Otherwise another process has its rank, and nobody waits for this one.
    return [status for status in chosen if status is not own] if own in chosen else None
