"""The console and its preprocessing, compiled for CPUs."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrl_stm.atari.builds.launch import Launch
from torchrl_stm.atari.builds.numba_binding import link_console, versioned
from torchrl_stm.atari.builds.numba_primitives import as_memory
from torchrl_stm.atari.builds.numba_recent import RecentSteps, recall
from torchrl_stm.atari.builds.numba_resize import shrink
from torchrl_stm.atari.console import machine, primitives
from torchrl_stm.kernels.numba_cache import cached_jit
from torchrl_stm.kernels.threads import run_split


@cached_jit(error_model="numpy")
@versioned
def _advance_rows(
    first: int, stride: int, sources: np.ndarray, states: np.ndarray, rom: np.ndarray, commands: np.ndarray,
    results: np.ndarray, screens: np.ndarray, keep_screens: bool, frames: np.ndarray, rows: np.ndarray,
    _columns: np.ndarray, ink: int, pool: bool, stop_at_lost_life: int, limit: int,
) -> None:  # fmt: skip
    scratch = np.empty_like(screens[0])
    for i in range(first, len(states), stride):
        screen = screens[i] if keep_screens else scratch
        if ink != 0 and not keep_screens:
            primitives.copy(
                as_memory(scratch.ravel()), 0, as_memory(screens.ravel()), 0, 2 * screens[0, 0].size
            )
        machine.advance(
            as_memory(sources[i]), as_memory(states[i]), as_memory(rom), as_memory(screen.ravel()),
            as_memory(commands[i]), as_memory(results[i].view(np.uint8)), ink, stop_at_lost_life, limit,
        )  # fmt: skip
        if len(frames) != 0:
            other = results[i, machine.PREVIOUS_PICTURE // 4] if pool else machine.NEWER
            shrink(screen[machine.NEWER], screen[other], rows, frames[i])


@cached_jit(error_model="numpy")
@versioned
def _roll_rows(
    first: int, stride: int, sources: np.ndarray, states: np.ndarray, rom: np.ndarray, commands: np.ndarray,
    results: np.ndarray, screens: np.ndarray, keep_screens: bool, frames: np.ndarray, rows: np.ndarray,
    columns: np.ndarray, ink: int, pool: bool, stop_at_lost_life: int, limit: int, steps: int, drawn: int,
    known: Any, keys: np.ndarray,
) -> None:  # fmt: skip
    for i in range(first, len(sources), stride):
        source = sources[i : i + 1]
        for step in range(steps):
            row, picture = i * steps + step, (i + 1) * drawn + step - steps
            draws = ink != 0 and step >= steps - drawn
            state, result, key = states[row : row + 1], results[row : row + 1], keys[row : row + 1]
            frame = frames[picture : picture + 1] if draws else frames[:0]
            screen = screens[picture : picture + 1] if draws and keep_screens else screens
            if not recall(known, source, commands[row, machine.ACTION], draws, key, state, result, frame):
                _advance_rows(
                    np.int64(0), np.int64(1), source, state, rom, commands[row : row + 1], result, screen,
                    draws and keep_screens, frame, rows, columns, ink * draws, pool, stop_at_lost_life, limit,
                )  # fmt: skip
            if result[0, machine.ENDED // 4] != 0:
                break
            source = state


def cache_folder() -> Path | None:
    folder = _advance_rows.stats.cache_path
    return None if folder is None else Path(folder)


def run_blind(
    rom: np.ndarray, sources: np.ndarray, actions: np.ndarray, frames: np.ndarray, limit: int
) -> np.ndarray:
    """The states that holding `actions` leads to, with no pictures and no tensors."""
    link_console()
    states, unused = np.empty_like(sources), np.zeros((1, 1, 1, 1), np.uint8)
    commands = np.zeros((len(states), machine.COMMAND_WORDS), np.int32)
    commands[:, machine.ACTION], commands[:, machine.FRAMES] = actions, frames
    results = np.zeros((len(states), machine.RESULT_BYTES // 4), np.int32)
    _advance_rows(
        0, 1, sources, states, rom, commands, results, unused, False, unused[0, :0], commands, commands, 0,
        False, 0, limit,
    )  # fmt: skip
    return states


def launch(job: Launch) -> None:
    link_console()
    # All before `steps`.
    arguments = [value.numpy() if isinstance(value, torch.Tensor) else value for value in job[:-4]]
    if job.steps == 1:
        return run_split(_advance_rows, len(job.sources), *arguments)
    recent, keys = job.recent or RecentSteps(), np.zeros((len(job.states), 2), np.int64)
    run_split(_roll_rows, len(job.sources), *arguments, job.steps, job.drawn, recent.launches, keys)
    recent.add(keys, job.states.numpy(), job.results.numpy(), job.frames.numpy(), job.steps)
