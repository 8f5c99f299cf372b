"""The TIA's geometry, worked out once so that drawing is a few look-ups."""

import functools

import numpy as np

from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.console.beam import LINE_CYCLES, WIDTH
from torchrl_stm.atari.console.primitives import LINE_WORDS

# By the low three bits of NUSIZ: where the copies of an object start, and how much a player is stretched.
_COPIES = ((0,), (0, 16), (0, 32), (0, 16, 32), (0, 64), (0,), (0, 32, 64), (0,))
_STRETCH = (1, 1, 1, 1, 1, 2, 1, 4)
_X = np.arange(WIDTH)


def _pack(pixels: np.ndarray) -> np.ndarray:
    return np.packbits(np.ascontiguousarray(pixels), axis=-1, bitorder="little").view("<i4").ravel()


def _stripes(starts: tuple[int, ...], width: int, delay: int = 0) -> np.ndarray:
    covered = np.zeros(WIDTH, bool)
    for start in starts:
        covered[start + delay : start + delay + width] = True
    return covered


def _shapes() -> np.ndarray:
    players = [
        _stripes(copies[hidden:], 8 * stretch, delay=int(stretch > 1))
        for hidden in (0, 1)
        for copies, stretch in zip(_COPIES, _STRETCH, strict=True)
    ]
    missiles = [_stripes(copies, width) for width in (1, 2, 4, 8) for copies in _COPIES]
    shapes = np.stack([*players, *missiles, _stripes((), 0)])
    return _pack(shapes[:, (_X - _X[:, None]) % WIDTH])


def _patterns() -> np.ndarray:
    """Copies are a multiple of a player's width apart, so one repeating pattern lines up with all of them."""
    stretch = np.array(_STRETCH)[:, None]
    bit = (np.arange(32) - (stretch > 1)) // stretch % 8
    bit = np.stack([7 - bit, bit], 1)
    return _pack(np.arange(256)[:, None] >> bit[:, :, None] & 1)


def _playfield() -> np.ndarray:
    cells = (
        [(0, bit) for bit in range(4, 8)]
        + [(1, 7 - bit) for bit in range(8)]
        + [(2, bit) for bit in range(8)]
    )
    lines = np.array([cells + cells, cells + cells[::-1]]).repeat(4, axis=1)  # [mirrored, x, 2]
    owned = lines[..., 0] == np.arange(3)[:, None, None]
    return _pack(owned[:, :, None] & np.arange(256)[:, None] >> lines[:, None, :, 1] & 1)


def _motion() -> np.ndarray:
    """HMOVE sends up to 15 extra clocks, one every four, and only those that fall in the blank count.

    Early in a line it also lengthens the blank, which moves everything 8 pixels to the right.
    """
    cycle = np.arange(LINE_CYCLES)[:, None]
    clocks = np.arange(16) ^ 8
    motion = np.where(
        cycle <= 20,
        8 - np.minimum(clocks, (70 - 3 * cycle) // 4),
        -np.maximum(clocks - (222 - 3 * cycle) // 4, 0),
    )
    motion[-1] = 8 - clocks
    return motion.ravel() % WIDTH


def _beam_phases() -> np.ndarray:
    return np.concatenate(
        [
            table.COPY_STARTING * _stripes(copies, 4)
            + table.COPY_DRAWING * _stripes(copies, 8 * stretch, delay=4)
            for copies, stretch in zip(_COPIES, _STRETCH, strict=True)
        ]
    )


@functools.cache
def tia_tables() -> dict[int, np.ndarray]:
    """The tables, by their place in `rom`."""
    lanes = np.arange(32 * LINE_WORDS)
    return {
        table.RIGHT_OF: _pack((lanes >= np.arange(WIDTH + 1)[:, None]) & (lanes < WIDTH)),
        table.PLAYFIELD: _playfield(),
        table.SHAPES: _shapes(),
        table.PATTERNS: _patterns(),
        table.MOTION: _motion(),
        table.BEAM_PHASE: _beam_phases(),
    }
