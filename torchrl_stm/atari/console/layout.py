"""Where things are in a console's state row, which is all that changes while it runs.

Offsets are in bytes. Times count from the start of the scanline on which the frame began, in
processor cycles or in colour clocks (three to a cycle). Between frames the row is canonical:
whatever cannot affect the future is cleared, so that equal bytes mean equal futures.
"""

# 0x00-0x2C: the TIA's write registers at their own addresses, unused bits cleared.
VSYNC = 0x00
VBLANK = 0x01
WSYNC = 0x02
NUSIZ0 = 0x04
NUSIZ1 = 0x05
COLUP0 = 0x06
COLUP1 = 0x07
COLUPF = 0x08
COLUBK = 0x09
CTRLPF = 0x0A
REFP0 = 0x0B
REFP1 = 0x0C
PF0 = 0x0D
PF1 = 0x0E
PF2 = 0x0F
RESP0 = 0x10
RESP1 = 0x11
RESM0 = 0x12
RESM1 = 0x13
RESBL = 0x14
GRP0 = 0x1B
GRP1 = 0x1C
ENAM0 = 0x1D
ENAM1 = 0x1E
ENABL = 0x1F
HMP0 = 0x20
HMP1 = 0x21
HMM0 = 0x22
HMM1 = 0x23
HMBL = 0x24
VDELP0 = 0x25
VDELP1 = 0x26
VDELBL = 0x27
RESMP0 = 0x28
RESMP1 = 0x29
HMOVE = 0x2A
HMCLR = 0x2B
CXCLR = 0x2C

# The TIA's internal bytes.
POSITIONS = 0x30  # players 0 and 1, missiles 0 and 1, ball
OLD_GRP0 = 0x35  # the copies that vertical delay shows
OLD_GRP1 = 0x36
OLD_ENABL = 0x37
FIRST_COPY_HIDDEN = 0x38  # one for each player: it was repositioned on this line
MIRRORED = 0x3A  # the playfield's reflection, as latched for this line
LEFT_EDGE_BLANK = 0x3B  # HMOVE blanks the next eight leftmost pixels
STARFIELD = 0x3C  # 0, or 4 + the phase of missile 0's runaway motion
STAR_SHAPE = 0x3D  # how that motion distorts the missile: 1 wide, 2 hidden
COLOUR_LOST = 0x3E  # PAL only: the last frame had an odd number of lines

PAGES = 0x40  # for each of 16 kilobytes of address space, the cartridge page that is mapped there

A = 0x50
X = 0x51
Y = 0x52
STACK_POINTER = 0x53
STATUS = 0x54
JAMMED = 0x55

TIMER_START = 0x58
TIMER_SHIFT = 0x59
TIMER_ACKNOWLEDGED = 0x5A  # it was read after it ran out
TIMER_LAG = 0x5B  # by how many cycles
PORT_DIRECTION = 0x5C
SWITCHES = 0x5D

MID_FRAME = 0x5E  # the last frame ran out of instructions before it ended
FIRST_CYCLE = 0x5F  # where in its scanline the frame began; kept only for paddles

# Words that mean something only while a frame runs.
CONTROLS = 0x60
CANVAS = 0x64  # the offset in the screen to draw at, or -1 to draw nothing
INK = 0x68  # the table that turns a colour into the byte to draw
BUS = 0x6C  # the last byte on the data bus, while code runs outside the cartridge

PADDLE = 0x70  # its resistance
PADDLE_RELEASE_CYCLE = 0x74
GAME_TAG = 0x78  # tells one game's rows from another's
MUSIC_CYCLE = 0x7C

RAM = 0x80  # 128 bytes, at their own addresses
CARTRIDGE_RAM = 0x100  # 128 bytes: the Superchip's RAM or the DPC's registers

PC = 0x180
CYCLE = 0x184
TIMER_CYCLE = 0x188  # when it was set
DRAWN_CLOCK = 0x18C  # the picture and the collisions are computed up to here
DUE_CLOCK = 0x190  # and the beam has reached here, while a frame runs
VSYNC_CYCLE = 0x194  # from when releasing VSYNC ends the frame
HMOVE_CYCLE = 0x198
COLLISIONS = 0x19C  # two bits for each collision register

# The referee's variables: four with a fixed meaning, then the game's own.
VARIABLES = 0x1A0
REWARD = VARIABLES
LIVES = VARIABLES + 4
OVER = VARIABLES + 8
MODE = VARIABLES + 12
VARIABLE_COUNT = 9
SCRATCH = VARIABLES + 4 * VARIABLE_COUNT  # its stack from the front, this frame's values from the back
SCRATCH_COUNT = 15

STATE_BYTES = 0x200

NEVER = 1 << 29
LONG_AGO = -(1 << 28)
LAST_CYCLE = 1 << 27  # a frame that goes on beyond this is wound back, so that clocks fit 32 bits
