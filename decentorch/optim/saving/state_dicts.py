"""A wrapper's state dict: the inner optimizer's, with one more entry for the exchange."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from operator import itemgetter
from typing import Any

from torch.optim import Optimizer

from decentorch.comm.base import WHOLE_MODEL
from decentorch.comm.open import OpenNetwork
from decentorch.errors import UsageError
from decentorch.optim.model.layout import Layout
from decentorch.optim.model.parameters import describe_layout
from decentorch.optim.saving import format1
from decentorch.runtime import Runtime

KEY = "decentorch"
FORMAT = 4
_FIELDS = "setup", "shapes", "round", "first_round", "overwritten_in", "checksum", "exchange"
# These may change when a run is resumed.
_FREE_SETTINGS = "broadcast_init", "warmup_rounds", "max_grad_norm", "max_staleness", "offload"
_OWN_SETTINGS = {"momentum", "betas", "alpha", "lr_decay", "rho"}
_LOADING = "loading the optimizer's state"

Agreement = Callable[[str], AbstractContextManager[dict[str, str]]]


class StateDicts:
    """Saves and loads a wrapper's state dict."""

    def __init__(
        self, inner: Optimizer, runtime: Runtime, layout: Layout, settings: Mapping[str, object]
    ) -> None:
        self._inner, self._runtime, self._layout, self._settings = inner, runtime, layout, settings
        # Set from resuming until the first step: the saved parameters' checksum, and whether the
        # user had written to them between the last step and the save.
        self._expected: tuple[int, bool] | None = None
        self._has_loaded = False

    def save(self, is_averaged: bool) -> dict[str, Any]:
        runtime, flat = self._runtime, self._layout.flat
        was_written = not is_averaged and flat.have_changed()
        own = {
            "format": FORMAT,
            "setup": self._setup(),
            "shapes": self._shapes(),
            "layout": self._layout.state_dict(),
            "round": runtime.step_count,
            "first_round": runtime.exchange_start,
            "overwritten_in": runtime.written_in,
            "was_written": self._expected[1] if self._expected else was_written,
            "checksum": flat.checksum(),
            "stats": runtime.stats.state_dict(),
            "exchange": runtime.exchange_state(),
        }
        if runtime.communicator.shards is not None:
            own["shard"] = runtime.communicator.shard
        if isinstance(runtime.communicator, OpenNetwork):
            own["experiment"] = runtime.communicator.experiment.state_dict()
        return self._inner.state_dict() | {KEY: own}

    def load(self, state_dict: dict[str, Any], agreement: Agreement) -> None:
        """Load the inner optimizer's state, and resume the exchange. All ranks must call it.

        If any rank cannot resume the exchange, all ranks restart it, because a mixture would hang.
        """
        runtime, network = self._runtime, self._runtime.communicator
        own = state_dict.get(KEY) if isinstance(state_dict, Mapping) else None
        is_known = isinstance(own, Mapping) and own.get("format") in range(2, FORMAT + 1)
        is_new = is_known and own is not None and own.get("round") == 0
        if is_new and runtime.step_count == 0 and not runtime.is_asynchronous:
            _read(state_dict, self._shapes(), network.shard)
            self._inner.load_state_dict(state_dict)  # Neither this run nor the saved one has begun.
            return
        with agreement(_LOADING) as setup:
            saved = _read(state_dict, self._shapes(), network.shard)
            if not runtime.is_asynchronous:
                setup["round of the saved state"] = str(saved and saved["round"])
        with agreement(_LOADING), _damage_reported():
            self._check_inner(state_dict)
            self._inner.load_state_dict(state_dict)
            if isinstance(network, OpenNetwork):
                network.experiment.load_state_dict(saved and saved.get("experiment"))
        obstacle = {"why": _obstacle(saved, self._setup())}
        if network.shards is not None:
            obstacle = max(network.shards.gather_texts(obstacle, _LOADING), key=itemgetter("why"))
        everyone = network.gather_texts(obstacle, _LOADING)
        blocked = [
            f"on {network.member(rank)} {each['why']}"
            for rank, each in enumerate(everyone)
            if each["why"]
        ]
        if saved is not None and saved["exchange"] is None:
            blocked = ["comes from an open network or an asynchronous run"]
        always_restarts = network.is_open or runtime.is_asynchronous
        if saved is not None and not blocked and not always_restarts:
            self._resume(saved, agreement)
            return
        runtime.restart(saved["round"] if saved else runtime.step_count)
        self.forget_expectation()
        if runtime.step_count and network.size > 1 and not always_restarts:
            warnings.warn(
                f"The state dict {blocked[0]}. So the exchange starts afresh, and only the inner "
                "optimizer resumes. To resume exactly, save and load each rank's own.",
                stacklevel=4,
            )

    def has_saved_parameters(self) -> bool:
        """Return whether the run has just resumed, with the parameters of its last saved step."""
        return self._expected is not None and self._expected == (
            self._layout.flat.checksum(),
            False,
        )

    def forget_expectation(self) -> None:
        """Cancel `check_parameters`, because a restarted exchange fits any parameters."""
        self._expected = None

    def check_parameters(self) -> None:
        """Warn if the parameters differ from those that the loaded state was saved with.

        This runs at the first step after resuming, as the model may be loaded after the optimizer.
        """
        if self._expected is None:
            return
        (checksum, was_written), self._expected, flat = self._expected, None, self._layout.flat
        flat.read()
        flat.note()
        network = self._runtime.communicator
        differ, was_written = network.on_any_shard(flat.checksum() != checksum, was_written)
        if differ or was_written:
            self._runtime.note_write(is_load=differ)
        if differ and network.size > 1:
            warnings.warn(
                "The parameters are not those that the optimizer's state was saved with, so the "
                "run will differ. To resume exactly, load each rank's own model after wrapping: "
                "the wrapper starts all ranks from rank 0's.",
                stacklevel=2,
            )

    def _resume(self, saved: dict[str, Any], agreement: Agreement) -> None:
        runtime, flat = self._runtime, self._layout.flat
        is_fresh = runtime.step_count == runtime.exchange_start == saved["first_round"]
        runtime.drain()
        with agreement(_LOADING) as setup, _damage_reported():
            if saved["format"] == 1:
                saved = format1.migrated(saved, runtime, len(self._layout.everyone))
            self._layout.load_state_dict(saved["layout"])
            setup["saved layout"] = describe_layout(self._layout.flat.parameters)
        if runtime.algorithm.follows_saved_form and isinstance(saved["exchange"], Mapping):
            runtime.saved, is_fresh = saved["exchange"], False
        if self._has_loaded or not is_fresh or self._layout.flat is not flat:
            runtime.restart(saved["first_round"])
        self._has_loaded = True
        with agreement(_LOADING), _damage_reported():
            assert runtime.net is not None
            runtime.stats.load_state_dict(saved["stats"])
            runtime.algorithm.load(runtime.state, runtime.net, saved["exchange"])
            self._expected = saved["checksum"], saved["was_written"]
        runtime.step_count, runtime.written_in = saved["round"], saved["overwritten_in"]

    def _check_inner(self, state_dict: dict[str, Any]) -> None:
        """Reject another optimizer class's state, which torch would load and fail on later."""
        for own, saved in zip(
            self._inner.param_groups, state_dict.get("param_groups", []), strict=False
        ):
            if missing := sorted(_OWN_SETTINGS & set(own) - set(saved)):
                name = type(self._inner).__name__
                raise UsageError(f"This state dict is not from {name}: it has no {missing[0]}.")

    def _setup(self) -> dict[str, str]:
        network, settings = self._runtime.communicator, self._settings.items()
        return {
            "algorithm": str(self._settings["algorithm"]),
            "network size": str(network.size),
            "node": "all" if network.stacked else str(network.rank),
            # Only a node's first rank saves the messages that are not due yet.
            "place in the node": "first" if network.is_first_in_node else "later",
            "topology checksum": self._runtime.fingerprint,
            "layout": describe_layout(self._layout.everyone),
            **{name: str(each) for name, each in settings if name not in _FREE_SETTINGS},
        }

    def _shapes(self) -> list[list[int]]:
        return [list(each.shape) for group in self._inner.param_groups for each in group["params"]]


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise UsageError(f"This state dict is damaged: {error!r}.") from error


def _read(state_dict: object, shapes: list[list[int]], shard: str) -> dict[str, Any] | None:
    """Validate and return the wrapper's entry of `state_dict`, or None for a plain optimizer's."""
    keys = set(state_dict) if isinstance(state_dict, Mapping) else set()
    # An optimizer that wraps another, such as Lookahead, may have keys of its own.
    if not isinstance(state_dict, Mapping) or not (
        KEY in keys or {"state", "param_groups"} <= keys
    ):
        raise UsageError("This is not an optimizer's state dict: it lacks state or param_groups.")
    if KEY not in state_dict:
        return None
    saved = state_dict[KEY]
    version = saved.get("format") if isinstance(saved, Mapping) else None
    if isinstance(version, int) and version > FORMAT:
        raise UsageError(
            f"This state dict has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade decentorch."
        )
    if version not in range(1, FORMAT + 1) or any(field not in saved for field in _FIELDS):
        raise UsageError(f"This state dict is damaged: its entry {KEY!r} is incomplete.")
    if saved["shapes"] != shapes:
        raise UsageError(
            f"This state dict is for other parameters: {_brief(saved['shapes'])}, where the "
            f"optimizer has {_brief(shapes)}. Build the same model and parameter groups first."
        )
    if (theirs := saved.get("shard", WHOLE_MODEL)) != shard:
        raise UsageError(
            f"This state dict is for {theirs}, and this rank holds {shard}. Let each rank save its "
            "own with torch.save, under its torch.distributed.get_rank(). "
            "torch.distributed.checkpoint would keep only one rank's."
        )
    return dict(saved)


def _obstacle(saved: dict[str, Any] | None, setup: dict[str, str]) -> str:
    """Return why this node cannot resume the saved exchange, or "" if it can."""
    if saved is None:
        return "is a plain optimizer's"
    # Loop over the saved settings, so that one added in a later release is no obstacle.
    for name, value in (saved["setup"] | format1.IMPLIED_SETTINGS | saved["setup"]).items():
        if setup.get(name) != value:
            return f"was saved with {name} {value}, and now that is {setup.get(name)}"
    return ""


def _brief(shapes: list[list[int]]) -> str:
    return f"{len(shapes)} of shapes {', '.join(str(tuple(each)) for each in shapes[:6])}" + (
        ", ..." if len(shapes) > 6 else ""
    )
