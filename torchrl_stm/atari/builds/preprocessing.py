"""The weights of the resize to 84x84, which both builds apply in integers and so agree on exactly."""

import numpy as np

FRAME_SIZE = 84
ROW_TAPS = 4  # the most rows that one output row overlaps, for screens up to 252 tall
COLUMN_TAPS = 3


def area_weights(size: int, taps: int) -> np.ndarray:
    """int32 [84, 1 + taps]: each output pixel's first input pixel, then its overlaps, which sum to `size`."""
    start = np.arange(FRAME_SIZE)[:, None] * size
    first = start // FRAME_SIZE
    edges = np.clip((first + np.arange(taps + 1)) * FRAME_SIZE, start, start + size)
    return np.hstack([first, np.diff(edges)]).astype(np.int32)
