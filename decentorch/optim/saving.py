"""A wrapper's state dict: the inner optimizer's, with one more entry for the exchange."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch

from decentorch._state import export, restore
from decentorch.errors import UsageError
from decentorch.optim.parameters import describe_layout
from decentorch.optim.wrapper import parameters_of

if TYPE_CHECKING:
    from decentorch.optim.base import DecentralizedOptimizer

KEY = "decentorch"
FORMAT = 1
_FIELDS = "setup", "shapes", "round", "first_round", "overwritten_in", "checksum", "exchange"
# These play no part once the first step has been taken.
_START_SETTINGS = "broadcast_init", "warmup_rounds"
_OWN_SETTINGS = {"momentum", "betas", "alpha", "lr_decay", "rho"}
_LOADING = "loading the optimizer's state"


def save(opt: DecentralizedOptimizer) -> dict[str, Any]:
    own = {
        "format": FORMAT,
        "setup": _setup(opt),
        "shapes": _shapes(opt),
        "round": opt.round,
        "first_round": opt._first_round,
        "overwritten_in": opt._overwritten_in,
        "checksum": opt._parameters.checksum(),
        "stats": export(opt.stats),
        "exchange": None if opt._regrouping else opt._export(),
    }
    return opt.optimizer.state_dict() | {KEY: own}


def load(opt: DecentralizedOptimizer, state_dict: dict[str, Any]) -> None:
    """All ranks resume the exchange, or all restart it: a mixture would hang."""
    own = state_dict.get(KEY) if isinstance(state_dict, Mapping) else None
    if opt.round == 0 and isinstance(own, Mapping) and own.get("round") == 0:
        _read(state_dict, _shapes(opt))
        opt.optimizer.load_state_dict(state_dict)  # No exchange has begun, here or there.
        return
    with opt._agreement(_LOADING) as setup:
        saved = _read(state_dict, _shapes(opt))
        setup["round of the saved state"] = str(saved and saved["round"])
    with opt._agreement(_LOADING):
        _check_inner(opt, state_dict)
        opt.optimizer.load_state_dict(state_dict)
    everyone = opt.communicator.gather_texts({"why": _obstacle(saved, _setup(opt))}, _LOADING)
    blocked = [f"on rank {rank} {each['why']}" for rank, each in enumerate(everyone) if each["why"]]
    if saved is not None and saved["exchange"] is None:
        blocked = ["comes from an open network"]
    if saved is not None and not blocked and not opt._regrouping:
        _resume(opt, saved)
        return
    opt._restart(saved["round"] if saved else opt.round)
    if opt.round and opt.communicator.size > 1 and not opt._regrouping:
        warnings.warn(
            f"The state dict {blocked[0]}. So the exchange starts afresh, and only the inner "
            "optimizer resumes. To resume exactly, save and load each rank's own.",
            stacklevel=4,
        )


@torch.no_grad()
def check_parameters(opt: DecentralizedOptimizer) -> None:
    """At the first step after resuming, since the model may be loaded after the optimizer."""
    expected, opt._expected_checksum = opt._expected_checksum, None
    if opt._parameters.checksum() != expected:
        opt._forget_older_models()
        if opt.communicator.size > 1:
            warnings.warn(
                "The parameters are not those that the optimizer's state was saved with, so the "
                "run will differ. To resume exactly, load each rank's own model after wrapping: "
                "the wrapper starts all ranks from rank 0's.",
                stacklevel=2,
            )
    opt._parameters.note_versions()


@torch.no_grad()
def _resume(opt: DecentralizedOptimizer, saved: dict[str, Any]) -> None:
    if not opt._is_fresh or opt._first_round != saved["first_round"]:
        opt._restart(saved["first_round"])
    opt._is_fresh = False
    with opt._agreement(_LOADING):
        try:
            restore(opt.stats, saved["stats"])
            opt._import(saved["exchange"])
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            raise UsageError(f"This state dict is damaged: {error!r}.") from error
    opt.round, opt._overwritten_in = saved["round"], saved["overwritten_in"]
    opt._expected_checksum = saved["checksum"]


def _read(state_dict: object, shapes: list[list[int]]) -> dict[str, Any] | None:
    """The wrapper's part, checked against the parameters' shapes. A plain optimizer's has none."""
    if not isinstance(state_dict, Mapping) or not {"state", "param_groups"} <= set(state_dict):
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
    if version != FORMAT or any(field not in saved for field in _FIELDS):
        raise UsageError(f"This state dict is damaged: its entry {KEY!r} is incomplete.")
    if saved["shapes"] != shapes:
        raise UsageError(
            f"This state dict is for other parameters: {_brief(saved['shapes'])}, where the "
            f"optimizer has {_brief(shapes)}. Build the same model and parameter groups first."
        )
    return dict(saved)


def _check_inner(opt: DecentralizedOptimizer, state_dict: dict[str, Any]) -> None:
    """torch would load another optimizer's state, and fail only in the next step."""
    for own, saved in zip(opt.param_groups, state_dict["param_groups"], strict=False):
        if missing := sorted(_OWN_SETTINGS & set(own) - set(saved)):
            raise UsageError(
                f"This state dict is not from {type(opt.optimizer).__name__}: "
                f"it has no {missing[0]}."
            )


def _obstacle(saved: dict[str, Any] | None, setup: dict[str, str]) -> str:
    """Why this node cannot take up the saved exchange, or nothing if it can."""
    if saved is None:
        return "is a plain optimizer's"
    # A setting that came with a later release is missing from the saved ones.
    for name, value in saved["setup"].items():
        if setup.get(name) != value:
            return f"was saved with {name} {value}, and now that is {setup.get(name)}"
    return ""


def _brief(shapes: list[list[int]]) -> str:
    return f"{len(shapes)} of shapes {', '.join(str(tuple(each)) for each in shapes[:6])}" + (
        ", ..." if len(shapes) > 6 else ""
    )


def _setup(opt: DecentralizedOptimizer) -> dict[str, str]:
    network = opt.communicator
    return {
        "algorithm": type(opt).__name__,
        "network size": str(network.size),
        "node": "all" if network.stacked else str(network.rank),
        # The others' state lacks the messages that are not due yet.
        "place in the node": "first" if network.is_first_in_node else "later",
        "topology checksum": opt.topology.fingerprint(opt._network.kind),
        "layout": describe_layout(opt._parameters.parameters),
        **{name: str(each) for name, each in opt._settings.items() if name not in _START_SETTINGS},
    }


def _shapes(opt: DecentralizedOptimizer) -> list[list[int]]:
    return [list(parameter.shape) for parameter in parameters_of(opt.optimizer)]
