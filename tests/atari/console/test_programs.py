"""Programs of our own, run on both emulators, for what no game does."""

import struct
from types import SimpleNamespace
from unittest import mock

import ale_py
import numpy as np
import pytest

from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.builds.lockstep import Lockstep, random_actions
from torchrl_stm.atari.builds.recompiler.library import Recompiled
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import opcodes
from torchrl_stm.atari.game.ale_state import parse_state, state_row
from torchrl_stm.atari.game.games import games
from torchrl_stm.atari.game.palette import grey_palette, rgb_palette
from torchrl_stm.atari.game.rom import Hardware, build_rom

HOST = "Pitfall2"  # ale-py takes the rules from the file's name; these have no menu, and hardly ever end
PHP, WSYNC = 0x08, [0x85, at.WSYNC]
VSYNC = [0xA9, 2, 0x85, at.VSYNC, *WSYNC, *WSYNC, 0xA9, 0, 0x85, at.VSYNC]


def wait_lines(count):
    return [0xA2, count, *WSYNC, 0xCA, 0xD0, 0xFB]


def load(tmp_path, frame, interrupt=()):
    """An ale-py that runs the instructions `frame` once a frame."""
    image = bytearray(np.random.default_rng(0).bytes(4096))
    program = bytes([*VSYNC, *frame, 0x4C, 0x00, 0xF0])
    assert len(program) < 0xF00
    image[0xF00 : 0xF00 + len(interrupt)] = interrupt
    image[: len(program)] = program
    image[0xFFC:] = b"\x00\xf0\x00\xff"
    path = tmp_path / f"{games()[HOST].rom_id}.bin"
    path.write_bytes(image)
    ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
    ale = ale_py.ALEInterface()
    ale.setFloat("repeat_action_probability", 0.0)
    ale.loadROM(path)
    return ale, bytes(image)


@pytest.fixture(scope="module")
def host():
    return Lockstep(HOST)


def with_machine_code(rom, row):
    game = SimpleNamespace(
        name="test", rom=rom, first_start=lambda: SimpleNamespace(row=row), minimal_actions=(0,)
    )
    with mock.patch.object(Recompiled, "_path", return_value=None):
        code = Recompiled(game)
        code.build()
    assert code.rom is not rom
    return code.rom


def assert_equal_runs(pair, ale, image, frames, screens=True, recompiled=False):
    game = games()[HOST]
    snapshot = parse_state(ale.cloneState(), game)
    assert (snapshot.cartridge, ale.getScreenDims()) == ("4K", (210, 160))
    rom = build_rom(game, Hardware(image, "4K", snapshot.first_line, 210, tuple(range(18))))
    pair.ale, pair.emulator = ale, Emulator(HOST, "rgb")
    row = state_row(snapshot, game, rom)
    pair.emulator.rom = pair.emulator.tensor(with_machine_code(rom, row) if recompiled else rom)
    pair.states = pair.emulator.tensor(row)[None]
    pair.screens[:] = pair.emulator.tensor(ale.getScreen())
    for action in random_actions(0, range(18), frames):
        difference = pair.play([action])
        assert difference is None or (difference.field == "screen" and not screens)
        theirs = state_row(parse_state(ale.cloneState(), game), game, rom)
        for registers in (
            slice(at.A, at.JAMMED),
            slice(at.PC, at.DRAWN_CLOCK),
            slice(at.COLLISIONS, at.VARIABLES),
        ):
            assert pair.states[0, registers].tolist() == theirs[registers].tolist()


def straight_line_opcodes():
    """All but those that jump, jam, or move the stack."""
    skipped = (
        opcodes.JMP,
        opcodes.JAM,
        opcodes.TXS,
        opcodes.LAS,
        opcodes.SHS,
        *range(opcodes.PHA, opcodes.RTI + 1),
    )
    return [opcode for opcode in range(256) if opcodes.INSTRUCTIONS[opcode] & 127 not in skipped]


def random_instruction(generator, opcode):
    instruction = opcodes.INSTRUCTIONS[opcode]
    mode, low = instruction >> opcodes.MODE_SHIFT & 15, int(generator.integers(0x90, 0xC0))
    if opcodes.BNE <= instruction & 127 <= opcodes.BVS:
        return [opcode, 2, 0xE6, low]  # skips an increment
    if mode <= opcodes.IMMEDIATE:
        return [opcode, int(generator.integers(256))][: 1 + (mode == opcodes.IMMEDIATE)]
    # Small indices keep every write away from VSYNC.
    index = [0xA2, int(generator.integers(16)), 0xA0, int(generator.integers(16))]
    if mode in (opcodes.INDIRECT_X, opcodes.INDIRECT_Y):
        pointer = [0xA2, low, 0x86, 0xF0, 0xA2, 0, 0x86, 0xF1]
        return [*index, *pointer, opcode, 0xF0]
    if mode < opcodes.ABSOLUTE:
        return [*index, opcode, low]
    return [*index, opcode, *[(low, 0x00), (0xF8, 0xF1), (low, 0x02)][generator.integers(3)]]


@pytest.mark.parametrize("recompiled", [False, True])
@pytest.mark.parametrize("part", range(4))
def test_every_computing_opcode_in_binary_and_decimal_mode(tmp_path, host, part, recompiled):
    generator = np.random.default_rng(part)
    frame = [0xA2, 0xFF, 0x9A, *wait_lines(200)]
    for count, opcode in enumerate(straight_line_opcodes()[part::4]):
        # The flags and A come from RAM that keeps changing. Afterwards the flags, A, X and Y go back to it.
        flags, a = generator.integers(0x90, 0xC0, 2).tolist()
        frame += [0xA5, flags, 0x48, 0xA5, a, 0x28, *random_instruction(generator, opcode)]
        frame += [
            PHP,
            0xD8,
            0x86,
            0x80,
            0x84,
            0x81,
            0x65,
            0x80,
            0x65,
            0x81,
            0x65,
            0x82,
            0x85,
            0x82,
            0x85,
            flags,
        ]
        frame += [0x68, 0x65, 0x82, 0x69, count, 0x85, 0x82, 0x85, a]
    assert_equal_runs(host, *load(tmp_path, [*frame, *wait_lines(8)]), frames=300, recompiled=recompiled)


def test_interrupts_and_the_undocumented_opcodes_that_move_the_stack(tmp_path, host):
    frame = [0xA2, 0xFF, 0x9A, 0xE6, 0x90, 0xA5, 0x90, 0xA0, 3, 0xA2, 0xF7]
    frame += [0x9B, 0xA0, 0x00, 0xBA, 0x86, 0x91]  # SHS
    frame += [0xBB, 0x8D, 0x00, 0x85, 0x92, 0xBA, 0x86, 0x93]  # LAS
    frame += [0xA2, 0xFF, 0x9A, 0xA5, 0x90, 0x48, 0x28, 0x00, 0xEA, PHP, 0x68, 0x85, 0x94]  # BRK, to an RTI
    ale, image = load(tmp_path, [*frame, *wait_lines(255)], interrupt=[PHP, 0x68, 0x85, 0x95, 0x40])
    assert_equal_runs(host, ale, image, frames=256)


@pytest.mark.parametrize(("seed", "recompiled"), [*((seed, False) for seed in range(6)), (1, True)])
def test_random_tia_writes_at_every_cycle_of_the_line(tmp_path, host, seed, recompiled):
    generator = np.random.default_rng(seed)
    registers = [*range(at.NUSIZ0, at.RESBL + 1), *range(at.GRP0, at.CXCLR + 1), at.HMOVE, at.VBLANK]
    body = []
    for register in generator.choice(registers, 150).tolist():
        # 0x80 counts frames, so each frame writes other values, and a taken branch shifts the timing.
        body += [0xA5, 0x80, 0x49, int(generator.integers(256)), 0x69, 0x35, 0x85, 0x80, 0x30, 0][
            : 8 + 2 * (register & 1)
        ]
        body += [0x29, 0x80] * (register == at.VBLANK and seed > 0) + [0x85, register] * int(
            generator.integers(1, 3)
        )
        if generator.random() < 0.15:
            body += [0xA5, int(generator.integers(16)), 0x65, 0x81, 0x85, 0x81]
    again = 0xF000 + len(VSYNC) + len(wait_lines(1)) + 4
    frame = [*wait_lines(30), 0xE6, 0x80, 0xA0, 6, *body, 0x88, 0xF0, 3, 0x4C, again & 0xFF, again >> 8]
    assert_equal_runs(
        host, *load(tmp_path, [*frame, *wait_lines(25), 0x85, at.HMOVE]), frames=150, recompiled=recompiled
    )


@pytest.mark.parametrize("is_pal", [False, True])
@pytest.mark.parametrize("extra_line", [0, 1])  # an odd number of lines makes PAL lose its colour
def test_palettes(tmp_path, is_pal, extra_line):
    every_colour = [*WSYNC, 0x86, at.COLUBK, 0xE8, 0xE8, 0xD0, 0xF8]
    ale, _ = load(tmp_path, [*wait_lines(40), *every_colour, *wait_lines(90 + 50 * is_pal + extra_line)])
    colours = ale.getScreen()
    assert len(np.unique(colours)) >= 128
    assert np.array_equal(rgb_palette(is_pal)[colours], ale.getScreenRGB())
    shown = colours < 255  # for the last colour, ale-py reads beyond its table
    assert np.array_equal(grey_palette(is_pal)[colours][shown], ale.getScreenGrayscale()[shown])


@pytest.mark.parametrize("seed", range(4))
def test_a_crash_into_the_tia_and_ram(tmp_path, host, seed):
    """Code fetched from the TIA is mostly the last byte on the bus, so this follows the bus closely."""
    generator = np.random.default_rng(seed)
    ale, image = load(tmp_path, [0x85, at.NUSIZ0, 0x85, at.NUSIZ1, 0x85, at.CTRLPF, *wait_lines(255)])
    template = ale.cloneState().serialize()
    for _ in range(15):
        ale.restoreState(ale_py.ALEState(template))
        ale.act(0)  # puts back what restoring does not
        state = bytearray(template)
        struct.pack_into("<i", state, state.index(b"M6502Low") + 8 + 5 * 4, generator.integers(0x200))
        ram = generator.choice([opcode for opcode in range(256) if opcode & 15 != 2], 128)
        struct.pack_into("<128i", state, state.index(b"M6532") + 9, *ram)
        ale.restoreState(ale_py.ALEState(bytes(state)))
        assert_equal_runs(host, ale, image, frames=1, screens=False)  # a restored screen is stale


def test_a_jam_in_mid_frame(tmp_path, host):
    colours = [0xA9, 0x3C, 0x85, at.COLUBK, *wait_lines(100)]
    jam_on_fire = [0xA5, 0x0C, 0x30, 1, 0x02]
    ale, image = load(tmp_path, [*colours, *jam_on_fire, *wait_lines(155)])
    assert_equal_runs(host, ale, image, frames=60)
    assert host.states[0, at.JAMMED]
    assert set(np.unique(ale.getScreen())) == {0x3C, 6}
