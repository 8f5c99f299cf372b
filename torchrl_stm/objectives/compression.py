"""Trees to compressed bytes and back, without loss."""

from collections.abc import Sequence
from typing import Any

import torch
import zstandard
from tensordict import NestedKey, TensorDict, TensorDictBase

from torchrl_stm.kernels.arrays import to_bytes

Form = list[tuple[NestedKey, tuple[int, ...], torch.dtype]]
"""The key, shape and dtype of each entry of one tree, in the order of its bytes."""


def form_of(trees: TensorDictBase) -> Form:
    entries: list[Any] = sorted(trees.items(True, True), key=lambda entry: str(entry[0]))
    return [(key, tuple(entry.shape[trees.ndim :]), entry.dtype) for key, entry in entries]


def compress(trees: TensorDictBase, form: Form) -> list[bytes]:
    """One for each tree of the batch."""
    count = trees.batch_size.numel()
    parts = [to_bytes(trees[key].reshape(count, -1).cpu()) for key, *_ in form if count]
    compressor = zstandard.ZstdCompressor(level=1)
    # Copied, because zstandard's result keeps an allocation of the uncompressed size.
    return [bytes(memoryview(compressor.compress(b"".join(row)))) for row in zip(*parts, strict=True)]


def decompress(
    trees: Sequence[bytes], form: Form, batch_size: torch.Size, device: torch.device
) -> TensorDict:
    entries = {key: torch.empty((*batch_size, *shape), dtype=dtype) for key, shape, dtype in form}
    parts = [to_bytes(entry.view(len(trees), -1)) for entry in entries.values() if trees]
    decompressor = zstandard.ZstdDecompressor()
    for tree, *row in zip(trees, *parts, strict=True):
        reader = decompressor.stream_reader(tree)
        for part in row:
            reader.readinto(part.data)
    return TensorDict(entries, batch_size, device=device)
