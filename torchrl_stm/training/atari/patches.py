"""Runs the Nature CNN once on each distinct patch of a batch of frames, on the CPU.

Sibling leaves differ in a few pixels, and all frames of a game share a background. A layer's output depends
only on the patch below it, so each layer is a table of distinct outputs and a grid of row numbers.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchrl_stm.kernels.rows import sum_rows
from torchrl_stm.kernels.windows import distinct_windows

BLOCK = 4
"""The first stride. Frames are cut into blocks of this side, whose lines are one int32 each."""


def is_mergeable(pixels: Tensor) -> bool:
    """Whether this is a batch of the frames that the trunk is made for, on the CPU."""
    return (
        pixels.is_cpu
        and pixels.dtype in (torch.uint8, torch.int8)
        and pixels.shape[1:] == (4, 84, 84)
        and len(pixels) > 0
    )


def merged_trunk(pixels: Tensor, divisor: float, convolutions: Iterable[Any], hidden: nn.Module) -> Tensor:
    """Equals the convolutions with their ReLUs and then `hidden`, on `pixels / divisor`."""
    channels, side = pixels.shape[1], pixels.shape[2] // BLOCK
    words = pixels.contiguous().numpy().reshape(len(pixels), -1).view(np.int32)
    blocks, grid = distinct_windows(words, _block_places(channels, side))
    table = torch.from_numpy(blocks).view(pixels.dtype).float().div_(divisor)
    for index, layer in enumerate(convolutions):
        cell = 1 if index else BLOCK
        size, stride = layer.kernel_size[0] // cell, layer.stride[0] // cell
        windows, grid = distinct_windows(grid, _window_places(side, size, stride))
        side = (side - size) // stride + 1
        # The weights in the order of a window: by cell, and within it by channel and pixel.
        weight = layer.weight.unflatten(3, (size, cell)).unflatten(2, (size, cell)).permute(0, 2, 4, 1, 3, 5)
        table = functional.linear(_Gather.apply(table, windows), weight.flatten(1), layer.bias).relu_()
    return hidden(_Gather.apply(table, grid))


class _Gather(torch.autograd.Function):
    """`table[rows].flatten(1)`. Torch's own backward pass is several times slower on rows this short."""

    @staticmethod
    def forward(context: Any, table: Tensor, rows: np.ndarray) -> Tensor:
        context.rows, context.shape = rows.reshape(-1), table.shape
        return table.index_select(0, torch.from_numpy(context.rows)).view(len(rows), -1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        count, width = context.shape
        return torch.from_numpy(sum_rows(gradient.reshape(-1, width).numpy(), context.rows, count)), None


@functools.cache
def _block_places(channels: int, side: int) -> np.ndarray:
    words = np.arange(channels * side * BLOCK * side, dtype=np.uint32).reshape(channels, side, BLOCK, side)
    return np.ascontiguousarray(words.transpose(1, 3, 0, 2).reshape(side * side, -1))


@functools.cache
def _window_places(side: int, size: int, stride: int) -> np.ndarray:
    cells = np.arange(side * side, dtype=np.uint32).reshape(side, side)
    windows = np.lib.stride_tricks.sliding_window_view(cells, (size, size))[::stride, ::stride]
    return windows.reshape(-1, size * size).copy()
