"""Keeping a checkpoint of another experiment from replacing all machines' model."""

from collections.abc import Mapping
from typing import Any

from decentorch.errors import MismatchError
from decentorch.sockets.client import Client
from decentorch.sockets.totals import CHECKPOINTS

_WAY_OUT = (
    "It would replace the other machines' model. Move the checkpoint away, or start from a new "
    "folder. To go on from it on purpose, copy it to all machines."
)


class Experiment:
    """The run ID and settings that a checkpoint records, to identify its experiment.

    Attributes:
        settings: The current settings of this machine's script, such as the optimizer's arguments.
    """

    def __init__(self, client: Client | None) -> None:
        self._client, self.settings = client, dict[str, str]()
        self._saved_run, self._saved_settings = "", dict[str, str]()

    def state_dict(self) -> dict[str, Any]:
        """Return the current run and settings, or the loaded ones until this machine trains."""
        if run := self._client and self._client.run:
            return {"run": run, "settings": dict(self.settings)}
        return {"run": self._saved_run, "settings": dict(self._saved_settings)}

    def load_state_dict(self, state: Mapping[str, Any] | None) -> None:
        """Load the saved run and settings. `state` is None for an earlier release's checkpoint."""
        self._saved_run = str(state["run"]) if state else ""
        self._saved_settings = dict(state["settings"]) if state else {}

    def check_checkpoint(self, timeout: float) -> None:
        """Wait for the initial machines, and raise if this checkpoint must not start the run.

        A checkpoint saved with other settings is accepted only if all initial machines have loaded
        one from the same run. Any other needs its run to have a majority among the machines that
        have loaded a checkpoint with matching settings.
        """
        assert self._client is not None
        client, run, difference = self._client, self._saved_run, self._difference()
        alike = client.total(f"{CHECKPOINTS} of one run", [1], timeout, layout=run).sums[0]
        fitting = client.total(CHECKPOINTS, [bool(run) and not difference], timeout).sums[0]
        if not run or client.endpoint.directory.is_running:  # It will take the live run's model.
            return
        if difference and alike < client.endpoint.directory.size:
            raise MismatchError(
                f"This machine's checkpoint is from another experiment: {difference}. {_WAY_OUT}"
            )
        if not difference and alike <= fitting - alike:
            raise MismatchError(
                f"This machine's checkpoint is from the run {run}, but {fitting - alike:.0f} other "
                f"machine(s) have loaded one from another run. {_WAY_OUT}"
            )
        client.report(run=run)

    def _difference(self) -> str:
        saved = self._saved_settings
        return "; ".join(
            f"it was saved with the {name} {saved[name]}, and the script has {value}"
            for name, value in self.settings.items()
            if saved.get(name, value) != value
        )
