"""The running games behind an `AtariEnv`: steps, resets, sticky actions and frame stacks."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrl_stm.atari.builds import numba_books
from torchrl_stm.atari.builds.emulator import Advance, Emulator, hold, state_ram, state_word
from torchrl_stm.atari.builds.preprocessing import FRAME_SIZE
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine
from torchrl_stm.atari.episode_data import (
    CrashMonitor,
    EpisodeData,
    EpisodeOptions,
    check_data_fits,
    create_data,
    get_run_updates,
    select_rows,
)
from torchrl_stm.atari.resets import DeviceResets, HostResets
from torchrl_stm.atari.simulator import Simulator
from torchrl_stm.atari.streams import draw_uniform, seed_streams
from torchrl_stm.kernels.arrays import Array, namespace, to_array, to_tensor
from torchrl_stm.kernels.host import send

_NO_STACKS = np.empty((0, 0, FRAME_SIZE, FRAME_SIZE), np.uint8)
_WRITTEN_BY_A_STEP = (
    *("states", "stacks", "game_frames", "held_actions", "unreported_rewards", "game_goes_on"),
    *("replay_states", "replay_commands"),
)


class Episodes:
    """A batch of games in progress. `data` is everything that changes, with one row an env."""

    def __init__(self, simulator: Simulator, count: int, options: EpisodeOptions, seed: int) -> None:
        data = create_data(simulator, options, count)
        self.__setstate__({"simulator": simulator, "options": options, "data": data})
        self.seed(seed)

    def __getstate__(self) -> dict[str, Any]:
        return {"simulator": self.simulator, "options": self.options, "data": self.data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.simulator: Simulator = state["simulator"]
        self.options: EpisodeOptions = state["options"]
        self.data: EpisodeData = state["data"]
        emulator = self.simulator.emulator
        resets = HostResets if emulator.device.type == "cpu" else DeviceResets
        self._resets: HostResets | DeviceResets = resets(
            self.simulator, self.options, len(self.data["states"])
        )
        self._crash_monitor = CrashMonitor(emulator.name)

    def move_to(self, simulator: Simulator) -> None:
        """Continues on `simulator`, which may be on another device."""
        check_data_fits(self.data, simulator, len(self.data["states"]))
        data = {name: value.to(simulator.emulator.device) for name, value in self.data.items()}
        self.__setstate__({"simulator": simulator, "options": self.options, "data": data})

    def seed(self, seed: int, mask: Tensor | None = None) -> None:
        """Makes the next reset of the envs in `mask`, or of all, that of a console just switched on."""
        self.set_streams(seed_streams(seed, len(self.data["streams"])), mask)

    def set_streams(self, streams: Tensor, mask: Tensor | None) -> None:
        """As `seed`, with each env's random stream."""
        data = self._writable()
        mask = torch.ones_like(data["has_played"]) if mask is None else mask
        data["streams"] = torch.where(mask, send(streams, mask.device), data["streams"])
        for name in "has_played", "game_goes_on":
            data[name] &= ~mask

    def _writable(self) -> dict[str, Tensor]:
        """Tensors that were made in inference mode cannot be written outside it."""
        if not torch.is_inference_mode_enabled():
            self.data.update(
                {name: value.clone() for name, value in self.data.items() if value.is_inference()}
            )
        return self.data

    def step(self, actions: Tensor, chosen: Tensor | None, *, observe: bool = False) -> dict[str, Tensor]:
        """Steps the `chosen` envs, or all. Returns [N, 1] rewards and ends, and may `observe`."""
        data, simulator = self._writable(), self.simulator
        ale_actions = to_array(simulator.ale_actions(actions))
        stacks = None
        if isinstance(ale_actions, np.ndarray):
            stacks = torch.empty_like(data["stacks"]) if observe and chosen is None else None
            result, raw_reward, truncated = self._step_on_host(data, ale_actions, chosen, stacks)
        else:
            result, raw_reward, truncated = self._step_on_device(data, ale_actions, chosen)
        ended = to_array(result.ended)
        columns = {
            "reward": to_array(simulator.learner_reward(result.reward, result.ended)),
            "raw_reward": raw_reward,
            "terminated": ended,
            "truncated": truncated,
            "done": ended | truncated,
        }
        seen = self.observe(stacks) if observe else {}
        return seen | {name: to_tensor(column[:, None]) for name, column in columns.items()}

    def _step_on_host(
        self, data: dict[str, Tensor], actions: Array, chosen: Tensor | None, shown: Tensor | None
    ) -> tuple[Advance, Array, Array]:
        rows = np.ones(len(actions), bool) if chosen is None else np.ascontiguousarray(chosen.numpy(), bool)
        most, skip = int(self.options.max_frames), self.simulator.frame_skip
        commands = numba_books.commands_for(actions, rows, data["game_frames"].numpy(), most, skip)
        result = self._advance(to_tensor(commands), chosen)
        # The kernel is compiled for whole arrays, and two of the results are columns.
        results = (np.ascontiguousarray(part.numpy()) for part in result)
        books = (data[name].numpy() for name in _WRITTEN_BY_A_STEP)
        copies = _NO_STACKS if shown is None else shown.numpy()
        raw_reward, truncated = numba_books.enter_step(rows, commands, most, *results, *books, copies)
        return result, raw_reward, truncated

    def _step_on_device(
        self, data: dict[str, Tensor], actions: Tensor, chosen: Tensor | None
    ) -> tuple[Advance, Tensor, Tensor]:
        most = self.options.max_frames
        frames = (most - data["game_frames"]).clamp(0, self.simulator.frame_skip)
        commands = hold(actions, frames if chosen is None else frames * chosen)
        result = self._advance(commands, chosen)
        goes_on = state_word(result.states, at.OVER) == 0
        game_frames = data["game_frames"] + result.frames_run
        truncated = (game_frames >= most) & goes_on
        changes = get_run_updates(data, slice(None), commands, result) | {
            "game_frames": game_frames,
            "game_goes_on": result.ended & goes_on & ~truncated,
            "unreported_rewards": torch.zeros_like(game_frames),
        }
        if self.simulator.stack_num:
            changes["stacks"] = torch.cat([data["stacks"][:, 1:], result.frames[:, None]], 1)
        raw_reward = (result.reward + data["unreported_rewards"]).float()
        for name, value in changes.items():
            data[name] = value if chosen is None else select_rows(chosen, value, data[name])
        return result, raw_reward, truncated

    def _advance(self, commands: Tensor, chosen: Tensor | None) -> Advance:
        data, simulator = self.data, self.simulator
        streams = self._delay(commands) if self.options.repeat_action_probability else None
        result = simulator.emulator.advance(
            data["states"],
            commands,
            data["screens"],
            pool=simulator.pool,
            stop_at_lost_life=simulator.episodic_life,
        )
        self._crash_monitor.check_states(result.states)
        if streams is not None:
            data["streams"] = streams if chosen is None else select_rows(chosen, streams, data["streams"])
        return result

    def _delay(self, commands: Tensor) -> Tensor:
        """On each frame the old action stays with a fixed probability, so the delay is geometric."""
        draws, streams = draw_uniform(self.data["streams"])
        rate = -math.log(self.options.repeat_action_probability)
        commands[:, machine.EARLIER_ACTION] = self.data["held_actions"]
        commands[:, machine.EARLIER_FRAMES] = (-draws.log() / abs(rate)).clamp(max=self.simulator.frame_skip)
        return streams

    def reset(self, mask: Tensor | None = None) -> None:
        """Starts an episode in the envs of `mask`, or in all."""
        data = self._writable()
        mask = torch.ones_like(data["has_played"]) if mask is None else mask
        uniforms, streams = draw_uniform(data["streams"])
        data["streams"] = torch.where(mask, streams, data["streams"])
        self._resets.reset_envs(data, mask, (uniforms * self.options.noop_max).ceil().int())

    def observe(self, stacks: Tensor | None = None) -> dict[str, Tensor]:
        """`stacks` is a copy of them, if one has been made."""
        emulator, states = self.simulator.emulator, self.data["states"]
        rows = to_array(states)
        xp, lives = namespace(rows), at.LIVES // 4
        observation = {
            "ram": state_ram(states),
            "lives": to_tensor(xp.asarray(rows.view(xp.int32)[:, lives : lives + 1], dtype=xp.int64)),
        }
        if emulator.obs_type == "grayscale":
            observation["pixels"] = self.data["stacks"].clone() if stacks is None else stacks
        elif emulator.obs_type == "rgb":
            observation["pixels"] = emulator.rgb(self.data["screens"])
        return observation

    def colour_screens(self) -> Tensor:
        emulator = self.simulator.emulator
        if emulator.obs_type == "rgb":
            return emulator.rgb(self.data["screens"])
        painter = Emulator(emulator.name, "rgb", emulator.backend, emulator.device)
        start = emulator.game.first_start(self.options.mode, self.options.difficulty)
        screens = painter.screen_from(start.screen).repeat(len(self.data["states"]), 1, 1, 1)
        painter.advance(self.data["replay_states"], self.data["replay_commands"], screens)
        return painter.rgb(screens)
