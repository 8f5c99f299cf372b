"""Starts episodes: on the CPU by emulation, and on a GPU from a table of start states."""

import functools

import numpy as np
import torch
from ale_py import Action
from torch import Tensor

from torchrl_stm.atari.builds.emulator import hold
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine
from torchrl_stm.atari.episode_data import (
    ALE_STATE_BYTES,
    EpisodeData,
    EpisodeOptions,
    create_data,
    get_run_updates,
)
from torchrl_stm.atari.game.ale_state import clear_ram
from torchrl_stm.atari.game.catalogue import LoadedGame, Start
from torchrl_stm.atari.simulator import Simulator
from torchrl_stm.kernels.host import send
from torchrl_stm.kernels.rows import overwrite_rows

MAX_TABLE_NOOPS = 255  # a row of the table takes 130 KB
_MAX_CACHED_STARTS = 1024
_CPU = torch.device("cpu")


class HostResets:
    """Resets the rows of data on the CPU."""

    def __init__(self, simulator: Simulator, options: EpisodeOptions, count: int) -> None:
        self.simulator, self.options = simulator, options
        # A reset in ale-py takes about 7 ms, and among many envs most repeat another env's.
        self._reset_in_ale = functools.lru_cache(min(count, _MAX_CACHED_STARTS))(_reset_in_ale)

    def reset_envs(self, data: EpisodeData, mask: Tensor, noops: Tensor) -> None:
        """Starts an episode in the envs of `mask`. A new game first runs for its entry of `noops` frames."""
        simulator, rows = self.simulator, mask.nonzero()[:, 0]
        goes_on = data["game_goes_on"][rows]
        self._start_games(data, rows[~goes_on])

        noops = noops[rows] * ~goes_on
        commands = _create_commands(noops, noops + _get_fire_frames(simulator, self.options))
        screens = data["screens"][rows]
        result = simulator.emulator.advance(data["states"][rows], commands, screens, pool=False)
        for name, value in get_run_updates(data, rows, commands, result).items():
            data[name][rows] = value
        data["screens"][rows] = screens
        data["game_frames"][rows] += result.frames_run * goes_on
        data["unreported_rewards"][rows] = result.reward * goes_on
        data["game_goes_on"][rows] = False
        if simulator.stack_num:
            data["stacks"][rows] = result.frames[:, None]

    def _start_games(self, data: EpisodeData, rows: Tensor) -> None:
        game = self.simulator.emulator.game
        is_warm = data["has_played"][rows] & game.game.warm_reset
        self._write_start(data, rows[~is_warm], game.first_start(self.options.mode, self.options.difficulty))
        for row in rows[is_warm].tolist():
            previous, state = (data[name][row].numpy() for name in ("ale_states", "states"))
            retained = state[list(game.game.retained_ram)].tobytes()
            start = self._reset_in_ale(game, clear_ram(previous.tobytes()), retained)
            self._write_start(data, slice(row, row + 1), start)

    def _write_start(self, data: EpisodeData, rows: Tensor | slice, start: Start) -> None:
        if isinstance(rows, Tensor) and len(rows) == 0:
            return
        emulator = self.simulator.emulator
        data["states"][rows] = data["replay_states"][rows] = emulator.tensor(start.row)
        data["screens"][rows] = emulator.screen_from(start.screen)
        for name in "game_frames", "held_actions", "replay_commands":
            data[name][rows] = 0
        data["has_played"][rows] = True
        if emulator.game.game.warm_reset:
            padded = start.ale_state.ljust(ALE_STATE_BYTES, b"\0")
            data["ale_states"][rows] = emulator.tensor(np.frombuffer(padded, np.uint8))


class DeviceResets:
    """Resets the rows of data on a GPU, with masks instead of indices, so that the host need not wait.

    A new game is a copy of the table's row for its number of no-ops. The CPU computes the starts that the
    table cannot hold, which synchronizes: those that depend on the previous game
    (`Game.warm_reset`), and all if `noop_max` exceeds MAX_TABLE_NOOPS.
    """

    def __init__(self, simulator: Simulator, options: EpisodeOptions, count: int) -> None:
        self.simulator, self.options = simulator, options
        self._host = HostResets(simulator.moved("numba", _CPU, _CPU), options, count)
        self._table = None
        if options.noop_max <= MAX_TABLE_NOOPS:
            self._table = self._compute_starts(torch.arange(options.noop_max + 1, dtype=torch.int32), {})

    def reset_envs(self, data: EpisodeData, mask: Tensor, noops: Tensor) -> None:
        """As in `HostResets`."""
        goes_on = mask & data["game_goes_on"]
        is_new = mask & ~goes_on
        needs_host = is_new if self._table is None else is_new & data["has_played"]
        uses_host = self._table is None or self.simulator.emulator.game.game.warm_reset
        host_inputs = _read_host_inputs(data, needs_host, noops) if uses_host else None
        if self.simulator.episodic_life:
            self._continue_games(data, goes_on)
        if host_inputs is not None:  # The CPU computes these while the GPU runs that launch.
            ranks = needs_host.cumsum(0, dtype=torch.int32) - 1
            _copy_starts(data, self._compute_starts(*host_inputs), torch.where(needs_host, ranks, -1))
            is_new = is_new & ~needs_host
        if self._table is not None:
            _copy_starts(data, self._table, torch.where(is_new, noops, -1))

    def _continue_games(self, data: EpisodeData, mask: Tensor) -> None:
        """The step of FIRE after a lost life. The other consoles run no frames, which changes nothing."""
        simulator, frames = self.simulator, mask * _get_fire_frames(self.simulator, self.options)
        commands = _create_commands(torch.zeros_like(frames), frames)
        result = simulator.emulator.advance(data["states"], commands, data["screens"], pool=False)
        data.update(get_run_updates(data, slice(None), commands, result))
        data["game_frames"] += result.frames_run
        data["unreported_rewards"] = torch.where(mask, result.reward, data["unreported_rewards"])
        data["game_goes_on"] &= ~mask
        if simulator.stack_num:
            rows = torch.where(mask, torch.arange(len(mask), dtype=torch.int32, device=mask.device), -1)
            stacked_rows = rows[:, None].expand(-1, simulator.stack_num).flatten()
            overwrite_rows(data["stacks"].flatten(0, 1), result.frames, stacked_rows)

    def _compute_starts(self, noops: Tensor, previous: EpisodeData) -> EpisodeData:
        """The rows of new games after `noops` frames, on the device. `previous` is what they start from."""
        data = create_data(self._host.simulator, self.options, len(noops)) | previous
        self._host.reset_envs(data, torch.ones(len(noops), dtype=torch.bool), noops)
        del data["streams"]
        return {name: send(value, self.simulator.emulator.device) for name, value in data.items()}


def _reset_in_ale(game: LoadedGame, previous: bytes, retained: bytes) -> Start:
    """`game.next_start`, given the values of `Game.retained_ram` alone."""
    row = np.zeros(at.STATE_BYTES, np.uint8)
    row[list(game.game.retained_ram)] = list(retained)
    return game.next_start(previous, row)


def _read_host_inputs(data: EpisodeData, mask: Tensor, noops: Tensor) -> tuple[Tensor, EpisodeData] | None:
    """The arguments of `DeviceResets._compute_starts` for the envs of `mask`, if any. It synchronizes."""
    rows = mask.nonzero()[:, 0]
    if len(rows) == 0:
        return None
    return noops[rows].cpu(), {
        name: data[name][rows].cpu() for name in ("states", "ale_states", "has_played")
    }


def _copy_starts(data: EpisodeData, starts: EpisodeData, indices: Tensor) -> None:
    for name, source in starts.items():
        if source.numel():
            overwrite_rows(data[name], source, indices)


def _get_fire_frames(simulator: Simulator, options: EpisodeOptions) -> int:
    return simulator.frame_skip if options.use_fire_reset and Action.FIRE.value in simulator.actions else 0


def _create_commands(noops: Tensor, frames: Tensor) -> Tensor:
    """`noops` frames with no input, and then FIRE up to `frames`."""
    commands = hold(torch.full_like(noops, Action.FIRE.value), frames)
    commands[:, machine.EARLIER_FRAMES] = noops
    return commands
