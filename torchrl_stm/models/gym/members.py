"""The single Gymnasium envs behind a `GymWrapper`."""

import sys

import gymnasium
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from torchrl.envs import GymWrapper

from torchrl_stm._compat import gym_env
from torchrl_stm.models.adapter import PASS_A_MODEL, Request


def members(env: GymWrapper) -> list[gymnasium.Env]:
    """One for each row of the env's batch, with their Gymnasium wrappers."""
    return gym_env(env).envs if env.batch_size else [gym_env(env)]


def runs_on_mujoco(env: gymnasium.Env) -> bool:
    # MuJoCo is optional, and an env of it has imported this.
    physics = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
    return physics is not None and isinstance(env.unwrapped, physics.MujocoEnv)


def check_members(env: GymWrapper, request: Request) -> None:
    """Refuses a batch whose members cannot be reached, or whose steps are not just theirs."""
    wrapped = gym_env(env)
    if not env.batch_size and isinstance(wrapped, gymnasium.Env):
        return
    if not (
        request.continuous
        and type(wrapped) is SyncVectorEnv
        and wrapped.autoreset_mode is AutoresetMode.DISABLED
        and isinstance(wrapped.single_observation_space, gymnasium.spaces.Box)
        and request.observation_key == "observation"
        and env.wrapper_frame_skip == 1
    ):
        raise TypeError(
            f"{type(wrapped).__name__} is not a single Gymnasium env. Batch single envs with SerialEnv or "
            'ParallelEnv instead. With candidates, a SyncVectorEnv with autoreset_mode="Disabled" works too, '
            f"if it has a Box observation and no frame skip. Or: {PASS_A_MODEL}"
        )
