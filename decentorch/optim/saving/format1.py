"""Reading state dicts of format 1.

In format 1, flat buffers held frozen parameters too and had no padding. A resumed run keeps that
layout. Each kind of exchange is recognized by its keys, and given the keys of format 2.
"""

from typing import Any

from torch import Tensor

from decentorch.runtime import Runtime

# Format 1 omitted these settings if the algorithm had no such argument.
IMPLIED_SETTINGS = {"overlap": "False", "wire": "None", "asynchronous": "False"}


def migrated(saved: dict[str, Any], runtime: Runtime, parameters: int) -> dict[str, Any]:
    migration = _Migration(runtime, saved["first_round"], saved["round"])
    layout = {"travel": list(range(parameters)), "stay": [], "required": [], "aligned": False}
    changed: dict[str, Any] = {"layout": layout, "exchange": migration.exchange(saved["exchange"])}
    if migration.awaits_load:  # An int8 message was marked to be dropped. Record a load instead.
        changed["overwritten_in"] = -(2**31)
    return saved | changed | {"was_written": migration.awaits_load}


class _Migration:
    def __init__(self, runtime: Runtime, exchange_start: int, step_count: int) -> None:
        self._runtime, self._now = runtime, step_count - exchange_start
        self._topology = runtime.plan.topology.starting_at(exchange_start)
        self.awaits_load = False

    def exchange(self, old: dict[str, Any]) -> dict[str, Any]:
        new = self._convert(old)
        if "holder" in new:
            return {"tour": new}
        if "memory" in new:
            return {"custom": new | {"memory": old["memory"]}}
        if "table" in new:
            return {"table": new.pop("table"), "averaging": new}
        if tracker := new.get("tracker"):
            tracker["gradient"] = tracker["gradient"]["values"]
            new["tracker messages"] = tracker.pop("exchange", None)
        if "printed" in new:
            printed, new["model"] = new["printed"] or {}, new["exchange"] | {"round": self._now}
            new["minus"] = printed.get("minus")
            for index, sign in enumerate("+-"[: len(printed.get("surpluses", []))]):
                new[f"surplus{sign}"] = printed["surpluses"][index]
                new[f"surplus{sign} messages"] = printed["spreading"][index]
        return new

    def _convert(self, old: Any) -> Any:
        if isinstance(old, list):
            return list(map(self._convert, old))
        if not isinstance(old, dict):
            return old
        new = {key: self._convert(value) for key, value in old.items()}
        if isinstance(new.get("history"), Tensor):
            return new | {"history": list(new["history"])}
        if "is_void" in new:
            return self._int8_channel(new)
        if "needs_priming" in new:
            return {"steps": 0} | new
        if set(new) == {"weight", "exchange"}:
            return self._push_sum(new["weight"], new["exchange"])
        if "copies" in new:
            routers = _routers(new["arrivals"], len(new["copies"]))
            fresh: dict[str, Any] = {
                "valid_from": None,
                "corrections": [0] * len(new["links"]),
                "written": [[]] * len(routers),
            }
            return new | fresh | {"routers": routers}
        if "ledger" in new:
            counters = new["ledger"] | {"under_way": [each[:2] for each in new["arrivals"]]}
            arrivals = [(due, due, parts) for due, _, parts in new["arrivals"]]
            return new | {"counters": counters, "routers": _routers(arrivals, len(new["rows"]))}
        if "surplus" in new and "rounds" in new:
            dense = new["rounds"].get("exchanges", [])
            return new | {"dense": dense, "sparse": None if dense else new["rounds"]}
        return new

    def _int8_channel(self, old: dict[str, Any]) -> dict[str, Any]:
        runtime, round, arrivals = self._runtime, old["round"], []
        self.awaits_load |= old["is_void"]
        if old["arrivals"] is not None and not runtime.communicator.stacked:
            slices = runtime.options.slices.slices if runtime.options.slices else 1
            mixing = self._topology.mixing(round // slices, runtime.plan.weights)
            peers = mixing.source[mixing.target == runtime.communicator.rank].tolist()
            pairs = zip(peers, old["arrivals"], strict=True)
            arrivals = [(round, peer, round, message[None]) for peer, message in pairs]
        return {"round": round, "arrivals": arrivals, "history": []}

    def _push_sum(self, weight: Tensor, mass: dict[str, Any]) -> dict[str, Any]:
        """Convert push-sum's state. If the weight was sent, it was the first part of `mass`."""

        def part(which: slice) -> dict[str, Any]:
            snapshot = mass["snapshot"] and {"parts": mass["snapshot"]["parts"][which]}
            return mass | {"channels": mass["channels"][which], "snapshot": snapshot}

        if self._topology.is_balanced("column"):
            return {"weight": weight, "mass": mass, "weights": None}
        return {"weight": weight, "mass": part(slice(1, None)), "weights": part(slice(1))}


def _routers(arrivals: list[Any], parts: int) -> list[dict[str, Any]]:
    return [
        {"arrivals": [(due, round, payloads[part]) for due, round, payloads in arrivals]}
        for part in range(parts)
    ]
