"""What the tree needs from a simulator."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import torch
from tensordict import NestedKey, TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

States: TypeAlias = Tensor | TensorDictBase
ObservationKey: TypeAlias = NestedKey | list[NestedKey]
Observations: TypeAlias = Tensor | TensorDictBase
StatesT = TypeVar("StatesT", bound=States)
USUAL_OBSERVATION_KEYS = ("pixels", "observation", "ram")


class Outcomes(NamedTuple):
    """The results of `N` steps with `K = num_outcomes` outcomes each.

    Every field has `N * K` rows, and row `n * K + k` is outcome `k` of step `n`.

    Attributes:
        states: The states reached, shaped like those that `capture` returns.
        frames: The newest frame of each observation, in the observation's dtype. Without frame
            stacking this is the whole observation: a tensordict, if it has several entries.
        rewards: `[N * K]`, as the env gives them.
        terminated: `[N * K]`, bool. A time limit does not terminate.
        probabilities: `[N * K]`, summing to 1 over each step. `None` makes the outcomes equally likely.
        masks: The action masks of the states reached, if the env has one: `[N * K, A]` for a single choice.
    """

    states: States
    frames: Any
    rewards: Tensor
    terminated: Tensor
    probabilities: Tensor | None = None
    masks: Tensor | None = None


class Rollout(NamedTuple):
    """The results of `N` paths of `T` steps. With `T = 1` and its frame, these are the step's `Outcomes`.

    A path's rows lie together, oldest first. Those after its termination are ignored, as is its state.

    Attributes:
        states: `N` rows, the states at the paths' ends.
        frames: `N * (T - frames_from)` rows, or `None` if that is 0.
        rewards: `[N * T]`.
        terminated: `[N * T]`, bool.
        probabilities: As in `Outcomes`, for `T = 1`.
        masks: `N` rows, the action masks at the paths' ends.
        simulated: `[N]`, the steps that each path took to compute. `None` counts all up to a termination.
    """

    states: States
    frames: Any
    rewards: Tensor
    terminated: Tensor
    probabilities: Tensor | None = None
    masks: Tensor | None = None
    simulated: Tensor | None = None


class TracedRollout(Rollout):
    """Also has the state after every step, by which a rolling tree checks its env inside a stretch.

    It is no field, so whatever makes a changed rollout from this one leaves it behind.
    """

    trail: Tensor | None = None  # `N * T` rows


class ForwardModel(ABC, Generic[StatesT]):
    """A batched simulator from which trees are grown.

    A state holds what decides the future, and no past frames: the tree keeps those, once for all
    the leaves that share them. States are a tensor or a tensordict with one row a state.

    It stands in for the env below all transforms: those that come before the tree's are applied to its
    frames and rewards. A model that is not `reusable` may draw from the global generators of torch, NumPy
    and Python, which the tree replaces with its own while it grows.

    Attributes:
        num_actions: The number of discrete actions. Leave it at 0 if they are continuous.
        num_outcomes: The rows that `step` returns for each action: the largest number of possible
            successors, or the number of samples.
        observation_key: The entry of the env's output that the model simulates, or a list of several.
        stack_size: An observation is this many frames, oldest first, joined along `stack_dim`.
        stack_dim: A dimension of one unbatched observation.
        reward_dtype: The dtype of the tree's rewards and probabilities.
        reusable: Whether `step` always gives the same outcomes for the same merge key and action, so
            that one tree may reuse the steps of the last. It is not so for a model that samples or learns.
    """

    num_actions: int = 0
    num_outcomes: int = 1
    observation_key: ObservationKey = "observation"
    stack_size: int = 1
    stack_dim: int = 0
    reward_dtype: torch.dtype = torch.float32
    reusable: bool = False
    _scratch_bytes: int = 0  # of the device, for each frame while it is drawn
    _has_own_rollout: bool = False
    _draws_globally: bool = True  # from NumPy's or Python's generator, perhaps, unless it is reusable
    _clips_to: tuple[Any, Any] | None = None  # The bounds, as lists, that the env's action spec hides.
    _has_handles: bool = False  # Its states only name copies that it holds: see `Adapter.keep`.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._has_own_rollout = cls.rollout is not ForwardModel.rollout

    @abstractmethod
    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> StatesT:
        """Returns the current state of each env, without changing the env or its random stream.

        A rolling tree goes on stepping the states that it had before this call.

        Args:
            env: The env below all transforms.
            tensordict: What its last step or reset produced, as the earlier transforms left it. The states
                of rows that have terminated, or that a partial reset left out, are never stepped.

        Returns:
            One row an env, with the env's batch dimensions flattened. An unbatched env gives one row.
        """

    @abstractmethod
    def step(self, states: StatesT, actions: Tensor) -> Outcomes:
        """Takes `actions` (`[N]`, int64) in `states` (`N` rows), none of which is terminal.

        Continuous actions are `[N, *action]`. The states are a copy, which the model may overwrite.
        """

    def rollout(self, states: StatesT, actions: Tensor, frames_from: int = 0) -> Rollout:
        """Takes `actions` (`[N, T]`, or `[N, T, *action]`) in turn. A tree simulates by this method alone.

        The default loops over `step`. Override it if a run of steps, or a step with no frame, can be cheaper.
        `T` is 1 if the model has several outcomes.

        Args:
            states: As for `step`.
            actions: Those of each path, which stops at its termination.
            frames_from: The first step whose frame is wanted. At `T`, none is.
        """
        paths, steps = actions.shape[:2]
        if steps > 1 and self.num_outcomes > 1:
            raise ValueError(f"{type(self).__name__} has several outcomes, so it takes one step at a time.")
        outcomes = _checked_step(self, states, actions[:, 0].contiguous())
        if steps == 1:
            return Rollout(outcomes.states, None if frames_from else outcomes.frames, *outcomes[2:])
        drawn, live = steps - frames_from, torch.arange(paths, device=actions.device)
        ends: Any = outcomes.states.clone()
        masks = None if outcomes.masks is None else outcomes.masks.clone()
        frames = outcomes.frames.new_zeros(torch.Size((paths * drawn, *outcomes.frames.shape[1:])))
        rewards, ended = outcomes.rewards.new_zeros(paths, steps), live.new_zeros(paths, steps).bool()
        for time in range(steps):
            if time:
                outcomes = _checked_step(self, ends[live], actions[live, time])
                ends[live] = outcomes.states
                if masks is not None and outcomes.masks is not None:
                    masks[live] = outcomes.masks
            if time >= frames_from:
                frames[live * drawn + time - frames_from] = outcomes.frames
            terminated = outcomes.terminated.flatten().bool()
            # Rewards that were Python numbers can be integers in one step, and floats in the next.
            rewards = rewards.to(torch.promote_types(rewards.dtype, outcomes.rewards.dtype))
            rewards[live, time], ended[live, time] = outcomes.rewards.flatten().to(rewards.dtype), terminated
            live = live[~terminated]
            if not len(live):
                break
        return Rollout(ends, frames if drawn else None, rewards.flatten(), ended.flatten(), masks=masks)

    def merge_key(self, states: StatesT) -> Tensor | None:
        """Returns `[N, ...]` rows whose bytes are equal only for states with equal futures.

        Such states are stepped once. The default, `None`, treats all states as different.
        """
        return None


def _checked_step(model: ForwardModel, states: States, actions: Tensor) -> Outcomes:
    outcomes, name = model.step(states, actions), f"{type(model).__name__}.step"
    if not isinstance(outcomes, Outcomes):
        raise TypeError(f"{name} must return Outcomes, got {type(outcomes).__name__}.")
    for field, value in zip(outcomes._fields, outcomes, strict=True):
        check_rows(value, len(actions) * model.num_outcomes, name, field, "steps times num_outcomes")
    return outcomes


def check_rows(value: Any, count: int, source: str, field: str, reason: str) -> None:
    """Refuses a field of `Outcomes` or `Rollout` that would otherwise be broadcast."""
    if value is None:
        return
    shape = value.shape
    if not shape or shape[0] != count:
        raise ValueError(f"{source} must return {count} rows of {field} ({reason}), got shape {list(shape)}.")
    if len(shape) > 1 and field not in ("states", "frames", "masks") and value.numel() != count:
        raise ValueError(f"{source} must return one number a row in {field}, got {list(shape)}.")
