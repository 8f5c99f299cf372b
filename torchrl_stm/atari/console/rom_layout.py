"""Where things are in `rom`: the read-only table of 32-bit words that describes one game."""

from .primitives import LINE_WORDS

# Settings.
TAG = 0
FIRST_CLOCK = 1  # of the visible picture
LAST_CLOCK = 2
SCREEN_BYTES = 3
OVERRUN_CYCLE = 4  # from here on, any TIA write ends the frame
IS_PAL = 5
HMOVE_BLANKS = 6
SCHEME = 7
FIRST_HOTSPOT = 8
HOTSPOT_COUNT = 9
PADDLE_MAX = 10  # 0 without paddles
RULE_COUNT = 11
POTS = 12  # four resistances, or one of the two values below
UNPLUGGED = -1
PLAYER_PADDLE = -2

ACTION_COUNT = 18
CONTROLS = 16  # for each action: port A, two fire buttons, and 1 + the paddle's direction
MACHINE_CODE = 62  # two words: an address
GREY_INK = 64
COLOUR_INK = GREY_INK + 256

# Lines, see `primitives.pixels`.
PACKED_LINE = 5
RIGHT_OF = COLOUR_INK + 256  # [161] whole lines: the pixels from x on
PLAYFIELD = RIGHT_OF + 161 * LINE_WORDS  # [3 registers, mirrored, value]
SHAPES = PLAYFIELD + 3 * 2 * 256 * PACKED_LINE  # [shape, position]: the pixels that an object covers
MISSILE_SHAPES = 16  # players come first, as [first copy hidden, NUSIZ]; then [width, NUSIZ]
NO_SHAPE = MISSILE_SHAPES + 32
PATTERNS = SHAPES + (NO_SHAPE + 1) * 160 * PACKED_LINE + LINE_WORDS  # [NUSIZ, reflected, graphics]
MOTION = PATTERNS + 8 * 2 * 256  # [cycle of the line, HM register]: pixels moved right, modulo 160
BEAM_PHASE = MOTION + 76 * 16  # [NUSIZ, distance from the player]: 0 between copies, or one of these
COPY_STARTING = 1
COPY_DRAWING = 2

INSTRUCTIONS = BEAM_PHASE + 8 * 160  # see `opcodes.INSTRUCTIONS`
RULES = INSTRUCTIONS + 1024
RULE_CAPACITY = 2048

# The cartridge, in pages of one kilobyte. Page 0 stands for everything that is not cartridge.
PAGE_COUNT = 17
DATA = RULES + RULE_CAPACITY  # each byte, plus ACTIVE where reading it does more than return it
ACTIVE = 0x100
CODE = DATA + PAGE_COUNT * 1024  # the instruction that starts at each byte: operand << 16 | number
UNDECODED = 0xFFFF
RECOMPILED = 0xFFFE  # CPU only: the operand numbers an entry of the function at MACHINE_CODE
ROM_WORDS = CODE + PAGE_COUNT * 1024
