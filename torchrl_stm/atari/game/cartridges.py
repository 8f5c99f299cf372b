"""The cartridge types, and the decoding of an image ahead of time."""

from dataclasses import dataclass

import numpy as np

from torchrl_stm.atari.console import cartridge, dpc, opcodes
from torchrl_stm.atari.console import rom_layout as table

_INTIM, _BNE, _BPL, _BMI, _BIT = 0x284, 0xD0, 0x10, 0x30, 0x2C


@dataclass(frozen=True)
class CartridgeType:
    scheme: int = cartridge.BANKED
    hotspots: range = range(0)
    other_active: tuple[range, ...] = ()  # offsets in a bank where reading is not plain


CARTRIDGE_TYPES = {
    "2K": CartridgeType(),
    "4K": CartridgeType(),
    "FE": CartridgeType(),
    "F8": CartridgeType(hotspots=range(0xFF8, 0xFFA)),
    "F6": CartridgeType(hotspots=range(0xFF6, 0xFFA)),
    "F8SC": CartridgeType(cartridge.SUPERCHIP, range(0xFF8, 0xFFA), (range(0x80, 0x100),)),
    "F6SC": CartridgeType(cartridge.SUPERCHIP, range(0xFF6, 0xFFA), (range(0x80, 0x100),)),
    "E0": CartridgeType(cartridge.SLICED, range(0xFE0, 0xFF8)),
    "DPC": CartridgeType(
        cartridge.DPC, range(0xFF8, 0xFFA), (range(dpc.WRITE_PORTS_END), range(dpc.WATCHED_FROM, 0x1000))
    ),
}


def data_table(image: bytes, kind: CartridgeType) -> np.ndarray:
    """The image as `rom_layout.DATA` holds it."""
    data = np.resize(np.frombuffer(image, np.uint8), (table.PAGE_COUNT - 1) * 1024).astype(np.int32)
    for offsets in kind.hotspots, *kind.other_active:
        data.reshape(-1, 4096)[:, offsets.start : offsets.stop] |= table.ACTIVE
    return np.concatenate([np.full(1024, table.ACTIVE, np.int32), data])


def _mark_timer_polls(
    data: np.ndarray, plain_bytes: np.ndarray, numbers: np.ndarray, operands: np.ndarray
) -> None:
    """Finds the loops that only wait for the timer: a load, and a branch back to it."""
    candidates = (
        np.isin(numbers, list(opcodes.TIMER_POLLS)) & (operands & 0x1284 == _INTIM) & (plain_bytes >= 5)
    )
    for start in np.flatnonzero(candidates):
        opcode, address, _, branch, distance = data[start : start + 5].tolist()
        if address & 1:
            condition = opcodes.POLL_FLAG if branch == _BPL else None
        elif opcode == _BIT and branch == _BNE:
            condition = None  # this one depends on the accumulator
        else:
            condition = {_BNE: 1, _BPL: opcodes.POLL_BELOW_128, _BMI: 128}.get(branch)
        if distance == 0xFB and condition is not None:
            period = 7 + ((start ^ (start + 5)) >> 8 & 1)
            numbers[start] = opcodes.TIMER_POLLS[opcode]
            operands[start] = condition | period << opcodes.POLL_PERIOD_SHIFT


def code_table(data: np.ndarray) -> np.ndarray:
    """`rom_layout.CODE` for `rom_layout.DATA`: the instruction that would start at each byte."""
    index = np.arange(len(data))
    next_active = np.minimum.accumulate(np.where(data >= table.ACTIVE, index, len(data))[::-1])[::-1]
    plain_bytes = np.minimum(next_active - index, 1024 - index % 1024)  # the next page may be any

    numbers = data & 0xFF
    lengths = np.array(opcodes.INSTRUCTIONS)[numbers] >> opcodes.LENGTH_SHIFT & 3
    operands = (
        np.where(lengths > 1, np.roll(numbers, -1), numbers) | np.roll(numbers, -2) * (lengths > 2) << 8
    )
    # Only a fetched instruction notes the bus for the next, so none here may step or branch off its bank.
    following = (index - 1024) % 4096 + lengths
    target = following + (data & 0x1F == 0x10) * ((operands & 0xFF ^ 0x80) - 0x80)
    stays = (following < 4096) & (target >= 0) & (target < 4096)
    for (opcode, register), number in opcodes.TIA_STORES.items():
        numbers[(numbers == opcode) & (operands & 0xBF == register)] = number
    _mark_timer_polls(data, plain_bytes, numbers, operands)
    return np.where((lengths <= plain_bytes) & stays, operands << 16 | numbers, table.UNDECODED).astype(
        np.int32
    )
