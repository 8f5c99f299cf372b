"""Machine code for a cartridge against ale-py and the interpreter, and when it is made."""

import functools
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import torch

from tests.atari.console.test_safety import random_image, random_states
from torchrl_stm.atari import verify
from torchrl_stm.atari.builds.emulator import Emulator, hold
from torchrl_stm.atari.builds.lockstep import Lockstep
from torchrl_stm.atari.builds.numba_console import run_blind
from torchrl_stm.atari.builds.recompiler import compiler, library, profile
from torchrl_stm.atari.builds.recompiler.linking import link, target_name
from torchrl_stm.atari.builds.recompiler.program import Place, Program
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.game.cartridges import CARTRIDGE_TYPES
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.rom import Hardware, build_rom


def is_recompiled(rom):
    return bool((np.asarray(rom)[table.CODE :] & 0xFFFF == table.RECOMPILED).any())


@pytest.fixture
def empty_library(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(library, "INSTRUCTIONS", 100)
    library.recompiled.cache_clear()
    yield tmp_path
    library.recompiled.cache_clear()


@pytest.mark.parametrize("name", ["Breakout", "Asteroids", "MontezumaRevenge", "Pitfall2"])  # 2K, F8, E0, DPC
def test_games_equal_ale_py(name):
    pair = Lockstep(name)
    pair.emulator.recompile()
    assert is_recompiled(pair.emulator.rom)
    assert verify.play_from_reset(pair, seed=0, frames=600) is None


@pytest.mark.parametrize("kind", ["4K", "F6SC", "E0", "FE", "DPC"])
def test_random_cartridges_and_states_equal_the_interpreter(kind):
    generator, game = np.random.default_rng(len(kind)), load_game("Breakout")
    assert kind in CARTRIDGE_TYPES
    rom = build_rom(game.game, Hardware(random_image(generator), kind, 34, 210, tuple(range(18))))
    rom[table.TAG] = game.hardware.tag
    # Around the hotspots, in two banks, and beside other mirrors of the same bytes.
    places = [Place(pc, page) for pc in range(0xFFA0, 0x10000) for page in (4, 8)]
    fast = link(rom, compiler.compile_places(rom, places, target_name()))
    states = random_states(generator, game.first_start().row, 2_000)
    starts = generator.integers(0xFFA0, 0x10000, len(states)) & generator.choice(
        [0xFFFF, 0x1FFF], len(states)
    )
    states.view(np.int32)[:, at.PC // 4] = starts
    states[:, at.PAGES + 15] = generator.choice([4, 8], len(states))
    actions, frames = generator.integers(18, size=len(states)), np.ones(len(states))
    for limit in 1, len(places) + 2, 400:
        expected = run_blind(rom, states, actions, frames, limit)
        assert (expected != states).any(1).sum() > 300
        assert np.array_equal(run_blind(fast, states, actions, frames, limit), expected)


def test_a_loop_stops_at_the_very_instruction_that_ends_the_budget():
    game = load_game("Breakout")
    emulator = Emulator("Breakout", "ram")
    emulator.recompile()
    arguments = game.first_start().row[None], np.zeros(1), np.ones(1)
    for limit in range(library.INSTRUCTIONS - 3, 5_000, 37):
        expected = run_blind(game.rom, *arguments, limit)
        assert np.array_equal(run_blind(emulator.rom.numpy(), *arguments, limit), expected)


def play(emulator, frames):
    start = emulator.game.first_start()
    arguments = emulator.tensor(start.row)[None], hold(torch.zeros(1), frames)
    return emulator.advance(*arguments, emulator.screen_from(start.screen)[None]).states


def play_until(emulator, condition):
    """Steps until `condition`. Returns how many steps that took."""
    for step in range(6_000):
        if condition():
            return step
        play(emulator, 1)
        time.sleep(0.01)
    raise TimeoutError


def test_a_game_is_recompiled_beside_play_and_then_comes_from_the_disk(empty_library, monkeypatch):
    monkeypatch.setattr(library, "WORTH_IT_AFTER", 100)
    monkeypatch.setattr(library, "compile_places", None)  # Not in this process.
    emulator = Emulator("Pong", "ram")
    expected = play(emulator, 99)
    assert play_until(emulator, lambda: is_recompiled(emulator.rom)) > 20
    assert torch.equal(play(emulator, 99), expected) and not is_recompiled(emulator.game.rom)

    library.recompiled.cache_clear()
    emulator = Emulator("Pong", "ram")
    assert torch.equal(play(emulator, 99), expected) and is_recompiled(emulator.rom)


def interpreted_share(emulator, states):
    code = library.recompiled(emulator.game)
    tracing = profile.trace(functools.partial(run_blind, emulator.game.rom), states.numpy(), (0,))
    with pytest.raises(StopIteration) as ended:
        while True:
            next(tracing)
    compiled = profile.busiest(code._shares, library.INSTRUCTIONS)
    return sum(share for place, share in ended.value.value.items() if place not in compiled)


def test_a_review_compiles_what_is_really_played_unless_it_gains_little(empty_library, monkeypatch):
    monkeypatch.setattr(library, "WORTH_IT_AFTER", 1_000)
    monkeypatch.setattr(library, "INSTRUCTIONS", 300)
    emulator = Emulator("Phoenix", "ram")
    emulator.recompile()
    first, start = emulator.rom, emulator.game.first_start()
    states, screens = emulator.tensor(start.row)[None], emulator.screen_from(start.screen)[None]
    states[0, at.RAM + 74] = 4  # It leads to code that random play from the start does not run.
    states = torch.from_numpy(
        run_blind(emulator.game.rom, states.numpy(), np.zeros(1), np.array([40]), 25_000)
    )
    before = interpreted_share(emulator, states)

    def review():
        code = library.recompiled(emulator.game)
        emulator.advance(states, hold(torch.zeros(1), 1), screens)
        code.note(states.numpy(), code._due)
        emulator.recompile()
        return emulator.rom

    assert review() is not first and interpreted_share(emulator, states) < before - 0.05
    assert any(review() is review() for _ in range(3))


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_fork_leaves_its_parents_compiler_alone(empty_library, monkeypatch):
    monkeypatch.setattr(library, "WORTH_IT_AFTER", 1)
    emulator, started, popen = Emulator("Pong", "ram"), [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    play_until(emulator, lambda: started)
    if not (child := os.fork()):
        os._exit(library.recompiled(emulator.game)._review is not None)
    assert os.waitpid(child, 0)[1] == 0
    play_until(emulator, lambda: is_recompiled(emulator.rom))
    assert [process.returncode for process in started] == [0]


def test_a_compiler_whose_process_fails_is_reported(empty_library, monkeypatch):
    monkeypatch.setattr(library, "WORTH_IT_AFTER", 1)
    emulator = Emulator("Pong", "ram")
    expected = play(emulator, 60)
    monkeypatch.setattr(library, "target_name", lambda: ("no-such-system", "", ""))
    with pytest.warns(
        RuntimeWarning, match="Pong runs on the interpreter.*status 1.*no-such-system"
    ) as caught:
        play_until(emulator, lambda: caught)
    assert torch.equal(play(emulator, 60), expected)


@pytest.mark.parametrize("damage", [lambda data: data[:200], lambda data: data[:400] + b"!!" + data[402:]])
def test_damaged_machine_code_is_made_again(empty_library, damage):
    Emulator("Pong", "ram").recompile()
    (path,) = empty_library.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    library.recompiled.cache_clear()
    assert not is_recompiled(library.recompiled(load_game("Pong")).rom)
    emulator = Emulator("Pong", "ram")
    emulator.recompile()
    assert not play(emulator, 4)[0, at.MID_FRAME]
    assert is_recompiled(library.Recompiled(emulator.game).rom)


def test_a_cache_that_cannot_be_written_is_reported(empty_library):
    empty_library.rmdir()
    emulator = Emulator("Pong", "ram")
    with pytest.warns(UserWarning, match="Pong's machine code could not be cached"):
        emulator.recompile()
    assert is_recompiled(emulator.rom)


def fail(*_):
    raise AttributeError("llvmlite has changed")


def wrong_program(rom, places):
    """Machine code for other operands than the cartridge has."""
    changed = rom.copy()
    changed[[place.code for place in places]] ^= 1 << 16
    return Program(changed, places)


@pytest.mark.parametrize("part", ["compile_places", "link", "target_name", "Program", "import"])
def test_if_the_recompiler_fails_the_interpreter_goes_on(empty_library, monkeypatch, part):
    expected = play(Emulator("Pong", "ram"), 60)
    library.recompiled.cache_clear()
    if part == "import":
        monkeypatch.setitem(sys.modules, library.__name__, None)
    else:
        monkeypatch.setattr(
            *((compiler, part, wrong_program) if part == "Program" else (library, part, fail))
        )
    emulator = Emulator("Pong", "ram")
    with pytest.warns(RuntimeWarning, match="Pong runs on the interpreter.*recompiler failed"):
        emulator.recompile()
    with warnings.catch_warnings(action="error"):
        emulator.recompile()
        assert torch.equal(play(emulator, 60), expected)
    assert not is_recompiled(emulator.rom) and not list(empty_library.iterdir())


def test_the_compilers_process_is_light():
    code = f"import sys, {compiler.__name__}; print({{'torch', 'numba'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
