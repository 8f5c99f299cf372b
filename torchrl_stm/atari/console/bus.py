"""The address bus: line 12 selects the cartridge, else line 7 the RIOT, else the TIA.

Within the RIOT, line 9 chooses between its RAM and its registers.
"""

from . import rom_layout as table
from .cartridge import locate, read_cartridge, write_cartridge
from .primitives import Memory, inline, load, lookup, outline, store
from .riot import read_riot, write_riot
from .tia import FRAME_ENDED, read_tia, write_tia


@outline
def read_device(state: Memory, rom: Memory, screen: Memory, address: int, bus: int, cycle: int) -> int:
    cycle &= FRAME_ENDED - 1
    if (address & 0x1000) != 0:
        value = read_cartridge(state, rom, address, cycle)
    elif (address & 0x80) != 0:
        value = read_riot(state, address & 7, cycle)
    else:
        value = read_tia(state, rom, screen, address & 15, cycle) | (bus & 0x3F)  # it drives only two lines
    return value


@inline
def read(state: Memory, rom: Memory, screen: Memory, address: int, bus: int, cycle: int) -> int:
    """The byte at `address`. `bus` is the byte that was last on the data bus."""
    if (address & 0x1280) == 0x80:
        value = load(state, address & 0xFF)
    else:
        value = lookup(rom, table.DATA + locate(state, address))
        if value >= table.ACTIVE:
            value = read_device(state, rom, screen, address, bus, cycle)
    return value


@outline
def write_device(state: Memory, rom: Memory, screen: Memory, address: int, value: int, cycle: int) -> int:
    ended = cycle & FRAME_ENDED  # by an earlier write of the same instruction
    cycle &= FRAME_ENDED - 1
    if (address & 0x1000) != 0:
        write_cartridge(state, rom, address & 0xFFF, value)
    elif (address & 0x80) != 0:
        write_riot(state, address, value, cycle)
    else:
        cycle = write_tia(state, rom, screen, address & 0x3F, value, cycle, 0)
    return cycle | ended


@inline
def write(state: Memory, rom: Memory, screen: Memory, address: int, value: int, cycle: int) -> int:
    """Returns the cycle at which the processor goes on, plus FRAME_ENDED if the frame is over."""
    if (address & 0x1280) == 0x80:
        store(state, address & 0xFF, value)
    else:
        cycle = write_device(state, rom, screen, address, value, cycle)
    return cycle
