"""The picture and the collisions.

A scanline is 68 blank clocks and then 160 pixels. Between two changes of the TIA's registers, each
of its six objects is a fixed set of pixels: a 160-bit mask. So a stretch of any length costs the
same few vector operations. Masks that share a bit have collided, and masks choose the colours.
"""

from . import layout as at
from . import rom_layout as table
from .primitives import (
    LINE_WORDS,
    Line,
    Memory,
    any_pixel,
    inline,
    load,
    load_word,
    lookup,
    outline,
    paint,
    pixels,
    store,
    store_word,
    subtract,
    tile,
)

WIDTH = 160
BLANK_CLOCKS = 68
LINE_CLOCKS = 228
LINE_CYCLES = 76

SCORE_MODE = 2  # bits of CTRLPF
PLAYFIELD_IN_FRONT = 4


@inline
def wrap(position: int) -> int:
    return position - WIDTH if position >= WIDTH else position


@inline
def right_of(rom: Memory, x: int) -> Line:
    return pixels(rom, table.RIGHT_OF + x * LINE_WORDS)


@inline
def get_span(rom: Memory, start: int, stop: int) -> Line:
    return subtract(right_of(rom, start), right_of(rom, stop))


@inline
def covered(state: Memory, rom: Memory, index: int, shape: int) -> Line:
    return pixels(rom, table.SHAPES + (shape * WIDTH + load(state, at.POSITIONS + index)) * table.PACKED_LINE)


@inline
def shown(state: Memory, register: int, latch: int, delay: int) -> int:
    """A register, or its older copy under vertical delay."""
    return load(state, latch if load(state, delay) != 0 else register)


@inline
def has_sprites(state: Memory) -> bool:
    """False only if no player, missile or ball is on, or waits in a latch. Then nothing can collide."""
    # By the byte: a CPU stalls when it loads a word of which it has just stored a part.
    players = (
        load(state, at.GRP0) | load(state, at.GRP1) | load(state, at.OLD_GRP0) | load(state, at.OLD_GRP1)
    )
    dots = load(state, at.ENAM0) | load(state, at.ENAM1) | load(state, at.ENABL) | load(state, at.OLD_ENABL)
    return (players | dots) != 0


@inline
def player_pixels(state: Memory, rom: Memory, player: int, graphics: int) -> Line:
    size = load(state, at.NUSIZ0 + player) & 7
    reflected = load(state, at.REFP0 + player) & 8
    pattern = lookup(rom, table.PATTERNS + size * 512 + reflected * 32 + graphics)
    shape = size + 8 * load(state, at.FIRST_COPY_HIDDEN + player)
    return tile(pattern, load(state, at.POSITIONS + player)) & covered(state, rom, player, shape)


@inline
def missile_pixels(state: Memory, rom: Memory, missile: int, enabled: int, distortion: int) -> Line:
    size = load(state, at.NUSIZ0 + missile)
    shape = table.MISSILE_SHAPES + (size & 7) + (((size & 0x30) >> 1) | ((distortion & 1) << 3))
    return covered(state, rom, 2 + missile, shape if enabled > (distortion & 2) else table.NO_SHAPE)


@inline
def playfield_pixels(state: Memory, rom: Memory, register: int) -> Line:
    row = (register - at.PF0) * 512 + load(state, at.MIRRORED) * 256 + load(state, register)
    return pixels(rom, table.PLAYFIELD + row * table.PACKED_LINE)


@inline
def collide(state: Memory, p0: Line, p1: Line, m0: Line, m1: Line, ball: Line, field: Line) -> None:
    players = p0 | p1
    missiles = m0 | m1
    overlap = (p0 & p1) | (m0 & m1) | (players & missiles) | (ball & field)
    if any_pixel(overlap | ((players | missiles) & (ball | field))) != 0:
        hits = load_word(state, at.COLLISIONS)
        hits |= any_pixel(m0 & p0) | (any_pixel(m0 & p1) << 1)
        hits |= (any_pixel(m1 & p1) << 2) | (any_pixel(m1 & p0) << 3)
        hits |= (any_pixel(p0 & ball) << 4) | (any_pixel(p0 & field) << 5)
        hits |= (any_pixel(p1 & ball) << 6) | (any_pixel(p1 & field) << 7)
        hits |= (any_pixel(m0 & ball) << 8) | (any_pixel(m0 & field) << 9)
        hits |= (any_pixel(m1 & ball) << 10) | (any_pixel(m1 & field) << 11)
        hits |= (any_pixel(ball & field) << 13) | (any_pixel(m0 & m1) << 14) | (any_pixel(p0 & p1) << 15)
        store_word(state, at.COLLISIONS, hits)


@inline
def ink(state: Memory, rom: Memory, register: int) -> int:
    return lookup(rom, load_word(state, at.INK) + load(state, register))


@inline
def paint_black(screen: Memory, row: int, span: Line) -> None:
    paint(screen, row, span, 0, span, 0, span, 0, span, 0)


@inline
def draw_span(
    state: Memory, rom: Memory, screen: Memory, row: int, start: int, stop: int, paints: int
) -> None:
    """Collides pixels [start, stop) of a line, and paints them if asked."""
    graphics0 = shown(state, at.GRP0, at.OLD_GRP0, at.VDELP0)
    graphics1 = shown(state, at.GRP1, at.OLD_GRP1, at.VDELP1)
    ball_on = shown(state, at.ENABL, at.OLD_ENABL, at.VDELBL)
    missile0_on = load(state, at.ENAM0) & (load(state, at.RESMP0) ^ 2)
    missile1_on = load(state, at.ENAM1) & (load(state, at.RESMP1) ^ 2)
    dots = ball_on | missile0_on | missile1_on
    sprites = graphics0 | graphics1 | dots
    if paints != 0 or sprites != 0:
        span = get_span(rom, start, stop)
        control = load(state, at.CTRLPF)
        field = playfield_pixels(state, rom, at.PF0) | playfield_pixels(state, rom, at.PF1)
        field |= playfield_pixels(state, rom, at.PF2)
        first = subtract(span, span)  # drawn in player 0's colour
        second = first
        ball = first
        if dots != 0:
            p0 = span & player_pixels(state, rom, 0, graphics0)
            p1 = span & player_pixels(state, rom, 1, graphics1)
            m0 = span & missile_pixels(state, rom, 0, missile0_on, load(state, at.STAR_SHAPE))
            m1 = span & missile_pixels(state, rom, 1, missile1_on, 0)
            ball_shape = table.MISSILE_SHAPES + ((control & 0x30) >> 1)
            ball = span & covered(state, rom, 4, ball_shape if ball_on != 0 else table.NO_SHAPE)
            collide(state, p0, p1, m0, m1, ball, field)
            first = p0 | m0
            second = p1 | m1
        elif sprites != 0:  # most lines have only players
            first = span & player_pixels(state, rom, 0, graphics0)
            second = span & player_pixels(state, rom, 1, graphics1)
            collide(state, first, second, ball, ball, ball, field)
        if paints != 0:
            # With both bits set, ale-py gives score colours only while no sprite is switched on.
            if (control & SCORE_MODE) != 0 and ((control & PLAYFIELD_IN_FRONT) == 0 or sprites == 0):
                right = right_of(rom, WIDTH // 2)
                first |= subtract(field, right)
                second |= field & right
            elif (control & PLAYFIELD_IN_FRONT) != 0:
                first = subtract(first, field | ball)
                second = subtract(second, field | ball)
            paint(
                screen, row, span, ink(state, rom, at.COLUBK),
                field | ball, ink(state, rom, at.COLUPF),
                second, ink(state, rom, at.COLUP1),
                first, ink(state, rom, at.COLUP0),
            )  # fmt: skip


@inline
def begin_line(state: Memory) -> None:
    store(state, at.MIRRORED, load(state, at.CTRLPF) & 1)
    store(state, at.FIRST_COPY_HIDDEN, 0)
    store(state, at.FIRST_COPY_HIDDEN + 1, 0)
    if load(state, at.STARFIELD) != 0:
        phase = (load(state, at.STARFIELD) + 1) & 3
        step = (0x11002112 >> (8 * phase)) & 0xFF  # 18, 33, 0, 17 pixels to the left
        store(state, at.STARFIELD, 4 + phase)
        store(state, at.STAR_SHAPE, phase if phase != 3 else 0)
        store(state, at.POSITIONS + 2, wrap(load(state, at.POSITIONS + 2) + WIDTH - step))


@inline
def repeated_lines(state: Memory, clocks: int) -> int:
    """Of the whole lines in `clocks`, all but one can collide no differently, unless a missile runs away."""
    return (((clocks >> 2) * 18397) >> 20) - 1 if load(state, at.STARFIELD) == 0 else 0


@inline
def sweep(state: Memory, rom: Memory, screen: Memory, paints: int) -> None:
    """Moves the picture on to the beam. `paints` is a constant, so each caller gets only what it needs."""
    first = lookup(rom, table.FIRST_CLOCK)
    due = min(load_word(state, at.DUE_CLOCK), lookup(rom, table.LAST_CLOCK))
    drawn = load_word(state, at.DRAWN_CLOCK)
    line = (((drawn - first) >> 2) * 18397) >> 20  # a division by LINE_CLOCKS
    start = drawn - first - line * LINE_CLOCKS - BLANK_CLOCKS
    row = load_word(state, at.CANVAS) + line * WIDTH
    # Passing a whole blank at once spares the other writes in it a call.
    if start < 0:
        if start == -BLANK_CLOCKS and line != 0:
            begin_line(state)
        drawn -= start
        start = 0
    while drawn < due:
        stop = min(start + due - drawn, WIDTH)
        if (load(state, at.VBLANK) & 2) == 0:
            draw_span(state, rom, screen, row, start, stop, paints)
        elif paints != 0:
            paint_black(screen, row, get_span(rom, start, stop))
        if start < 8 and load(state, at.LEFT_EDGE_BLANK) != 0:
            if paints != 0:
                paint_black(screen, row, get_span(rom, start, 8))
            store(state, at.LEFT_EDGE_BLANK, 1 if stop < 8 else 0)
        drawn += stop - start
        if drawn < due:
            if paints == 0 and due - drawn > 2 * LINE_CLOCKS:
                drawn += repeated_lines(state, due - drawn) * LINE_CLOCKS
            begin_line(state)
            drawn += BLANK_CLOCKS
        start = 0
        row += WIDTH
    store_word(state, at.DRAWN_CLOCK, drawn)


@outline
def draw_seen(state: Memory, rom: Memory, screen: Memory) -> None:
    sweep(state, rom, screen, 1)


@outline
def draw_unseen(state: Memory, rom: Memory) -> None:
    sweep(state, rom, state, 0)


@inline
def catch_up(state: Memory, rom: Memory, screen: Memory) -> None:
    """Draws up to the beam, before something changes what it would draw."""
    drawn = load_word(state, at.DRAWN_CLOCK)
    if drawn < load_word(state, at.DUE_CLOCK) and drawn < lookup(rom, table.LAST_CLOCK):
        if load_word(state, at.CANVAS) >= 0:
            draw_seen(state, rom, screen)
        else:
            draw_unseen(state, rom)
