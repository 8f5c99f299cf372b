"""Loads a game through the installed ale-py: its ROM, what it offers, and its reset states."""

import functools
import threading
from pathlib import Path
from typing import NamedTuple

import ale_py
import numpy as np
from ale_py import roms

from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine
from torchrl_stm.atari.game.ale_state import parse_state, state_row
from torchrl_stm.atari.game.games import games
from torchrl_stm.atari.game.rom import Hardware, build_rom


def rom_path(name: str) -> Path:
    """ale-py checks the file's hash, so that no other ROM is ever played by this game's rules."""
    path = roms.get_rom_path(games()[name].rom_id)
    if path is None:
        raise ValueError(f"ale-py {ale_py.__version__} has no ROM of {name}.")
    return path


def open_ale(name: str) -> ale_py.ALEInterface:
    """A new ale-py with the game loaded and sticky actions off."""
    ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
    ale = ale_py.ALEInterface()
    ale.setFloat("repeat_action_probability", 0.0)
    ale.loadROM(rom_path(name))
    return ale


class Start(NamedTuple):
    """A console just after a reset."""

    row: np.ndarray  # uint8 [STATE_BYTES]
    screen: np.ndarray  # uint8 [BUFFERS, H, 160], as colour numbers
    ale_state: bytes  # what the next warm reset goes on from


class LoadedGame:
    """One game, ready for the kernels."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.game = games()[name]
        self._ale = open_ale(name)
        self._lock = threading.Lock()
        self._first_starts: dict[tuple[int | None, int | None], Start] = {}
        self._powered_on = self._ale.cloneState()

        snapshot = parse_state(self._powered_on, self.game)
        self.md5 = snapshot.md5
        self.modes = tuple(self._ale.getAvailableModes())
        self.difficulties = tuple(self._ale.getAvailableDifficulties())
        self.minimal_actions = tuple(action.value for action in self._ale.getMinimalActionSet())
        self.hardware = Hardware(
            image=rom_path(name).read_bytes(),
            cartridge=snapshot.cartridge,
            first_line=snapshot.first_line,
            height=self._ale.getScreenDims()[0],
            legal_actions=tuple(action.value for action in self._ale.getLegalActionSet()),
        )
        self.rom = build_rom(self.game, self.hardware)

    def import_state(self, state: ale_py.ALEState) -> np.ndarray:
        """The state row of an ale-py state of this game."""
        if self.md5.encode() not in state.serialize()[:64]:
            raise ValueError(f"This ale-py state is not of the {self.name} ROM that comes with ale-py.")
        return state_row(parse_state(state, self.game), self.game, self.rom)

    def first_start(self, mode: int | None = None, difficulty: int | None = None) -> Start:
        """ale-py's state after `loadROM` and one `reset_game()`."""
        key = mode, difficulty
        for option, value, offered in (
            ("mode", mode, self.modes),
            ("difficulty", difficulty, self.difficulties),
        ):
            if value is not None and value not in offered:
                raise ValueError(f"{self.name} has no {option} {value!r}; it has {list(offered)}.")
        with self._lock:
            if key not in self._first_starts:
                self._ale.restoreState(self._powered_on)
                if mode is not None:
                    self._ale.setMode(mode)
                if difficulty is not None:
                    self._ale.setDifficulty(difficulty)
                self._first_starts[key] = self._reset()
            return self._first_starts[key]

    def next_start(self, previous: bytes, row: np.ndarray) -> Start:
        """The reset that follows a game which began at `Start.ale_state` and has got to `row`."""
        with self._lock:
            self._ale.restoreState(ale_py.ALEState(previous))
            for index, value in enumerate(row[at.RAM : at.RAM + 128].tolist()):
                self._ale.setRAM(index, value)
            return self._reset()

    def _reset(self) -> Start:
        self._ale.reset_game()
        state = self._ale.cloneState()
        screen = np.zeros((machine.BUFFERS, *self._ale.getScreenDims()), np.uint8)
        screen[machine.NEWER] = self._ale.getScreen()
        row = self.import_state(state)
        # ale-py shows its other buffer only once a new frame begins, and then only what matters of it.
        mid_frame = True
        while mid_frame:
            mid_frame = self.import_state(self._ale.cloneState())[at.MID_FRAME] and not self._ale.game_over()
            self._ale.act(ale_py.Action.NOOP)
        screen[machine.OLDER] = self._ale.getScreen()
        return Start(row, screen, state.serialize())


@functools.cache
def load_game(name: str) -> LoadedGame:
    return LoadedGame(name)
