"""Decides when a game is recompiled, and keeps the result for the process and on disk."""

import functools
import hashlib
import io
import os
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np

from torchrl_stm.atari.builds.digest import source_digest
from torchrl_stm.atari.builds.numba_binding import link_console
from torchrl_stm.atari.builds.numba_console import cache_folder, run_blind
from torchrl_stm.atari.builds.recompiler import profile, warn_of_failure
from torchrl_stm.atari.builds.recompiler.compiler import MachineCode, compile_apart, compile_places
from torchrl_stm.atari.builds.recompiler.linking import link, target_name
from torchrl_stm.atari.builds.recompiler.program import Place
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console.machine import FRAME_INSTRUCTIONS
from torchrl_stm.atari.game.catalogue import LoadedGame
from torchrl_stm.kernels.cache_files import read_checked, write_checked

INSTRUCTIONS = 1_600  # the time to compile grows with them
WORTH_IT_AFTER = 100_000  # frames, which take the interpreter about as long as compiling does
_BETWEEN_REVIEWS = 8  # times the frames so far
_LEAST_GAIN = 0.02  # of the instructions that are run, for which a game is compiled again
_LEAST_SECONDS, _SECONDS_A_FRAME = 1e-3, 5e-6  # that a review may add to a launch
_TRIAL_FRAMES = 30


class Recompiled:
    """One game's machine code. `rom` leads to it, and is the game's own until there is some.

    At ever longer intervals, a review profiles a sample of the states that were played. If much of their code
    is still interpreted, another process compiles it.
    """

    _review: Iterator[Any] | None
    _lock: threading.Lock

    def __init__(self, game: LoadedGame) -> None:
        self.rom, self._game = game.rom, game
        self._shares: profile.Shares = {}  # what `rom` was made from
        self._frames, self._due = 0, WORTH_IT_AFTER
        self._sample: list[np.ndarray] = []
        self._has_failed = False
        self._forget_review()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_review)
        link_console()
        self._attempt(self._load())

    def note(self, states: np.ndarray, frames: int) -> None:
        """Notes a launch that ran `frames` from `states`, and does a little of any review that is due."""
        if self._has_failed or not self._lock.acquire(blocking=False):
            return
        try:
            self._frames += frames
            wanted = min(profile.TRACED * self._frames // self._due, profile.TRACED) - len(self._sample)
            if wanted > 0:
                self._sample += list(states[np.linspace(len(states) - 1, 0, wanted).astype(int)])
            if self._review is None and self._frames >= self._due:
                self._review, self._due = self._reviewing(apart=True), self._frames * _BETWEEN_REVIEWS
            if self._review is not None:
                self._attempt(self._review, _LEAST_SECONDS + frames * _SECONDS_A_FRAME)
        finally:
            self._lock.release()

    def build(self) -> None:
        """Reviews now, and waits for the result."""
        with self._lock:
            if not self._has_failed:
                self._attempt(self._reviewing(apart=False))

    def _forget_review(self) -> None:
        self._review, self._lock = None, threading.Lock()

    def _attempt(self, work: Iterator[Any], seconds: float = float("inf")) -> None:
        """Goes on with `work` for that long, or until it only waits."""
        self._review, end = None, time.perf_counter() + seconds
        try:
            for waits in work:
                if waits or time.perf_counter() > end:
                    self._review = work
                    return
        except Exception as error:  # It leans on the internals of Numba and llvmlite.
            self.rom, self._has_failed = self._game.rom, True
            warn_of_failure(self._game.name, error)

    def _path(self) -> Path | None:
        software = source_digest("recompiler"), source_digest("numba"), llvmlite.__version__, target_name()
        key = hashlib.sha256(self._game.rom.tobytes() + repr(software).encode()).hexdigest()[:16]
        folder = cache_folder()  # Without one, the user has been warned.
        return folder and folder / f"recompiled-{self._game.name}-{key}.npz"

    def _load(self) -> Iterator[None]:
        if (path := self._path()) and (content := read_checked(path)):
            saved = dict(np.load(io.BytesIO(content)))
            shares = dict(zip(saved.pop("places").tolist(), saved.pop("shares").tolist(), strict=True))
            if shares != self._shares:
                self.rom, self._shares = link(self._game.rom, MachineCode(**saved)), shares
        yield

    def _reviewing(self, *, apart: bool) -> Iterator[Any]:
        yield from self._load()  # Another process may have made better code meanwhile.
        if (shares := (yield from self._better_profile())) is not None:
            yield from self._compile(shares, apart)
        self._sample = []

    def _compile(self, shares: profile.Shares, apart: bool) -> Iterator[Any]:
        game = self._game
        places = [Place(place >> 8, place & 0xFF) for place in profile.busiest(shares, INSTRUCTIONS)]
        if apart:
            code = yield from compile_apart(game.rom, places, target_name())
        else:
            code = compile_places(game.rom, places, target_name())
        rom = link(game.rom, code)
        if not np.array_equal(_trial(game, rom), _trial(game, game.rom)):
            raise RuntimeError("its machine code differs from the interpreter")
        self.rom, self._shares = rom, shares
        self._save(code)

    def _better_profile(self) -> Generator[None, None, profile.Shares | None]:
        """`None` if the code that there is will do. The first profile has random play in it too."""
        game, shares = self._game, self._shares
        run, actions = functools.partial(run_blind, game.rom), game.minimal_actions
        if not shares:
            states = yield from profile.random_play(run, game.first_start().row, actions)
            shares = yield from profile.trace(run, states, actions)
        sample = [state for state in self._sample if not state[at.OVER]]
        if 2 * len(sample) < profile.TRACED:
            return None if self._shares else shares
        played = yield from profile.trace(run, np.stack(sample), actions)
        blended = profile.blend(shares, played)
        before, after = (
            sum(played.get(place, 0) for place in profile.busiest(each, INSTRUCTIONS))
            for each in (shares, blended)
        )
        return None if self._shares and after - before < _LEAST_GAIN else blended

    def _save(self, code: MachineCode) -> None:
        if path := self._path():
            content, places, shares = io.BytesIO(), list(self._shares), list(self._shares.values())
            np.savez(content, places=places, shares=shares, **code._asdict())
            try:
                write_checked(path, content.getvalue())
            except OSError as error:
                name = self._game.name
                warnings.warn(f"{name}'s machine code could not be cached: {error}", stacklevel=2)


def _trial(game: LoadedGame, rom: np.ndarray) -> np.ndarray:
    """The states after each action has been held from the start."""
    actions = np.array(game.minimal_actions)
    starts = np.tile(game.first_start().row, (len(actions), 1))
    return run_blind(rom, starts, actions, np.full(len(actions), _TRIAL_FRAMES), FRAME_INSTRUCTIONS)


recompiled = functools.cache(Recompiled)
