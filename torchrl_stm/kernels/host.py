"""Where a growing tree waits for its device, and what it sends there and back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, to_array, to_tensor


def send(array: Array, device: torch.device) -> Tensor:
    """A tensor on `device`. A copy from the host to a GPU is not waited for."""
    tensor = to_tensor(array)
    return tensor if tensor.device == device else tensor.to(device, non_blocking=device.type == "cuda")


def bring(like: Array, *values: Any) -> list[Any]:
    """Puts the tensors among `values` where the array `like` is. From a GPU, one wait serves them all."""
    if not isinstance(like, np.ndarray):
        return [value.to(like.device) if isinstance(value, Tensor) else value for value in values]
    away = {
        place: value for place, value in enumerate(values) if isinstance(value, Tensor) and not value.is_cpu
    }
    if not away:
        return list(values)
    copies = {place: value.to("cpu", non_blocking=value.is_cuda) for place, value in away.items()}
    for device in {value.device for value in away.values() if value.is_cuda}:
        torch.cuda.current_stream(device).synchronize()
    return [copies.get(place, value) for place, value in enumerate(values)]


def fetch(like: Array, *values: Any) -> list[Array]:
    """As `bring`, but the tensors become arrays of the kind of `like`."""
    return [to_array(value) if isinstance(value, Tensor) else value for value in bring(like, *values)]


class HostReader:
    """Reads counts from the device, and with them the checks made since the last read."""

    def __init__(self) -> None:
        self._checks: list[tuple[Array, str]] = []
        self._later: list[tuple[Array, list[int]]] = []

    @staticmethod
    def is_free(array: Array) -> bool:
        """Whether a value can be read without stalling a device's queue."""
        return isinstance(array, np.ndarray)

    def require(self, condition: Array, message: str) -> None:
        """Raises `ValueError(message)` unless all of `condition` holds: now, or at the next `count`."""
        if not self.is_free(condition):
            self._checks.append((~condition, message))
        elif not condition.all():
            raise ValueError(message)

    def count(self, *masks: Array) -> list[int]:
        """The number of true entries in each mask."""
        if self.is_free(masks[0]):
            return [int(np.count_nonzero(mask)) for mask in masks]
        checks, later, self._checks, self._later = self._checks, self._later, [], []
        waiting = (mask for mask, _ in (*later, *checks))
        counts = iter(torch.stack([mask.sum() for mask in (*masks, *waiting)]).tolist())
        own = [next(counts) for _ in masks]
        for _, found in later:
            found.append(next(counts))
        for failures, (_, message) in zip(counts, checks, strict=True):
            if failures:
                raise ValueError(message)
        return own

    def count_later(self, mask: Array) -> Callable[[], int]:
        """Returns a function that gives the mask's count: at once where that is free, else after `count`."""
        found = self.count(mask) if self.is_free(mask) else []
        if not found:
            self._later.append((mask, found))
        return lambda: found[0]
