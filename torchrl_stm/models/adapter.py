"""What the built-in models add to the protocol, so that they can be put on top of each other."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, cast

import torch
from tensordict import NestedKey, TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

from torchrl_stm.kernels.hashing import hash_rows
from torchrl_stm.tree.protocol import ForwardModel, ObservationKey, Outcomes, Rollout, States, StatesT

LeafRule: TypeAlias = Literal["apply", "skip"]

PASS_A_MODEL = "Pass a torchrl_stm.ForwardModel, or a stateless env, as TreeExpansionTransform(model=...)."
TRAITS = tuple(ForwardModel.__annotations__)


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a tree needs at one point of an env's stack of transforms, in the key names of that point.

    Attributes:
        observation_key: A list asks for a tensordict of those entries.
        mask_key: The action mask, if the env has one and it comes from this point.
        continuous: Whether the model is given actions themselves, and not their numbers.
        lives: Where a Gymnasium env counts its lives, if a transform makes losing one terminate.
        reuse: Whether a model may remember steps from one tree to the next.
        keeps_states: Whether the tree keeps states between steps, and compares them with the env's.
    """

    observation_key: ObservationKey
    reward_key: NestedKey
    action_keys: tuple[NestedKey, ...]
    mask_key: NestedKey | None = None
    continuous: bool = False
    lives: str | None = None
    reuse: bool = True
    keeps_states: bool = False
    num_samples: int = 1
    rules: Mapping[Any, LeafRule] = field(default_factory=dict)


class Adapter(ForwardModel[StatesT]):
    """A built-in model.

    Attributes:
        state_keys: The entries that `capture` reads from its tensordict.
    """

    state_keys: tuple[NestedKey, ...] = ()

    def reseed(self, streams: Tensor) -> None:
        """Comes before each tree, with the `[B, 2]` positions of the envs' random streams."""

    def keep(self, states: StatesT) -> None:
        """Comes after each rolling tree, if the states are handles. Copies that these do not name may go."""

    def copies(self) -> Any:
        """What the kept handles name, as tensors in plain containers."""

    def restore(self, copies: Any) -> None:
        """Takes what `copies` gave."""


class Relay(Adapter[StatesT]):
    """Has other models or simulators do its rollouts, and takes a step as a rollout of one."""

    @abstractmethod
    def rollout(self, states: StatesT, actions: Tensor, frames_from: int = 0) -> Rollout: ...

    def step(self, states: StatesT, actions: Tensor) -> Outcomes:
        return Outcomes._make(self.rollout(states, actions.unsqueeze(1))[:-1])


class Wrapper(Relay[Any]):
    """Behaves as `inner`, until a subclass says otherwise."""

    def __init__(self, inner: ForwardModel) -> None:
        self.inner = inner
        self.state_keys = state_keys(inner)
        for name in TRAITS:
            setattr(self, name, getattr(inner, name))

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> States:
        return self.inner.capture(env, tensordict)

    def rollout(self, states: Any, actions: Tensor, frames_from: int = 0) -> Rollout:
        return self.inner.rollout(states, actions, frames_from)

    def merge_key(self, states: Any) -> Tensor | None:
        return self.inner.merge_key(states)

    def reseed(self, streams: Tensor) -> None:
        reseed(self.inner, streams)

    def keep(self, states: Any) -> None:
        cast(Adapter, self.inner).keep(states)

    def copies(self) -> Any:
        return cast(Adapter, self.inner).copies()

    def restore(self, copies: Any) -> None:
        cast(Adapter, self.inner).restore(copies)

    def root_stacks(self, env: EnvBase) -> Tensor:
        return root_stacks(self.inner, env)


class OnDevice(Wrapper):
    """Gives on `device` what `inner` computes on `source`."""

    def __init__(self, inner: ForwardModel, source: torch.device, device: torch.device) -> None:
        super().__init__(inner)
        self.source, self.device = source, device

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> States:
        needed = tensordict.select(*self.state_keys) if isinstance(self.inner, Adapter) else tensordict
        return self.inner.capture(env, needed.to(self.source)).to(self.device)

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        rollout = self.inner.rollout(states.to(self.source), actions.to(self.source), frames_from)
        return Rollout._make(None if part is None else part.to(self.device) for part in rollout)

    def merge_key(self, states: States) -> Tensor | None:
        key = self.inner.merge_key(states.to(self.source))
        return None if key is None else key.to(self.device)

    def keep(self, states: States) -> None:
        super().keep(states.to(self.source))

    def root_stacks(self, env: EnvBase) -> Tensor:
        return super().root_stacks(env).to(self.device)


def on_device(model: ForwardModel, source: torch.device | None, device: torch.device | None) -> ForwardModel:
    source, device = source or torch.device("cpu"), device or torch.device("cpu")
    return model if source == device else OnDevice(model, source, device)


def listed(key: ObservationKey) -> list[NestedKey]:
    return key if isinstance(key, list) else [key]


def observed(entries: TensorDictBase, key: ObservationKey) -> Any:
    """The one entry, or a tensordict of several."""
    return entries.select(*key) if isinstance(key, list) else entries[key]


def state_keys(model: ForwardModel) -> tuple[NestedKey, ...]:
    return model.state_keys if isinstance(model, Adapter) else ()


def reseed(model: ForwardModel, streams: Tensor) -> None:
    if isinstance(model, Adapter):
        model.reseed(streams)


def root_stacks(model: ForwardModel, env: EnvBase) -> Tensor:
    """`[B, *observation]`, if frames are stacked: a later transform may have overwritten the entry."""
    if hasattr(model, "root_stacks"):
        return model.root_stacks(env)
    raise TypeError(
        f"{type(model).__name__} gives one frame at a time, and a transform before the tree's needs whole "
        "stacks. Give the model stack_size = 1 and let CatFrames do the stacking."
    )


def joint_key(*parts: Tensor | None) -> Tensor | None:
    """One merge key from several, or `None` if one of them is."""
    hashes = [hash_rows(part) for part in parts if part is not None]
    return torch.cat(hashes, 1) if len(hashes) == len(parts) else None
