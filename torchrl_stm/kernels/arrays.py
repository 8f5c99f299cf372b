"""The tree's bookkeeping is written once, over NumPy arrays on a CPU and tensors on any other device.

It is hundreds of operations on small arrays, and torch takes several times as long as NumPy to start each.
So that code keeps to what both libraries spell alike, and takes their functions from `namespace`.
"""

import functools
import math
import mmap
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Any  # np.ndarray or Tensor, never mixed

# From the heap, a batch of wide trees would stay resident after it is freed. Pages of their own go back to
# the system, and those that hold only padding are never resident at all.
_OWN_PAGES_FROM = 2**23
_SHARED_DTYPES = (torch.int64, torch.float32, torch.float64)  # NumPy takes their views faster.


def is_on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def to_array(tensor: Tensor) -> Array:
    """Shares the tensor's memory."""
    if not is_on_host(tensor):
        return tensor
    return tensor.numpy(force=tensor.requires_grad)  # forcing takes three times as long


def to_tensor(array: Array) -> Tensor:
    """Shares the array's memory."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else array


def namespace(array: Array) -> ModuleType:
    return np if isinstance(array, np.ndarray) else torch


def arange(count: int, like: Array) -> Array:
    if isinstance(like, np.ndarray):
        return np.arange(count, dtype=np.int64)
    return torch.arange(count, device=like.device)


def as_float64(array: Array) -> Array:
    xp = namespace(array)
    return xp.asarray(array, dtype=xp.float64)


def zeros(shape: int | tuple[int, ...], dtype: torch.dtype, like: Array) -> Array:
    if not isinstance(like, np.ndarray):
        return torch.zeros(shape, dtype=dtype, device=like.device)
    size = (math.prod(shape) if isinstance(shape, tuple) else shape) * dtype.itemsize
    if size >= _OWN_PAGES_FROM:
        return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), _numpy_dtype(dtype)).reshape(shape)
    return np.zeros(shape, _numpy_dtype(dtype))


@functools.cache
def _numpy_dtype(dtype: torch.dtype) -> np.dtype:
    return np.dtype(str(dtype).removeprefix("torch."))


def to_bytes(rows: Tensor) -> Array:
    """`[N, ...]` of any dtype as `[N, bytes]` uint8; a view if it is contiguous."""
    rows = rows.contiguous()
    count, *sides = rows.shape
    shape = count, math.prod(sides) * rows.element_size()
    if is_on_host(rows) and rows.dtype in _SHARED_DTYPES:
        return to_array(rows).reshape(-1).view(np.uint8).reshape(shape)
    if rows.dtype != torch.uint8:
        rows = rows.detach().as_strided((rows.numel(),), (1,)).view(torch.uint8)
    return to_array(rows).reshape(shape)
