"""The Atari env."""

import functools
import math
import numbers
import operator
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from torchrl_stm.atari.builds.backend import choose_backend
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.episode_data import EpisodeOptions
from torchrl_stm.atari.episodes import Episodes
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.names import resolve_game
from torchrl_stm.atari.game.rom import ACTION_NAMES
from torchrl_stm.atari.simulator import Simulator
from torchrl_stm.atari.unbatched import Unbatched

_MOST_FRAMES = 2**31 - 1
_STATE_FORMAT = 1  # of `state_dict`, which includes `console.layout`


def check_count(name: str, value: Any, lowest: int) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not lowest <= int(value) <= _MOST_FRAMES:
        raise ValueError(f"{name} must be a whole number from {lowest} to {_MOST_FRAMES}, not {value!r}.")


class AtariEnv(EnvBase):
    """A batch of Atari games on an emulator that equals ale-py frame for frame.

    It writes `"pixels"`, `"ram"` (uint8 `[128]`), `"lives"` and `"raw_reward"` (both `[1]`). An
    episode that is not truncated and ends with `0 < next lives < lives` has only lost a life. Any other
    end is that of a whole game, whose score is the sum of `("next", "raw_reward")`.

    Args:
        game: A name such as `"KungFuMaster"`, in any case and spacing, or a Gymnasium id. An id's
            suffix implies no settings.
        num_envs: The batch size is `[num_envs]`.
        obs_type: `"grayscale"` for `[stack_num, 84, 84]` pixels, `"rgb"` for the last screen as
            `[H, 160, 3]`, or `"ram"` for no pixels.
        frame_skip: Frames an action. A grey frame is the maximum of the last two.
        stack_num: Grey frames an observation. After a reset they are all the same.
        noop_max: A new game first runs for 1 to `noop_max` frames with no input.
        use_fire_reset: Every reset ends with one step of FIRE, in games that have it.
        episodic_life: A lost life terminates. The reset that follows goes on with the same game.
        reward_clipping: `"reward"` is the sign of a step's reward.
        terminal_reward: Added to `"reward"`, after clipping, on a step that terminates. With
            `episodic_life` it is the value of a lost life. Trees see it too.
        repeat_action_probability: On each frame, the chance that the previous action stays.
        full_action_space: All of ale-py's legal actions, instead of the game's minimal set.
        max_num_frames_per_episode: A whole game is truncated after this many frames; `None` never.
        mode: One of ale-py's modes for the game. A wrong value's error lists the right ones.
        difficulty: One of ale-py's difficulties for the game.
        device: Where the tensors live.
        backend: `"numba"` runs on the CPU whatever the device, on `torch.get_num_threads()` threads.
            `"triton"` runs on a GPU. `"auto"` is Numba on a CPU; on a GPU that passes a self-check, each
            launch takes the faster build.

    Example:
        >>> env = AtariEnv("Breakout", num_envs=2)
        >>> env.rollout(3)["next", "pixels"].shape
        torch.Size([2, 3, 4, 84, 84])
    """

    batch_locked = True

    def __init__(
        self,
        game: str,
        *,
        num_envs: int = 1,
        obs_type: Literal["grayscale", "rgb", "ram"] = "grayscale",
        frame_skip: int = 4,
        stack_num: int = 4,
        noop_max: int = 30,
        use_fire_reset: bool = True,
        episodic_life: bool = True,
        reward_clipping: bool = True,
        terminal_reward: float = 0.0,
        repeat_action_probability: float = 0.0,
        full_action_space: bool = False,
        max_num_frames_per_episode: int | None = 108_000,
        mode: int | None = None,
        difficulty: int | None = None,
        device: torch.device | str | None = None,
        backend: Literal["auto", "numba", "triton"] = "auto",
    ) -> None:
        name = resolve_game(game)
        max_frames = _MOST_FRAMES if max_num_frames_per_episode is None else max_num_frames_per_episode
        check_count("num_envs", num_envs, 1)
        check_count("frame_skip", frame_skip, 1)
        check_count("stack_num", stack_num, 1)
        check_count("noop_max", noop_max, 0)
        check_count("max_num_frames_per_episode", max_frames, 1)
        if obs_type not in ("grayscale", "rgb", "ram"):
            raise ValueError(f"obs_type must be 'grayscale', 'rgb' or 'ram', not {obs_type!r}.")
        if not isinstance(repeat_action_probability, int | float) or not 0 <= repeat_action_probability <= 1:
            raise ValueError(
                f"repeat_action_probability must be from 0 to 1, not {repeat_action_probability!r}."
            )
        if not isinstance(terminal_reward, int | float) or not math.isfinite(terminal_reward):
            raise ValueError(f"terminal_reward must be a finite number, not {terminal_reward!r}.")
        loaded = load_game(name)
        loaded.first_start(mode, difficulty)
        choice = choose_backend(backend, device)
        if device is None and choice.device.type != "cpu":
            device = choice.device

        super().__init__(device=device, batch_size=[int(num_envs)])
        self.game = name
        self._backend_option = backend
        actions = loaded.hardware.legal_actions if full_action_space else loaded.minimal_actions
        self.action_names = tuple(ACTION_NAMES[action] for action in actions)
        simulator = Simulator(
            Emulator(name, obs_type, choice.name, choice.device),
            actions,
            frame_skip=int(frame_skip),
            stack_num=int(stack_num) if obs_type == "grayscale" else None,
            episodic_life=bool(episodic_life),
            reward_clipping=bool(reward_clipping),
            terminal_reward=float(terminal_reward),
            device=self.device or "cpu",
        )
        options = EpisodeOptions(
            noop_max, bool(use_fire_reset), repeat_action_probability, max_frames, mode, difficulty
        )
        self._episodes = Episodes(simulator, int(num_envs), options, seed=int(torch.randint(2**62, ())))
        self._make_specs()

    def _make_specs(self) -> None:
        column = (*self.batch_size, 1)
        observations = {
            key: Bounded(0, 255, value.shape, dtype=value.dtype)
            if value.dtype == torch.uint8
            else Unbounded(value.shape, dtype=value.dtype)
            for key, value in self.observe().items()
        }
        self.observation_spec = Composite(observations, shape=self.batch_size)
        self.action_spec = Categorical(len(self.action_names), self.batch_size)
        self.reward_spec = Unbounded(column, dtype=torch.float32)
        ends = {key: Categorical(2, column, dtype=torch.bool) for key in ("done", "terminated", "truncated")}
        self.done_spec = Composite(ends, shape=self.batch_size)

    @property
    def backend(self) -> str:
        """The build in use: `"numba"`, `"triton"`, or on a GPU `"auto"`: each launch takes the faster."""
        return self.simulator.emulator.backend

    @property
    def simulator(self) -> Simulator:
        """This env's step as a pure function of `console_states()`."""
        return self._episodes.simulator

    def console_states(self) -> Tensor:
        """A copy of each console, as uint8 rows whose layout is private. Equal rows have equal futures."""
        return self._episodes.data["states"].to(self.simulator.device, copy=True)

    def screens(self) -> Tensor:
        """The current screens in colour, uint8 `[num_envs, H, 160, 3]`, whatever the `obs_type`."""
        return self._episodes.colour_screens().to(self.simulator.device)

    def render(self) -> np.ndarray:
        """`screens()` as an array, as Gymnasium's `"rgb_array"` mode gives one for each env."""
        return self.screens().cpu().numpy()

    def observe(self) -> TensorDictBase:
        """The current observation, without stepping."""
        entries = self._episodes.observe()
        entries["raw_reward"] = torch.zeros_like(entries["lives"], dtype=torch.float32)
        return TensorDict(entries, self.batch_size, device=self.device)

    def _flags(self, tensordict: TensorDictBase | None, key: str) -> Tensor | None:
        flags = None if tensordict is None else tensordict.get(key, None)
        return None if flags is None else flags.reshape(self.batch_size).to(self.simulator.emulator.device)

    def _reset(
        self, tensordict: TensorDictBase | None = None, *, seed: int | None = None, options: Any = None
    ) -> TensorDictBase:
        if options:
            raise TypeError(
                f"AtariEnv takes its options when it is made, and none at a reset; got {options}."
            )
        mask = self._flags(tensordict, "_reset")
        if seed is not None:
            self._episodes.seed(operator.index(seed), mask)
        self._episodes.reset(mask)
        return self.observe().update(self.full_done_spec.zero())

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        actions = tensordict.get("action", None)
        if actions is None or actions.numel() != self.batch_size[0]:
            found = "none" if actions is None else f"shape {list(actions.shape)}"
            raise ValueError(
                f'"action" must hold one index for each of {self.batch_size[0]} envs; got {found}.'
            )
        entries = self._episodes.step(actions.reshape(-1), self._flags(tensordict, "_step"), observe=True)
        return TensorDict(entries, self.batch_size, device=self.device)

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            self._episodes.seed(int(seed))

    def state_dict(self, *, destination: Any = None, prefix: str = "", keep_vars: bool = False) -> Any:
        """Everything that the games' futures depend on, random streams included, as CPU tensors."""
        state = OrderedDict() if destination is None else destination
        state[prefix + "format"] = torch.tensor(_STATE_FORMAT)
        state.update({prefix + key: value.to("cpu", copy=True) for key, value in self._episodes.data.items()})
        return state

    def load_state_dict(
        self, state_dict: Mapping[str, Tensor], strict: bool = True, assign: bool = False
    ) -> None:
        """Goes on from `state_dict()` of an env with the same game and options."""
        if not state_dict:  # what `EnvCreator` passes on, and what a `Collector` saves of a bare env
            return
        if int(state_dict.get("format", 0)) != _STATE_FORMAT:
            raise ValueError(
                f"This is not an AtariEnv state of format {_STATE_FORMAT}; is it from a newer release?"
            )
        data, loaded = self._episodes.data, {}
        for key, ours in data.items():
            saved = state_dict.get(key)
            if saved is None or (saved.shape, saved.dtype) != (ours.shape, ours.dtype):
                raise ValueError(
                    f"The saved {key!r} do not fit this env: its game, num_envs or stack_num differs."
                )
            loaded[key] = saved.to(ours.device, copy=True).contiguous()
        self.simulator.emulator.check_game(loaded["states"])
        data.update(loaded)

    def to(self, device: torch.device | str | None) -> "AtariEnv":
        if device is None or torch.device(device) == self.device:
            return self
        choice = choose_backend(self._backend_option, device)
        self._episodes.move_to(self.simulator.moved(choice.name, choice.device, device))
        super().to(device)
        return self

    @classmethod
    def register_gym(cls, id: str, *, entry_point: Any = None, **options: Any) -> Any:
        """As in TorchRL, whose wrapper gets the env without its batch size. `torchrl_stm.gym` is faster."""
        return super().register_gym(
            id, entry_point=functools.partial(Unbatched, entry_point or cls), **options
        )

    def __repr__(self) -> str:
        where = f"device={self.device}, backend={self.backend!r}"
        return f"AtariEnv({self.game!r}, num_envs={self.batch_size[0]}, {where})"


def episodes_of(env: AtariEnv) -> Episodes:
    """For another interface to the same games."""
    return env._episodes
