"""The rules that choose the next view's members and state. They use no clocks or sockets."""

import secrets
from collections import Counter, defaultdict

from decentorch.comm.open.status import Status, View
from decentorch.sockets.frames import MAX_NODES


def winners_among(statuses: list[Status]) -> list[Status]:
    """Return the winners: the group with one `state_id` whose state the next view keeps.

    A group that has a state beats one that has none. Further criteria, in order: the latest loaded
    checkpoint, being at the step count that a majority has rewound to, having taken a step, the
    most members, and the furthest position.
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
    """Return one process per rank, preferring a winner, and then one that has a state."""
    winners = {status.member for status in winners_among(statuses)}
    in_order = sorted(statuses, key=lambda s: (s.member in winners, bool(s.state_id), s.member))
    return sorted({s.member.rank: s for s in in_order}.values(), key=lambda s: s.member)


def next_view(ready: list[Status], share_start: bool) -> View:
    """Return the next view. Non-winners get the winners' state, at once or first as joiners."""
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
        # The update must come from the snapshot's sender. If that is behind, admit nobody yet.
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
    """Greedily pick processes that all get each other's heartbeats, starting with the first."""
    chosen: list[Status] = []
    for new in statuses:
        if hear_each_other(new, chosen):
            chosen.append(new)
    return chosen[:MAX_NODES]


def handing_over(statuses: list[Status]) -> list[Status]:
    """Return the processes that are sending their state to a joiner. Other newcomers must wait."""
    present = {status.member for status in statuses}
    return [s for s in statuses if s.gives and not present.isdisjoint(s.gives.joiners)]


def candidates(own: Status, heard: list[Status]) -> list[Status] | None:
    """Return the peers that the next view must wait for, or None if `own` cannot be in it now."""
    if states := {status.state_id for status in handing_over([own, *heard])}:
        if own.state_id not in states:
            return None
        heard = [status for status in heard if status.state_id == own.state_id]
    heard = [status for status in heard if not status.is_downloading]
    if own.state_id:  # A newcomer that cannot reach everyone must not delay the members.
        together = [own, *(status for status in heard if status.state_id == own.state_id)]
        heard = [
            status
            for status in heard
            # A member of an unbroken view omits `hears`, and may not have announced its state yet.
            if status.state_id or not status.broken or hear_each_other(status, together)
        ]
    chosen = one_for_each_rank([own, *heard])
    # If `own` is not chosen, another process has its rank, and nobody waits for this one.
    return [status for status in chosen if status is not own] if own in chosen else None
