"""A finite MDP as a TorchRL env, and its exact forward model."""

from collections.abc import Mapping
from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from torchrl_stm.tree.protocol import ForwardModel, Outcomes


class TabularEnv(EnvBase):
    """A finite MDP that starts in a uniformly drawn state and never ends.

    `"observation"` is the state's index. `reset(state=...)` starts from the given states, and
    `reset(seed=...)` seeds the env.

    Args:
        transitions: `[S, A, S]`, the probability of each next state.
        rewards: `[S, A]`. If they are float64, so are the env's rewards and its trees.
        num_envs: The batch size. `None` gives an unbatched env.
        device: Where the env's tensors live. By default that of `transitions`.
    """

    transitions: Tensor
    rewards: Tensor
    current_state: Tensor

    def __init__(
        self,
        transitions: Tensor,
        rewards: Tensor,
        *,
        num_envs: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if num_envs is not None and num_envs < 1:
            raise ValueError(f"num_envs must be at least 1, got {num_envs}.")
        transitions, rewards = torch.as_tensor(transitions), torch.as_tensor(rewards)
        _check_mdp(transitions, rewards)
        batch = () if num_envs is None else (num_envs,)
        super().__init__(device=device or transitions.device, batch_size=torch.Size(batch))
        dtype = torch.promote_types(rewards.dtype, torch.float32)
        self.register_buffer("transitions", transitions.to(self.device, dtype, copy=True))
        self.register_buffer("rewards", rewards.to(self.device, dtype, copy=True))
        self.register_buffer("current_state", torch.zeros(batch, dtype=torch.int64, device=self.device))
        num_states, num_actions = rewards.shape
        self.observation_spec = Composite(observation=Categorical(num_states, batch), shape=batch)
        self.action_spec = Categorical(num_actions, batch)
        self.reward_spec = Unbounded((*batch, 1), dtype=dtype)
        # Always false. A collector's set_truncated needs the entry.
        ends = {
            key: Categorical(2, (*batch, 1), dtype=torch.bool) for key in ("done", "terminated", "truncated")
        }
        self.done_spec = Composite(ends, shape=batch)
        self._generator = torch.Generator()
        self._generator.seed()

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            self._generator.manual_seed(seed)

    def _reset(
        self,
        tensordict: TensorDictBase | None,
        state: Any = None,
        seed: int | None = None,
        options: Any = None,
    ) -> TensorDictBase:
        if options:
            raise TypeError(f"TabularEnv.reset takes state= and seed=, and no options; got {options}.")
        self._set_seed(seed)
        num_states = len(self.rewards)
        if state is None:
            state = torch.randint(num_states, self.batch_size, generator=self._generator)
        state = torch.as_tensor(state, device=self.device).expand(self.batch_size)
        if state.is_floating_point() or ((state < 0) | (state >= num_states)).any():
            raise ValueError(f"state must hold integers from 0 to {num_states - 1}, got {state.tolist()}.")
        if tensordict is not None and "_reset" in tensordict:
            state = torch.where(tensordict["_reset"].reshape(self.batch_size), state, self.current_state)
        return self._enter(state)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        taken = self.current_state, tensordict["action"]
        reward = self.rewards[taken].unsqueeze(-1).clone()
        successors = self.transitions[taken].reshape(-1, len(self.rewards)).cpu()
        state = torch.multinomial(successors, 1, generator=self._generator).reshape(self.batch_size)
        if (stepped := tensordict.get("_step", None)) is not None:
            stepped = stepped.reshape(self.batch_size)
            state = torch.where(stepped, state.to(self.device), self.current_state)
            reward = reward * stepped.unsqueeze(-1)
        return self._enter(state).set("reward", reward)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if not state_dict:  # what a `Collector` saves of a bare env
            return None
        for name, buffer in self.named_buffers():
            setattr(self, name, buffer.clone())  # One that was made in inference mode cannot be written.
        return super().load_state_dict(state_dict, *args, **kwargs)

    def get_extra_state(self) -> Tensor:
        return self._generator.get_state()

    def set_extra_state(self, state: Any) -> None:
        self._generator.set_state(state.cpu())

    def _enter(self, state: Tensor) -> TensorDictBase:
        self.current_state = state.to(self.device, torch.int64, copy=True)
        observed = TensorDict({"observation": self.current_state.clone()}, self.batch_size, self.device)
        return observed.update(self.full_done_spec.zero())


def _check_mdp(transitions: Tensor, rewards: Tensor) -> None:
    if rewards.ndim != 2 or not rewards.numel() or transitions.shape != (*rewards.shape, len(rewards)):
        raise ValueError(
            "transitions must be [S, A, S] and rewards [S, A], "
            f"got {list(transitions.shape)} and {list(rewards.shape)}."
        )
    if not ((transitions >= 0).all() and ((transitions.sum(-1) - 1).abs() < 1e-4).all()):
        raise ValueError("Each transitions[s, a] must be non-negative and sum to 1.")
    if not rewards.isfinite().all():
        raise ValueError("rewards must be finite.")


class TabularModel(ForwardModel[Tensor]):
    """Lists every possible successor with its probability, so a tree's expectations are exact."""

    reusable = True

    def __init__(self, transitions: Tensor, rewards: Tensor) -> None:
        self.rewards = rewards
        self.reward_dtype = rewards.dtype
        self.num_actions = rewards.shape[1]
        self.num_outcomes = int((transitions > 0).sum(-1).max())
        self.probabilities, self.successors = transitions.topk(self.num_outcomes)

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> Tensor:
        return env.current_state.flatten().clone()

    def step(self, states: Tensor, actions: Tensor) -> Outcomes:
        successors = self.successors[states, actions].flatten()
        return Outcomes(
            states=successors,
            frames=successors,
            rewards=self.rewards[states, actions].repeat_interleave(self.num_outcomes),
            terminated=torch.zeros_like(successors, dtype=torch.bool),
            probabilities=self.probabilities[states, actions].flatten(),
        )

    def merge_key(self, states: Tensor) -> Tensor:
        return states
