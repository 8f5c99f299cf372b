"""The bookkeeping of `Episodes.step`, compiled for a CPU. In NumPy it is a third of a small step."""

import numpy as np

from torchrl_stm.atari.builds.numba_binding import versioned
from torchrl_stm.atari.builds.numba_primitives import as_memory
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine, primitives
from torchrl_stm.kernels.numba_cache import cached_jit


@cached_jit()
@versioned
def commands_for(
    actions: np.ndarray, chosen: np.ndarray, game_frames: np.ndarray, most: int, skip: int
) -> np.ndarray:
    commands = np.zeros((len(actions), machine.COMMAND_WORDS), np.int32)
    for row in range(len(actions)):
        commands[row, machine.ACTION] = actions[row]
        commands[row, machine.FRAMES] = chosen[row] * max(0, min(skip, most - game_frames[row]))
    return commands


@cached_jit()
@versioned
def enter_step(
    chosen: np.ndarray, commands: np.ndarray, most: int, new_states: np.ndarray, frames: np.ndarray,
    reward: np.ndarray, frames_run: np.ndarray, ended: np.ndarray, states: np.ndarray, stacks: np.ndarray,
    game_frames: np.ndarray, held_actions: np.ndarray, unreported_rewards: np.ndarray,
    game_goes_on: np.ndarray, replay_states: np.ndarray, replay_commands: np.ndarray, shown: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Writes the `chosen` rows of the arguments from `states` on. Returns the raw rewards and truncations.

    If `shown` has rows, it gets a copy of each new stack, while that is still in the cache.
    """
    raw_reward, truncated = np.empty(len(states), np.float32), np.empty(len(states), np.bool_)
    for row in range(len(states)):
        goes_on = new_states[row].view(np.int32)[at.OVER // 4] == 0
        raw_reward[row] = reward[row] + unreported_rewards[row]
        truncated[row] = goes_on and game_frames[row] + frames_run[row] >= most
        if not chosen[row]:
            continue
        game_frames[row] += frames_run[row]
        game_goes_on[row] = ended[row] and goes_on and not truncated[row]
        unreported_rewards[row] = 0
        if frames_run[row] > commands[row, machine.EARLIER_FRAMES]:
            held_actions[row] = commands[row, machine.ACTION]
        if frames_run[row] > 0:
            _copy(replay_states[row], states[row])
            _copy(replay_commands[row].view(np.uint8), commands[row].view(np.uint8))
            replay_commands[row, machine.FRAMES] = frames_run[row]
        _copy(states[row], new_states[row])
        for place in range(stacks.shape[1]):
            newer = stacks[row, place + 1] if place + 1 < stacks.shape[1] else frames[row]
            _copy(stacks[row, place].ravel(), newer.ravel())
        if len(shown):
            _copy(shown[row].ravel(), stacks[row].ravel())
    return raw_reward, truncated


@cached_jit()
@versioned
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    primitives.copy(as_memory(target), 0, as_memory(source), 0, len(target))
