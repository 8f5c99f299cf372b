"""The DPC, the coprocessor in Pitfall II.

Behind its ports lie 2 KB of graphics, a random byte, and eight fetchers. A port's row of eight says what it
does, and its column which fetcher it belongs to.

A fetcher is an 11-bit counter that runs down through the graphics, by one on each read of any of its ports.
It has a window, which opens when the counter's low byte meets `top` and closes when it meets `bottom`, so a
game draws a sprite by reading the masked graphics on every scanline.

The last three fetchers can be voices instead. An oscillator counts them down from `top` over and over, which
makes their windows square waves, and the volume port gives a weighted sum of those. As in ale-py, the
oscillator catches up only when the volume is read.
"""

from . import layout as at
from . import rom_layout as table
from .primitives import Memory, inline, load, load_word, lookup, store, store_word

# A byte for each fetcher, but a word for each counter.
TOPS = at.CARTRIDGE_RAM
BOTTOMS = TOPS + 8
WINDOWS = TOPS + 16  # 255 while open
IS_VOICE = TOPS + 24
COUNTERS = TOPS + 32
RANDOM = TOPS + 64
OSCILLATOR_PHASE = TOPS + 68  # in units of 1 / OSCILLATOR_CYCLES of a tick

READ_PORTS = 0x40
WRITE_PORTS_END = 0x80
WATCHED_FROM = 0xFC0  # reads from here on move the random byte too
FIRST_VOICE = 5
FIRST_WEIGHT = 4  # the voices weigh 4, 5 and 6, which together fill the volume's four bits
OSCILLATOR_TICKS = 1890  # in every OSCILLATOR_CYCLES of the processor
OSCILLATOR_CYCLES = 143183
GRAPHICS_END = table.DATA + 1024 + 8192 + 2047  # the byte that a counter of 0 points at


@inline
def step_random(state: Memory) -> None:
    """Shifts in a 1 if an even number of bits 3, 4, 5 and 7 are set."""
    taps = load(state, RANDOM) & 0xB8
    even = (0x9669 >> ((taps ^ (taps >> 4)) & 15)) & 1  # bit n of the constant: whether n has even parity
    store(state, RANDOM, 2 * load(state, RANDOM) + even)


@inline
def elapsed_ticks(state: Memory, cycle: int) -> int:
    """The oscillator's ticks since this was last asked. One that is due exactly now has not come yet."""
    cycles = max(cycle - load_word(state, at.MUSIC_CYCLE), 0)
    # Whole periods are counted apart, or the product would overflow.
    phase = (load_word(state, OSCILLATOR_PHASE) & 0x3FFFF) + cycles % OSCILLATOR_CYCLES * OSCILLATOR_TICKS
    ticks = max(phase - 1, 0) // OSCILLATOR_CYCLES
    store_word(state, OSCILLATOR_PHASE, phase - ticks * OSCILLATOR_CYCLES)
    store_word(state, at.MUSIC_CYCLE, cycle)
    return ticks + cycles // OSCILLATOR_CYCLES * OSCILLATOR_TICKS


@inline
def sound_voice(state: Memory, voice: int, ticks: int) -> int:
    """Moves a voice's square wave on by `ticks`, and returns its share of the volume.

    The wave's phase is the ticks since its counter left `top`. It rises at phase 0 and falls on reaching
    `bottom`, so the phase alone tells its level, however many edges went by unheard.
    """
    top = load(state, TOPS + voice)
    counter = COUNTERS + 4 * voice  # the oscillator drives only the low byte
    if ticks > 0:  # until the next tick, the wave stays as the ports left it
        period = top + 1
        pulse_width = top - load(state, BOTTOMS + voice)
        # Lowering `top` under the counter makes the phase negative: the first period is yet to start.
        # ale-py skips whole periods even then, and does not wait at all if `top` is 0.
        phase = top - load(state, counter) + ticks % period if top > 0 else 0
        if phase >= period:
            phase -= period
        store(state, counter, top - phase)
        # Before either edge the old level holds. A pulse of no width is silent in ale-py.
        if phase >= min(0, pulse_width):
            store(state, WINDOWS + voice, 255 if phase < pulse_width else 0)
    weight = FIRST_WEIGHT + voice - FIRST_VOICE
    return weight if load(state, WINDOWS + voice) != 0 else 0


@inline
def read_dpc(state: Memory, rom: Memory, port: int, cycle: int) -> int:
    fetcher = port & 7
    counter = load_word(state, COUNTERS + 4 * fetcher) & 0x7FF
    opens = (counter & 255) == load(state, TOPS + fetcher)
    if opens or (counter & 255) == load(state, BOTTOMS + fetcher):
        store(state, WINDOWS + fetcher, 255 if opens else 0)
    if load(state, IS_VOICE + fetcher) == 0:
        store_word(state, COUNTERS + 4 * fetcher, (counter + 0x7FF) & 0x7FF)

    # Rows 1, 2 and 7 give the graphics, the graphics through the window, and the window alone.
    row = port >> 3
    graphics = 255 if row == 7 else lookup(rom, GRAPHICS_END - counter)
    value = graphics & (255 if row == 1 else (load(state, WINDOWS + fetcher) if row == 2 or row == 7 else 0))
    if port < 4:
        value = load(state, RANDOM)
    elif port < 8:
        ticks = elapsed_ticks(state, cycle)
        for voice in range(FIRST_VOICE, 8):
            if load(state, IS_VOICE + voice) != 0:
                value += sound_voice(state, voice, ticks)
    return value


@inline
def write_dpc(state: Memory, port: int, value: int) -> None:
    fetcher = port & 7
    row = (port - READ_PORTS) >> 3
    counter = COUNTERS + 4 * fetcher
    if row < 2:  # top or bottom
        store(state, TOPS + port - READ_PORTS, value)
    if row == 0:
        store(state, WINDOWS + fetcher, 0)
    if row == 2:  # a voice can only be restarted
        store(state, counter, value if load(state, IS_VOICE + fetcher) == 0 else load(state, TOPS + fetcher))
    if row == 3:
        store(state, counter + 1, value & 7)
        store(state, IS_VOICE + fetcher, (value >> 4) & 1 if fetcher >= FIRST_VOICE else 0)
    if row == 6:
        store(state, RANDOM, 1)
