"""A whole console: frames, and runs of frames.

ale-py draws frames into two buffers in turn and never clears them, so below a frame that ends early
the picture of two frames ago shows through. `screen` holds those two buffers and a spare one.
"""

from . import layout as at
from . import rom_layout as table
from .beam import LINE_CLOCKS, LINE_CYCLES, WIDTH, catch_up
from .cpu import run_processor
from .primitives import Memory, copy, inline, load, load_word, lookup, outline, store, store_word
from .referee import apply_rules
from .riot import rewind_timer

FRAME_INSTRUCTIONS = 25_000  # after these, ale-py shows a frame as far as it has come
PADDLE_MIN = 27_450
PADDLE_SPEED = 23_000

NEWER = 0  # the buffers in `screen`
OLDER = 1
SPARE = 2
BUFFERS = 3

# A command: hold one action for some frames, then another.
EARLIER_ACTION = 0
EARLIER_FRAMES = 1
ACTION = 2
FRAMES = 3
COMMAND_WORDS = 4

# A result, in bytes.
TOTAL_REWARD = 0
FRAMES_RUN = 4
ENDED = 8  # by the game's end or, if asked, by a lost life
PREVIOUS_PICTURE = 12  # the buffer that holds the last picture but one
REFUSED = 16  # 0, or one of the two below
BAD_STATE = 1
BAD_COMMAND = 2
RESULT_BYTES = 20


@inline
def rewind_word(state: Memory, offset: int, cycles: int, earliest: int) -> None:
    store_word(state, offset, max(load_word(state, offset) - cycles, earliest))


@inline
def rewind(state: Memory, rom: Memory, cycles: int) -> None:
    """Moves the origin of time on by whole scanlines, and forgets moments that no longer matter."""
    store_word(state, at.CYCLE, load_word(state, at.CYCLE) - cycles)
    rewind_timer(state, cycles)
    if load_word(state, at.VSYNC_CYCLE) != at.NEVER:
        rewind_word(state, at.VSYNC_CYCLE, cycles, 0)
    rewind_word(state, at.HMOVE_CYCLE, cycles, -LINE_CYCLES)
    if lookup(rom, table.PADDLE_MAX) != 0:
        rewind_word(state, at.PADDLE_RELEASE_CYCLE, cycles, -(1 << 15))
    if load_word(state, at.MUSIC_CYCLE) != at.NEVER:
        rewind_word(state, at.MUSIC_CYCLE, cycles, at.LONG_AGO)


@inline
def finish_frame(state: Memory, rom: Memory) -> None:
    cycle = load_word(state, at.CYCLE)
    lines = cycle // LINE_CYCLES
    rewind(state, rom, lines * LINE_CYCLES)
    store(state, at.COLOUR_LOST, lines & lookup(rom, table.IS_PAL))
    store(state, at.FIRST_CYCLE, cycle - lines * LINE_CYCLES if lookup(rom, table.PADDLE_MAX) != 0 else 0)
    store_word(state, at.DRAWN_CLOCK, lookup(rom, table.FIRST_CLOCK))


@inline
def dim_undrawn_lines(state: Memory, rom: Memory, screen: Memory, canvas: int) -> None:
    """What ale-py does to the picture when the processor jams. It needs colour numbers, not greys."""
    line = max(load_word(state, at.CYCLE) // LINE_CYCLES - lookup(rom, table.FIRST_CLOCK) // LINE_CLOCKS, 0)
    for offset in range(canvas + line * WIDTH, canvas + lookup(rom, table.SCREEN_BYTES)):
        store(screen, offset, (load(screen, offset) & 15) >> 1)


@outline
def run_frame(
    state: Memory, rom: Memory, screen: Memory, action: int, canvas: int, ink: int, limit: int
) -> int:
    """Runs one frame, or `limit` instructions of it. Returns the clock that the picture reached."""
    controls = lookup(rom, table.CONTROLS + action)
    if lookup(rom, table.PADDLE_MAX) != 0:
        resistance = load_word(state, at.PADDLE) + ((controls >> 10) - 1) * PADDLE_SPEED
        store_word(state, at.PADDLE, min(max(resistance, PADDLE_MIN), lookup(rom, table.PADDLE_MAX)))
    store_word(state, at.CONTROLS, controls)
    store_word(state, at.DUE_CLOCK, 0)
    store_word(state, at.CANVAS, canvas)
    store_word(state, at.INK, ink + load(state, at.COLOUR_LOST))

    ended = run_processor(state, rom, screen, limit)
    catch_up(state, rom, screen)
    reached = load_word(state, at.DRAWN_CLOCK)
    store(state, at.MID_FRAME, 1 - ended)
    if ended != 0:
        finish_frame(state, rom)
    elif load_word(state, at.CYCLE) > at.LAST_CYCLE:
        rewind(state, rom, LINE_CYCLES << 20)

    store_word(state, at.CONTROLS, 0)
    store_word(state, at.DUE_CLOCK, 0)
    store_word(state, at.CANVAS, 0)
    store_word(state, at.INK, 0)
    apply_rules(state, rom)
    return reached


@inline
def outside(value: int, lowest: int, highest: int) -> int:
    return 1 if value < lowest or value > highest else 0


@inline
def is_unsafe(state: Memory, rom: Memory) -> int:
    """Whether a row is not of this game, or holds anything that would index out of range or overflow."""
    faults = 1 if load_word(state, at.GAME_TAG) != lookup(rom, table.TAG) else 0
    for index in range(16):
        faults |= outside(load(state, at.PAGES + index), 0, table.PAGE_COUNT - 1)
    for index in range(5):
        faults |= outside(load(state, at.POSITIONS + index), 0, WIDTH - 1)
    flags = (
        load(state, at.FIRST_COPY_HIDDEN) | load(state, at.FIRST_COPY_HIDDEN + 1) | load(state, at.MIRRORED)
    )
    flags |= load(state, at.COLOUR_LOST) | load(state, at.MID_FRAME)
    faults |= outside(flags, 0, 1) | outside(load(state, at.TIMER_SHIFT), 0, 10)
    cycle = load_word(state, at.CYCLE)
    faults |= outside(cycle, 0, at.LAST_CYCLE) | outside(load_word(state, at.TIMER_CYCLE), at.LONG_AGO, cycle)
    faults |= outside(load_word(state, at.PADDLE), 0, lookup(rom, table.PADDLE_MAX))
    first = lookup(rom, table.FIRST_CLOCK)
    return faults | outside(load_word(state, at.DRAWN_CLOCK), first, lookup(rom, table.LAST_CLOCK))


@inline
def refusal(state: Memory, rom: Memory, command: Memory) -> int:
    bad_command = outside(lookup(command, ACTION), 0, table.ACTION_COUNT - 1)
    bad_command |= outside(lookup(command, EARLIER_ACTION), 0, table.ACTION_COUNT - 1)
    return BAD_STATE if is_unsafe(state, rom) != 0 else (BAD_COMMAND if bad_command != 0 else 0)


@outline
def copy_buffer(screen: Memory, size: int, target: int, source: int) -> None:
    copy(screen, target * size, screen, source * size, size)


@inline
def normalize_buffers(screen: Memory, size: int, newest: int) -> None:
    """Swaps the two frame buffers unless `newest` is NEWER. The swap overwrites the spare buffer."""
    if newest != NEWER:
        copy_buffer(screen, size, SPARE, NEWER)
        copy_buffer(screen, size, NEWER, OLDER)
        copy_buffer(screen, size, OLDER, SPARE)


@outline
def run_frames(
    state: Memory, rom: Memory, screen: Memory, command: Memory, result: Memory, ink: int, draw_all: int,
    stop_at_lost_life: int, limit: int,
) -> int:  # fmt: skip
    """Runs a command. Returns 0 if it drew only the last two frames and the others would have shown."""
    size = lookup(rom, table.SCREEN_BYTES)
    frames = lookup(command, FRAMES)
    lives = load_word(state, at.LIVES)
    ended = load_word(state, at.OVER)
    irregular = load(state, at.MID_FRAME)
    furthest_skipped = 0
    reward = 0
    frame = 0
    newest = NEWER
    previous = NEWER
    while frame < frames and ended == 0 and (irregular == 0 or draw_all != 0 or ink == 0):
        resumed = load(state, at.MID_FRAME)
        if resumed == 0:
            newest = NEWER + OLDER - newest
            previous = OLDER
        elif ink != 0:  # an unfinished frame continues in its buffer
            normalize_buffers(screen, size, newest)
            copy_buffer(screen, size, SPARE, NEWER)
            newest = NEWER
            previous = SPARE
        canvas = newest * size if ink != 0 and (draw_all != 0 or frames - frame <= 2) else -1
        action = lookup(command, EARLIER_ACTION if frame < lookup(command, EARLIER_FRAMES) else ACTION)
        reached = run_frame(state, rom, screen, action, canvas, ink, limit)
        frame += 1
        # Dimming twice would differ from once, so it waits for the final try.
        just_jammed = load(state, at.JAMMED) != 0 and load(state, at.MID_FRAME) > resumed
        if just_jammed and draw_all != 0 and ink == table.COLOUR_INK:
            dim_undrawn_lines(state, rom, screen, canvas)

        if canvas < 0:
            furthest_skipped = max(furthest_skipped, reached)
        irregular |= load(state, at.MID_FRAME) | (1 if canvas >= 0 and reached < furthest_skipped else 0)
        reward += load_word(state, at.REWARD)
        now = load_word(state, at.LIVES)
        lost_life = stop_at_lost_life != 0 and now < lives and now > 0
        ended = 1 if lost_life or load_word(state, at.OVER) != 0 else 0
        lives = now
    store_word(result, TOTAL_REWARD, reward)
    store_word(result, FRAMES_RUN, frame)
    store_word(result, ENDED, ended)
    store_word(result, PREVIOUS_PICTURE, previous if ink != 0 else NEWER)
    exact = 1 if ink == 0 or draw_all != 0 or (irregular == 0 and frame == frames) else 0
    if exact != 0 and ink != 0:
        normalize_buffers(screen, size, newest)
    return exact


@inline
def advance(
    source: Memory, state: Memory, rom: Memory, screen: Memory, command: Memory, result: Memory, ink: int,
    stop_at_lost_life: int, limit: int,
) -> None:  # fmt: skip
    """Runs a command from `source` into `state`. `result` must be zero. With `ink` 0, nothing is drawn.

    It first tries to draw only the last two frames. If that would not give ale-py's pictures, it starts
    again and draws them all, which covers everything that the first try drew.
    """
    copy(state, 0, source, 0, at.STATE_BYTES)
    refused = refusal(state, rom, command)
    store_word(result, REFUSED, refused)
    draw_all = load(state, at.MID_FRAME) | (1 if lookup(command, FRAMES) <= 2 else 0)
    pending = 1 if refused == 0 else 0
    while pending != 0:
        pending = 1 - run_frames(state, rom, screen, command, result, ink, draw_all, stop_at_lost_life, limit)
        if pending != 0:
            copy(state, 0, source, 0, at.STATE_BYTES)
            draw_all = 1
