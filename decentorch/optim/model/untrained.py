"""A model's tensors that its optimizer does not train: buffers and frozen parameters."""

import zlib
from collections import Counter
from collections.abc import Iterable
from contextvars import ContextVar
from weakref import WeakSet, ref

from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch import _torch
from decentorch.comm import Communicator
from decentorch.optim.model.comparing import copy_from_node_0, differing
from decentorch.optim.model.entries import Entries
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.model.parameters import describe_layout, is_writable, reshard
from decentorch.optim.model.sharding import is_sharded, is_split_over_node

# The model whose optimizer is being wrapped, when an integration or the trainer does the wrapping.
offered_model: ContextVar[nn.Module | None] = ContextVar("offered_model", default=None)
# This process's wrappers that are not closed. Their parameters do not count as untrained.
wrappers: WeakSet[Optimizer] = WeakSet()
# Normalization statistics. They are averaged rather than broadcast, because the nodes' mean suits
# the shared model better than one node's values.
_STATISTICS = "running_mean", "running_var", "num_batches_tracked"
# PEFT settings that may differ between machines, as they do not change what the weights mean.
_FREE_ADAPTER_SETTINGS = "inference_mode", "init_lora_weights", "auto_mapping", "lora_dropout"


def usable(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Return the tensors that can be compared and overwritten, unpacking quantized ones."""
    made = (each for each in tensors if not nn.parameter.is_lazy(each))
    parts = (part for each in made for part in _torch.plain_parts(each))
    return [each for each in parts if is_writable(each) and not (each.is_meta or each.is_quantized)]


def is_statistic(name: str) -> bool:
    """Return whether a buffer's name or `Untrained.buffers` key is a normalization statistic's."""
    return name.rpartition(".")[2].partition("/")[0] in _STATISTICS


def start_from_node_0(tensors: list[Tensor], network: Communicator) -> int:
    """Broadcast from node 0 the tensors that differ between nodes, and return the bytes sent.

    All ranks must call it.
    """
    with network.agreement("comparing the models") as setup:
        setup["model"] = describe_layout(tensors)
    return copy_from_node_0(differing(tensors, network), network)


class Untrained:
    """The buffers and frozen parameters of a model. There are none if `model` is None.

    They are looked up on each call, because modules may replace them. Their keys are the same with
    or without DDP, `torch.compile` or a framework's wrapper around the model.
    """

    def __init__(self, model: nn.Module | None, inner: Optimizer, network: Communicator) -> None:
        self._model, self._inner, self._network = (
            None if model is None else ref(model),
            inner,
            network,
        )

    @property
    def model(self) -> nn.Module | None:
        """The model, or None. This is a weak reference, since the model may hold the wrapper."""
        return None if self._model is None else self._model()

    def buffers(self, *, only_learned: bool = False) -> dict[str, Tensor]:
        """Return the model's non-empty, unsharded buffers by key.

        `only_learned` keeps just the persistent ones that are not statistics, such as a codebook.
        """
        keys, counts = dict[Tensor, str](), Counter[str]()
        for module in [] if self.model is None else self.model.modules():
            for name, buffer in module.named_buffers(recurse=False):
                is_learned = _torch.is_persistent(module, name) and not is_statistic(name)
                for part in usable([buffer]) if is_learned or not only_learned else []:
                    counts[name] += 1
                    keys.setdefault(part, f"{name}/{counts[name]}")
        return {key: each for each, key in keys.items() if each.numel() and not is_sharded(each)}

    def parameters(self) -> list[Tensor]:
        """Return the model's parameters that belong to no wrapper's optimizer."""
        if self.model is None:
            return []
        held = {each for owner in (self._inner, *wrappers) for each in parameters_of(owner)}
        reshard(held)  # Otherwise the model would list FSDP's all-gathered copies.
        others = usable(each for each in self.model.parameters() if each not in held)
        return [p for p in others if not is_sharded(p) or is_split_over_node(p, self._network)]

    def for_joiners(self) -> dict[str, Tensor]:
        """Return the buffers and copies that a joining machine downloads, if its own differ."""
        copies = self._copies_and_base()[0]
        return self.buffers() | {f"copy {index}": each for index, each in enumerate(copies)}

    def checksum(self) -> str:
        """Return a checksum of the base model and the copies' shapes, which machines must share."""
        copies, base = self._copies_and_base()
        digests = [Entries.of(each, self._network.shards).digest(is_coarse=True) for each in base]
        shapes = [tuple(each.shape) for each in copies]
        return f"{zlib.crc32(repr((shapes, digests)).encode()):08x}"

    def adapter_settings(self) -> dict[str, str]:
        """Return the settings of PEFT's adapters, such as lora_alpha, which no tensor shows."""
        settings = {}
        for module in [] if self.model is None else self.model.modules():
            for config in vars(module).get("peft_config", {}).values():
                for name, value in vars(config).items():
                    is_plain = isinstance(value, bool | int | float | dict)
                    if is_plain and name not in _FREE_ADAPTER_SETTINGS and value != {}:
                        plain = value if isinstance(value, bool | dict) else f"{value:g}"
                        settings[f"adapter setting {name}"] = str(plain)
        return settings

    def _copies_and_base(self) -> tuple[list[Tensor], list[Tensor]]:
        """Split the untrained parameters into copies and the base model.

        A copy has a trained parameter's shape, and so may track it, as an EMA teacher's weights do.
        """
        shapes = {each.shape for each in parameters_of(self._inner) if each.requires_grad}
        copies, base = list[Tensor](), list[Tensor]()
        for each in self.parameters():
            is_copy = isinstance(each, nn.Parameter) and each.shape in shapes
            (copies if is_copy else base).append(each)
        return copies, base
