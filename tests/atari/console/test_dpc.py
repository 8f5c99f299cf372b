"""The DPC's voices, run as plain Python."""

import numpy as np
import pytest

from torchrl_stm.atari.console import dpc
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console.primitives import load_word, store_word

WEIGHTS = {5: 4, 6: 5, 7: 6}
OPEN, CLOSED = 255, 0


def state_with(voice, top, bottom, counter, window):
    state = np.zeros(at.STATE_BYTES, np.uint8)
    state[[dpc.TOPS + voice, dpc.BOTTOMS + voice, dpc.WINDOWS + voice]] = top, bottom, window
    store_word(state, dpc.COUNTERS + 4 * voice, counter)
    return state


def chip(top, bottom):
    """The counter's low byte and the flip-flop on each tick from a reload, as in patent US 4,644,495."""
    low, window = top, OPEN
    while True:
        yield low, window
        low = low - 1 if low else top
        if low == top:
            window = OPEN
        if low == bottom:
            window = CLOSED


@pytest.mark.parametrize("voice", WEIGHTS)
def test_a_voice_catches_up_with_a_chip_that_runs_tick_by_tick(voice):
    generator = np.random.default_rng(voice)
    for top in [1, 2, 255, *generator.integers(3, 255, 20).tolist()]:
        for bottom in {0, top - 1, int(generator.integers(top))}:
            page = int(generator.integers(8)) << 8
            state, wave = state_with(voice, top, bottom, page + top, OPEN), chip(top, bottom)
            low, window = next(wave)
            to_each_edge = [0, top - bottom - 1, 1, bottom, 1, top + 1]
            for ticks in [*to_each_edge, *generator.integers(3 * top + 3, size=20).tolist()]:
                for _ in range(ticks):
                    low, window = next(wave)
                assert dpc.sound_voice(state, voice, ticks) == (WEIGHTS[voice] if window else 0)
                assert np.array_equal(state, state_with(voice, top, bottom, page + low, window))


# Seen in ale-py 0.12.1, by setting these registers in its saved state and running one read of the volume.
@pytest.mark.parametrize(
    ("top", "bottom", "before", "ticks", "after"),
    [
        pytest.param(5, 2, (5, CLOSED), 0, (5, CLOSED), id="no tick, no rise"),
        pytest.param(5, 2, (1, OPEN), 0, (1, OPEN), id="no tick, no fall"),
        pytest.param(5, 2, (5, CLOSED), 1, (4, OPEN), id="rises without meeting top"),
        pytest.param(0, 0, (7, OPEN), 0, (7, OPEN), id="top 0 waits for a tick"),
        pytest.param(0, 0, (0x307, OPEN), 1, (0x300, CLOSED), id="top 0 stops at once"),
        pytest.param(5, 5, (0, OPEN), 1, (5, CLOSED), id="bottom at top is silent"),
        pytest.param(5, 9, (0, OPEN), 1, (5, CLOSED), id="bottom above top is silent"),
        pytest.param(5, 2, (9, OPEN), 3, (6, OPEN), id="above top stays open"),
        pytest.param(5, 2, (9, CLOSED), 3, (6, CLOSED), id="above top stays closed"),
        pytest.param(5, 2, (9, CLOSED), 4, (5, OPEN), id="comes down to top"),
        pytest.param(5, 2, (9, CLOSED), 6, (9, CLOSED), id="above top loses a period"),
        pytest.param(5, 2, (20, OPEN), 601, (19, OPEN), id="above top loses many periods"),
        pytest.param(5, 12, (14, OPEN), 1, (13, OPEN), id="above both stays open"),
        pytest.param(5, 12, (14, OPEN), 2, (12, CLOSED), id="falls above top"),
    ],
)
def test_a_voice_keeps_to_ale_py_at_the_edges(top, bottom, before, ticks, after):
    state = state_with(5, top, bottom, *before)
    volume = dpc.sound_voice(state, 5, ticks)
    assert (load_word(state, dpc.COUNTERS + 4 * 5), state[dpc.WINDOWS + 5]) == after
    assert volume == (WEIGHTS[5] if after[1] else 0)
