"""Numbers an env's discrete actions, however it spells them, and finds the bounds of continuous ones."""

import math
from collections.abc import Sequence

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import (
    Bounded,
    Categorical,
    Composite,
    MultiCategorical,
    MultiOneHot,
    OneHot,
    Stacked,
    TensorSpec,
    Unbounded,
)
from torchrl.envs import EnvBase

from torchrl_stm.models.adapter import Wrapper
from torchrl_stm.tree.entry.layout import Bounds
from torchrl_stm.tree.protocol import ForwardModel, Rollout, States

MOST_COMBINATIONS = 1024
_OWN_MODEL = (
    "Pass a torchrl_stm.ForwardModel over a finite set of actions as TreeExpansionTransform(model=...), and "
    "turn them into the env's with a later transform such as ActionDiscretizer."
)


class ActionSet:
    """All combinations of the choices in the env's action entries `keys`, the last choice changing fastest.

    An unbatched spec may stand for the env.
    Raises `TypeError` if an entry is not discrete or there are too many.
    """

    def __init__(self, env: EnvBase | Composite, keys: Sequence[NestedKey]) -> None:
        whole = env if isinstance(env, Composite) else env.full_action_spec_unbatched
        self._specs = {key: whole[key] for key in keys}
        self.sizes = [size for spec in self._specs.values() for size in _sizes(spec)]
        self.count = math.prod(self.sizes)
        if len(self.sizes) > 1 and self.count > MOST_COMBINATIONS:
            raise TypeError(
                f"The env's action has {self.count:,} combinations, and a tree takes at most "
                f"{MOST_COMBINATIONS:,}. {_OWN_MODEL}"
            )

    @property
    def is_index(self) -> bool:
        """Whether the env takes an action's number as it is."""
        return len(self._specs) == 1 and not next(iter(self._specs.values())).shape

    def numbers_of(self, entries: TensorDictBase) -> Tensor:
        """`[N]`, the number of each action in a batch."""
        count = entries.batch_size.numel()
        choices: list[Tensor] = []
        for key, spec in self._specs.items():
            given, sizes = entries[key].reshape(count, -1).long(), _sizes(spec)
            is_one_hot = isinstance(spec, OneHot)
            choices += [part.argmax(1) for part in given.split(sizes, 1)] if is_one_hot else given.unbind(1)
        numbers = choices[0]
        for choice, size in zip(choices[1:], self.sizes[1:], strict=True):
            numbers = numbers * size + choice
        return numbers

    def table(self) -> TensorDict:
        """`[A]`, each action as the env takes it."""
        choices, entries = iter(_choices(self.sizes)), {}
        for key, spec in self._specs.items():
            columns = [next(choices) for _ in _sizes(spec)]
            if isinstance(spec, OneHot):
                columns = list(map(torch.nn.functional.one_hot, columns, _sizes(spec)))
            entries[key] = torch.column_stack(columns).to(spec.dtype).view((self.count, *spec.shape))
        return TensorDict(entries, [self.count])


def _sizes(spec: TensorSpec) -> list[int]:
    """The number of values of each choice in an unbatched spec."""
    if isinstance(spec, Stacked) and all(isinstance(part, Categorical) for part in spec.unbind(0)):
        return [size for part in spec.unbind(0) for size in _sizes(part)]
    if isinstance(spec, MultiOneHot):
        return [int(size) for size in spec.nvec] * spec.shape[:-1].numel()
    if isinstance(spec, MultiCategorical):
        return spec.nvec.expand(spec.shape).flatten().tolist()
    if isinstance(spec, Categorical | OneHot) and spec.n > 0:
        return [int(spec.n)] * (spec.shape[:-1] if isinstance(spec, OneHot) else spec.shape).numel()
    raise TypeError(
        "A tree needs a discrete action (Categorical or OneHot specs, or their Multi forms), but the env's "
        f"is {type(spec).__name__} of shape {list(spec.shape)}. For a bounded continuous action, draw some "
        "with TreeExpansionTransform(candidates=16), or put an ActionDiscretizer before the tree. "
        f"Or: {_OWN_MODEL}"
    )


def continuous_spec(env: EnvBase, keys: Sequence[NestedKey]) -> TensorSpec:
    """The unbatched spec of the env's one action entry. Raises `TypeError` unless that is continuous."""
    if len(keys) != 1:
        raise TypeError(f"candidates needs an action of one entry, but the env's has {list(keys)}.")
    spec = env.full_action_spec_unbatched[keys[0]]
    if not isinstance(spec, Bounded | Unbounded) or not spec.dtype.is_floating_point:
        raise TypeError(
            f"candidates is for a continuous action, but {type(env).__name__}'s is {type(spec).__name__} "
            f"of {spec.dtype}. A tree takes all discrete actions without it."
        )
    return spec


def bounds_of(env: EnvBase, keys: Sequence[NestedKey], model: ForwardModel) -> Bounds:
    spec, batched = continuous_spec(env, keys), env.full_action_spec[keys[0]]
    ends = model._clips_to or (spec.space.low, spec.space.high)
    bounds = Bounds(*(torch.as_tensor(end, dtype=spec.dtype).cpu() for end in ends))
    # An infinite bound may have become the dtype's largest number.
    if not all((bound.abs() < torch.finfo(spec.dtype).max).all() for bound in bounds):
        raise TypeError("candidates needs an action with finite bounds. Give the env a Bounded action_spec.")
    if isinstance(batched, Stacked) or batched != spec.expand(batched.shape):
        raise TypeError("candidates needs the same action bounds for all envs of a batch.")
    return bounds


def _choices(sizes: list[int]) -> tuple[Tensor, ...]:
    """For each choice, its `[A]` values."""
    return tuple(grid.flatten() for grid in torch.meshgrid(*map(torch.arange, sizes), indexing="ij"))


def legal_actions(masks: Tensor, sizes: list[int]) -> Tensor:
    """`[N, A]` bool from `N` masks over all combinations, or over each choice in turn as TorchRL has them."""
    flat = masks.reshape(len(masks), -1) != 0
    if len(sizes) > 1 and flat.shape[1] == sum(sizes):
        each = zip(flat.split(sizes, 1), _choices(sizes), strict=True)
        return torch.stack([part[:, values] for part, values in each]).all(0)
    if flat.shape[1] != math.prod(sizes):
        raise ValueError(
            f"An action mask of shape {list(masks.shape[1:])} does not fit {math.prod(sizes)} actions. If "
            "that entry is not their mask, pass TreeExpansionTransform(mask_key=None)."
        )
    return flat


class CombinedMasks(Wrapper):
    """Gives `inner`'s masks over all combinations of an action's choices."""

    def __init__(self, inner: ForwardModel, sizes: list[int]) -> None:
        super().__init__(inner)
        self._sizes = sizes

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        rollout = self.inner.rollout(states, actions, frames_from)
        if rollout.masks is None:
            return rollout
        return rollout._replace(masks=legal_actions(rollout.masks, self._sizes))
