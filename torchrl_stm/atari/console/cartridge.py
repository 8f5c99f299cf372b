"""Cartridges.

The processor sees four kilobytes of cartridge. Larger ones switch banks when certain addresses,
the hotspots, are read or written. All are reduced here to a table that maps each kilobyte of the
address space to a page of the image:

- 2K and 4K never change it. Nor does FE, whose bank is line 13 of the address.
- F8 and F6 switch all four kilobytes. With a Superchip they have 128 bytes of RAM, written at
  0x000 and read at 0x080.
- E0 switches each of the first three kilobytes on its own.
- DPC is an F8 with a coprocessor.
"""

from . import layout as at
from . import rom_layout as table
from .dpc import READ_PORTS, WATCHED_FROM, WRITE_PORTS_END, read_dpc, step_random, write_dpc
from .primitives import Memory, inline, load, lookup, store

BANKED = 0
SUPERCHIP = 1
SLICED = 2
DPC = 3


@inline
def locate(state: Memory, address: int) -> int:
    """Where an address is in the image, whose page 0 stands for everything but the cartridge."""
    return (load(state, at.PAGES + ((address >> 10) & 15)) << 10) | (address & 0x3FF)


@inline
def map_page(state: Memory, slot: int, page: int) -> None:
    store(state, at.PAGES + 4 + slot, 1 + page)
    store(state, at.PAGES + 12 + slot, 1 + page)


@inline
def switch_banks(state: Memory, rom: Memory, offset: int) -> None:
    hotspot = offset - lookup(rom, table.FIRST_HOTSPOT)
    if hotspot >= 0 and hotspot < lookup(rom, table.HOTSPOT_COUNT):
        if lookup(rom, table.SCHEME) == SLICED:
            map_page(state, hotspot >> 3, hotspot & 7)
        else:
            for slot in range(4):
                map_page(state, slot, 4 * hotspot + slot)


@inline
def read_cartridge(state: Memory, rom: Memory, address: int, cycle: int) -> int:
    scheme = lookup(rom, table.SCHEME)
    offset = address & 0xFFF
    switch_banks(state, rom, offset)
    value = lookup(rom, table.DATA + locate(state, address)) & 0xFF
    if scheme == SUPERCHIP and (offset >> 7) == 1:
        value = load(state, at.CARTRIDGE_RAM + (offset & 0x7F))
    elif scheme == DPC and (offset < WRITE_PORTS_END or offset >= WATCHED_FROM):
        step_random(state)
        if offset < READ_PORTS:
            value = read_dpc(state, rom, offset, cycle)
    return value


@inline
def write_cartridge(state: Memory, rom: Memory, offset: int, value: int) -> None:
    scheme = lookup(rom, table.SCHEME)
    switch_banks(state, rom, offset)
    if scheme == SUPERCHIP and offset < 0x80:
        store(state, at.CARTRIDGE_RAM + offset, value)
    elif scheme == DPC:
        step_random(state)
        if offset >= READ_PORTS and offset < WRITE_PORTS_END:
            write_dpc(state, offset, value)
