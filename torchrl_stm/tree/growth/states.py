"""Rows of simulator states, whether those are a tensor or a tensordict, and their hashes."""

from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, namespace, to_bytes
from torchrl_stm.kernels.hashing import hash_bytes
from torchrl_stm.kernels.host import send
from torchrl_stm.kernels.rows import copy_rows
from torchrl_stm.tree.growth.checks import check_device
from torchrl_stm.tree.protocol import ForwardModel, States


class StateRows:
    """`size` rows, in the form of `states`, for trees on `device`."""

    def __init__(self, states: States, size: int, device: torch.device) -> None:
        self._device = device
        self.all: Any = states.new_zeros(torch.Size((size, *states.shape[1:])))

    def __getitem__(self, rows: Array) -> Any:
        if not self._is_bytes_on_host(rows):
            return self.all[send(rows, self._device)]
        # Indexing would wake torch's threads, which then spin on the cores that the model's threads need.
        states = self.all.new_empty((len(rows), *self.all.shape[1:]))
        copy_rows(to_bytes(states), arange(len(rows), rows), to_bytes(self.all), rows)
        return states

    def __setitem__(self, rows: Array, states: States) -> None:
        if self._is_bytes_on_host(rows):
            copy_rows(to_bytes(self.all), rows, to_bytes(states), arange(len(rows), rows))
        elif isinstance(self.all, Tensor):
            to_bytes(self.all)[send(rows, self._device)] = to_bytes(states)
        else:
            self.all[send(rows, self._device)] = states

    def _is_bytes_on_host(self, rows: Array) -> bool:
        return isinstance(self.all, Tensor) and isinstance(rows, np.ndarray) and self.all.is_cpu

    def extend(self, rows: int) -> None:
        states = self.all
        self.all = states.new_zeros(torch.Size((len(states) + rows, *states.shape[1:])))
        self.all[: len(states)] = states


def parts_of(states: States) -> dict[str, Any]:
    """The tensors that make up `states`, in a fixed order."""
    if isinstance(states, Tensor):
        return {"": states}
    return dict(sorted(((str(key), part) for key, part in states.items(True, True)), key=itemgetter(0)))


def bytes_of(states: States) -> Array:
    parts = [to_bytes(part) for part in parts_of(states).values()]
    return namespace(parts[0]).concatenate(parts, 1)


def merge_hashes(model: ForwardModel, states: States, device: torch.device) -> Array | None:
    """`[N, 2]`, if the model has merge keys."""
    if (key := model.merge_key(states)) is None:
        return None
    if key.shape[:1] != states.shape[:1]:
        raise ValueError(
            f"{type(model).__name__}.merge_key must return one row for each of the "
            f"{len(states)} states, got shape {list(key.shape)}."
        )
    check_device(key, device, f"{type(model).__name__}.merge_key", "keys")
    return hash_bytes(to_bytes(key))
