"""The kernels index memory unchecked, so no ROM and no accepted state may take them out of range."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchrl_stm.atari.builds.emulator import Emulator, hold
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine, opcodes
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.game.cartridges import CARTRIDGE_TYPES
from torchrl_stm.atari.game.rom import Hardware, build_rom

JAMS = [opcode for opcode in range(256) if opcodes.INSTRUCTIONS[opcode] == opcodes.INSTRUCTIONS[0x02]]
VALIDATED = np.r_[
    at.POSITIONS : at.POSITIONS + 5,
    at.FIRST_COPY_HIDDEN : at.MIRRORED + 1,
    at.COLOUR_LOST : at.A,
    at.PADDLE : at.PADDLE + 4,
    at.CYCLE : at.DUE_CLOCK,
    [at.JAMMED, at.TIMER_SHIFT, at.MID_FRAME],
]


def random_image(generator):
    """Random bytes, richer in stores to the TIA, and without the jams that would end every run at once."""
    image = generator.integers(256, size=16384, dtype=np.uint8)
    image[np.isin(image, JAMS)] = 0x85
    stores = np.flatnonzero(image[:-1] == 0x85)
    image[stores + 1] = generator.integers(0x40, size=len(stores))
    return image.tobytes()


def random_states(generator, start, count):
    """Rows with a few, many or nearly all of their bytes replaced."""
    states = np.tile(start, (count, 1))
    replaced = generator.random(states.shape) < generator.choice([0.01, 0.05, 0.3, 1.0], (count, 1))
    replaced[:, at.GAME_TAG : at.GAME_TAG + 4] = False
    # Half of them spare what is validated, so that they get to run.
    replaced[::2, VALIDATED] = False
    states[replaced] = generator.integers(256, size=replaced.sum())
    return states


def fuzz():
    generator = np.random.default_rng(0)
    ran = refused = 0
    for name, obs_type in ("Breakout", "grayscale"), ("Klax", "rgb"), ("Klax", "grayscale"):  # Klax is tall
        emulator = Emulator(name, obs_type)
        hardware, start = emulator.game.hardware, emulator.game.first_start()
        for kind in [*CARTRIDGE_TYPES] * 2:
            rom = build_rom(
                emulator.game.game,
                Hardware(random_image(generator), kind, 34, hardware.height, tuple(range(18))),
            )
            rom[table.TAG] = hardware.tag
            emulator.rom = emulator.tensor(rom)
            states = emulator.tensor(random_states(generator, start.row, 32))
            screens = emulator.screen_from(start.screen).repeat(32, 1, 1, 1)
            for frames in 4, 3:
                job = emulator.prepare(
                    states, hold(torch.from_numpy(generator.integers(-1, 19, 32)), frames), screens
                )
                emulator.launch(job)
                states = job.states
                refused += int((job.results[:, machine.REFUSED // 4] != 0).sum())
                ran += int((job.results[:, machine.FRAMES_RUN // 4] != 0).sum())
    assert ran > 300 and refused > 300, (ran, refused)

    # The checks are really on: a table cut short is caught.
    emulator = Emulator("Breakout", "grayscale")
    start = emulator.game.first_start()
    emulator.rom = emulator.rom[: table.CODE]
    with pytest.raises(IndexError):
        emulator.advance(
            emulator.tensor(start.row)[None],
            hold(torch.zeros(1), 1),
            emulator.screen_from(start.screen)[None],
        )


def test_random_roms_and_states_stay_in_range_and_finish():
    finished = subprocess.run(
        [sys.executable, __file__],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.returncode == 0, finished.stderr


@pytest.fixture
def arguments():
    emulator = Emulator("Breakout", "grayscale")
    start = emulator.game.first_start()
    screens = emulator.screen_from(start.screen).repeat(2, 1, 1, 1)
    return emulator, emulator.tensor(start.row).repeat(2, 1), hold(torch.zeros(2), 4), screens


@pytest.mark.parametrize(
    "offset", [at.GAME_TAG, at.PAGES + 12, at.POSITIONS, at.CYCLE + 3, at.DRAWN_CLOCK + 2]
)
def test_a_damaged_state_is_refused(arguments, offset):
    emulator, states, commands, screens = arguments
    states[1, offset] = 0xF0
    with pytest.raises(ValueError, match="Console 1 of Breakout is damaged"):
        emulator.advance(states, commands, screens)


def test_wrong_actions_and_shapes_are_refused(arguments):
    emulator, states, commands, screens = arguments
    with pytest.raises(ValueError, match="action that does not exist"):
        emulator.advance(states, hold(torch.tensor([0, 18]), 4), screens)
    with pytest.raises(ValueError, match=r"states must be contiguous torch.uint8 \[2, 512\]"):
        emulator.advance(states[:, :256], commands, screens)
    with pytest.raises(ValueError, match="screens must be"):
        emulator.advance(states, commands, screens[:1])


def test_a_frame_that_never_ends_keeps_its_clocks_in_range(arguments):
    emulator, states, commands, screens = arguments
    states[:, at.RAM : at.RAM + 3] = torch.tensor([0x4C, at.RAM, 0], dtype=torch.uint8)  # a jump to itself
    states.view(torch.int32)[:, at.PC // 4] = at.RAM
    states.view(torch.int32)[:, at.CYCLE // 4] = at.LAST_CYCLE - 100_000
    for _ in range(2):
        states = emulator.advance(states, commands, screens).states
    assert states[:, at.MID_FRAME].all()
    assert (states.view(torch.int32)[:, at.CYCLE // 4] < at.LAST_CYCLE // 2).all()


if __name__ == "__main__":
    fuzz()
