"""The forward models of Gymnasium's MuJoCo envs."""

from typing import Any, NoReturn

import gymnasium
import mujoco
import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

from torchrl_stm.models.adapter import PASS_A_MODEL, Relay, Request
from torchrl_stm.models.gym import runners
from torchrl_stm.models.gym.access import Access
from torchrl_stm.models.gym.copies import GymCopyModel
from torchrl_stm.models.gym.snapshots import PASSIVE_WRAPPERS
from torchrl_stm.tree.protocol import ForwardModel, Rollout

# The envs whose step is known to keep nothing of its own, and what each reads before it simulates. Those
# positions date from before the last substep, so they cannot be computed again from the physics state.
_STALE_READS = {
    "ant": "xpos",
    "half_cheetah": None,
    "hopper": None,
    "humanoid": "xipos",
    "humanoidstandup": None,
    "inverted_double_pendulum": None,
    "inverted_pendulum": None,
    "pusher": "xpos",
    "reacher": "xpos",
    "swimmer": None,
    "walker2d": None,
}
_KNOWN = {
    f"gymnasium.envs.mujoco.{name}_v{version}": field
    for name, field in _STALE_READS.items()
    for version in (4, 5)
}
_SLEEP = int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0))  # Older versions have no sleep.


def mujoco_model(access: Access, request: Request) -> ForwardModel:
    """Copies the envs with their wrappers, unless none of those changes anything."""
    wrappers = [wrapper for env in access.members() for wrapper in _checked_wrappers(env)]
    is_bare = all(type(wrapper) in PASSIVE_WRAPPERS for wrapper in wrappers)
    if is_bare and request.observation_key == "observation":
        return MujocoModel(access)
    if is_bare or access.draws:
        raise TypeError(
            "The tree simulates only the 'observation' of a MuJoCo env, which it cannot draw, and not "
            f"{request.observation_key!r}. Set observation_key, and leave out AddRenderObservation. "
            f"Or: {PASS_A_MODEL}"
        )
    return GymCopyModel(access, request, Physics)


class Physics:
    """The `Engine` of one of Gymnasium's own MuJoCo envs."""

    def __init__(self, env: gymnasium.Env) -> None:
        _checked_wrappers(env)
        self._field = _KNOWN[type(env.unwrapped).__module__]

    def stand_ins(self, real: Any) -> dict[str, Any]:
        return {"data": mujoco.MjData(real.model), "mujoco_renderer": _NoRenderer()}

    def read(self, env: Any) -> bytes:
        if env.model.opt.enableflags & _SLEEP:  # Each time, as the flag may be set during play.
            raise TypeError(
                f"The model of {type(env).__name__} enables sleep (mjENBL_SLEEP), and MuJoCo's physics state "
                f'does not hold what is asleep. Set <flag sleep="disable"/>. Or: {PASS_A_MODEL}'
            )
        physics = np.empty(mujoco.mj_stateSize(env.model, runners.PHYSICS))
        mujoco.mj_getState(env.model, env.data, physics, runners.PHYSICS)
        return physics.tobytes() + (b"" if self._field is None else getattr(env.data, self._field).tobytes())

    def write(self, env: Any, state: bytes) -> None:
        numbers, size = np.frombuffer(state), mujoco.mj_stateSize(env.model, runners.PHYSICS)
        mujoco.mj_setState(env.model, env.data, numbers[:size], runners.PHYSICS)
        if self._field is not None:
            getattr(env.data, self._field).flat = numbers[size:]


class MujocoModel(Relay[Tensor]):
    """A state is its env's place in the batch, the physics state, and any stale reads.

    Each path runs on a twin, which has its env's settings and `MjModel`, and private `MjData`.
    """

    reusable = True

    def __init__(self, access: Access) -> None:
        self._access, self._physics = access, Physics(access.members()[0])
        # A copy would be built anew, as it is an EzPickle.
        self._twins: list[Any] = [object.__new__(type(env.unwrapped)) for env in access.members()]

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> Tensor:
        rows = []
        for place, (twin, member) in enumerate(zip(self._twins, self._access.members(), strict=True)):
            real: Any = member.unwrapped
            data = twin.data if getattr(twin, "model", None) is real.model else mujoco.MjData(real.model)
            # Each time, so that the tree follows changes to the env's settings.
            vars(twin).update(vars(real), data=data, render_mode=None)
            rows.append(np.append(place, np.frombuffer(self._physics.read(real))))
        return torch.from_numpy(np.stack(rows))

    def rollout(self, states: Tensor, actions: Tensor, frames_from: int = 0) -> Rollout:
        rows, taken = states.numpy(), self._access.taken(actions)
        twins = [self._twins[int(place)] for place in rows[:, 0]]
        results = runners.roll_out(twins, rows[:, 1:], taken) if self._access.repeats == 1 else None
        frames, rewards, terminated = results or self._step_through(twins, rows[:, 1:], taken)
        drawn, (_, dtype) = frames[:, frames_from:], self._access.entries["observation"]
        return Rollout(
            states,
            torch.from_numpy(drawn.reshape(-1, drawn.shape[2])).to(dtype) if drawn.size else None,
            torch.from_numpy(rewards.reshape(-1)),
            torch.from_numpy(terminated.reshape(-1)),
        )

    def _step_through(self, twins: list[Any], states: np.ndarray, actions: np.ndarray) -> runners.Results:
        """By each env's own `step`. Overwrites `states` with those reached."""
        (shape, _), steps = self._access.entries["observation"], actions.shape[:2]
        frames, rewards, terminated = np.zeros((*steps, *shape)), np.zeros(steps), np.zeros(steps, bool)
        for row, twin in enumerate(twins):
            self._physics.write(twin, states[row].tobytes())
            for count, action in enumerate(actions[row].repeat(self._access.repeats, 0)):
                step = row, count // self._access.repeats
                frames[step], reward, terminated[step], _, _ = twin.step(action)
                rewards[step] += reward
                if terminated[step]:
                    break
            states[row] = np.frombuffer(self._physics.read(twin))
        return frames, rewards, terminated


class _NoRenderer:
    def render(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(f"A wrapper renders a MuJoCo env, which the tree cannot draw. {PASS_A_MODEL}")


def _checked_wrappers(env: gymnasium.Env) -> list[gymnasium.Wrapper]:
    """Refuses what may read more of MuJoCo's data before a step than a state holds."""
    wrappers = []
    while isinstance(env, gymnasium.Wrapper):
        steps_by = type(env).step
        if not steps_by.__module__.startswith("gymnasium."):
            raise TypeError(
                f"The wrapper {type(env).__name__} around {type(env.unwrapped).__name__} has a step of its "
                "own, and the tree cannot tell what that reads. Make it an ObservationWrapper, a "
                f"RewardWrapper or an ActionWrapper, or use a TorchRL transform. Or: {PASS_A_MODEL}"
            )
        wrappers.append(env)
        env = env.env
    if type(env).__module__ not in _KNOWN:
        raise TypeError(
            f"{type(env).__name__} is not one of Gymnasium's own MuJoCo envs, so the tree cannot tell what "
            f"its step reads. {PASS_A_MODEL}"
        )
    return wrappers
