"""Copies, sums and numbers rows: compiled loops for NumPy arrays, tensor operations for other devices."""

import numpy as np
import torch

from torchrl_stm.kernels.arrays import Array
from torchrl_stm.kernels.gpu import GpuKernel
from torchrl_stm.kernels.host import send
from torchrl_stm.kernels.numba_cache import cached_jit
from torchrl_stm.kernels.threads import rows_worth_a_thread, run_split


def copy_rows(target: Array, target_rows: Array, source: Array, source_rows: Array) -> None:
    """`target[target_rows] = source[source_rows]`, for two-dimensional arrays. Rows may be on the host."""
    if isinstance(target, np.ndarray):
        least = rows_worth_a_thread(target.shape[1] * target.itemsize)
        run_split(_copy_rows, len(target_rows), target, target_rows, source, source_rows, least=least)
    else:
        target[send(target_rows, target.device)] = source[send(source_rows, source.device)]


@GpuKernel
def overwrite_rows(target: torch.Tensor, source: torch.Tensor, indices: torch.Tensor) -> torch.Tensor:
    """Sets `target[i] = source[indices[i]]` where the int32 `indices[i]` is not negative. Returns `target`.

    Both are contiguous. The Triton kernel does not touch the other rows.
    """
    mask = (indices >= 0).view(-1, *[1] * (target.ndim - 1))
    return target.copy_(torch.where(mask, source[indices.clamp(min=0)], target))


def sum_rows(values: Array, groups: Array, num_groups: int) -> Array:
    """Adds up the rows of `[N]` or `[N, K]` by group, in their order."""
    if isinstance(values, torch.Tensor):
        return _sum_tensor_rows(values, groups, num_groups)
    sums = np.zeros((num_groups, *values.shape[1:]), values.dtype)
    into, added = (sums, values) if values.ndim == 2 else (sums[:, None], values[:, None])
    _sum_rows(into, added, groups)
    return sums


def _sum_tensor_rows(values: torch.Tensor, groups: torch.Tensor, num_groups: int) -> torch.Tensor:
    if not values.is_floating_point():
        return values.new_zeros(num_groups, *values.shape[1:]).index_add_(0, groups, values)
    # On a GPU, `index_add_` rounds in any order. With two dimensions, this adds a run's rows one by one.
    ordered, order = groups.sort(stable=True)
    offsets = torch.searchsorted(ordered, torch.arange(num_groups + 1, device=groups.device))
    rows = (values if values.ndim == 2 else values[:, None])[order]
    return torch.segment_reduce(rows, "sum", offsets=offsets, unsafe=True).view(num_groups, *values.shape[1:])


def number_by_env(mask: Array, envs: Array, num_envs: int) -> tuple[Array, Array]:
    """Numbers the rows in `mask`, which are ordered by env, from 0 within each env.

    Returns:
        The numbers, which mean nothing outside `mask`, and each env's count.
    """
    counts = sum_rows(mask * 1, envs, num_envs)
    return mask.cumsum(0) - 1 - (counts.cumsum(0) - counts)[envs], counts


@cached_jit()
def _copy_rows(
    first: int,
    stride: int,
    target: np.ndarray,
    target_rows: np.ndarray,
    source: np.ndarray,
    source_rows: np.ndarray,
) -> None:
    for i in range(first, len(target_rows), stride):
        into, out_of = target[target_rows[i]], source[source_rows[i]]
        for j in range(len(into)):
            into[j] = out_of[j]


@cached_jit()
def _sum_rows(sums: np.ndarray, values: np.ndarray, groups: np.ndarray) -> None:
    for row in range(len(values)):
        into, added = sums[groups[row]], values[row]
        for column in range(len(added)):
            into[column] += added[column]
