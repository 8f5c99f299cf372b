"""The processes that `torchrun` started, or the only one."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchrl_stm.training.errors import TrainingError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Ranks:
    """This process's place in the job. Every rank has to call the same methods in the same order."""

    index: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the rank that writes the run folder."""
        return self.index == 0

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, in order of rank."""
        values: list[Any] = [value] * self.count
        if self.count > 1:
            with _communicating():
                dist.all_gather_object(values, value)
        return values

    def average_(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor with its mean over the ranks, in one exchange."""
        if self.count > 1:
            flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
            with _communicating():
                dist.all_reduce(flat)
            means = flat.div_(self.count).split([tensor.numel() for tensor in tensors])
            for tensor, mean in zip(tensors, means, strict=True):
                tensor.copy_(mean.view(tensor.shape))


@contextlib.contextmanager
def join_ranks(device: torch.device) -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # A dead rank is noticed at once. The timeout only has to outlast a slow batch of deep trees.
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(hours=2))
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


@contextlib.contextmanager
def _communicating() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise TrainingError(f"lost contact with another rank: {str(error).splitlines()[0]}") from None
