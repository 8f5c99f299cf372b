"""The emulator behind Gymnasium's two interfaces. A step touches no tensordict."""

import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from torchrl_stm.atari.env import AtariEnv, check_count, episodes_of
from torchrl_stm.atari.streams import seed_single_streams
from torchrl_stm.kernels.arrays import Array, as_float64, namespace, to_tensor
from torchrl_stm.kernels.host import send
from torchrl_stm.kernels.threads import on_threads

_FRAMES_A_SECOND = 60
_STEP_COLUMNS = "reward", "raw_reward", "terminated", "truncated"
_OF_ATARI_ENV = (
    *("obs_type", "stack_num", "noop_max", "use_fire_reset", "reward_clipping", "repeat_action_probability"),
    *("full_action_space", "max_num_frames_per_episode", "mode", "difficulty", "device", "backend"),
)
_RESIZE = "frames are 84 by 84; use obs_type='rgb' and a wrapper that resizes"
# ale-py's options that we have at one value only, and what to do without the others.
_FIXED = {
    "img_height": (84, _RESIZE),
    "img_width": (84, _RESIZE),
    "grayscale": (True, "obs_type='rgb' gives the last screen in colour"),
    "life_loss_info": (False, "episodic_life=True goes on with the same game after a lost life"),
    "continuous": (False, "actions are discrete"),
    "continuous_action_threshold": (0.5, "actions are discrete"),
    "batch_size": (0, "all games step together"),
    "thread_affinity_offset": (-1, "threads are not pinned"),
}
Info = dict[str, Any]


class AtariGames(VectorEnv):
    """A batch of games in one launch. Its options have the names and defaults of `ale_py.AtariVectorEnv`.

    It returns NumPy arrays, or tensors on `device` if that is not the CPU.

    Args:
        num_threads: 0 is as many as torch has.
        options: Those of `AtariEnv`.
    """

    metadata: ClassVar[Info] = {"render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self,
        game: str,
        num_envs: int = 1,
        *,
        frameskip: int = 4,
        maxpool: bool = True,
        episodic_life: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int = 0,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        check_count("frameskip", frameskip, 1)
        check_count("num_threads", num_threads, 0)
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, not {render_mode!r}.")
        self.autoreset_mode, self.render_mode = AutoresetMode(autoreset_mode), render_mode
        rates = {"autoreset_mode": self.autoreset_mode, "render_fps": _FRAMES_A_SECOND / frameskip}
        self.metadata = self.metadata | rates  # type: ignore[misc]
        with torch.random.fork_rng(devices=[]):
            env = AtariEnv(
                game, num_envs=num_envs, frame_skip=frameskip, episodic_life=episodic_life, **_own(options)
            )
        self.num_envs, self.action_names = int(num_envs), env.action_names
        self._episodes, self._threads = episodes_of(env), num_threads
        simulator = self._episodes.simulator
        simulator.pool &= bool(maxpool)
        self._device = simulator.emulator.device
        self._output_device = torch.device(options.get("device") or "cpu")
        self._episodes.seed(int(np.random.default_rng().integers(2**62)))
        self._ended: Array | None = None

        self.single_observation_space = Box(0, 255, self._observe()[0].shape[1:], np.uint8)
        self.single_action_space = Discrete(len(self.action_names))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def __setstate__(self, state: Info) -> None:
        vars(self).update({"_output_device": torch.device("cpu")} | state)  # Format 1 always returned NumPy.

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        """Game `i` gets `seed + i`, or its own of a list. `options["reset_mask"]` picks the games."""
        env_mask = self._mask_in(options or {})
        if seed is not None:
            self._seed(seed, env_mask)
        self._start(env_mask)
        self._ended = ~env_mask if self._ended is None else self._ended & ~env_mask
        observations, info = self._observe()
        return observations, _with_masks(info, env_mask)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        if self._ended is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        actions = actions.detach() if isinstance(actions, torch.Tensor) else torch.tensor(np.asarray(actions))
        if actions.shape != (self.num_envs,):
            raise ValueError(f"actions must have shape ({self.num_envs},), not {tuple(actions.shape)}.")
        ended, xp = self._ended, namespace(self._ended)
        if self.autoreset_mode is AutoresetMode.DISABLED and ended.any():
            indices = xp.where(ended)[0].tolist()
            raise gymnasium.error.ResetNeeded(
                f"Games {indices} have ended. Give reset() a 'reset_mask' option first."
            )
        needs_reset = self.autoreset_mode is AutoresetMode.NEXT_STEP and _may_be_any(ended)
        with on_threads(self._threads):
            results = self._episodes.step(actions, self._to_emulator(~ended) if needs_reset else None)
        columns = [self._to_output(results[name])[:, 0] for name in _STEP_COLUMNS]
        if needs_reset:
            self._start(ended)
            columns = [xp.where(ended, xp.zeros_like(column), column) for column in columns]
        reward, raw_reward, terminated, truncated = columns
        done = self._ended = terminated | truncated
        observations, info = self._observe()
        info["raw_reward"] = as_float64(raw_reward)
        info["game_over"] = done & ~self._to_output(self._episodes.data["game_goes_on"])
        if self.autoreset_mode is AutoresetMode.SAME_STEP and _may_be_any(done):
            observations, info = self._start_at_once(done, observations, info)
        else:
            info = _with_masks(info, xp.ones_like(done))
        return observations, as_float64(reward), terminated, truncated, info

    def render(self) -> tuple[np.ndarray, ...] | None:
        if self.render_mode is None:
            gymnasium.logger.warn("render() gives nothing without render_mode='rgb_array'.")
            return None
        return tuple(self._episodes.colour_screens().cpu().numpy())

    def _mask_in(self, options: Info) -> Array:
        if unknown := options.keys() - {"reset_mask"}:
            raise TypeError(f"The only option of a reset is 'reset_mask'; got {sorted(unknown)}.")
        if "reset_mask" not in options:
            return self._to_output(torch.ones(self.num_envs, dtype=torch.bool))
        mask = options["reset_mask"]
        mask = mask if isinstance(mask, torch.Tensor) else np.array(mask)
        if (mask.dtype, mask.shape) != (namespace(mask).bool, (self.num_envs,)):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} {mask.shape}.")
        if self._ended is None and not mask.all():
            raise gymnasium.error.ResetNeeded("The first reset must be of all games.")
        return self._to_output(to_tensor(mask))

    def _seed(self, seed: Any, env_mask: Array) -> None:
        seeds = [operator.index(seed) + row for row in range(self.num_envs)] if np.ndim(seed) == 0 else seed
        if len(seeds) != self.num_envs or any(own is not None and operator.index(own) < 0 for own in seeds):
            raise ValueError(f"seed must be at least 0, or a list of {self.num_envs} such; got {seed!r}.")
        if np.ndim(seed) == 0:
            super().reset(seed=int(seed))
        has_seed = self._to_emulator(np.array([own is not None for own in seeds]))
        streams = seed_single_streams([int(own or 0) for own in seeds])
        self._episodes.set_streams(streams, has_seed & self._to_emulator(env_mask))

    def _start(self, env_mask: Array) -> None:
        with on_threads(self._threads):
            self._episodes.reset(self._to_emulator(env_mask))

    def _start_at_once(self, done: Array, last: Array, last_info: Info) -> tuple[Array, Info]:
        xp = namespace(done)
        self._start(done)
        self._ended = xp.zeros_like(done)
        observations, info = self._observe()
        final = last  # On a GPU it has every game's row, since selecting some would synchronize.
        if xp is np:
            final = np.full(self.num_envs, None, object)
            for row in done.nonzero()[0]:
                final[row] = last[row]
        info = {name: xp.where(done, column, last_info[name]) for name, column in info.items()}
        return observations, (
            _with_masks(info, xp.ones_like(done))
            | {"final_obs": final, "final_info": _with_masks(last_info, done)}
            | {name: xp.asarray(done, copy=True) for name in ("_final_obs", "_final_info")}
        )

    def _observe(self) -> tuple[Array, Info]:
        seen = self._episodes.observe()
        lives = self._to_output(seen["lives"])[:, 0]
        xp, frames = namespace(lives), self._to_output(self._episodes.data["game_frames"].long())
        info = {"lives": lives, "episode_frame_number": frames}
        info |= {"raw_reward": xp.zeros_like(lives, dtype=xp.float64)}
        info |= {"game_over": xp.zeros_like(lives, dtype=xp.bool)}
        return self._to_output(seen[self._episodes.simulator.observation_key]), info

    def _to_output(self, tensor: torch.Tensor) -> Array:
        is_numpy = self._output_device.type == "cpu"
        return tensor.cpu().numpy() if is_numpy else send(tensor, self._output_device)

    def _to_emulator(self, array: Array) -> torch.Tensor:
        return send(array, self._device)


class AtariGame(gymnasium.Env):
    """One game, with the options of `AtariGames`. It returns NumPy arrays, whatever the device."""

    metadata: ClassVar[Info] = {"render_modes": ["rgb_array"], "render_fps": _FRAMES_A_SECOND / 4}  # type: ignore[misc]

    def __init__(self, game: str, *, render_mode: str | None = None, **options: Any) -> None:
        for name in options.keys() & {"num_envs", "autoreset_mode"}:
            raise TypeError(f"{name} is for gymnasium.make_vec.")
        self._games = games = AtariGames(game, autoreset_mode="Disabled", render_mode=render_mode, **options)
        games._output_device = torch.device("cpu")
        self.observation_space, self.action_space = games.single_observation_space, games.single_action_space
        self.render_mode, self.action_names = render_mode, games.action_names
        self.metadata = self.metadata | {"render_fps": games.metadata["render_fps"]}  # type: ignore[misc]
        self._has_ended = False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        if options:
            raise TypeError(f"A game takes its options when it is made, and none at a reset; got {options}.")
        super().reset(seed=seed)
        observations, info = self._games.reset(seed=seed)
        self._has_ended = False
        return observations[0], _of_the_first(info)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Info]:
        if self._has_ended:
            raise gymnasium.error.ResetNeeded("The episode has ended. Call reset() first.")
        observations, reward, terminated, truncated, info = self._games.step(np.reshape(action, -1))
        self._has_ended = bool(terminated[0] or truncated[0])
        return observations[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), _of_the_first(info)

    def render(self) -> np.ndarray | None:  # type: ignore[override]
        screens = self._games.render()
        return None if screens is None else screens[0]

    def get_action_meanings(self) -> list[str]:
        """As in ale-py."""
        return list(self.action_names)


def _own(options: Info) -> Info:
    """Those for `AtariEnv`. It refuses any that would have no effect."""
    for name, value in options.items():
        if name in _FIXED and value != _FIXED[name][0]:
            raise ValueError(f"{name}={value!r} is not supported: {_FIXED[name][1]}.")
        if name not in (*_FIXED, *_OF_ATARI_ENV):
            others = "frameskip", "maxpool", "episodic_life", "autoreset_mode", "num_threads", "render_mode"
            raise TypeError(f"{name!r} is not an option; those are {', '.join((*others, *_OF_ATARI_ENV))}.")
    return {name: value for name, value in options.items() if name in _OF_ATARI_ENV}


def _may_be_any(mask: Array) -> bool:
    """A tensor is not read, since that would synchronize with its GPU."""
    return not isinstance(mask, np.ndarray) or bool(mask.any())


def _with_masks(info: Info, rows: Array) -> Info:
    """In Gymnasium, `_key` says which games have a `key`. The others have 0."""
    values = {name: column * rows for name, column in info.items()} if _may_be_any(~rows) else info
    return values | {f"_{name}": namespace(rows).asarray(rows, copy=True) for name in info}


def _of_the_first(info: Info) -> Info:
    return {name: column[0].item() for name, column in info.items() if not name.startswith("_")}
