"""Each game's rules against ale-py's, on RAM that no play would reach.

The processor is jammed on both sides, so RAM holds exactly what the test writes.
"""

import re
import struct

import ale_py
import numpy as np
import pytest
import torch

from torchrl_stm.atari.builds.emulator import Emulator, hold, state_word
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.game.catalogue import open_ale
from torchrl_stm.atari.game.games import Game, games
from torchrl_stm.atari.game.rules import compile_rules

# ale-py keeps part of these games' rules out of its saved state, so only a reset puts them back.
UNSAVED = {"ChopperCommand", "Hangman", "VideoCube"}
BOARDS = {
    "Backgammon": [{0x80: 0xF1, 0x8E: 14, 0x90: 1}, {0x8E: 15, 0x80: 0xF3, 0x85: 0xFD}],
    "Klax": [dict.fromkeys(range(0xB3, 0xCC), 1) | {0xA8: 4}],
    "TicTacToe3D": [dict.fromkeys(range(0x9A, 0xDA), 1)],
    "VideoCheckers": [{0x81: 0x10}, {0x93: 0xA0}, {0x88: 0x10, 0x89: 0x90}],
    "Kaboom": [{0xA1: 1, 0xA3: 0x99, 0xA4: 0x99, 0xA5: 0x99}],
    "Pitfall2": [{0xC7: 0x19, 0xC8: 0x90}],
    "VideoCube": [{}],
}


def jammed(state, cartridge_ram=None):
    data = bytearray(state.serialize())
    struct.pack_into("<i", data, data.index(b"M6502Low") + 8 + 13 * 4, 2)
    if cartridge_ram is not None:
        struct.pack_into("<128i", data, data.index(b"CartridgeF6SC") + 13 + 8, *cartridge_ram)
    return ale_py.ALEState(bytes(data))


def memories(name, generator, count):
    """Changes to RAM that favour the values which the rules compare each byte with."""
    game = games()[name]
    source = " ".join(game.rules.values())
    numbers = {int(number, 0) for number in re.findall(r"\b(?:0x\w+|\d+)\b", re.sub(r"\(0x\w+", "", source))}
    values = [
        0,
        0,
        0,
        1,
        2,
        0xFF,
        0xFE,
        0x99,
        0xAA,
        0x10,
        0x24,
        *(number for number in numbers if number < 256),
    ]
    addresses = sorted(set().union(*compile_rules(game).addresses.values()))
    compared = {int(a, 0): int(v, 0) for a, v in re.findall(r"ram\((0x..)\)(?: & \w+)? == (\w+)", source)}
    for _ in range(count):
        yield {
            address: compared[address]
            if address in compared and generator.random() < 0.5
            else int(generator.choice(values) if generator.random() < 0.7 else generator.integers(256))
            for address in addresses
            if generator.random() < 0.5
        }
    for board in BOARDS.get(name, []):
        yield dict.fromkeys(addresses, 0) | board


@pytest.mark.parametrize("name", games())
def test_rules_equal_ale_pys_on_arbitrary_ram(name):
    emulator, ale = Emulator(name, "ram"), open_ale(name)
    ale.reset_game()
    first = emulator.game.first_start()
    start = jammed(ale.cloneState())
    if name == "MiniatureGolf":  # ale-py saves five of its counters as booleans, but loads them as numbers
        offsets = compile_rules(games()[name]).variables
        counters = b"".join(
            first.row[offsets[key] :][:4].tobytes() for key in ("hole", "par", "carried", "shown", "before")
        )
        start = ale_py.ALEState(start.serialize()[:-32] + counters + start.serialize()[-12:])
    command, screens = hold(torch.zeros(1), 1), emulator.screen_from(first.screen)[None]
    ale.restoreState(start)
    states = emulator.tensor(first.row)[None]
    for changes in memories(name, np.random.default_rng(0), 60 if name in UNSAVED else 250):
        if ale.game_over():
            if name in UNSAVED:
                ale.restoreState(start)
                ale.reset_game()
            ale.restoreState(start)
            states = emulator.tensor(first.row)[None]
        row = states.numpy()[0]
        row[at.JAMMED] = 1
        for address, value in changes.items():
            row[address] = value
            if address < at.CARTRIDGE_RAM:
                ale.setRAM(address - at.RAM, value)
        if name == "Klax":
            ale.restoreState(jammed(ale.cloneState(), row[at.CARTRIDGE_RAM :][:128]))
        result = emulator.advance(states, command, screens)
        states = result.states
        ours = int(result.reward), int(state_word(states, at.LIVES)), bool(result.ended)
        assert ours == (ale.act(0), ale.lives(), ale.game_over()), changes


@pytest.mark.parametrize(
    ("rule", "message"),
    [("ram(0x10)", "not an address"), ("ram(0x80) / 2", "cannot contain"), ("abs(ram(0x80))", "cannot call")],
)
def test_a_rule_outside_the_language_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        compile_rules(Game("test", {"over": "0", "lives": "0", "reward": rule}, ""))
