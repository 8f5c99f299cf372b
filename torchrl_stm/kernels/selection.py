"""Selection and compaction. None of them makes the host wait for the device."""

import numpy as np
import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array
from torchrl_stm.kernels.gpu import GpuKernel


@GpuKernel
def best_first(scores: Tensor, tie_breaks: Tensor) -> Tensor:
    """The order of each row of `[B, N]` by falling score, then rising tie-break, then position."""
    shuffled = tie_breaks.argsort(dim=1, stable=True)
    return shuffled.gather(1, scores.gather(1, shuffled).argsort(dim=1, descending=True, stable=True))


@GpuKernel
def select_covering(reaches: Tensor, limit: int) -> Tensor:
    """Marks up to `limit` nodes a row: the first that each action reaches, then the first of the rest.

    Args:
        reaches: `[B, N, A]` bool, with the best node first. A node that no action reaches is padding.
        limit: At least `A`.

    Returns:
        `[B, N]` bool.
    """
    reserved = (reaches & (reaches.cumsum(1) == 1)).any(2)
    others = reaches.any(2) & ~reserved
    return reserved | (others & (others.cumsum(1) <= limit - reserved.sum(1, keepdim=True)))


def compact(mask: Array, count: int) -> Array:
    """The indices of the `count` true entries of `mask` (`[N]`), in order."""
    return mask.nonzero()[0] if isinstance(mask, np.ndarray) else true_indices(mask, count)


@GpuKernel
def true_indices(mask: Tensor, count: int) -> Tensor:
    return torch.searchsorted(mask.cumsum(0), torch.arange(1, count + 1, device=mask.device))
