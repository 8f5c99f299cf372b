"""The tensors that hold a batch of games in progress, with one row for each env."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrl_stm.atari.builds.emulator import Advance, hold
from torchrl_stm.atari.builds.preprocessing import FRAME_SIZE
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine
from torchrl_stm.atari.simulator import Simulator
from torchrl_stm.kernels.arrays import is_on_host
from torchrl_stm.kernels.memory import check_allocation

ALE_STATE_BYTES = 10_240  # ale-py ignores what follows a state
EpisodeData = dict[str, Tensor]


@dataclass(frozen=True)
class EpisodeOptions:
    noop_max: int
    use_fire_reset: bool
    repeat_action_probability: float
    max_frames: int
    mode: int | None
    difficulty: int | None


def create_data(simulator: Simulator, options: EpisodeOptions, count: int) -> EpisodeData:
    """`count` consoles that have just been switched on."""
    emulator = simulator.emulator
    start = emulator.game.first_start(options.mode, options.difficulty)
    state = emulator.tensor(start.row)[None]
    counter = state.new_zeros(1, dtype=torch.int32)
    row = {
        "states": state,
        "screens": emulator.screen_from(start.screen)[None],
        "stacks": state.new_zeros((1, simulator.stack_num or 0, FRAME_SIZE, FRAME_SIZE)),
        "game_frames": counter,
        "held_actions": counter,
        "unreported_rewards": counter,  # earned while a reset went on with the same game
        "game_goes_on": counter.bool(),  # the last step only lost a life
        "has_played": counter.bool(),
        "streams": counter.long(),
        "ale_states": state.new_zeros((1, ALE_STATE_BYTES if emulator.game.game.warm_reset else 0)),
        # Enough to draw the newest picture again in colour.
        "replay_states": state,
        "replay_commands": hold(counter, 0),
    }
    check_data_fits(row, simulator, count)
    return {name: value.repeat(count, *[1] * (value.ndim - 1)) for name, value in row.items()}


def check_data_fits(data: EpisodeData, simulator: Simulator, count: int) -> None:
    """Raises `MemoryError` unless `count` rows of `data` fit, with the current and the next observation."""
    emulator = simulator.emulator
    pixels = data["screens"] if emulator.obs_type == "rgb" else data["stacks"]
    env_bytes = sum(value[0].nbytes for value in data.values()) + 2 * pixels[0].nbytes
    check_allocation(count, env_bytes, emulator.device, f"envs of {emulator.name}", "Lower num_envs.")


def select_rows(mask: Tensor, value: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(mask.reshape(-1, *[1] * (value.ndim - 1)), value, otherwise)


def get_run_updates(
    data: EpisodeData, rows: Tensor | slice, commands: Tensor, result: Advance
) -> EpisodeData:
    """The entries of `data[rows]` that any launch changes. Sets `commands` to the frames that ran."""
    frames = result.frames_run
    commands[:, machine.FRAMES] = frames
    ran, switched = frames > 0, frames > commands[:, machine.EARLIER_FRAMES]
    return {
        "states": result.states,
        "held_actions": select_rows(switched, commands[:, machine.ACTION], data["held_actions"][rows]),
        "replay_states": select_rows(ran, data["states"][rows], data["replay_states"][rows]),
        "replay_commands": select_rows(ran, commands, data["replay_commands"][rows]),
    }


class CrashMonitor:
    """Warns of a jammed processor. It never waits for a GPU, so there the warning comes in a later call."""

    def __init__(self, game: str) -> None:
        self._game = game
        self._readback: tuple[Tensor, torch.cuda.Event] | None = None

    def check_states(self, states: Tensor) -> None:
        if is_on_host(states):
            if states.numpy()[:, at.JAMMED].any():
                self._warn()
        elif self._readback is None or self._readback[1].query():
            finished, is_jammed = self._readback, states[:, at.JAMMED].any().to("cpu", non_blocking=True)
            self._readback = is_jammed, torch.cuda.current_stream(states.device).record_event()
            if finished is not None and finished[0]:
                self._warn()

    def _warn(self) -> None:
        warnings.warn(
            f"A game of {self._game} has crashed, as it would in ale-py, and stays frozen until it is "
            "reset. Its picture may differ from ale-py's.",
            RuntimeWarning,
            stacklevel=3,
        )
