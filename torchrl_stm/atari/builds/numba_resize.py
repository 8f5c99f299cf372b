"""The maximum of two pictures, resized by area, on a CPU. See `preprocessing` for the weights."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from torchrl_stm.atari.builds.preprocessing import COLUMN_TAPS, FRAME_SIZE, ROW_TAPS, area_weights
from torchrl_stm.atari.console.beam import WIDTH

_BYTE, _SHORT, _WORD, _FLOAT = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.FloatType()
_COLUMNS = area_weights(WIDTH, COLUMN_TAPS)


@intrinsic
def _narrow(typing_context: Any, sums: Any, size: Any, row: Any) -> Any:
    """Resizes `sums` (uint16 `[WIDTH]`) into `row`, divided by `size`.

    With the columns as constants this is a few shuffles, where a loop would fetch each pixel's taps.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        def whole(argument: int, kind: ir.VectorType) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            return builder.bitcast(array.data, kind.as_pointer())

        words, floats, pixels = (ir.VectorType(kind, FRAME_SIZE) for kind in (_WORD, _FLOAT, _BYTE))
        line = builder.load(whole(0, ir.VectorType(_SHORT, WIDTH)), align=2)
        first = builder.insert_element(words(None), builder.trunc(values[1], _WORD), _WORD(0))
        sizes = builder.shuffle_vector(first, first, words(None))
        area = builder.lshr(sizes, words([1] * FRAME_SIZE))
        for tap in range(COLUMN_TAPS):
            places = np.minimum(_COLUMNS[:, 0] + tap, WIDTH - 1)  # a tap past the end has no weight
            taken = builder.zext(builder.shuffle_vector(line, line, words(places.tolist())), words)
            area = builder.add(area, builder.mul(taken, words(_COLUMNS[:, 1 + tap].tolist())))
        # An area is below 2^24, and a quotient below 256, so rounding never reaches the next whole number.
        mean = builder.fdiv(builder.sitofp(area, floats), builder.sitofp(sizes, floats))
        builder.store(builder.trunc(builder.fptosi(mean, words), pixels), whole(2, pixels), align=1)
        return context.get_dummy_value()

    return types.none(sums, types.int64, row), emit


@register_jitable(error_model="numpy")
def shrink(newer: np.ndarray, older: np.ndarray, rows: np.ndarray, frame: np.ndarray) -> None:
    sums = np.empty(WIDTH, np.uint16)
    for y in range(FRAME_SIZE):
        r0 = rows[y, 0] & 0xFFFF  # shows the compiler that it is not negative
        r1, r2, r3 = r0 + 1, r0 + 2, min(r0 + ROW_TAPS, len(newer)) - 1  # a tap past the end has no weight
        w0, w1, w2, w3 = rows[y, 1], rows[y, 2], rows[y, 3], rows[y, 4]
        for x in range(WIDTH):
            upper = w0 * max(newer[r0, x], older[r0, x]) + w1 * max(newer[r1, x], older[r1, x])
            lower = w2 * max(newer[r2, x], older[r2, x]) + w3 * max(newer[r3, x], older[r3, x])
            sums[x] = np.uint16(upper + lower)
        _narrow(sums, len(newer) * WIDTH, frame[y])  # type: ignore[call-arg]
