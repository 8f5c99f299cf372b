"""Hopper, Walker2d and HalfCheetah by MuJoCo's own `rollout`.

Their observations and rewards follow from positions and velocities, which is all that it records. It does not
return the solver's warm start, which the next step reads. So it gets one path a call, and leaves that behind.
"""

from typing import Any, TypeAlias

import mujoco
import numpy as np
from mujoco.rollout import Rollout

Results: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""`[N, T]` observations, rewards and terminations."""
PHYSICS = int(mujoco.mjtState.mjSTATE_INTEGRATION)
"""All that MuJoCo's step reads."""

_RECORDED = int(mujoco.mjtState.mjSTATE_FULLPHYSICS)  # time, positions, velocities, ...
_INPUTS = int(mujoco.mjtState.mjSTATE_USER)  # controls, applied forces, ...
_RUNNERS = {f"gymnasium.envs.mujoco.{name}_v5" for name in ("half_cheetah", "hopper", "walker2d")}
_SETTINGS = (
    *("_forward_reward_weight", "_ctrl_cost_weight", "_healthy_reward", "_terminate_when_unhealthy"),
    *("_healthy_z_range", "_healthy_angle_range", "_healthy_state_range"),
    *("_exclude_current_positions_from_observation", "frame_skip", "dt"),
)
_MOST_SPEED_SEEN = 10
_IN_THIS_THREAD = Rollout(nthread=0)


def roll_out(twins: list[Any], states: np.ndarray, actions: np.ndarray) -> Results | None:
    """Overwrites `states` with those reached. Gives `None`, and leaves them, where it would not be exact."""
    env = twins[0]
    if type(env).__module__ not in _RUNNERS or len({_rules(twin) for twin in set(twins)}) > 1:
        return None
    model, skip, (paths, steps) = env.model, env.frame_skip, actions.shape[:2]
    inputs = np.empty((1, steps * skip, mujoco.mj_stateSize(model, _INPUTS)))
    records = np.empty((paths, 1, 1 + steps * skip, mujoco.mj_stateSize(model, _RECORDED)))
    controls, reached = actions.repeat(skip, 1), np.empty_like(states)
    for twin, state, control, record, end in zip(twins, states, controls, records, reached, strict=True):
        model, data = twin.model, twin.data
        mujoco.mj_setState(model, data, state, PHYSICS)
        mujoco.mj_getState(model, data, record[0, 0], _RECORDED)
        mujoco.mj_getState(model, data, inputs[0, 0], _INPUTS)
        inputs[0] = inputs[0, 0]
        inputs[0, :, : model.nu] = control
        _IN_THIS_THREAD.rollout(
            [model],
            [data],
            record[:, 0],
            inputs,
            control_spec=_INPUTS,
            skip_checks=True,
            nstep=steps * skip,
            initial_warmstart=data.qacc_warmstart[None].copy(),
            state=record[:, 1:],
        )
        mujoco.mj_getState(model, data, end, PHYSICS)
    if not (np.diff(records[..., 0]) > 0).all():  # It stops at a warning, where the env goes on.
        return None
    states[:] = reached
    return _judged(env, records[:, 0, ::skip, 1 : 1 + model.nq + model.nv], actions)


def _rules(env: Any) -> str:
    return repr([type(env), *(getattr(env, name, None) for name in _SETTINGS)])


def _judged(env: Any, motion: np.ndarray, actions: np.ndarray) -> Results:
    """By the envs' documented rules, from `[N, 1 + T]` positions and velocities."""
    speed, after = np.diff(motion[..., 0]) / env.dt, motion[:, 1:]
    rewards = env._forward_reward_weight * speed - env._ctrl_cost_weight * np.square(actions).sum(2)
    healthy, seen = np.ones(rewards.shape, bool), after.copy()
    if can_fall := hasattr(env, "_healthy_reward"):
        limited = [(after[..., 1:2], env._healthy_z_range), (after[..., 2:3], env._healthy_angle_range)]
        if hasattr(env, "_healthy_state_range"):
            limited.append((after[..., 2:], env._healthy_state_range))
        for values, (low, high) in limited:
            healthy &= ((low < values) & (values < high)).all(2)
        rewards = rewards + env._healthy_reward * healthy
        seen[..., env.model.nq :] = seen[..., env.model.nq :].clip(-_MOST_SPEED_SEEN, _MOST_SPEED_SEEN)
    first = int(env._exclude_current_positions_from_observation)
    return seen[..., first:], rewards, ~healthy & (can_fall and env._terminate_when_unhealthy)
