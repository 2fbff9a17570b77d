"""Parameters sharded by `fully_shard`: checks of the sharding, and each shard's place and size."""

from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor

from decentorch import _torch
from decentorch.comm import Communicator, ProcessGroup
from decentorch.comm.nodes import ShardedGroup, TwoLevel
from decentorch.comm.open import OpenNetwork
from decentorch.errors import UsageError

_SETUP = (
    'Make a device mesh with the dimensions ("replicate", "shard"), call fully_shard with '
    'mesh=mesh["shard"], and wrap with communicator=dt.ProcessGroup(mesh["replicate"].get_group()).'
)


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")  # Importing DTensor would take most of a second.


def over_shards(network: Communicator, parameters: Sequence[Tensor]) -> Communicator:
    """Return a communicator whose nodes are the groups of ranks that shard `parameters`."""
    first = next(filter(is_sharded, parameters), None)
    if first is not None and isinstance(network, OpenNetwork):
        network.shards = network.machine
    if first is None or not isinstance(network, ProcessGroup) or isinstance(network, TwoLevel):
        return network
    return ShardedGroup(network, _group_of(first))


def check_sharding(parameters: Sequence[Tensor], network: Communicator) -> None:
    """Raise `UsageError` unless each trained entry is on exactly one rank of its node."""
    if not network.is_alone and any(map(_torch.is_flattened_by_fsdp1, parameters)):
        raise UsageError(f"FullyShardedDataParallel is not supported, but fully_shard is. {_SETUP}")
    sharded = [each for each in parameters if is_sharded(each)]
    if not sharded and network.shards is None:
        return
    if network.shards is None:
        raise UsageError(
            "Sharded parameters need a dt.ProcessGroup, or an invitation and several ranks, and "
            "must be in the optimizer when it is wrapped. TwoLevel or a Simulator cannot hold "
            f"them, nor can an OpenNetwork without an invitation. {_SETUP}"
        )
    for parameter in sharded:
        if not is_split_over_node(parameter, network):
            mesh, placements = _placement_of(parameter)
            raise UsageError(
                f"A parameter has the placements {placements} on a mesh of the ranks "
                f"{mesh.mesh.tolist()}, but all must be split over the same ranks, along one "
                "dimension of their mesh. HSDP's two dimensions would all-reduce between the "
                f"replicas on top of the gossip, and tensor parallelism is not supported. {_SETUP}"
            )
        if _torch.local(parameter).is_meta:
            raise UsageError(
                "The parameters are on the meta device. Call model.to_empty(device=...) and "
                "initialize them before wrapping."
            )
    if sharded and network.shares_peers(_group_of(sharded[0])):
        raise UsageError(
            f"The ranks {network.node_ranks} hold different shards of one model, but the "
            f"communicator would mix them as if they were copies. {_SETUP}"
        )
    whole = [each for each in parameters if each.requires_grad and not is_sharded(each)]
    if whole and len(network.node_ranks) > 1:
        raise UsageError(
            f"{len(whole)} trained parameter(s) are not sharded, the first of shape "
            f"{tuple(whole[0].shape)}, so the ranks of a node would each train their own. Call "
            "fully_shard on the root module too, and make the optimizer before any forward pass."
        )


def is_split_over_node(tensor: Tensor, network: Communicator) -> bool:
    mesh, placements = _placement_of(tensor)
    used = [each for each, size in zip(placements, mesh.shape, strict=True) if size > 1]
    return (
        network.shards is not None
        and sorted(mesh.mesh.flatten().tolist()) == sorted(network.node_ranks)
        and len(used) <= 1
        and all(each.is_shard() for each in used)
    )


def split_of(tensor: Tensor) -> tuple[int, int]:
    """Return the dimension along which `tensor` is sharded, and the number of shards."""
    mesh, placements = _placement_of(tensor)
    return getattr(placements[_mesh_dimension(mesh)], "dim", 0), mesh.size()


def shard_in(whole: Tensor, tensor: Tensor) -> Tensor:
    """Return the view of the unsharded `whole` that matches this rank's shard of `tensor`."""
    if not is_sharded(tensor):
        return whole
    (dimension, count), mesh = split_of(tensor), _placement_of(tensor)[0]
    length, place = whole.shape[dimension], mesh.get_local_rank(_mesh_dimension(mesh))
    start = min(place * -(-length // count), length)
    return whole.narrow(dimension, start, _torch.local(tensor).shape[dimension])


def largest_shard(tensor: Tensor) -> int:
    """Return the number of entries in the tensor's largest shard."""
    if not is_sharded(tensor) or tensor.numel() <= 1:
        return tensor.numel()
    dimension, count = split_of(tensor)
    length = tensor.shape[dimension]
    return tensor.numel() // length * -(-length // count)


def _placement_of(tensor: Any) -> tuple[Any, tuple[Any, ...]]:
    return tensor.device_mesh, tensor.placements


def _mesh_dimension(mesh: Any) -> int:
    return max((index for index, size in enumerate(mesh.shape) if size > 1), default=mesh.ndim - 1)


def _group_of(tensor: Tensor) -> dist.ProcessGroup:
    mesh, _ = _placement_of(tensor)
    return mesh.get_group(_mesh_dimension(mesh))
