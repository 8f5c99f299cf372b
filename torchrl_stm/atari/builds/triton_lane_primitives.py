"""The console's primitives for the lane kernel, which needs an NVIDIA GPU.

Triton repeats scalar code on every lane of a warp. A scalar that derives from `%laneid` differs between
lanes, so scalar code becomes per-thread code. Memory accesses are inline PTX, because Triton runs a scalar
store on lane 0 only, and has no pointers to shared memory. A console's `state` is an int32 address in shared
memory. Any other `Memory` is a pointer to global memory.
"""

from typing import Any

import triton
import triton.language as tl
from triton.language.core import _aggregate


@triton.jit
def run_ptx(text: tl.constexpr, constraints: tl.constexpr, arguments: tl.tuple) -> tl.tensor:
    """PTX with one int32 result, which is neither removed nor reordered."""
    return tl.inline_asm_elementwise(text, constraints, arguments, tl.int32, is_pure=False, pack=1)


@triton.jit
def _compute(text: tl.constexpr, constraints: tl.constexpr, arguments: tl.tuple) -> tl.tensor:
    """PTX with one int32 result and no side effects."""
    return tl.inline_asm_elementwise(text, constraints, arguments, tl.int32, is_pure=True, pack=1)


@triton.jit
def _to_int32(value: tl.tensor) -> tl.tensor:
    return tl.full((), 0, tl.int32) + value


@triton.constexpr_function
def _format_shared_access(instruction: str, offset: Any) -> str:
    """`$1` is the base and `$2` the offset. If LLVM saw the sum, it would keep each address in a register."""
    if isinstance(offset, int):
        return instruction.format(f"$1+{offset}")
    return "{ .reg .b32 t; add.s32 t, $1, $2; " + instruction.format("t") + " }"


@triton.jit
def _access_shared(
    instruction: tl.constexpr, base: tl.tensor, offset: tl.tensor, value: tl.tensor
) -> tl.tensor:
    text: tl.constexpr = _format_shared_access(instruction, offset)
    return run_ptx(text, "=r,r,rn,rn", [base, _to_int32(offset), _to_int32(value)])


@triton.jit
def load(memory: tl.tensor, offset: tl.tensor) -> tl.tensor:
    if memory.dtype.is_ptr():
        return run_ptx("ld.global.u8 $0, [$1];", "=r,l", [memory + offset])
    else:
        return _access_shared("ld.shared.u8 $0, [{}];", memory, offset, 0)


@triton.jit
def store(memory: tl.tensor, offset: tl.tensor, value: tl.tensor) -> None:
    if memory.dtype.is_ptr():
        run_ptx("st.global.u8 [$1], $2;", "=r,l,r", [memory + offset, _to_int32(value)])
    else:
        _access_shared("st.shared.u8 [{}], $3;", memory, offset, value & 0xFF)


@triton.jit
def load_word(memory: tl.tensor, offset: tl.tensor) -> tl.tensor:
    if memory.dtype.is_ptr():
        return run_ptx("ld.global.b32 $0, [$1];", "=r,l", [memory + offset])
    else:
        return _access_shared("ld.shared.b32 $0, [{}];", memory, offset, 0)


@triton.jit
def store_word(memory: tl.tensor, offset: tl.tensor, value: tl.tensor) -> None:
    if memory.dtype.is_ptr():
        run_ptx("st.global.b32 [$1], $2;", "=r,l,r", [memory + offset, _to_int32(value)])
    else:
        _access_shared("st.shared.b32 [{}], $3;", memory, offset, value)


@triton.constexpr_function
def _format_lookup(index: Any, count: int) -> str:
    """Loads `count` words of the table at `$count`, from the index at `$count + 1`."""
    if isinstance(index, int):
        return " ".join(f"ld.global.nc.b32 ${i}, [${count}+{4 * (index + i)}];" for i in range(count))
    loads = " ".join(f"ld.global.nc.b32 ${i}, [t+{4 * i}];" for i in range(count))
    return f"{{ .reg .b64 t; mad.wide.s32 t, ${count + 1}, 4, ${count}; {loads} }}"


@triton.jit
def lookup(table: tl.tensor, index: tl.tensor) -> tl.tensor:
    return _compute(_format_lookup(index, 1), "=r,l,rn", [table, _to_int32(index)])


# All loads of a block precede its stores, so a block costs one memory latency. A scanline is one block.
_BLOCK_BYTES = tl.constexpr(160)
_OFFSETS = range(0, _BLOCK_BYTES.value, 16)
_VECTORS = {offset: "{" + ", ".join(f"t{offset // 4 + i}" for i in range(4)) + "}" for offset in _OFFSETS}
_COPY_BLOCK = tl.constexpr(
    f"{{ .reg .b32 t<{_BLOCK_BYTES.value // 4}>; "
    + " ".join(f"ld.global.cg.v4.b32 {vector}, [$2+{offset}];" for offset, vector in _VECTORS.items())
    + " ".join(f"st.global.v4.b32 [$1+{offset}], {vector};" for offset, vector in _VECTORS.items())
    + " }"
)


@triton.jit
def copy(
    target: tl.tensor, target_offset: tl.tensor, source: tl.tensor, source_offset: tl.tensor, count: tl.tensor
) -> None:
    """Copies whole scanlines within global memory, or whole words to or from shared memory."""
    if target.dtype.is_ptr() and source.dtype.is_ptr():
        for offset in range(0, count, _BLOCK_BYTES):
            run_ptx(_COPY_BLOCK, "=r,l,l", [target + target_offset + offset, source + source_offset + offset])
    else:
        for offset in tl.range(0, count, 4, loop_unroll_factor=8):
            store_word(target, target_offset + offset, load_word(source, source_offset + offset))


@_aggregate
class Line:
    """160 pixels in five registers."""

    w0: tl.tensor
    w1: tl.tensor
    w2: tl.tensor
    w3: tl.tensor
    w4: tl.tensor

    @triton.constexpr_function
    def __init__(self, w0: tl.tensor, w1: tl.tensor, w2: tl.tensor, w3: tl.tensor, w4: tl.tensor) -> None:
        self.w0, self.w1, self.w2, self.w3, self.w4 = w0, w1, w2, w3, w4

    @triton.jit
    def __and__(self, other: tl.tensor) -> tl.tensor:
        return Line(
            self.w0 & other.w0, self.w1 & other.w1, self.w2 & other.w2, self.w3 & other.w3, self.w4 & other.w4
        )

    @triton.jit
    def __or__(self, other: tl.tensor) -> tl.tensor:
        return Line(
            self.w0 | other.w0, self.w1 | other.w1, self.w2 | other.w2, self.w3 | other.w3, self.w4 | other.w4
        )


@triton.jit
def pixels(table: tl.tensor, index: tl.tensor) -> tl.tensor:
    w0, w1, w2, w3, w4 = tl.inline_asm_elementwise(
        _format_lookup(index, 5), "=r,=r,=r,=r,=r,l,rn", [table, _to_int32(index)],
        (tl.int32, tl.int32, tl.int32, tl.int32, tl.int32), is_pure=True, pack=1,
    )  # fmt: skip
    return Line(w0, w1, w2, w3, w4)


@triton.jit
def tile(word: tl.tensor, shift: tl.tensor) -> tl.tensor:
    rotated = _compute("shf.l.wrap.b32 $0, $1, $1, $2;", "=r,r,r", [word, shift])
    return Line(rotated, rotated, rotated, rotated, rotated)


@triton.jit
def subtract(line: tl.tensor, other: tl.tensor) -> tl.tensor:
    return line & Line(~other.w0, ~other.w1, ~other.w2, ~other.w3, ~other.w4)


@triton.jit
def any_pixel(line: tl.tensor) -> tl.tensor:
    return ((line.w0 | line.w1 | line.w2 | line.w3 | line.w4) != 0).to(tl.int32)


def _generate_paint_word() -> str:
    """PTX that paints 32 pixels. Operands: 1 address, 2 span, 3 back, 4 middle, 5 front, 6 the four colors.

    `prmt` picks four bytes out of eight by four nibbles. Here the eight are the colors and four old pixels,
    so a pixel's nibble is its layer, or outside the span 4 + its index in the word. The three bit planes of
    all 32 nibbles are transposed with shifts and selects.
    """

    def select(target: str, mask: object, if_set: object, if_clear: object) -> str:
        return f"lop3.b32 {target}, {if_set}, {mask}, {if_clear}, 0xE2;"

    def interleave(first: str, second: str, width: int, even: str, odd: str) -> list[str]:
        mask = {1: 0x55555555, 2: 0x33333333, 4: 0x0F0F0F0F}[width]
        return [
            *(f"shl.b32 t, {second}, {width};", select(even, mask, first, "t")),
            *(f"shr.u32 t, {first}, {width};", select(odd, mask, "t", second)),
        ]

    halves = {0: "{w0, w1, w2, w3}", 16: "{w4, w5, w6, w7}"}
    lines = [
        ".reg .b32 t, low, high, a<4>, s<4>, w<8>; .reg .pred p;",
        "setp.ne.b32 p, $2, -1;",
        *(f"@p ld.global.cg.v4.b32 {words}, [$1+{offset}];" for offset, words in halves.items()),
        "lop3.b32 low, $3, $4, $5, 0xBA;",  # (back & ~middle) | front
        "or.b32 high, $4, $5;",
        select("low", "$2", "low", 0xAAAAAAAA),
        select("high", "$2", "high", 0xCCCCCCCC),
        *interleave("low", "high", 1, "a0", "a1"),
        f"lop3.b32 a2, $2, {0x55555555}, 0, 0x0C;",  # ~span & mask
        f"shr.u32 t, $2, 1; lop3.b32 a3, t, {0x55555555}, 0, 0x0C;",
        *interleave("a0", "a2", 2, "s0", "s2"),  # nibble j of s<k> is pixel 4j + k
        *interleave("a1", "a3", 2, "s1", "s3"),
        *interleave(
            "s0", "s1", 4, "a0", "a1"
        ),  # byte m of a0 and of a2 is word 2m; a1 and a3 are word 2m + 1
        *interleave("s2", "s3", 4, "a2", "a3"),
        *(
            f"prmt.b32 t, a{word % 2}, a{2 + word % 2}, {0x40 + 0x11 * (word // 2)}; "
            f"prmt.b32 w{word}, $6, w{word}, t;"
            for word in range(8)
        ),
        *(f"st.global.v4.b32 [$1+{offset}], {words};" for offset, words in halves.items()),
    ]
    return "{\n" + "\n".join(lines) + "\n}"


_PAINT_WORD = tl.constexpr(_generate_paint_word())


@triton.jit
def _paint_word(
    address: tl.tensor, span: tl.tensor, back: tl.tensor, middle: tl.tensor, front: tl.tensor,
    colors: tl.tensor,
) -> None:  # fmt: skip
    if span != 0:
        run_ptx(_PAINT_WORD, "=r,l,r,r,r,r,r", [address, span, back, middle, front, colors])


@triton.jit
def paint(
    screen: tl.tensor, offset: tl.tensor, span: tl.tensor, ground: tl.tensor, back: tl.tensor,
    back_ink: tl.tensor, middle: tl.tensor, middle_ink: tl.tensor, front: tl.tensor, front_ink: tl.tensor,
) -> None:  # fmt: skip
    colors = _to_int32(ground | (back_ink << 8) | (middle_ink << 16) | (front_ink << 24))
    row = screen + offset
    _paint_word(row, span.w0, back.w0, middle.w0, front.w0, colors)
    _paint_word(row + 32, span.w1, back.w1, middle.w1, front.w1, colors)
    _paint_word(row + 64, span.w2, back.w2, middle.w2, front.w2, colors)
    _paint_word(row + 96, span.w3, back.w3, middle.w3, front.w3, colors)
    _paint_word(row + 128, span.w4, back.w4, middle.w4, front.w4, colors)
