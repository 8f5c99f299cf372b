"""Plays the emulator and an uninterrupted ale-py side by side, and finds where they first differ."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchrl_stm.atari.builds.emulator import Emulator, hold
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine
from torchrl_stm.atari.console.primitives import load_word
from torchrl_stm.atari.console.referee import apply_rules
from torchrl_stm.atari.game.catalogue import open_ale
from torchrl_stm.atari.game.rules import compile_rules


class Difference(NamedTuple):
    game: str
    frame: int
    field: str
    detail: str

    def __str__(self) -> str:
        return f"{self.game} differs from ale-py at frame {self.frame} in {self.field}: {self.detail}"


def random_actions(seed: int, actions: Sequence[int], frames: int) -> list[int]:
    """Random actions, some changed on every frame and some held for up to two seconds."""
    generator = np.random.default_rng(seed)
    holds = generator.choice([1, 4, 16, 120], frames, p=[0.4, 0.4, 0.18, 0.02])
    return generator.choice(actions, frames).repeat(holds)[:frames].tolist()


class Lockstep:
    """One console and one ale-py, both just after their first reset."""

    def __init__(self, name: str, mode: int | None = None, difficulty: int | None = None) -> None:
        self.emulator = Emulator(name, "rgb")
        self.ale = open_ale(name)
        self.frame = 0
        self.games_ended = 0
        self._first_start = self.emulator.game.first_start(mode, difficulty)
        if mode is not None:
            self.ale.setMode(mode)
        if difficulty is not None:
            self.ale.setDifficulty(difficulty)
        self.ale.reset_game()
        self.states = self.emulator.tensor(self._first_start.row)[None]
        self.screens = self.emulator.screen_from(self._first_start.screen)[None]
        self._ale_state = self._first_start.ale_state

    def reset(self) -> None:
        """Starts a new game on both sides, ours as `AtariEnv` would."""
        game = self.emulator.game
        self.ale.reset_game()
        warm = game.game.warm_reset
        start = game.next_start(self._ale_state, self.states[0].numpy()) if warm else self._first_start
        self.states.numpy()[0], self.screens.numpy()[0], self._ale_state = start

    def poke(self, address: int, value: int) -> None:
        self.ale.setRAM(address - at.RAM, value)
        self.states[0, address] = value

    def skip_ahead(self, actions: Iterable[int], frozen: Iterable[int] = ()) -> None:
        """Lets ale-py play alone, with the `frozen` addresses kept as they are, then imports its state."""
        kept = {address - at.RAM: int(self.ale.getRAM()[address - at.RAM]) for address in frozen}
        game, row, screen = self.emulator.game, self.states.numpy()[0], self.screens.numpy()[0]
        # ale-py does not serialise all that a few games' rules remember, so that is followed from RAM.
        variables = compile_rules(game.game).variables
        unsaved = [variables[name] for name in variables.keys() - {*game.game.saved.split(), "lives", "over"}]
        for action in actions:
            for index, value in kept.items():
                self.ale.setRAM(index, value)
            self.ale.act(action)
            self.frame += 1
            screen[machine.OLDER] = screen[machine.NEWER]
            self.ale.getScreen(screen[machine.NEWER])
            row[at.RAM : at.RAM + 128] = self.ale.getRAM()
            if unsaved:
                apply_rules(row, game.rom)
            if self.ale.game_over():
                self.reset()
        imported = game.import_state(self.ale.cloneState())
        for offset in unsaved:
            imported[offset : offset + 4] = row[offset : offset + 4]
        row[:] = imported

    def play(self, actions: Iterable[int]) -> Difference | None:
        """Takes one action a frame, with a reset after each game, until something differs."""
        # One job, seen through NumPy, serves every frame: tensors would cost more than emulating.
        job: Any = self.emulator.prepare(self.states, hold(torch.zeros(1), 1), self.screens)
        job = job._make(value.numpy() if isinstance(value, torch.Tensor) else value for value in job)
        row, picture, result = job.sources[0], job.screens[0, machine.NEWER], job.results[0]
        for action in actions:
            job.commands[0, machine.ACTION], result[:] = action, 0
            self.emulator.launch(job)
            row[:] = job.states[0]
            self.frame += 1
            reward = int(result[machine.TOTAL_REWARD // 4])
            if difference := self._compare(row, picture, reward, self.ale.act(action)):
                return difference
            if self.ale.game_over():
                self.games_ended += 1
                self.reset()
                if difference := self._compare(row, picture, 0, 0):
                    return difference._replace(field=f"{difference.field} after a reset")
        return None

    def _compare(self, row: Any, picture: Any, reward: int, ale_reward: int) -> Difference | None:
        arrays = {
            "RAM": (row[at.RAM : at.RAM + 128], self.ale.getRAM()),
            "screen": (picture, self.ale.getScreen()),
        }
        for field, (ours, theirs) in arrays.items():
            if ours.tobytes() != theirs.tobytes():
                places = np.argwhere(ours != theirs)
                first = tuple(places[0].tolist())
                detail = (
                    f"{ours[first]}, not {theirs[first]}, at {list(first)}, the first of {len(places)} places"
                )
                return Difference(self.emulator.name, self.frame, field, detail)
        numbers = {
            "reward": (reward, ale_reward),
            "lives": (load_word(row, at.LIVES), self.ale.lives()),
            "game over": (load_word(row, at.OVER), self.ale.game_over()),
        }
        for field, (found, expected) in numbers.items():
            if found != expected:
                return Difference(self.emulator.name, self.frame, field, f"{found}, not {expected}")
        return None
