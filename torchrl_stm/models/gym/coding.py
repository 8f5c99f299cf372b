"""One tensor for an observation of any Gymnasium space, and one number for a discrete action."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torchrl.data import Bounded, Categorical, TensorSpec, Unbounded

from torchrl_stm.models.actions import MOST_COMBINATIONS
from torchrl_stm.models.gym.access import clipping_bounds, is_picture

MASK = "action_mask"


class Coding:
    """A `Discrete` observation stays an index, and a picture its bytes. Others are flattened to floats.

    Args:
        observation: Of a reset of `env`, which shows where its action mask is, if it has one.
        info: Of that reset.

    Attributes:
        actions: Each numbered action as the env takes it, or `None` if they are continuous.
    """

    def __init__(self, env: gymnasium.Env, observation: Any, info: dict[str, Any]) -> None:
        self._space = space = env.observation_space
        self.observation_spec = _observation_spec(space)
        self._is_array = isinstance(space, spaces.Box | spaces.Discrete)
        self._dtype = torch.empty(0, dtype=self.observation_spec.dtype).numpy().dtype
        self.actions: list[Any] | None = None
        self.action_spec: TensorSpec
        if isinstance(taken := env.action_space, spaces.Box) and np.issubdtype(taken.dtype, np.floating):
            self.action_spec, self.has_mask = _bounded(env, taken), False
            return
        self.actions = _all_of(taken)
        self.action_spec = Categorical(len(self.actions))
        self._sizes = taken.nvec.flatten().tolist() if isinstance(taken, spaces.MultiDiscrete) else []
        self.has_mask = _mask_of(observation, info, env) is not None

    def read(self, observation: Any, info: dict[str, Any], env: gymnasium.Env) -> list[np.ndarray]:
        """A copy of the observation, and then of the mask if there is one."""
        whole = observation if self._is_array else spaces.flatten(self._space, observation)
        entries = [np.array(whole, self._dtype).reshape(self.observation_spec.shape)]
        if isinstance(self._space, spaces.Discrete):
            entries[0] -= self._space.start
        return [*entries, self._legal(_mask_of(observation, info, env))] if self.has_mask else entries

    def _legal(self, mask: Any) -> np.ndarray:
        """A state with no mask, such as the last of an episode, allows all."""
        count = self.action_spec.n
        legal = np.ones(count, bool) if mask is None else np.hstack([mask]).reshape(-1) != 0
        if self._sizes and len(legal) == sum(self._sizes):
            each = np.split(legal, np.cumsum(self._sizes)[:-1])
            legal = np.all(np.meshgrid(*each, indexing="ij"), 0).reshape(-1)
        if len(legal) != count:
            raise ValueError(f"The env's action mask has {len(legal)} entries, and it has {count} actions.")
        return legal


def _mask_of(observation: Any, info: dict[str, Any], env: gymnasium.Env) -> Any:
    """Where Gymnasium, PettingZoo and Stable-Baselines3 keep it, in that order."""
    for source in info, observation:
        if isinstance(source, Mapping) and MASK in source:
            return np.concatenate(mask) if isinstance(mask := source[MASK], tuple) else mask
    return env.get_wrapper_attr("action_masks")() if env.has_wrapper_attr("action_masks") else None


def _observation_spec(space: gymnasium.Space) -> TensorSpec:
    if isinstance(space, spaces.Discrete):
        return Categorical(int(space.n))
    if isinstance(space, spaces.Box) and space.dtype == np.uint8 and is_picture(space.shape):
        return Unbounded(space.shape, dtype=torch.uint8)
    try:
        return Unbounded(spaces.flatdim(space), dtype=torch.float32)
    except (ValueError, NotImplementedError):
        raise TypeError(
            f"Its observations, {space}, have no fixed size. Register it under a wrapper that gives them "
            "one, such as FilterObservation."
        ) from None


def _bounded(env: gymnasium.Env, space: spaces.Box) -> Bounded:
    bounds = (space.low, space.high) if space.is_bounded() else clipping_bounds(env)
    if bounds is None:
        raise TypeError(f"Its actions, {space}, have no bounds to draw within. Give them finite ones.")
    low, high = (torch.tensor(bound, dtype=torch.float32) for bound in bounds)
    return Bounded(low, high, space.shape)


def _all_of(space: gymnasium.Space) -> list[Any]:
    """The last choice changes fastest."""
    if isinstance(space, spaces.Discrete):
        return list(range(int(space.start), int(space.start + space.n)))
    if isinstance(space, spaces.Tuple):
        return _combinations(space, [_all_of(part) for part in space])
    if isinstance(space, spaces.Dict):
        values = _combinations(space, [_all_of(part) for part in space.values()])
        return [dict(zip(space, each, strict=True)) for each in values]
    if isinstance(space, spaces.MultiDiscrete):
        choices = [range(low, low + n) for low, n in zip(space.start.flat, space.nvec.flat, strict=True)]
    elif isinstance(space, spaces.MultiBinary):
        choices = [range(2)] * math.prod(space.shape)
    else:
        raise TypeError(
            f"Its actions have the part {space}, and a tree takes discrete ones or a single Box of floats. "
            "Register it under a TransformAction that gives it one of those."
        )
    return [np.array(each, space.dtype).reshape(space.shape) for each in _combinations(space, choices)]


def _combinations(space: gymnasium.Space, choices: list[Any]) -> list[Any]:
    if (count := math.prod(map(len, choices))) > MOST_COMBINATIONS:
        raise TypeError(
            f"Its actions, {space}, have {count:,} combinations, and a tree takes at most "
            f"{MOST_COMBINATIONS:,}. Register it under a TransformAction that offers fewer."
        )
    return list(itertools.product(*choices))
