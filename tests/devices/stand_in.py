"""Fake GPUs: CPU tensors that report another device.

As on the real ones, tensors of different devices do not mix, NumPy cannot see them, and `mps` lacks float64
and `take`. What would make the host wait is noted, and so are float sums whose order a GPU leaves open.
A tensor's device is a label on its storage, so views share it.
"""

import contextlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CPU = torch.device("cpu")
_NOT_CALLERS = (__file__, f"{Path(torch.__file__).parent}/")
_READS = {
    "item",
    "tolist",
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
    "__format__",
    "equal",
    "allclose",
}
_SIZED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
_UNORDERED_SUMS = {"index_add", "index_add_", "scatter_add", "scatter_add_"}
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "backward"}
_REPORTS = {
    "device": lambda device: device,
    "is_cpu": lambda device: device == CPU,
    "is_cuda": lambda device: device.type == "cuda",
    "is_mps": lambda device: device.type == "mps",
}


def device_of(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.is_meta or not torch._C._has_storage(tensor):
            return tensor.device
        return getattr(tensor.untyped_storage(), "stands_in_for", CPU)


def _tensors(*values):
    found = []
    for value in values:
        if isinstance(value, (list, tuple)):
            found += _tensors(*value)
        elif isinstance(value, Tensor):
            found.append(value)
    return found


def _resolved(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    return torch.device(device.type, device.index or 0) if device.type in ("cuda", "mps") else device


def _has_unordered_gradient(name, args):
    """Whether it may take a float twice, whose two gradients a GPU then adds in any order."""
    if name not in ("gather", "index_select", "repeat_interleave") or not torch.is_grad_enabled():
        return False
    return args[0].requires_grad and (name != "gather" or args[2].shape[args[1]] > 1)


def _is_work(name, given, made):
    if name == "__get__" and not made:  # a shape, a dtype or the like, which most calls are
        return False
    if all(device_of(tensor).type in ("cpu", "meta") for tensor in given + made) or "empty" in name:
        return False
    if name in _READS or name.startswith(("__set", "__i")) or (name[-1] == "_" and name[-2] != "_"):
        return name != "__set__"
    with torch._C.DisableTorchFunction():
        old = [tensor.untyped_storage() for tensor in given if torch._C._has_storage(tensor)]
        new = [tensor.untyped_storage() for tensor in made if torch._C._has_storage(tensor)]
    return name == "_assert_async" or any(all(each is not known for known in old) for each in new)


def _label(result, device):
    for tensor in _tensors(result) if device.type in ("cuda", "mps") else ():
        if device.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError("The MPS framework doesn't support float64.")
        if torch._C._has_storage(tensor):
            tensor.untyped_storage().stands_in_for = device
    return result


class StandIn(TorchFunctionMode):
    """Labels what each operation returns, and checks what it is given.

    Attributes:
        waits: Where the host has waited for a device, as "file:function".
        operations: Likewise, each call that gives a device work. Views and empty tensors give it none.
        switches: For each move to another stream, whether the device had finished its work by then.
        unordered_sums: Where floats or their gradients are added in an order that a GPU would not repeat.
    """

    is_fake = True

    def __init__(self):
        super().__init__()
        self.waits, self.switches, self.unordered_sums, self.is_idle = [], [], [], True
        self.operations = []

    @contextlib.contextmanager
    def record_syncs(self):
        """Yields a list that holds the block's entries of `waits` once the block has exited."""
        syncs, start = [], len(self.waits)
        yield syncs
        syncs += self.waits[start:]

    def note(self, record):
        self.is_idle |= record is self.waits
        frame = sys._getframe()
        while frame.f_code.co_filename.startswith(_NOT_CALLERS):
            frame = frame.f_back
        record.append(f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_code.co_name}")

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        kwargs = kwargs or {}
        tensors = _tensors(*args, *kwargs.values())
        result = self._run(function, name, types, args, kwargs, tensors)
        if _is_work(name, tensors, _tensors(result)):
            self.note(self.operations)
        return result

    def _run(self, function, name, types, args, kwargs, tensors):
        if not all(issubclass(kind, Tensor) for kind in types):
            return NotImplemented  # a tensordict takes over, and its own operations come back here
        if name == "__get__" and (report := _REPORTS.get(getattr(function.__self__, "__name__", None))):
            return report(device_of(args[0]))
        if name in ("to", "cpu", "cuda") and isinstance(args[0], Tensor):
            return self._move(name, *args, **kwargs)
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        if kwargs.get("device") is not None:
            return self._create(function, name, args, kwargs, tensors)
        devices = {device_of(tensor) for tensor in tensors} - {CPU}
        if not devices:
            return function(*args, **kwargs)
        self.is_idle &= name == "__get__"

        device = (
            device_of(args[0]) if name in _MAY_MIX and isinstance(args[0], Tensor) else min(devices, key=str)
        )
        if name in ("__getitem__", "__setitem__"):
            device = self._index(*args)
        elif name == "copy_":
            blocks = not (kwargs.get("non_blocking") or any(args[2:]))
            if blocks and CPU in (device, device_of(args[1])):
                self.note(self.waits)
        elif name not in _MAY_MIX and (
            len(devices) > 1 or any(t.ndim and device_of(t) == CPU for t in tensors)
        ):
            raise RuntimeError(
                f"Expected all tensors to be on the same device in {name}, found {device} and more"
            )
        if device.type == "meta":
            return function(*args, **kwargs)
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            raise TypeError(f"can't convert {device} device type tensor to numpy")
        if name == "take" and device.type == "mps":
            raise NotImplementedError("The operator 'aten::take' is not implemented for the MPS device.")
        if name in _READS | _SIZED_BY_VALUES | {"numpy", "new_tensor"}:
            self.note(self.waits)
        if name == "repeat_interleave" and len(tensors) > 1 and "output_size" not in kwargs:
            self.note(self.waits)
        if (name in _UNORDERED_SUMS and args[0].is_floating_point()) or _has_unordered_gradient(name, args):
            self.note(self.unordered_sums)
        result = function(*args, **kwargs)
        return result if name in _MAY_MIX else _label(result, device)

    def _move(self, name, tensor, *args, **kwargs):
        copy, source = kwargs.pop("copy", False), device_of(tensor)
        if name != "to":
            args, kwargs = (name if not args or args[0] is None else args[0],), {}
        if args and isinstance(args[0], Tensor):
            args = device_of(args[0]), args[0].dtype
        device, dtype, non_blocking, memory_format = torch._C._nn._parse_to(*args, **kwargs)
        target = source if device is None else _resolved(device)
        if source != target and CPU in (source, target) and not non_blocking and tensor.numel():
            self.note(self.waits)
        real = target if target.type == "meta" else CPU
        options = {"copy": copy or source != target, "memory_format": memory_format or torch.preserve_format}
        return _label(tensor.to(real, dtype or tensor.dtype, **options), target)

    def _create(self, function, name, args, kwargs, tensors):
        device = _resolved(kwargs["device"])
        if name in ("as_tensor", "asarray", "tensor"):
            made = function(*args, **kwargs | {"device": CPU})
            source = device_of(tensors[0]) if tensors else CPU
            return self._move("to", _label(made, source), device)
        return _label(
            function(*args, **kwargs | {"device": device if device.type == "meta" else CPU}), device
        )

    def _index(self, tensor, index, *value):
        """Indices may come from the CPU, at the price of a copy. A mask's size must be read back."""
        device, parts = device_of(tensor), index if isinstance(index, tuple) else (index,)
        indices = [part for part in parts if isinstance(part, Tensor | list) or hasattr(part, "__array__")]
        places = {device_of(part) if isinstance(part, Tensor) else CPU for part in indices}
        if places - {device, CPU}:
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        source = device_of(value[0]) if value and isinstance(value[0], Tensor) else CPU
        is_scalar = bool(value) and source == CPU and not getattr(value[0], "ndim", 0)
        if value and indices and source != device and not is_scalar:
            raise RuntimeError(f"Expected all tensors to be on the same device, found {device} and {source}")
        has_mask = any(getattr(part, "dtype", None) == torch.bool for part in indices)
        if has_mask and is_scalar and len(indices) == 1 and places == {device}:
            return device  # torch makes this a masked_fill_
        is_read = any(isinstance(part, Tensor) and not part.ndim for part in indices)
        if (
            has_mask
            or is_read
            or CPU in places
            or (value and source != device and (indices or not is_scalar))
        ):
            self.note(self.waits)
        return device


def _saved_location(storage):
    return str(getattr(getattr(storage, "_untyped_storage", storage), "stands_in_for", CPU))


def saved_devices(path):
    """The devices that a file's tensors would be loaded to."""
    found = set()
    torch.load(path, map_location=lambda storage, location: (found.add(location), storage)[1])
    return found


class _GeneratorType(type):
    def __call__(cls, device=None):
        return torch._C.Generator()

    def __instancecheck__(cls, value):
        return isinstance(value, torch._C.Generator)


@contextlib.contextmanager
def stand_in():
    """Within this, torch has two CUDA devices and an `mps`."""
    mode = StandIn()

    def wait(*_):
        mode.note(mode.waits)

    def nothing(*_, **__):
        return None

    def scope(*_):
        return contextlib.nullcontext()

    def switch(stream):
        mode.switches.append(mode.is_idle)
        return scope()

    event = SimpleNamespace(record=nothing, synchronize=wait, query=lambda: True)
    stream = SimpleNamespace(synchronize=wait, record_event=lambda: event)
    cuda = {
        "is_available": lambda: True,
        "_initialized": False,  # If an earlier test used a real GPU, libraries would call its driver.
        "device_count": lambda: 2,
        "current_device": lambda: 0,
        "get_device_name": lambda *_: "Stand-in",
        "get_device_properties": lambda *_: SimpleNamespace(total_memory=2**34),
        "is_bf16_supported": lambda **_: False,
        "is_current_stream_capturing": lambda: False,
        "default_generators": (torch.Generator(), torch.Generator()),
        "synchronize": wait,
        "set_device": nothing,
        "current_stream": lambda *_: stream,
        "Stream": lambda *_, **__: stream,
        "stream": switch,
        "device": scope,
        "device_of": scope,
    }
    generator = _GeneratorType("Generator", (), {})
    with (
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch.object(torch, "Generator", generator),
        # In a CUDA build of torch, optimisers would ask the driver whether a graph is being captured.
        mock.patch.object(torch.accelerator, "current_accelerator", nothing),
        mock.patch.object(torch.serialization, "location_tag", _saved_location),
        mode,
    ):
        yield mode
