"""An agent step as a pure function of console states, for looking ahead."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrl_stm.atari.builds.emulator import Emulator, hold, state_ram
from torchrl_stm.atari.builds.numba_recent import RecentSteps
from torchrl_stm.kernels.arrays import to_array
from torchrl_stm.kernels.memory import check_allocation


class Transition(NamedTuple):
    states: Tensor  # uint8 [N, STATE_BYTES]
    frame: Tensor  # the newest part of the observation
    reward: Tensor  # float32 [N], as the learner sees it
    terminated: Tensor  # bool [N]


class Simulator:
    """Steps any number of consoles as an env would, without sticky actions or a time limit.

    A state holds no picture. Where a frame ends early and ale-py lets an older one show through, what
    shows here is the game's first screen, unless the older frame is part of the same step.

    Args:
        emulator: The game, the kind of observation and the build.
        actions: ale-py's number for each of the env's actions.
        device: Where arguments and results live, which need not be where the emulator runs.
        pool: Whether a grey frame is the maximum of the last two pictures.
    """

    terminal_reward = 0.0  # for a simulator that was pickled without one

    def __init__(
        self,
        emulator: Emulator,
        actions: tuple[int, ...],
        *,
        frame_skip: int,
        stack_num: int | None = None,
        pool: bool = True,
        episodic_life: bool = False,
        reward_clipping: bool = False,
        terminal_reward: float = 0.0,
        device: torch.device | str = "cpu",
    ) -> None:
        self.emulator = emulator
        self.actions = actions
        self.num_actions = len(actions)
        self.frame_skip = frame_skip
        self.stack_num = stack_num
        self.pool = pool and frame_skip > 1
        self.episodic_life = episodic_life
        self.reward_clipping = reward_clipping
        self.terminal_reward = terminal_reward
        self.device = torch.device(device)
        self.observation_key = "ram" if emulator.obs_type == "ram" else "pixels"
        self._backdrop = emulator.screen_from(emulator.game.first_start().screen)[None]
        self._ale_actions = torch.tensor([-1, *actions], dtype=torch.int32, device=emulator.device)

    def moved(self, backend: str, emulator_device: torch.device, device: torch.device | str) -> "Simulator":
        moved = copy.copy(self)
        moved.emulator = Emulator(self.emulator.name, self.emulator.obs_type, backend, emulator_device)
        moved.device = torch.device(device)
        moved._backdrop = self._backdrop.to(emulator_device)
        moved._ale_actions = self._ale_actions.to(emulator_device)
        return moved

    def ale_actions(self, actions: Tensor) -> Tensor:
        """int32 [N] on the emulator's device. On a GPU a bad action becomes one that the kernel refuses."""
        if actions.is_floating_point() or actions.dtype == torch.bool:
            raise TypeError(f"Actions must be integers, not {actions.dtype}.")
        indices = to_array(actions.to(self.emulator.device, torch.int64))
        if isinstance(indices, Tensor):
            return self._ale_actions[(indices + 1) * ((indices >= 0) & (indices < self.num_actions))]
        if len(bad := indices[indices.view(np.uint64) >= self.num_actions]):  # A negative one is huge there.
            raise ValueError(
                f"{self.emulator.name} has actions 0 to {self.num_actions - 1}, but got {int(bad[0])}."
            )
        return torch.from_numpy(self._ale_actions.numpy()[1:][indices])

    def learner_reward(self, reward: Tensor, terminated: Tensor | None = None) -> Tensor:
        reward = (reward.sign() if self.reward_clipping else reward).float()
        if self.terminal_reward and terminated is not None:
            return reward + self.terminal_reward * terminated
        return reward

    def step(self, states: Tensor, actions: Tensor, *, draw: bool = True) -> Transition:
        """Takes `actions` ([N]) in `states` ([N, STATE_BYTES]), which it leaves unchanged.

        Without `draw` it takes half the time, and `frame` has no rows.
        """
        return self.rollout(states, actions[:, None], int(draw))[0]

    def rollout(
        self, states: Tensor, actions: Tensor, drawn: int, recent: RecentSteps | None = None
    ) -> tuple[Transition, Tensor]:
        """Takes `actions` ([N, T]) in one launch. After a termination, a path's rows mean nothing.

        Args:
            drawn: Only this many of a path's last steps get a row of `frame`.
            recent: The steps of earlier calls, which the CPU build does not emulate again.

        Returns:
            `N * T` rows, a path at a time; and how many frames were emulated for each row.
        """
        emulator, steps = self.emulator, actions.shape[1]
        in_colour = drawn > 0 and emulator.obs_type == "rgb"
        path_bytes = emulator.get_path_bytes(steps, drawn)
        check_allocation(len(states), path_bytes, emulator.device, "paths", "Use fewer paths in a call.")
        screens = self._backdrop.repeat(len(states) * drawn, 1, 1, 1) if in_colour else self._backdrop
        result = emulator.advance(
            states.to(emulator.device).contiguous(),
            hold(self.ale_actions(actions.reshape(-1)), self.frame_skip),
            screens,
            keep_screens=in_colour,
            pool=self.pool,
            stop_at_lost_life=self.episodic_life,
            steps=steps,
            drawn=drawn,
            recent=recent,
        )
        frames = result.frames
        if in_colour:
            frames = self._picture(screens)
        elif drawn and emulator.obs_type == "ram":
            seen = result.states.unflatten(0, actions.shape)[:, steps - drawn :]
            frames = state_ram(seen.flatten(0, 1))
        parts = result.states, frames, self.learner_reward(result.reward, result.ended), result.ended
        # A copy to a GPU need not be waited for.
        moved = (part.to(self.device, non_blocking=self.device.type == "cuda") for part in parts)
        return Transition(*moved), result.frames_run

    def recent_steps(self) -> RecentSteps:
        """An empty memory for `rollout`."""
        return RecentSteps()

    def _picture(self, screens: Tensor) -> Tensor:
        return self.emulator.rgb(screens)
