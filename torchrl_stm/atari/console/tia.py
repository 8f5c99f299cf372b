"""The TIA's registers. `beam` draws what they describe.

The TIA has no frame buffer. It holds one scanline's worth of six objects: a playfield of 20 wide bits,
repeated or mirrored, two players of eight bits, two missiles and a ball. The program rewrites them as
the beam moves, three colour clocks to a processor cycle. It places an object by writing to its RES
register as the beam passes, and nudges it with HMOVE. WSYNC halts the processor until the next line,
and VSYNC ends the frame. Reads give the collision latches, the paddles and the fire buttons.

A write takes effect a few clocks after it is made. Drawing is put off until a write really changes the
picture or a collision is read, so most writes only note how far the beam has come.
"""

from . import layout as at
from . import rom_layout as table
from .beam import BLANK_CLOCKS, LINE_CYCLES, WIDTH, catch_up, has_sprites, wrap
from .primitives import Memory, inline, load, load_word, lookup, store, store_word

FRAME_ENDED = 1 << 30  # added to the cycle, so that the processor's loop needs no flag
GROUND_PADDLES = 0x80
LAST_STILL_CYCLE = 12  # of a line, at which HMOVE leaves an object with no motion where it is


@inline
def used_bits(register: int) -> int:
    """The bits that matter, for the registers that only hold a value."""
    if register >= at.COLUP0 and register <= at.COLUBK:
        bits = 0xFE
    elif register == at.REFP0 or register == at.REFP1:
        bits = 0x08
    elif register == at.PF0:
        bits = 0xF0
    elif register == at.PF1 or register == at.PF2:
        bits = 0xFF
    elif register >= at.ENAM0 and register <= at.ENABL:
        bits = 0x02
    elif register >= at.VDELP0 and register <= at.VDELBL:
        bits = 0x01
    else:
        bits = 0
    return bits


@inline
def write_delay(register: int, cycle: int) -> int:
    """The colour clocks until a write takes effect."""
    if register >= at.PF0 and register <= at.PF2:
        delay = 2 + ((cycle + 2) & 3)
    elif (register | 1) == at.NUSIZ1 or (register | 1) == at.RESM1:
        delay = 8
    else:
        late = register == at.VBLANK or register == at.REFP0 or register == at.REFP1
        delay = 1 if late or register == at.GRP0 or register == at.GRP1 else 0
    return delay


@inline
def reach(state: Memory, clock: int) -> None:
    store_word(state, at.DUE_CLOCK, max(load_word(state, at.DUE_CLOCK), clock))


@inline
def write_graphics(state: Memory, rom: Memory, screen: Memory, register: int, value: int) -> None:
    """Writing one player's graphics latches the other's, and the second player's the ball too."""
    other = at.GRP0 + at.GRP1 - register
    latch = at.OLD_GRP0 + other - at.GRP0
    changes = (value ^ load(state, register)) | (load(state, other) ^ load(state, latch))
    if register == at.GRP1:
        changes |= load(state, at.ENABL) ^ load(state, at.OLD_ENABL)
    if changes != 0:
        catch_up(state, rom, screen)
        store(state, register, value)
        store(state, latch, load(state, other))
        if register == at.GRP1:
            store(state, at.OLD_ENABL, load(state, at.ENABL))


@inline
def place_player(state: Memory, rom: Memory, screen: Memory, player: int, cycle: int, column: int) -> None:
    position = 3 if column < BLANK_CLOCKS else wrap(column - BLANK_CLOCKS + 5)
    distance = wrap(position + WIDTH - load(state, at.POSITIONS + player))
    phase = lookup(rom, table.BEAM_PHASE + (load(state, at.NUSIZ0 + player) & 7) * WIDTH + distance)
    if phase == table.COPY_DRAWING:
        reach(state, 3 * cycle + 11)  # the copy under the beam is finished first
    catch_up(state, rom, screen)
    store(state, at.POSITIONS + player, position)
    store(state, at.FIRST_COPY_HIDDEN + player, 0 if phase == table.COPY_STARTING else 1)


@inline
def place_dot(state: Memory, register: int, cycle: int, line_cycle: int) -> None:
    """Puts a missile or the ball under the beam."""
    column = 3 * line_cycle
    position = 2 if column < BLANK_CLOCKS else wrap(column - BLANK_CLOCKS + 4)
    # A reset while HMOVE is still moving things lands further on. ale-py knows these timings alone.
    since_hmove = cycle - load_word(state, at.HMOVE_CYCLE)
    hmove_after_wsync = line_cycle - since_hmove == 3
    if register == at.RESM0:
        store(state, at.STAR_SHAPE, 0)
        position = 8 if hmove_after_wsync and since_hmove == 20 else position
    elif hmove_after_wsync and since_hmove == 3:
        position = 3
    elif register == at.RESBL and hmove_after_wsync and (since_hmove | 1) == 7:
        position = since_hmove - 1
    elif register == at.RESBL and since_hmove == 18 and (line_cycle == 20 or line_cycle == 23):
        position = 10
    store(state, at.POSITIONS + register - at.RESP0, position)


@inline
def lock_missile(state: Memory, missile: int, locked: int) -> None:
    """A missile is hidden while it is locked to its player, and reappears at the player's centre."""
    if locked == 0:
        size = load(state, at.NUSIZ0 + missile) & 7
        centre = 8 if size == 5 else (16 if size == 7 else 4)
        store(state, at.POSITIONS + 2 + missile, wrap(load(state, at.POSITIONS + missile) + centre))
        if missile == 0:
            store(state, at.STAR_SHAPE, 0)
    store(state, at.RESMP0 + missile, locked)


@inline
def move_objects(state: Memory, rom: Memory, cycle: int, line_cycle: int) -> None:
    if line_cycle <= 20 or line_cycle == LINE_CYCLES - 1:
        store(state, at.LEFT_EDGE_BLANK, lookup(rom, table.HMOVE_BLANKS))
    motions = load(state, at.HMP0) | load(state, at.HMP1) | load(state, at.HMBL)
    if line_cycle > LAST_STILL_CYCLE or (motions | load(state, at.HMM0) | load(state, at.HMM1)) != 0:
        for index in range(5):
            motion = lookup(rom, table.MOTION + 16 * line_cycle + (load(state, at.HMP0 + index) >> 4))
            store(state, at.POSITIONS + index, wrap(load(state, at.POSITIONS + index) + motion))
    store(state, at.FIRST_COPY_HIDDEN, 0)
    store(state, at.FIRST_COPY_HIDDEN + 1, 0)
    store(state, at.STARFIELD, 0)
    store(state, at.STAR_SHAPE, 0)
    store_word(state, at.HMOVE_CYCLE, cycle)


@inline
def write_motion(state: Memory, rom: Memory, screen: Memory, register: int, motion: int, cycle: int) -> None:
    if register == at.HMM0:
        # Changing it just as HMOVE compares it leaves the missile moving on every line.
        on_time = cycle - load_word(state, at.HMOVE_CYCLE) == 21
        if on_time and motion == 0x60 and load(state, at.HMM0) == 0x70:
            catch_up(state, rom, screen)
            store(state, at.STARFIELD, 4)
    store(state, register, motion)


@inline
def write_control(state: Memory, rom: Memory, register: int, value: int, cycle: int, line_cycle: int) -> None:
    """The writes with side effects on the picture, which the beam has caught up with."""
    if register == at.HMOVE:
        move_objects(state, rom, cycle, line_cycle)
    elif register == at.VBLANK:
        released = (load(state, at.VBLANK) & (value ^ 0xFF) & GROUND_PADDLES) != 0
        if released and lookup(rom, table.PADDLE_MAX) != 0:
            store_word(state, at.PADDLE_RELEASE_CYCLE, cycle)
        store(state, at.VBLANK, value & (GROUND_PADDLES | 2))
    elif register <= at.NUSIZ1:
        store(state, register, value & 0x37)
        store(state, at.FIRST_COPY_HIDDEN + register - at.NUSIZ0, 0)
        if register == at.NUSIZ0:
            store(state, at.STAR_SHAPE, 0)
    elif register == at.CTRLPF:
        store(state, at.CTRLPF, value & 0x37)
        if 3 * line_cycle < BLANK_CLOCKS + 79:
            store(state, at.MIRRORED, value & 1)
    elif register <= at.RESBL:
        place_dot(state, register, cycle, line_cycle)
    elif register == at.CXCLR:
        store_word(state, at.COLLISIONS, 0)
    elif (value & 2) != load(state, register):
        lock_missile(state, register - at.RESMP0, value & 2)


@inline
def overrun(rom: Memory, cycle: int) -> int:
    """FRAME_ENDED if the frame has gone on for so long that any write ends it."""
    return FRAME_ENDED if cycle >= lookup(rom, table.OVERRUN_CYCLE) else 0


@inline
def write_tia(
    state: Memory, rom: Memory, screen: Memory, register: int, value: int, cycle: int, is_plain: int
) -> int:
    """Returns the cycle at which the processor goes on, plus FRAME_ENDED if the frame is over.

    A plain store is its instruction's only access, so every earlier write has taken effect by now.
    """
    line_cycle = (cycle & (FRAME_ENDED - 1)) % LINE_CYCLES
    ended = overrun(rom, cycle)
    if is_plain != 0:
        store_word(state, at.DUE_CLOCK, 3 * cycle + write_delay(register, cycle))
    else:
        reach(state, 3 * cycle + write_delay(register, cycle))
    bits = used_bits(register)
    if register == at.WSYNC:
        cycle += LINE_CYCLES - line_cycle if line_cycle != 0 else 0
    elif bits != 0:
        if (value & bits) != load(state, register):
            # Colours do not collide, and the playfield does only with sprites.
            collides = bits != 0xFE and (register < at.PF0 or register > at.PF2 or has_sprites(state))
            if collides or load_word(state, at.CANVAS) >= 0:
                catch_up(state, rom, screen)
            store(state, register, value & bits)
    elif register == at.GRP0 or register == at.GRP1:
        write_graphics(state, rom, screen, register, value)
    elif register >= at.HMP0 and register <= at.HMBL:
        write_motion(state, rom, screen, register, value & 0xF0, cycle)
    elif register == at.HMCLR:
        store_word(state, at.HMP0, 0)
        store(state, at.HMBL, 0)
    elif register == at.RESP0 or register == at.RESP1:
        place_player(state, rom, screen, register - at.RESP0, cycle, 3 * line_cycle)
    elif register == at.VSYNC:
        if (value & 2) != 0:
            store_word(state, at.VSYNC_CYCLE, cycle + LINE_CYCLES)
        elif cycle >= load_word(state, at.VSYNC_CYCLE):
            store_word(state, at.VSYNC_CYCLE, at.NEVER)
            ended = FRAME_ENDED
    elif register != 3 and register <= at.CXCLR and (register <= at.RESBL or register >= at.RESMP0):
        catch_up(state, rom, screen)  # the others are RSYNC, sound and unused, which change nothing
        write_control(state, rom, register, value, cycle, line_cycle)
    return cycle | ended


@inline
def paddle_charged(state: Memory, rom: Memory, port: int, cycle: int) -> bool:
    """A paddle's resistor charges a capacitor from the moment that VBLANK stops grounding it."""
    resistance = lookup(rom, table.POTS + port)
    if resistance == table.PLAYER_PADDLE:
        resistance = load_word(state, at.PADDLE)
    full = load_word(state, at.PADDLE_RELEASE_CYCLE) + max(resistance, 0) * 119 // 6250
    # In ale-py, a capacitor that was full before this frame began reads as empty.
    charged = cycle > full and full >= load(state, at.FIRST_CYCLE)
    grounded = (load(state, at.VBLANK) & GROUND_PADDLES) != 0
    return resistance == 0 or (resistance > 0 and charged and not grounded)


@inline
def read_tia(state: Memory, rom: Memory, screen: Memory, register: int, cycle: int) -> int:
    reach(state, 3 * cycle)
    if register < 8:
        catch_up(state, rom, screen)
        value = ((load_word(state, at.COLLISIONS) >> (2 * register)) & 3) << 6
    elif register < 12:
        value = 0x80 if paddle_charged(state, rom, register - 8, cycle) else 0
    elif register < 14:
        value = ((load_word(state, at.CONTROLS) >> (register - 4)) & 1) << 7
    else:
        value = 0
    return value
