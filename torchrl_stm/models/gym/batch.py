"""Gymnasium envs as one TorchRL env that can be saved, with a fraction of `SerialEnv`'s cost for a step."""

import io
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import gymnasium
import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Binary, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from torchrl_stm.models.adapter import Request
from torchrl_stm.models.gym.access import Access, is_picture
from torchrl_stm.models.gym.coding import MASK, Coding
from torchrl_stm.models.gym.members import runs_on_mujoco
from torchrl_stm.models.gym.snapshots import check_keeps_its_state, is_for_rendering


class GymBatch(EnvBase):
    """`num_envs` envs from `make`, stepped in turn. Observations and actions are those of `Coding`."""

    def __init__(self, make: Callable[[], gymnasium.Env], num_envs: int) -> None:
        super().__init__(device="cpu", batch_size=torch.Size([num_envs]))
        self.members = [make() for _ in range(num_envs)]
        self.coding = coding = Coding(self.members[0], *self.members[0].reset(seed=0))
        specs = {"observation": coding.observation_spec}
        if coding.has_mask:
            specs[MASK] = Binary(coding.action_spec.n, dtype=torch.bool)
        self._entries = {key: (spec.shape, spec.dtype) for key, spec in specs.items()}
        self.observation_spec = Composite(specs).expand(num_envs)
        self.action_spec = coding.action_spec.expand(num_envs, *coding.action_spec.shape)
        self.reward_spec = Unbounded((num_envs, 1))
        flag = Categorical(2, (num_envs, 1), dtype=torch.bool)
        self.done_spec = Composite(
            done=flag, terminated=flag.clone(), truncated=flag.clone(), shape=[num_envs]
        )
        self._seeds: list[int | None] = list(range(num_envs))
        self._seen: list[Any] = [None] * num_envs
        self._reset(None)

    def access_for(self, request: Request) -> Access:
        return self._access

    @property
    def _access(self) -> Access:
        return Access(
            members=lambda: self.members,
            actions=self.coding.actions or torch.float32,
            entries=dict(self._entries.items()),
            mask_key=MASK if self.coding.has_mask else None,
            read=self.coding.read,
            draws=is_picture(self.coding.observation_spec.shape),
        )

    def rand_action(self, tensordict: TensorDictBase | None = None) -> TensorDictBase:
        """A legal one."""
        tensordict = super().rand_action(tensordict)
        if self.coding.has_mask:
            tensordict["action"] = self.observe()[MASK].float().multinomial(1)[:, 0]
        return tensordict

    def observe(self) -> TensorDict:
        """The current observation, without a step."""
        access = self._access
        return TensorDict(
            {key: access.column(self._seen, key) for key in self._entries}, self.batch_size, "cpu"
        )

    def _set_seed(self, seed: int | None) -> None:
        self._seeds = np.random.SeedSequence(seed).generate_state(len(self.members)).tolist()

    def _reset(self, tensordict: TensorDictBase | None, **options: Any) -> TensorDictBase:
        chosen = None if tensordict is None else tensordict.get("_reset", None)
        for place in (
            range(len(self.members)) if chosen is None else chosen.flatten().nonzero()[:, 0].tolist()
        ):
            env, seed, self._seeds[place] = self.members[place], self._seeds[place], None
            if seed is not None:  # An env may draw from these too, for an opponent's moves.
                for space in env.action_space, env.unwrapped.action_space, env.unwrapped.observation_space:
                    space.seed(seed + 1)
            self._seen[place] = self.coding.read(*env.reset(seed=seed), env)
        return self.observe()

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        rewards, ends = (
            np.zeros((len(self.members), 1), np.float32),
            np.zeros((2, len(self.members), 1), bool),
        )
        actions, spec = tensordict["action"].cpu(), self.coding.action_spec
        if self.coding.actions is None:
            actions = actions.clamp(spec.low, spec.high)
        for place, (action,) in enumerate(self._access.taken(actions.detach().unsqueeze(1))):
            env = self.members[place]
            observation, reward, ends[0, place], ends[1, place], info = env.step(action)
            rewards[place], self._seen[place] = float(reward), self.coding.read(observation, info, env)
        results = {"reward": rewards, "terminated": ends[0], "truncated": ends[1], "done": ends.any(0)}
        return self.observe().update({key: torch.from_numpy(value) for key, value in results.items()})

    def state_dict(self, *arguments: Any, **options: Any) -> dict[str, Any]:  # type: ignore[override]
        """The envs are pickled, with their random streams."""
        file = io.BytesIO()
        _WholePickler(file).dump((self.members, self._seeds, self._seen))
        return {"pickle": torch.frombuffer(bytearray(file.getbuffer()), dtype=torch.uint8)}

    def load_state_dict(self, state_dict: Mapping[str, Any], **options: Any) -> None:  # type: ignore[override]
        self.members, self._seeds, self._seen = pickle.loads(state_dict["pickle"].numpy().tobytes())


class _WholePickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if is_for_rendering(obj):
            return type(None), ()
        if isinstance(obj, gymnasium.Env) and obj is obj.unwrapped and runs_on_mujoco(obj):
            from torchrl_stm.models.gym.mujoco import Physics

            kept = {name: vars(obj)[name] for name in ("_np_random", "action_space", "spec")}
            return _rebuilt, (type(obj), obj.__getstate__(), kept, Physics(obj).read(obj))
        check_keeps_its_state(obj)
        return super().reducer_override(obj)


def _rebuilt(kind: Any, arguments: dict[str, Any], kept: dict[str, Any], physics: bytes) -> gymnasium.Env:
    from torchrl_stm.models.gym.mujoco import Physics

    env = kind.__new__(kind)
    env.__setstate__(arguments)
    vars(env).update(kept)
    Physics(env).write(env, physics)
    return env
