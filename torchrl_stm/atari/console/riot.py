"""The RIOT: 128 bytes of RAM, two ports and a timer. (The RAM is a plain part of the state row.)

Port A reads the joysticks and port B the console's switches. A write to the timer gives it a count, and
the address chooses the rate: one down every 1, 8, 64 or 1024 cycles. Games wait on it through the blank
parts of a frame. When it runs out it raises a flag, which a read of the count acknowledges.

The timer is not ticked here. It remembers when it was set, and its count is worked out when it is read.
"""

from . import layout as at
from .primitives import Memory, inline, load, load_word, store, store_word

TIMER_PERIOD = 256 << 10  # a timer that has run out repeats itself after this many cycles


@inline
def elapsed_cycles(state: Memory, cycle: int) -> int:
    return cycle - 1 - load_word(state, at.TIMER_CYCLE)


@inline
def read_timer(state: Memory, register: int, cycle: int) -> int:
    start = load(state, at.TIMER_START)
    shift = load(state, at.TIMER_SHIFT)
    elapsed = elapsed_cycles(state, cycle)
    overdue = elapsed - (start << shift)
    acknowledged = load(state, at.TIMER_ACKNOWLEDGED)
    if (register & 1) != 0:
        value = 0x80 if overdue >= 0 and acknowledged == 0 else 0
    elif overdue < 0:
        value = start - (elapsed >> shift) - 1
    elif overdue == 0 and acknowledged == 0:
        value = 0xFF
    else:
        if acknowledged == 0:
            store(state, at.TIMER_ACKNOWLEDGED, 1)
            store(state, at.TIMER_LAG, overdue + 1)
        value = start - (elapsed >> shift) - load(state, at.TIMER_LAG)
    return value & 0xFF


@inline
def idle_polls(state: Memory, lowest: int, highest: int, period: int, cycle: int) -> int:
    """How many reads, one every `period` cycles, would find the count in [lowest, highest]."""
    start = load(state, at.TIMER_START)
    shift = load(state, at.TIMER_SHIFT)
    elapsed = elapsed_cycles(state, cycle)
    remaining = (max(start - lowest, 0) << shift) - elapsed
    polls = 0
    if remaining > 0 and start - (elapsed >> shift) - 1 <= highest:
        polls = (remaining + period - 1) // period
    return polls


@inline
def read_riot(state: Memory, register: int, cycle: int) -> int:
    if register >= 4:
        value = read_timer(state, register, cycle)
    elif register == 0:
        value = load_word(state, at.CONTROLS) & 0xFF
    elif register == 1:
        value = load(state, at.PORT_DIRECTION)
    elif register == 2:
        value = load(state, at.SWITCHES)
    else:
        value = 0
    return value


@inline
def write_riot(state: Memory, address: int, value: int, cycle: int) -> None:
    if (address & 7) == 1:
        store(state, at.PORT_DIRECTION, value)
    elif (address & 0x14) == 0x14:
        store(state, at.TIMER_START, value)
        store(state, at.TIMER_SHIFT, 10 if (address & 3) == 3 else 3 * (address & 3))
        store(state, at.TIMER_ACKNOWLEDGED, 0)
        store(state, at.TIMER_LAG, 0)
        store_word(state, at.TIMER_CYCLE, cycle)


@inline
def rewind_timer(state: Memory, cycles: int) -> None:
    """Moves the origin of time on by `cycles`, and keeps an unused timer's age bounded."""
    age = cycles - load_word(state, at.TIMER_CYCLE)
    if age > 2 * TIMER_PERIOD:
        age = TIMER_PERIOD + age % TIMER_PERIOD
    store_word(state, at.TIMER_CYCLE, -age)
