"""A stand-in for CUDA. Tensors compute on the CPU, and their storage says which GPU they are on.

It raises where CUDA would, and lists the places where the host would wait for the GPU. It has no
streams and no kernels, so it cannot show a race or a fault of alignment. The device "mps"
is the same, without float64 and without slices of a storage.
"""

import time
import traceback
import warnings
import weakref
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

from decentorch.runtime.asynchronous import AsynchronousRuntime
from decentorch.streams.link import Link

CPU = torch.device("cpu")
# The host needs their result, or at least its size.
_READ_BY_HOST = {
    *("_local_scalar_dense", "equal", "is_nonzero", "allclose", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors"),
}
_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
# torch.use_deterministic_algorithms refuses these on CUDA, in some version that we support.
_NOT_DETERMINISTIC = {"put", "put_", "histc", "kthvalue", "median", "index_reduce", "index_reduce_"}
_FROM_HOST_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}


@contextmanager
def unobserved():
    """Inside, every tensor is the plain CPU tensor that it really is."""
    # torch's `_disable_current_modes` does the same, but its checks take longer than an operation.
    modes = [_pop_mode() for _ in range(torch._C._len_torch_dispatch_stack())]
    try:
        with torch._C.DisableTorchFunction():
            yield
    finally:
        for mode in reversed(modes):
            _push_mode(mode)


def _storage_of(tensor):
    with torch._C.DisableTorchFunction():
        tensor = getattr(tensor, "_local_tensor", tensor)
        if tensor.layout != torch.strided:
            with unobserved():
                tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


def device_of(value):
    """Of a tensor or a storage."""
    return getattr(_storage_of(value) if isinstance(value, Tensor) else value, "on_gpu", CPU)


def tensors_in(*values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(*value)


def _is_pinned(tensor):
    return hasattr(_storage_of(tensor), "is_page_locked")


def _adds_to_one_place_twice(name, target, dim=None, index=None, *_):
    if name.rstrip("_") not in ("scatter_add", "index_add") or not target.is_floating_point():
        return False
    with unobserved():
        return bool((index.sort(dim := dim if index.dim() > 1 else 0)[0].diff(dim=dim) == 0).any())


def _caller():
    for frame, line in traceback.walk_stack(None):
        if (module := frame.f_globals.get("__name__", "")).startswith("decentorch."):
            return f"{module}:{line}"
    return "outside the library"


class Host:
    """A machine with some GPUs.

    Attributes:
        waits: An entry for each time that it waited for one.
        unordered: An entry for each sum whose order a GPU would not keep.
        pinned: The bytes that torch would have pinned so far.
        allocated: The bytes on its GPUs, and `peak` the most that they have been.
    """

    def __init__(self, gpus):
        self.gpus, self.current, self.waits = gpus, 0, []
        self.used, self.warns, self.unordered, self.pinned = set(), False, [], 0
        self.allocated = self.peak = self.busy_until = 0

    def occupy(self, seconds):
        """Queue work that takes a GPU this long, and the host no time."""
        self.busy_until = max(self.busy_until, time.perf_counter()) + seconds

    def wait(self, *_):
        self.waits.append(_caller())
        if (seconds := self.busy_until - time.perf_counter()) > 0:
            time.sleep(seconds)
        if self.warns:
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)

    def resolve(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        if device.type in ("cuda", "mps") and device.index is None:
            return torch.device(device.type, self.current)
        if device.type == "cuda" and device.index >= self.gpus:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return device

    def set_device(self, device):
        self.current = self.resolve(device).index

    def place(self, result, device):
        if device != CPU:
            self.used.add(device.index)
            for tensor in tensors_in(result):
                if device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
                    raise TypeError(f"MPS doesn't support float64, at {_caller()}")
                self.allocate(_storage_of(tensor), device)
        return result

    def allocate(self, storage, device):
        if device_of(storage) == CPU:
            self._count(storage.nbytes())
            weakref.finalize(storage, self._count, -storage.nbytes())
        storage.on_gpu = device

    def _count(self, change):
        self.allocated += change
        self.peak = max(self.peak, self.allocated)

    def restore_location(self, storage, location):
        """What `torch.load` does for a `map_location`."""
        if (device := self.resolve(location)) != CPU:
            self.allocate(storage, device)
        return storage

    def pin(self, tensor):
        _storage_of(tensor).is_page_locked = True
        self.pinned += 1 << (tensor.nbytes - 1).bit_length()
        return tensor

    def note_copy(self, target, source, non_blocking):
        """A copy between the host and a GPU."""
        if not target.numel() or (device_of(target) == CPU) == (device_of(source) == CPU):
            return
        if not non_blocking:
            self.wait()
        elif device_of(target) == CPU:
            _storage_of(target).ready_after = len(self.waits) + 1
        elif _is_pinned(source):  # Other memory is copied before the call returns.
            _storage_of(source).free_after = len(self.waits) + 1

    def check_free(self, tensor):
        if getattr(_storage_of(tensor), "free_after", 0) > len(self.waits):
            raise RuntimeError(f"Pinned memory is overwritten during its upload, at {_caller()}")

    def check_ready(self, tensor):
        if getattr(_storage_of(tensor), "ready_after", 0) > len(self.waits):
            raise RuntimeError(f"A copy from the GPU is read before any wait, at {_caller()}")


class _Kernels(TorchDispatchMode):
    """What happens below autograd: where results land, and which arguments may meet."""

    def __init__(self, host):
        super().__init__()
        self._host = host

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name, host = kwargs or {}, op.overloadpacket.__name__, self._host
        if any(each.__name__ == "DTensor" for each in types):
            return NotImplemented  # It comes back here with its shards.
        if op.namespace != "aten" or op.is_view:
            return op(*args, **kwargs)
        if op._schema.is_mutable:
            for target in tensors_in(kwargs.get("out", args[:1])):
                host.check_free(target)
        if name == "copy_":
            host.note_copy(args[0], args[1], args[2:] and args[2])
            return op(*args, **kwargs)
        if name == "set_":
            if args[1:] and device_of(args[0]) != device_of(args[1]):
                raise RuntimeError(f"set_ was given a storage on another device, at {_caller()}")
            return op(*args, **kwargs)
        operands = list(tensors_in(args, *kwargs.values()))
        if name in _INDEXED and device_of(args[0]) != CPU:
            operands = self._without_indices(args)
        placed = [(each, device_of(each)) for each in operands]
        for each, device in placed:
            if device == CPU:
                host.check_ready(each)
        if not (gpus := {device for _, device in placed} - {CPU}):
            return op(*args, **kwargs)
        self._check_devices(op, placed, gpus, kwargs)
        if name in _NOT_DETERMINISTIC and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{op} has no deterministic implementation, at {_caller()}")
        if _adds_to_one_place_twice(name, *args):
            host.unordered.append(_caller())
        if name in _READ_BY_HOST or (name == "repeat_interleave" and not kwargs.get("output_size")):
            host.wait()
        return host.place(op(*args, **kwargs), gpus.pop())

    def _without_indices(self, args):
        """Indices on the host are copied to the GPU, and a mask has to be counted."""
        indices, values = list(tensors_in(args[1])), list(tensors_in(args[2:]))
        is_fill = len(indices) == 1 and values and device_of(values[0]) == CPU
        for index in indices:
            is_mask = index.dtype == torch.bool
            if index.numel() and (device_of(index) == CPU or (is_mask and not is_fill)):
                self._host.wait()
            elif index.numel() and is_fill and not is_mask:
                self._host.wait()  # The number to be written is copied over.
        return [args[0], *values]

    @staticmethod
    def _check_devices(op, placed, gpus, kwargs):
        # A single number may come from the host, as long as it is only read.
        on_host = [each for each, device in placed if device == CPU]
        target = kwargs.get("out", placed[0][0]) if op._schema.is_mutable else None
        if len(gpus) > 1 or any(each.dim() or each is target for each in on_host):
            raise RuntimeError(f"Expected all tensors to be on the same device: {op}, {_caller()}")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a 'cuda' device type for generator, at {_caller()}")


class _Calls(TorchFunctionMode):
    """What Python sees: a tensor's device, and the calls that name one."""

    def __init__(self, host):
        super().__init__()
        self._host = host

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name, host = dict(kwargs or {}), getattr(function, "__name__", ""), self._host
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        if name == "pin_memory":
            return host.pin(args[0].clone())
        if name == "is_pinned":
            return _is_pinned(args[0])
        if name == "__deepcopy__":
            with unobserved():
                return host.place(function(*args, **kwargs), device_of(args[0]))
        if name in ("tolist", "numpy", "__array__"):
            host.check_ready(args[0])
            if device_of(args[0]) != CPU:
                if name != "tolist" and not kwargs.get("force"):
                    raise TypeError(f"can't convert a cuda tensor to numpy, at {_caller()}")
                host.wait()
            with unobserved():
                return function(*args, **kwargs)
        if name == "new_tensor":
            kwargs.setdefault("device", device_of(args[0]))
        if kwargs.pop("pin_memory", None):
            return host.pin(self.__torch_function__(function, types, args, kwargs))
        if kwargs.get("device") is not None and name != "_parse_to":
            return self._created(function, name, args, kwargs)
        return function(*args, **kwargs)

    @staticmethod
    def _attribute(getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name in ("device", "is_cuda", "is_cpu") and (device := device_of(tensor)) != CPU:
            return device if name == "device" else name == f"is_{device.type}"
        return getter(tensor)

    def _created(self, function, name, args, kwargs):
        if (device := self._host.resolve(kwargs["device"])).type == "meta":
            return function(*args, **kwargs)
        if name in ("as_tensor", "asarray") and isinstance(args[0], Tensor):
            return self._moved("to", args[0], device, kwargs.get("dtype"))
        if device != CPU and kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a 'cuda' device type for generator, at {_caller()}")
        with unobserved():
            result = function(*args, **kwargs | {"device": CPU})
            if device != CPU and name in _FROM_HOST_DATA and result.numel():
                result = result.detach().clone().requires_grad_(result.requires_grad)
                self._host.wait()
        return self._host.place(result, device)

    def _moved(self, name, tensor, *args, copy=False, memory_format=None, **kwargs):
        if name == "cuda":
            args = (args[0] if args else kwargs.pop("device", "cuda"),)
        elif name == "cpu":
            args = (CPU,)
        elif args and isinstance(args[0], Tensor):
            args = device_of(args[0]), args[0].dtype, *args[1:]
        with unobserved():
            device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        device = device_of(tensor) if device is None else self._host.resolve(device)
        options = {"dtype": dtype or tensor.dtype, "memory_format": memory_format}
        if device == device_of(tensor):
            return tensor.to(copy=copy, **options)
        if device_of(tensor).type == "mps" and dtype == torch.float64:  # It converts first.
            raise TypeError(f"MPS doesn't support float64, at {_caller()}")
        with unobserved():
            result = tensor.to(copy=True, **options)
        self._host.note_copy(self._host.place(result, device), tensor, non_blocking)
        return result


def _slice_on_the_same_device(storage, index, real=torch.UntypedStorage.__getitem__):
    part = real(storage, index)
    if isinstance(index, slice) and device_of(storage) != CPU:
        if device_of(storage).type == "mps":
            raise RuntimeError(f"A slice of an MPS storage is invalid, at {_caller()}")
        part.on_gpu = device_of(storage)
    return part


def _in_the_modes_too(host, run):
    """torch's modes hold for one thread only."""

    def observed(runtime):
        with _Kernels(host), _Calls(host):
            run(runtime)

    return observed


class _Event:
    """The GPU is taken to be done only once the host has waited for it."""

    def __init__(self, host):
        self._host, self.synchronize = host, host.wait

    def record(self, *_):
        self._done_after = len(self._host.waits) + 1
        self._time = max(self._host.busy_until, time.perf_counter())

    def elapsed_time(self, end):
        assert end.query(), "an event is timed before the GPU has reached it"
        return 1000 * (end._time - self._time)

    def query(self):
        return len(self._host.waits) >= self._done_after


@contextmanager
def gpus(count=1):
    """Inside, this machine has `count` GPUs. Yields the `Host`."""
    host = Host(count)
    waitable = SimpleNamespace(record=lambda *_: None, synchronize=host.wait, is_capturing=bool)
    cuda = {
        "is_available": lambda: True,
        "device_count": lambda: count,
        "current_device": lambda: host.current,
        "set_device": host.set_device,
        "memory_allocated": lambda index: int(index in host.used),
        "synchronize": host.wait,
        "Event": lambda **_: _Event(host),
        "current_stream": lambda *_: waitable,
        "set_sync_debug_mode": lambda mode: setattr(host, "warns", mode == "warn"),
        "is_current_stream_capturing": lambda: False,
        "get_rng_state": lambda *_: torch.zeros(1),
        "set_rng_state": lambda *_: None,
    }
    accelerator = {
        "current_accelerator": lambda **_: torch.device("cuda"),
        **{name: cuda[name] for name in ("device_count", "current_stream", "synchronize")},
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **cuda))
        stack.enter_context(mock.patch.multiple(torch.accelerator, **accelerator))
        loading = {"default_restore_location": host.restore_location}
        stack.enter_context(mock.patch.multiple(torch.serialization, **loading))
        slicing = mock.patch.object(torch.UntypedStorage, "__getitem__", _slice_on_the_same_device)
        run = _in_the_modes_too(host, AsynchronousRuntime._run)
        rounds = mock.patch.object(AsynchronousRuntime, "_run", run)
        donor = mock.patch.object(Link, "_serve", _in_the_modes_too(host, Link._serve))
        for context in slicing, rounds, donor, _Kernels(host), _Calls(host):
            stack.enter_context(context)
        yield host
