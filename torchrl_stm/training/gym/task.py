"""A Gymnasium env, a network for its spaces, and the returns of its episodes."""

import functools
import pickle
import random
from typing import Any, cast

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor, nn
from torchrl.envs import EnvBase

from torchrl_stm.models.adapter import PASS_A_MODEL
from torchrl_stm.models.gym.batch import GymBatch
from torchrl_stm.training.env_ids import make_gymnasium_env
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.gym.networks import GymGuide, GymLeafNetwork
from torchrl_stm.training.loop.heads import Critic, Head
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.settings import Settings

_ENVS_OF_RANDOM_PLAY, _STEPS_OF_RANDOM_PLAY = 4, 256
_HOW_TO_COPY = (
    "The tree and the checkpoints copy an env by pickling it. Give it a __getstate__ and a __setstate__ "
    "that carry its whole state, or use the library with a torchrl_stm.ForwardModel"
)


class GymTask(Task):
    """The env that `settings.env` names. It and the network run on the CPU."""

    replays_exactly = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(cast(str, settings.env), settings, torch.device("cpu"))

    def make_env(self, num_envs: int) -> GymBatch:
        try:
            env = GymBatch(
                functools.partial(make_gymnasium_env, self.name, self.settings.env_kwargs), num_envs
            )
        except TypeError as error:
            raise UsageError(f"--env {self.name}: {error}") from error
        if (self.settings.candidates is None) != (env.coding.actions is not None):
            kind = "discrete, so leave out" if env.coding.actions else "continuous, so it needs"
            raise UsageError(f"the actions of {self.name} are {kind} --candidates")
        return env

    def check(self) -> None:
        env = self.make_env(1)
        env.rand_step(env.reset())  # An env may only now open what cannot be copied.
        try:
            env.load_state_dict(env.state_dict())
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            cause = str(error).replace(PASS_A_MODEL, "").rstrip(" .").removesuffix(". Or:")
            raise UsageError(f"{self.name} cannot be copied: {cause}. {_HOW_TO_COPY}") from None

    def seed_globals(self, seed: int) -> None:
        super().seed_globals(seed)
        np.random.seed(seed % 2**32)
        random.seed(seed)

    def observe(self, env: EnvBase) -> TensorDictBase:
        return env.observe()

    def make_network(self, env: EnvBase) -> nn.Module:
        kind = GymGuide if self.settings.rolls else GymLeafNetwork
        return kind(env.coding.observation_spec, env.coding.action_spec, self.settings)

    def make_critic(self, network: Any, *, best_leaf: bool = False) -> Critic:
        return Critic(network, "observation", best_leaf=best_leaf)

    def make_root_net(self, network: Any) -> Head:
        return Head(network, "policy")

    def points(self, steps: TensorDictBase) -> Tensor:
        return steps["next", "reward"]

    def game_over(self, steps: TensorDictBase) -> Tensor:
        return steps["next", "done"]

    def prepare(self, network: nn.Module, env: EnvBase) -> None:
        if not env.coding.observation_spec.dtype.is_floating_point:
            return
        other = self.make_env(_ENVS_OF_RANDOM_PLAY)
        steps = other.rollout(_STEPS_OF_RANDOM_PLAY, other.rand_action, break_when_any_done=False)
        cast(GymGuide, network).standardise_like(steps["observation"].flatten(0, 1))
