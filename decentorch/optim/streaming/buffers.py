"""Sending the buffers that a model learns, such as a codebook, to the other machines."""

from decentorch.optim.step.buffers import BufferSchedule
from decentorch.optim.streaming.machine_model import MachineModel
from decentorch.streams.engine import Engine


class BufferSender:
    """Broadcasts the leading machine's learned buffers, which replace the others' as under DDP."""

    def __init__(self, model: MachineModel, engine: Engine, has_several_ranks: bool) -> None:
        self._model, self._engine, self._has_several_ranks = model, engine, has_several_ranks
        self._schedule = BufferSchedule()

    def send_if_due(self) -> None:
        """Send the changed buffers if due. Call it after each step, on the machine's first rank."""
        if not self._schedule.is_due():
            return
        engine, model = self._engine, self._model
        if record := model.others.buffers_record() if engine.leads() else b"":
            with engine.node.lock:
                engine.node.publish(record)
            if self._has_several_ranks:
                model.take_buffers(record)
        usual = engine.schedule
        self._schedule.note(len(record), model.nbytes(usual.group) / usual.interval)
