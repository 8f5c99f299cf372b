"""Builds the table that the kernels know a game by."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from ale_py import Action

from torchrl_stm.atari.console import opcodes
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.console.beam import LINE_CLOCKS, LINE_CYCLES, WIDTH
from torchrl_stm.atari.console.machine import PADDLE_MIN
from torchrl_stm.atari.game.cartridges import CARTRIDGE_TYPES, code_table, data_table
from torchrl_stm.atari.game.games import Game
from torchrl_stm.atari.game.palette import grey_palette
from torchrl_stm.atari.game.rules import compile_rules
from torchrl_stm.atari.game.tia_tables import tia_tables

ACTION_NAMES = tuple(Action(action).name for action in range(table.ACTION_COUNT))


@dataclass(frozen=True)
class Hardware:
    """What ale-py finds out about a game when it loads it."""

    image: bytes
    cartridge: str
    first_line: int
    height: int
    legal_actions: tuple[int, ...]

    @property
    def is_pal(self) -> bool:
        return self.height == 250

    @property
    def tag(self) -> int:
        return zlib.crc32(self.image) >> 1


def _controls(game: Game, action_name: str) -> int:
    """See `rom_layout.CONTROLS`. A pressed switch reads as 0."""
    fire = "FIRE" in action_name
    if game.has_paddles:
        pressed = fire << (6 if game.controller == "swapped paddles" else 7)
        return 0x3FF ^ pressed | (1 + ("LEFT" in action_name) - ("RIGHT" in action_name)) << 10
    stick = sum(1 << bit for bit, way in enumerate(("UP", "DOWN", "LEFT", "RIGHT")) if way in action_name)
    return 0x3FF ^ (stick | fire << 9 if game.controller == "right joystick" else stick << 4 | fire << 8)


def _pots(game: Game) -> list[int]:
    resting = (PADDLE_MIN + game.paddle_max) // 2
    if game.controller == "swapped paddles":
        return [resting, table.PLAYER_PADDLE, 0, 0]
    if game.controller == "paddles":
        return [table.PLAYER_PADDLE, resting, table.UNPLUGGED, table.UNPLUGGED]
    return [table.UNPLUGGED] * 4


def build_rom(game: Game, hardware: Hardware) -> np.ndarray:
    """int32 [ROM_WORDS], as `console.rom_layout` describes it."""
    kind = CARTRIDGE_TYPES[hardware.cartridge]
    data = data_table(hardware.image, kind)
    rules = compile_rules(game).words
    contents: dict[int, Any] = {
        table.TAG: hardware.tag,
        table.FIRST_CLOCK: hardware.first_line * LINE_CLOCKS,
        table.LAST_CLOCK: (hardware.first_line + hardware.height) * LINE_CLOCKS,
        table.SCREEN_BYTES: hardware.height * WIDTH,
        table.OVERRUN_CYCLE: (343 if hardware.is_pal else 291) * LINE_CYCLES,
        table.IS_PAL: hardware.is_pal,
        table.HMOVE_BLANKS: game.hmove_blanks,
        table.SCHEME: kind.scheme,
        table.FIRST_HOTSPOT: kind.hotspots.start,
        table.HOTSPOT_COUNT: len(kind.hotspots),
        table.PADDLE_MAX: game.paddle_max if game.has_paddles else 0,
        table.RULE_COUNT: len(rules),
        table.POTS: _pots(game),
        table.CONTROLS: [
            _controls(game, name if action in hardware.legal_actions else "NOOP")
            for action, name in enumerate(ACTION_NAMES)
        ],
        table.GREY_INK: grey_palette(hardware.is_pal),
        table.COLOUR_INK: np.arange(256),
        table.INSTRUCTIONS: opcodes.INSTRUCTIONS,
        table.RULES: rules,
        table.DATA: data,
        table.CODE: code_table(data),
        **tia_tables(),
    }
    rom = np.zeros(table.ROM_WORDS, np.int32)
    for start, values in contents.items():
        rom[start : start + np.size(values)] = values
    return rom
