"""Games played on ale-py itself, as an independent check of a score."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ale_py import Action, ALEInterface
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

from torchrl_stm.atari.builds.preprocessing import FRAME_SIZE
from torchrl_stm.atari.env import AtariEnv
from torchrl_stm.atari.game.catalogue import load_game, rom_path
from torchrl_stm.atari.streams import draw_uniform, seed_streams
from torchrl_stm.training.settings import Settings


class AleGame(EnvBase):
    """Follows the rules of `like`, but every real frame, reward and life comes from ale-py.

    `like` lends its specs and its simulator. Trees start from ale-py's state, imported at each step.
    """

    batch_locked = True

    def __init__(self, like: AtariEnv, settings: Settings) -> None:
        super().__init__(device=like.device, batch_size=like.batch_size)
        self.simulator, self.action_names = like.simulator, like.action_names
        for name in ("observation_spec", "full_action_spec", "full_reward_spec", "full_done_spec"):
            setattr(self, name, getattr(like, name).clone())
        self._settings, self._has_pixels = settings, "pixels" in self.observation_spec
        self._set_seed(0)

    def _set_seed(self, seed: int | None) -> None:
        self._streams = seed_streams(seed or 0, self.batch_size[0])
        # ale-py takes a negative seed to mean the time of day.
        self._consoles = [_Console(self._settings, stream % 2**31) for stream in self._streams.tolist()]

    def console_states(self) -> Tensor:
        game = load_game(self._settings.game)
        return self._stack([game.import_state(console.ale.cloneState()) for console in self._consoles])

    def screens(self) -> Tensor:
        return self._stack([console.ale.getScreenRGB() for console in self._consoles])

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDictBase:
        chosen = None if tensordict is None else tensordict.get("_reset", None)
        for index, console in enumerate(self._consoles):
            if chosen is None or chosen[index]:
                draw, self._streams[index : index + 1] = draw_uniform(self._streams[index : index + 1])
                fires = self._settings.use_fire_reset and "FIRE" in self.action_names
                console.begin_episode(noops=int((draw * self._settings.noop_max).ceil()), fires=fires)
        return self._observe({"raw_reward": [np.float32(0)] * len(self._consoles)}).update(
            self.full_done_spec.zero()
        )

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        actions = [Action(self.simulator.actions[index]) for index in tensordict["action"].tolist()]
        results = [console.step(action) for console, action in zip(self._consoles, actions, strict=True)]
        rewards, terminated, truncated = zip(*results, strict=True)
        step = self._observe({"raw_reward": rewards, "terminated": terminated, "truncated": truncated})
        step["reward"] = self.simulator.learner_reward(step["raw_reward"], step["terminated"])
        return step.set("done", step["terminated"] | step["truncated"])

    def _observe(self, columns: dict[str, Sequence]) -> TensorDictBase:
        columns = columns | {"lives": [console.lives for console in self._consoles]}
        entries = {name: self._stack(values)[:, None] for name, values in columns.items()}
        if self._has_pixels:
            entries["pixels"] = self._stack([console.frames for console in self._consoles])
        entries["ram"] = self._stack([console.ale.getRAM() for console in self._consoles])
        return TensorDict(entries, self.batch_size, device=self.device)

    def _stack(self, values: Sequence) -> Tensor:
        return torch.from_numpy(np.array(values)).to(self.simulator.device)


class _Console:
    """One ale-py, with frame skipping, lives and a stack of frames."""

    def __init__(self, settings: Settings, seed: int) -> None:
        self.settings = settings
        self.ale = ALEInterface()
        self.ale.setInt("random_seed", seed)
        self.ale.setFloat("repeat_action_probability", settings.repeat_action_probability)
        self.ale.loadROM(rom_path(settings.game))
        self.frames: list[np.ndarray] = []
        self._rows, self._columns = map(_overlaps, self.ale.getScreenDims())
        self._goes_on = False
        self._frames_played = self._unreported = 0

    @property
    def lives(self) -> int:
        return 0 if self.ale.game_over() else self.ale.lives()

    def begin_episode(self, *, noops: int, fires: bool) -> None:
        firing = [Action.FIRE] * (fires * self.settings.frame_skip)
        if self._goes_on:
            self._unreported = sum(self.ale.act(action) for action in firing)
            self._frames_played += len(firing)
        else:
            self.ale.reset_game()
            for action in [Action.NOOP] * noops + firing:
                self.ale.act(action)
            self._frames_played = self._unreported = 0
        self.frames = [self._resized(self.ale.getScreenGrayscale())] * 4

    def step(self, action: Action) -> tuple[np.float32, bool, bool]:
        """The raw reward, and whether the episode terminated or was truncated."""
        ale, limit = self.ale, self.settings.max_num_frames_per_episode
        reward, self._unreported = self._unreported, 0
        lives, screens, terminated = ale.lives(), [], False
        for _ in range(max(1, min(self.settings.frame_skip, limit - self._frames_played))):
            reward += ale.act(action)
            self._frames_played += 1
            screens.append(ale.getScreenGrayscale())
            terminated = ale.game_over() or (self.settings.episodic_life and 0 < ale.lives() < lives)
            if terminated:
                break
        self.frames = [*self.frames[1:], self._resized(np.max(screens[-2:], axis=0))]
        truncated = self._frames_played >= limit and not ale.game_over()
        self._goes_on = terminated and not (ale.game_over() or truncated)
        return np.float32(reward), terminated, truncated

    def _resized(self, screen: np.ndarray) -> np.ndarray:
        return np.floor(self._rows @ screen @ self._columns.T / screen.size + 0.5).astype(np.uint8)


def _overlaps(size: int) -> np.ndarray:
    """`[84, size]`, how much of each input pixel lies in each output pixel, in 84ths of a pixel."""
    starts = np.arange(FRAME_SIZE)[:, None] * size
    return np.diff(np.clip(np.arange(size + 1) * FRAME_SIZE, starts, starts + size)).astype(np.float64)
