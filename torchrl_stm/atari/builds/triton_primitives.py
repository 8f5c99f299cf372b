"""The console's primitives for the warp kernel.

One warp runs one console. Every lane holds the same scalars, so control flow never diverges, and the
lanes part ways only here: each holds eight pixels of a line, and paints them.
A scalar is stored by one lane and loaded by all, hence the barriers round every store.
"""

import triton
import triton.language as tl

from torchrl_stm.atari.console import primitives

LINE_BYTES = tl.constexpr(4 * primitives.LINE_WORDS)
COPY_BLOCK = tl.constexpr(512)


@triton.jit
def load(memory: tl.tensor, offset: tl.tensor) -> tl.tensor:
    return tl.load(memory + offset).to(tl.int32)


@triton.jit
def store(memory: tl.tensor, offset: tl.tensor, value: tl.tensor) -> None:
    tl.debug_barrier()
    tl.store(memory + offset, value & 0xFF)
    tl.debug_barrier()


@triton.jit
def load_word(memory: tl.tensor, offset: tl.tensor) -> tl.tensor:
    return tl.load((memory + offset).to(tl.pointer_type(tl.int32)))


@triton.jit
def store_word(memory: tl.tensor, offset: tl.tensor, value: tl.tensor) -> None:
    tl.debug_barrier()
    tl.store((memory + offset).to(tl.pointer_type(tl.int32)), value)
    tl.debug_barrier()


@triton.jit
def lookup(table: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.load(table + index)


@triton.jit
def copy(
    target: tl.tensor, target_offset: tl.tensor, source: tl.tensor, source_offset: tl.tensor, count: tl.tensor
) -> None:
    tl.debug_barrier()
    start = 0
    while start < count:
        lanes = start + tl.arange(0, COPY_BLOCK)
        block = tl.load(source + source_offset + lanes, mask=lanes < count)
        tl.store(target + target_offset + lanes, block, mask=lanes < count)
        start += COPY_BLOCK
    tl.debug_barrier()


@triton.jit
def pixels(table: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.load((table + index).to(tl.pointer_type(tl.uint8)) + tl.arange(0, LINE_BYTES)).to(tl.int32)


@triton.jit
def tile(word: tl.tensor, shift: tl.tensor) -> tl.tensor:
    bits = word.to(tl.uint32)
    turn = (8 * tl.arange(0, LINE_BYTES) - shift).to(tl.uint32)
    return ((bits >> (turn & 31)) | (bits << (-turn & 31))).to(tl.int32) & 0xFF


@triton.jit
def subtract(line: tl.tensor, other: tl.tensor) -> tl.tensor:
    return line & ~other


@triton.jit
def any_pixel(line: tl.tensor) -> tl.tensor:
    return tl.max((line != 0).to(tl.int32), 0)


@triton.jit
def _spread(line: tl.tensor, half: tl.constexpr) -> tl.tensor:
    """Four of each lane's pixels, as the lowest bits of four bytes."""
    return (((line >> (4 * half)) & 15) * 0x204081) & 0x01010101


@triton.jit
def paint(
    screen: tl.tensor, offset: tl.tensor, span: tl.tensor, ground: tl.tensor, back: tl.tensor,
    back_ink: tl.tensor, middle: tl.tensor, middle_ink: tl.tensor, front: tl.tensor, front_ink: tl.tensor,
) -> None:  # fmt: skip
    words = (screen + offset).to(tl.pointer_type(tl.int32)) + 2 * tl.arange(0, LINE_BYTES)
    front &= span
    middle &= span & ~front
    back &= span & ~(front | middle)
    bare = span ^ (front | middle | back)
    for half in tl.static_range(2):
        covered = _spread(span, half)
        inks = _spread(bare, half) * ground + _spread(back, half) * back_ink
        inks += _spread(middle, half) * middle_ink + _spread(front, half) * front_ink
        kept = tl.load(words + half, mask=covered != 0) & ~(covered * 0xFF)
        tl.store(words + half, kept | inks, mask=covered != 0)
    tl.debug_barrier()
