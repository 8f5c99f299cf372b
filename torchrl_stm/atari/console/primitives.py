"""The few operations that each compiler implements for itself.

The bodies here define their meaning, and let the console run as plain Python on NumPy arrays.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Memory = Any  # a flat array, or a compiler's pointer
Line = Any  # one bit for each pixel of a scanline; supports & and |

LINE_WORDS = 8  # `pixels` reads this many words, of which the first five are the 160 pixels

Function = TypeVar("Function", bound=Callable[..., Any])
INLINED: list[Callable[..., Any]] = []
OUTLINED: list[Callable[..., Any]] = []


def inline(function: Function) -> Function:
    """Marks a kernel function that is copied into each caller."""
    INLINED.append(function)
    return function


def outline(function: Function) -> Function:
    """Marks a kernel function that stays a call, because it is large or rare."""
    OUTLINED.append(function)
    return function


def load(memory: Memory, offset: int) -> int:
    return int(memory[offset])


def store(memory: Memory, offset: int, value: int) -> None:
    memory[offset] = value & 0xFF


def load_word(memory: Memory, offset: int) -> int:
    """The signed 32-bit word at a byte offset."""
    return int(memory[offset : offset + 4].view(np.int32)[0])


def store_word(memory: Memory, offset: int, value: int) -> None:
    memory[offset : offset + 4].view(np.uint32)[0] = value & 0xFFFFFFFF


def lookup(table: Memory, index: int) -> int:
    """An entry of a read-only table of 32-bit words."""
    return int(table[index])


def copy(target: Memory, target_offset: int, source: Memory, source_offset: int, count: int) -> None:
    """Copies bytes between ranges that do not overlap."""
    target[target_offset : target_offset + count] = source[source_offset : source_offset + count]


def pixels(table: Memory, index: int) -> Line:
    """The line stored in a table, leftmost pixel in the lowest bit."""
    return int.from_bytes(table[index : index + LINE_WORDS].tobytes(), "little")


def tile(word: int, shift: int) -> Line:
    """The line that repeats a 32-pixel pattern, moved right by `shift` pixels."""
    return int.from_bytes((word & 0xFFFFFFFF).to_bytes(4, "little") * 9, "little") >> (-shift & 31)


def subtract(line: Line, other: Line) -> Line:
    """The pixels of `line` that are not in `other`."""
    return line & ~other


def any_pixel(line: Line) -> int:
    return int(line != 0)


def paint(
    screen: Memory,
    offset: int,
    span: Line,
    ground: int,
    back: Line,
    back_ink: int,
    middle: Line,
    middle_ink: int,
    front: Line,
    front_ink: int,
) -> None:
    """Draws three layers over a ground colour, on the pixels in `span` of the row at `offset`."""
    for layer, ink in (span, ground), (back, back_ink), (middle, middle_ink), (front, front_ink):
        screen[[offset + x for x in range(160) if (layer & span) >> x & 1]] = ink
