"""The forward model of a TorchRL env that takes its state as input, such as a learned one."""

import copy

import torch
from tensordict import NestedKey, TensorDictBase, unravel_key
from torch import Tensor
from torchrl.envs import EnvBase, ModelBasedEnvBase

from torchrl_stm.models.actions import ActionSet, continuous_spec
from torchrl_stm.models.adapter import Adapter, Request, joint_key, observed
from torchrl_stm.models.randomness import GENERATORS, kind_of, new_generator
from torchrl_stm.tree.protocol import Outcomes


def is_stateless(env: EnvBase) -> bool:
    has_state = isinstance(env, ModelBasedEnvBase) or not env.state_spec.is_empty()
    return has_state and not env.batch_locked


def terminated_key(env: EnvBase) -> NestedKey | None:
    """The entry that ends the whole env's episode: the least nested `"terminated"`, if there is one."""
    paths = [key if isinstance(key, tuple) else (key,) for key in env.done_keys]
    paths = sorted((path for path in paths if path[-1] == "terminated"), key=len)
    is_unique = len(paths) == 1 or (len(paths) > 1 and len(paths[0]) < len(paths[1]))
    return unravel_key(paths[0]) if is_unique else None


class StatelessModel(Adapter[TensorDictBase]):
    """A state is the env's `state_spec` entries, and the observations that it takes as input."""

    def __init__(self, env: EnvBase, request: Request) -> None:
        self._env = env
        self._request = request
        if request.continuous:
            self._action_dtype = continuous_spec(env, request.action_keys).dtype
        else:
            self._actions = ActionSet(env, request.action_keys).table()
            self.num_actions = len(self._actions)
        self._terminated_key = terminated_key(env)
        self.num_outcomes = request.num_samples
        self.observation_key = request.observation_key
        self.reward_dtype = env.full_reward_spec[request.reward_key].dtype
        keys = list(env.state_spec.keys(True, True))
        if isinstance(env, ModelBasedEnvBase):
            outputs = list(env.observation_spec.keys(True, True))
            inputs = getattr(env.world_model, "in_keys", outputs)
            keys += [key for key in outputs if key in inputs and key not in keys]
        self.state_keys = tuple(keys)

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> TensorDictBase:
        missing = [key for key in self.state_keys if tensordict.get(key, None) is None]
        if missing:
            raise KeyError(
                f"The model {type(self._env).__name__} steps from {missing}, which the env's output lacks."
            )
        return tensordict.select(*self.state_keys).reshape(-1).clone().clear_device_()

    def step(self, states: TensorDictBase, actions: Tensor) -> Outcomes:
        steps = torch.arange(len(actions), device=actions.device).repeat_interleave(self.num_outcomes)
        states = states[steps]
        if self._request.continuous:
            taken = states.copy().set(self._request.action_keys[0], actions[steps].to(self._action_dtype))
        else:
            taken = states.copy().update(self._actions.to(actions.device)[actions[steps]])
        reached = self._stand_in().step(taken)["next"]
        ended = None if self._terminated_key is None else reached.get(self._terminated_key, None)
        mask_key = self._request.mask_key
        return Outcomes(
            states=states.update(reached.select(*self.state_keys, strict=False)),
            frames=observed(reached, self.observation_key),
            rewards=reached.get(self._request.reward_key),
            terminated=torch.zeros_like(steps, dtype=torch.bool) if ended is None else ended,
            masks=None if mask_key is None else reached.get(mask_key, None),
        )

    def merge_key(self, states: TensorDictBase) -> Tensor | None:
        return joint_key(*(states.get(key) for key in self.state_keys))

    def _stand_in(self) -> EnvBase:
        """Shares the env's networks, and not its random streams or the attributes that a step sets."""
        env = copy.copy(self._env)
        vars(env)["_buffers"] = dict(vars(env)["_buffers"])
        for name, value in vars(self._env).items():
            if isinstance(value, GENERATORS):
                vars(env)[name] = new_generator(kind_of(value))
        return env
