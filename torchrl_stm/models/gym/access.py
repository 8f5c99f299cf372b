"""How a tree reaches the Gymnasium envs behind a TorchRL env, and reads their steps as that env would."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from tensordict import NestedKey, TensorDict
from torch import Tensor
from torchrl.data import OneHot, TensorSpec
from torchrl.envs import GymLikeEnv, GymWrapper, default_info_dict_reader

from torchrl_stm.models.actions import ActionSet, continuous_spec
from torchrl_stm.models.adapter import PASS_A_MODEL, Request, listed
from torchrl_stm.models.gym.members import members

# From a step's observation and info, and the env that took it, to a copy of each entry.
Read: TypeAlias = Callable[[Any, dict[str, Any], gymnasium.Env], Sequence[Any]]
_ARRAYS = spaces.Box | spaces.Discrete | spaces.MultiBinary | spaces.MultiDiscrete
_SMALLEST_PICTURE = 32 * 32


@dataclass(frozen=True, kw_only=True)
class Access:
    """
    Attributes:
        members: Gives one env for each row of the batch.
        actions: Each numbered action as those envs take it; or the dtype of continuous ones.
        entries: The shape and dtype of each that `read` gives, the mask last.
        repeats: Their steps in one of the TorchRL env's.
        draws: Whether a picture is observed. Only then can a step need an env's surfaces, which are large.
    """

    members: Callable[[], list[gymnasium.Env]]
    actions: list[Any] | torch.dtype
    entries: dict[NestedKey, tuple[torch.Size, torch.dtype]]
    mask_key: NestedKey | None
    read: Read
    repeats: int = 1
    draws: bool = False

    def taken(self, actions: Tensor) -> Any:
        """`[N, T]` actions as the members take them."""
        if isinstance(numbered := self.actions, list):
            return [[numbered[number] for number in path] for path in actions.tolist()]
        return actions.to(numbered, copy=True).numpy()

    def column(self, rows: list[Sequence[Any]], key: NestedKey) -> Tensor:
        """One entry of what `read` gave."""
        place, (shape, dtype) = list(self.entries).index(key), self.entries[key]
        return torch.from_numpy(np.array([row[place] for row in rows])).to(dtype).view(len(rows), *shape)


def access_to(env: GymWrapper, request: Request) -> Access:
    keys, specs = request.action_keys, dict(env.observation_spec_unbatched.items(True, True))
    actions: list[Any] | torch.dtype
    if request.continuous:
        actions = continuous_spec(env, keys).dtype
    else:
        table = ActionSet(env, keys).table()
        actions = [env.read_action(row[keys[0]] if len(keys) == 1 else row.to_dict()) for row in table]
    mask_key = request.mask_key if request.mask_key in specs else None
    wanted = listed(request.observation_key) + ([] if mask_key is None else [mask_key])
    picks = [_direct_pick(env, key, specs) for key in wanted]

    def read(observation: Any, info: dict[str, Any], _: gymnasium.Env) -> Sequence[Any]:
        if all(picks):
            try:
                return [np.array(pick(observation, info)) for pick in picks if pick]
            except KeyError:  # TorchRL has its own value for what an info lacks.
                pass
        return _as_torchrl_reads(env, wanted, observation, info)

    return Access(
        members=lambda: members(env),
        actions=actions,
        entries={key: (specs[key].shape, specs[key].dtype) for key in wanted},
        mask_key=mask_key,
        read=read,
        repeats=env.wrapper_frame_skip,
        draws=any(is_picture(spec.shape) for spec in specs.values()),
    )


def is_picture(shape: Sequence[int]) -> bool:
    return len(shape) > 1 and int(np.prod(shape)) >= _SMALLEST_PICTURE


def clipping_bounds(env: gymnasium.Env) -> tuple[Any, Any] | None:
    """`ClipAction` declares that actions have no bounds, and then clips them to those that it hides."""
    while isinstance(env, gymnasium.Wrapper):
        inner: Any = env.env.action_space
        if type(env) is gymnasium.wrappers.ClipAction and inner.is_bounded():
            return inner.low.tolist(), inner.high.tolist()
        if env.action_space != inner or isinstance(env, gymnasium.ActionWrapper):
            break
        env = env.env
    return None


def _direct_pick(
    env: GymWrapper, key: Any, specs: dict[NestedKey, TensorSpec]
) -> Callable[[Any, dict[str, Any]], Any] | None:
    """Finds the entry in a step's results, if TorchRL does no more than make a tensor of it."""
    space, readers = members(env)[0].observation_space, env.info_dict_reader
    if env.batch_size:
        return lambda observation, _: observation
    if isinstance(specs[key], OneHot) or type(env).read_obs is not GymLikeEnv.read_obs:
        return None
    if any(type(reader) is not default_info_dict_reader for reader in readers):
        return None
    if any(key in (reader.keys or ()) for reader in readers):
        return lambda _, info: info[key]
    if isinstance(space, _ARRAYS) and key == next(iter(specs)):
        return lambda observation, _: observation
    if isinstance(space, spaces.Dict) and isinstance(space.spaces.get(key), _ARRAYS):
        return lambda observation, _: observation[key]
    return None


def _as_torchrl_reads(
    env: GymWrapper, keys: list[NestedKey], observation: Any, info: dict[str, Any]
) -> Sequence[Any]:
    entries = env.read_obs(observation)
    if any(key not in entries for key in keys):
        entries = TensorDict(entries)
        for read in env.info_dict_reader:
            entries = result if (result := read(info, entries)) is not None else entries
        if missing := [key for key in keys if entries.get(key, None) is None]:
            raise TypeError(f"{missing} are not in the Gymnasium env's observation. {PASS_A_MODEL}")
    return [entries[key].cpu().numpy().copy() for key in keys]
