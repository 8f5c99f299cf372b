"""The Triton builds of `hashing.py`, `rows.py` and `selection.py`. Importing this module needs triton."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchrl_stm.kernels.hash_constants import MULTIPLIERS, STRIDES
from torchrl_stm.kernels.triton_cache import checked

_LOW_STRIDE, _HIGH_STRIDE = (tl.constexpr(stride) for stride in STRIDES)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = (tl.constexpr(factor % 2**64) for factor in MULTIPLIERS)
_ROW = tl.constexpr(128)
_TILE = tl.constexpr(64)
_SCAN = tl.constexpr(1024)
_COPY_BLOCK = tl.constexpr(4096)


@triton.jit
def _mix(words: tl.tensor):  # type: ignore[no-untyped-def]  # noqa: ANN202
    x = words.to(tl.uint64, bitcast=True)
    x = (x ^ (x >> 30)) * _FIRST_MULTIPLIER
    x = (x ^ (x >> 27)) * _SECOND_MULTIPLIER
    return (x ^ (x >> 31)).to(tl.int64, bitcast=True)


@checked
@triton.jit
def hash_kernel(words: tl.tensor, hashes: tl.tensor, width: tl.tensor) -> None:
    row = tl.program_id(0).to(tl.int64)
    low = tl.zeros([_ROW], tl.int64)
    high = tl.zeros([_ROW], tl.int64)
    for start in range(0, width, _ROW):
        i = start + tl.arange(0, _ROW)
        word = tl.load(words + row * width + i, mask=i < width, other=0)
        position = (i + 1).to(tl.int64)
        low += tl.where(i < width, _mix(word + position * _LOW_STRIDE), 0)
        high += tl.where(i < width, _mix(word + position * _HIGH_STRIDE), 0)
    tl.store(hashes + 2 * row, _mix(tl.sum(low)))
    tl.store(hashes + 2 * row + 1, _mix(tl.sum(high)))


@checked
@triton.jit
def order_kernel(scores: tl.tensor, tie_breaks: tl.tensor, order: tl.tensor, width: tl.tensor) -> None:
    # A node's place is the number of nodes that beat it: no sort, and no traffic between programs.
    row = tl.program_id(0).to(tl.int64) * width
    i = tl.program_id(1) * _TILE + tl.arange(0, _TILE)
    score = tl.load(scores + row + i, mask=i < width, other=0)[:, None]
    tie = tl.load(tie_breaks + row + i, mask=i < width, other=0)[:, None]
    place = tl.zeros([_TILE], tl.int32)
    for start in range(0, width, _TILE):
        j = start + tl.arange(0, _TILE)
        rival_score = tl.load(scores + row + j, mask=j < width, other=0)[None, :]
        rival_tie = tl.load(tie_breaks + row + j, mask=j < width, other=0)[None, :]
        wins_tie = (rival_tie < tie) | ((rival_tie == tie) & (j[None, :] < i[:, None]))
        wins = (rival_score > score) | ((rival_score == score) & wins_tie)
        place += tl.sum((wins & (j[None, :] < width)).to(tl.int32), 1)
    tl.store(order + row + place, i, mask=i < width)


@triton.jit
def _load_reaches(  # type: ignore[no-untyped-def]  # noqa: ANN202
    reaches: tl.tensor, i: tl.tensor, width: tl.tensor, actions: tl.tensor, lanes: tl.constexpr
):
    a = tl.arange(0, lanes)[None, :]
    inside = (i[:, None] < width) & (a < actions)
    return tl.load(reaches + i[:, None] * actions + a, mask=inside, other=0) != 0


@checked
@triton.jit
def select_kernel(
    reaches: tl.tensor,
    keep: tl.tensor,
    width: tl.tensor,
    actions: tl.tensor,
    limit: tl.tensor,
    lanes: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * width
    first = tl.zeros([lanes], tl.int32) + width
    for start in range(0, width, _TILE):
        i = start + tl.arange(0, _TILE)
        reached = _load_reaches(reaches + row * actions, i, width, actions, lanes)
        first = tl.minimum(first, tl.min(tl.where(reached, i[:, None], width), 0))
    # Actions that share their first node reserve it once.
    a = tl.arange(0, lanes)
    repeated = tl.max(((first[:, None] == first[None, :]) & (a[None, :] < a[:, None])).to(tl.int32), 1)
    room = limit - tl.sum(((first < width) & (repeated == 0)).to(tl.int32))
    for start in range(0, width, _TILE):
        i = start + tl.arange(0, _TILE)
        reached = _load_reaches(reaches + row * actions, i, width, actions, lanes)
        reserved = tl.max((i[:, None] == first[None, :]).to(tl.int32), 1)
        other = tl.max(reached.to(tl.int32), 1) * (1 - reserved)
        tl.store(keep + row + i, (reserved != 0) | ((other != 0) & (tl.cumsum(other) <= room)), i < width)
        room -= tl.sum(other)


@checked
@triton.jit
def compact_kernel(mask: tl.tensor, indices: tl.tensor, length: tl.tensor, count: tl.tensor) -> None:
    # Each program recounts the blocks before its own, which is cheaper than a second launch.
    own = tl.program_id(0) * _SCAN
    before = tl.zeros([_SCAN], tl.int32)
    for start in range(0, own, _SCAN):
        before += tl.load(mask + start + tl.arange(0, _SCAN)).to(tl.int32)
    i = own + tl.arange(0, _SCAN)
    chosen = tl.load(mask + i, mask=i < length, other=0).to(tl.int32)
    place = tl.sum(before) + tl.cumsum(chosen) - 1
    tl.store(indices + place, i, mask=(chosen != 0) & (place < count))


@checked
@triton.jit
def overwrite_kernel(target: tl.tensor, source: tl.tensor, indices: tl.tensor, width: tl.tensor) -> None:
    row = tl.program_id(0).to(tl.int64)
    index = tl.load(indices + row).to(tl.int64)
    if index >= 0:
        for start in range(0, width, _COPY_BLOCK):
            i = start + tl.arange(0, _COPY_BLOCK)
            tl.store(target + row * width + i, tl.load(source + index * width + i, i < width), i < width)


def overwrite_rows(target: Tensor, source: Tensor, indices: Tensor) -> Tensor:
    target_bytes, source_bytes = (rows.view(len(rows), -1).view(torch.uint8) for rows in (target, source))
    with torch.cuda.device_of(target):
        overwrite_kernel[(len(target),)](
            target_bytes, source_bytes, indices.contiguous(), target_bytes.shape[1]
        )
    return target


def hash_words(words: Tensor) -> Tensor:
    hashes = words.new_empty(len(words), 2)
    with torch.cuda.device_of(words):
        hash_kernel[(len(words),)](words.contiguous(), hashes, words.shape[1], num_warps=1)
    return hashes


def best_first(scores: Tensor, tie_breaks: Tensor) -> Tensor:
    rows, width = scores.shape
    order = scores.new_empty(rows, width, dtype=torch.int64)
    with torch.cuda.device_of(scores):
        grid = (rows, triton.cdiv(width, _TILE.value))
        order_kernel[grid](scores.contiguous(), tie_breaks.contiguous(), order, width)
    return order


def select_covering(reaches: Tensor, limit: int) -> Tensor:
    rows, width, actions = reaches.shape
    keep = reaches.new_empty(rows, width)
    with torch.cuda.device_of(reaches):
        lanes = triton.next_power_of_2(actions)
        select_kernel[(rows,)](reaches.contiguous(), keep, width, actions, limit, lanes)
    return keep


def true_indices(mask: Tensor, count: int) -> Tensor:
    indices = mask.new_empty(count, dtype=torch.int64)
    if count:
        with torch.cuda.device_of(mask):
            grid = (triton.cdiv(len(mask), _SCAN.value),)
            compact_kernel[grid](mask.contiguous(), indices, len(mask), count)
    return indices
