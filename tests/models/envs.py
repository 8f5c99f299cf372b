"""Small envs of each kind, as functions that worker processes can import."""

import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.data import Categorical, Composite, OneHot, Unbounded
from torchrl.envs import EnvBase, GymEnv, ModelBasedEnvBase

from torchrl_stm import TabularEnv


def cartpole(**options):
    return GymEnv("CartPole-v1", **{"categorical_action_encoding": True, **options})


def frozen_lake(**options):
    return GymEnv("FrozenLake-v1", **{"categorical_action_encoding": True, **options})


def ale(game="Breakout", **options):
    return GymEnv(f"ALE/{game}-v5", **{"frame_skip": 4, "repeat_action_probability": 0.0, **options})


def mdp(seed=0, num_envs=None, states=12):
    """Three actions, each with two possible successors."""
    generator = torch.Generator().manual_seed(seed)
    chances, successors = torch.rand(states, 3, states, generator=generator).topk(2)
    chances = chances * torch.tensor([3.0, 1.0])
    transitions = torch.zeros(states, 3, states).scatter(2, successors, chances / chances.sum(2, True))
    return TabularEnv(transitions, torch.rand(states, 3, generator=generator), num_envs=num_envs)


class Walk(EnvBase):
    """Stateless: a point moves left, not at all or right, plus noise, until it is 3 from the middle."""

    batch_locked = False

    def __init__(self, noise=0.0, one_hot=False, own_generator=True, dtype=torch.float32):
        super().__init__()
        self.noise, self.dtype, self.steps_taken = noise, dtype, 0
        self.generator = torch.Generator() if own_generator else None
        self.state_spec = Composite(position=Unbounded(1, dtype=dtype))
        self.observation_spec = Composite(
            position=Unbounded(1, dtype=dtype), observation=Unbounded(2, dtype=dtype)
        )
        self.reward_spec = Unbounded(1, dtype=dtype)
        self.action_spec = OneHot(3) if one_hot else Categorical(3)
        self.one_hot = one_hot

    def _set_seed(self, seed):
        (self.generator or torch.default_generator).manual_seed(seed)

    def _reset(self, tensordict, **kwargs):
        batch = () if tensordict is None else tensordict.batch_size
        return self._at(torch.rand(*batch, 1, generator=self.generator, dtype=self.dtype) - 0.5)

    def _step(self, tensordict):
        self.steps_taken += 1
        action = tensordict["action"].int().argmax(-1) if self.one_hot else tensordict["action"]
        position = tensordict["position"] + (action.unsqueeze(-1) - 1)
        if self.noise:
            position = position + self.noise * torch.randn(position.shape, generator=self.generator)
        return self._at(position).set("reward", 2 * position)

    def _at(self, position):
        ended = position.abs() > 3
        observation = torch.cat([position, position**2], -1)
        entries = {"position": position, "observation": observation, "terminated": ended, "done": ended}
        return TensorDict(entries, position.shape[:-1])


class Dynamics(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Embedding(2, 4)

    def forward(self, observation, action):
        reached = observation + self.shift(action)
        return reached, reached.sum(-1, keepdim=True)


class Learned(ModelBasedEnvBase):
    """Has CartPole's specs."""

    def __init__(self, dynamics):
        super().__init__(TensorDictModule(dynamics, ["observation", "action"], ["observation", "reward"]))
        self.set_specs_from_env(cartpole())

    def _reset(self, tensordict=None, **kwargs):
        return TensorDict(observation=torch.zeros(4))

    def _set_seed(self, seed):
        pass
