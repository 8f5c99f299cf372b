"""128-bit hashes of rows, and the search for equal ones.

A row is read as 64-bit words. Each half of its hash is `mix(sum(mix(word + position * stride)))` with
its own stride, so the words can be taken in any order, and every build gives the same bits. Without
the outer mix, the hashes of rows that share words would be correlated.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, namespace, to_bytes, to_tensor, zeros
from torchrl_stm.kernels.gpu import GpuKernel
from torchrl_stm.kernels.hash_constants import MULTIPLIERS, STRIDES
from torchrl_stm.kernels.numba_cache import cached_jit
from torchrl_stm.kernels.threads import rows_worth_a_thread, run_split


def hash_rows(rows: Tensor) -> Tensor:
    """Hashes the bytes of each row of `[N, ...]` to `[N, 2]` int64."""
    return to_tensor(hash_bytes(to_bytes(rows)))


def hash_bytes(rows: Array) -> Array:
    """Hashes each row of a contiguous `[N, bytes]` uint8 array to `[N, 2]` int64."""
    count, size = rows.shape
    misaligned = isinstance(rows, Tensor) and rows.storage_offset() % 8
    if size % 8 or not size or misaligned:
        padded = zeros((count, max(8, size + -size % 8)), torch.uint8, rows)
        padded[:, :size] = rows
        rows = padded
    words = rows.view(namespace(rows).int64)
    if isinstance(words, np.ndarray):
        hashes = np.empty((count, 2), np.int64)
        run_split(_hash_words, count, words, hashes, least=rows_worth_a_thread(size))
        return hashes
    return hash_words(words)


def first_equal(keys: Array) -> Array:
    """For each of the `[N, 2]` hashes, the index of the first that equals it."""
    return _first_equal(keys) if isinstance(keys, np.ndarray) else first_equal_reference(keys)


def group(mask: Array, envs: Array, keys: Array) -> tuple[Array, Array]:
    """Groups the rows in `mask` that are equal in env and in their `[N, K]` int64 key.

    Returns:
        The first row of each row's group, and the mask of those first rows. Rows outside `mask` are
        grouped among themselves.
    """
    return _group(mask, envs, keys) if isinstance(mask, np.ndarray) else group_reference(mask, envs, keys)


def group_reference(mask: Tensor, envs: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    owners = torch.where(mask, envs, -1).unsqueeze(1)
    first = first_equal_reference(hash_rows(torch.cat([owners, keys], 1)))
    return first, mask & (first == torch.arange(len(first), device=first.device))


@GpuKernel
def hash_words(words: Tensor) -> Tensor:
    positions = torch.arange(1, words.shape[1] + 1, device=words.device)
    sums = [_mix_tensor(words + positions * stride).sum(1) for stride in STRIDES]
    return _mix_tensor(torch.stack(sums, 1))


def first_equal_reference(keys: Tensor) -> Tensor:
    """Sorts where `torch.unique` would make the host wait for the device."""
    order = keys[:, 1].argsort(stable=True)
    order = order[keys[order, 0].argsort(stable=True)]
    ordered = keys[order]
    starts_run = (ordered != ordered.roll(1, 0)).any(1)
    run_start = (torch.arange(len(keys), device=keys.device) * starts_run).cummax(0).values
    return torch.empty_like(order).scatter_(0, order, order[run_start])


def _mix_tensor(x: Tensor) -> Tensor:
    x = _xor_shift(x, 30) * MULTIPLIERS[0]
    x = _xor_shift(x, 27) * MULTIPLIERS[1]
    return _xor_shift(x, 31)


def _xor_shift(x: Tensor, bits: int) -> Tensor:
    return x ^ ((x >> bits) & ((1 << (64 - bits)) - 1))


@numba.njit(inline="always")
def _mix(word: int | np.uint64) -> np.uint64:
    x = np.uint64(word)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(MULTIPLIERS[0])
    x = (x ^ (x >> np.uint64(27))) * np.uint64(MULTIPLIERS[1])
    return x ^ (x >> np.uint64(31))


@cached_jit()
def _hash_words(first: int, stride: int, words: np.ndarray, hashes: np.ndarray) -> None:
    for row in range(first, len(words), stride):
        low = high = np.uint64(0)
        for i in range(words.shape[1]):
            low += _mix(words[row, i] + (i + 1) * STRIDES[0])
            high += _mix(words[row, i] + (i + 1) * STRIDES[1])
        hashes[row, 0] = _mix(low)
        hashes[row, 1] = _mix(high)


@cached_jit()
def _first_equal(keys: np.ndarray) -> np.ndarray:
    size = 2
    while size < 2 * len(keys):
        size *= 2
    buckets = np.full(size, -1, np.int64)
    first = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        bucket = keys[row, 0] & (size - 1)
        seen = buckets[bucket]
        while seen >= 0 and (keys[seen, 0] != keys[row, 0] or keys[seen, 1] != keys[row, 1]):
            bucket = (bucket + 1) & (size - 1)
            seen = buckets[bucket]
        if seen < 0:
            seen = buckets[bucket] = row
        first[row] = seen
    return first


@cached_jit()
def _group(mask: np.ndarray, envs: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    words = np.empty((len(keys), 1 + keys.shape[1]), np.int64)
    for row in range(len(keys)):
        words[row, 0] = envs[row] if mask[row] else -1
        for i in range(keys.shape[1]):
            words[row, 1 + i] = keys[row, i]
    hashes = np.empty((len(keys), 2), np.int64)
    _hash_words(0, 1, words, hashes)
    first = _first_equal(hashes)
    is_first = np.empty(len(keys), np.bool_)
    for row in range(len(keys)):
        is_first[row] = mask[row] and first[row] == row
    return first, is_first
