"""The private layout of the "tree" entry.

TorchRL needs fixed shapes, so every tensor has room for the worst case and is filled from the front.
Leaves point to distinct observations, which point to distinct frames:

    frames         [F, *frame]  the root's S frames, then the others
    stacks         [L, S]       the frames of each distinct observation
    leaf_stacks    [L]          1 + the observation of each leaf; 0 if it terminated or is padding
    rewards        [L]          the discounted reward on the way to each leaf
    probabilities  [L, A]       P(leaf | first action); 0 for padding
    integers       [5]          see `Integers`
    reals          [2]          see `Reals`

Some envs add to these:

    masks          [L, A]       the legal actions of each leaf, if the env has an action mask
    actions        [A, *action] each first action as the env takes it, unless that is its index
    candidates     [A, *action] in its place, if they were drawn for this tree from continuous actions

A rolling tree adds these:

    scores         [L]          the scorer's value of each leaf
    best_path      [D, *action] the actions on the way to the best leaf
    steps          [2]          see `Steps`

A model with several outcomes adds the entries of `edges.py`. Observations of several entries are one row of
bytes while the tree grows, and `frames` is then a tensordict. So is `actions`, for a composite action.
A tree of zeros, as TorchRL pads with, is a valid tree with no leaves.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase, unravel_key
from torch import Tensor
from torchrl.data import Composite, Unbounded

from torchrl_stm.kernels.arrays import Array, to_bytes, to_tensor, zeros
from torchrl_stm.kernels.host import send
from torchrl_stm.tree.entry.widths import fresh_widths, rolling_widths
from torchrl_stm.tree.protocol import ForwardModel
from torchrl_stm.tree.settings import RollingSettings, TreeSettings, check_integer


class Integers(IntEnum):
    DEPTH = 0
    STACK_DIM = 1  # with its bits inverted, if the tree needs edges and lacks them
    LEAVES = 2
    OBSERVATIONS = 3
    SIMULATOR_STEPS = 4


class Reals(IntEnum):
    GAMMA = 0
    PATHS = 1


class Steps(IntEnum):
    TO_LEAVES = 0  # fewer than the depth, inside a stretch
    OF_BEST_PATH = 1  # fewer still, if it terminates


class Bounds(NamedTuple):
    """Of a continuous action, in its shape and dtype."""

    low: Tensor
    high: Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class EnvForm:
    """How an env differs from one with a single observation, and an index as its action.

    Attributes:
        masked: Whether it has an action mask.
        parts: The shape and dtype of each entry, if the observation has several.
        actions: `[A, *action]`, each action as it takes it.
        bounds: Those of its action, if that is continuous.
        edges: False if it was pickled with a spec that has no room for them.
        sized_by_hold: False if it was pickled with a spec that has a masked tree's room for `hold=1`.
    """

    masked: bool = False
    parts: Mapping[NestedKey, tuple[torch.Size, torch.dtype]] = field(default_factory=dict)
    actions: Tensor | TensorDictBase | None = None
    bounds: Bounds | None = None
    edges: bool = True
    sized_by_hold: bool = True

    @cached_property
    def part_bytes(self) -> list[int]:
        return [shape.numel() * dtype.itemsize for shape, dtype in self.parts.values()]

    def pack(self, observations: Any, source: str) -> Tensor:
        """A tensordict's `N` rows as `[N, bytes]`."""
        rows = []
        for key, (shape, dtype) in self.parts.items():
            entry = observations.get(key, None) if isinstance(observations, TensorDictBase) else None
            if entry is None or (entry.dtype, entry.shape[1:].numel()) != (dtype, shape.numel()):
                got = "none" if entry is None else f"{entry.dtype} of shape {list(entry.shape[1:])}"
                raise ValueError(f"{source} must give {key!r} as {dtype} of shape {list(shape)}, got {got}.")
            rows.append(to_tensor(to_bytes(entry)))
        return torch.cat(rows, 1)

    def unpack(self, rows: Tensor, batch_size: torch.Size) -> TensorDict:
        """The entries of `[*batch_size, ..., bytes]`."""
        entries = {
            # A copy, as a piece need not start at a multiple of its dtype's size.
            key: piece.flatten().clone().view(dtype).view((*rows.shape[:-1], *shape))
            for (key, (shape, dtype)), piece in zip(
                self.parts.items(), rows.split(self.part_bytes, -1), strict=True
            )
        }
        return TensorDict(entries, batch_size, device=rows.device)


@dataclass(frozen=True, kw_only=True)
class TreeLayout:
    """The sizes of one env's tree.

    Attributes:
        choices: The actions that a node takes at each level above the leaves: all, or the one it holds.
            Under a mask it is always all, as a held action may become illegal.
        width: The most nodes of a level, or `None` if the tree is never pruned.
        parents: The most nodes that take all of those choices.
        crowded: Whether each of those levels can have more children than fit, and so may be pruned.
        max_leaves: The most leaves.
        rolls: Whether it is a rolling tree. Any of its levels may have `max_leaves` nodes.
    """

    num_actions: int
    num_outcomes: int
    choices: tuple[int, ...]
    width: int | None
    parents: tuple[int, ...]
    crowded: tuple[bool, ...]
    max_leaves: int
    stack_size: int
    stack_dim: int
    frame_shape: tuple[int, ...]
    frame_dtype: torch.dtype
    real_dtype: torch.dtype
    form: EnvForm
    rolls: bool = False

    @classmethod
    def plan(
        cls, settings: TreeSettings, model: ForwardModel, shape: torch.Size, dtype: torch.dtype, form: EnvForm
    ) -> "TreeLayout":
        """Sizes the tree for observations of the given unbatched shape and dtype."""
        numbered = ["num_actions"] if settings.candidates is None else []
        for name in (*numbered, "num_outcomes", "stack_size"):
            check_integer(f"{type(model).__name__}.{name}", getattr(model, name), minimum=1)
        actions, outcomes = int(settings.candidates or model.num_actions), int(model.num_outcomes)
        depth = int(settings.depth)
        choices = tuple(1 if level % settings.hold and not form.masked else actions for level in range(depth))
        if isinstance(settings, RollingSettings):
            width, parents, crowded, leaves = rolling_widths(settings, choices, outcomes)
        else:
            narrowed = form.masked and form.sized_by_hold
            width, parents, crowded, leaves = fresh_widths(settings, choices, actions, outcomes, narrowed)
        if form.parts and model.stack_size > 1:
            raise ValueError(
                f"{type(model).__name__} simulates several entries, so its stack_size must be 1."
            )
        stack_dim, frame_shape = _split_stack(model, shape)
        return cls(
            num_actions=actions,
            num_outcomes=outcomes,
            choices=choices,
            width=width,
            parents=parents,
            crowded=crowded,
            max_leaves=leaves,
            stack_size=int(model.stack_size),
            stack_dim=stack_dim,
            frame_shape=frame_shape,
            frame_dtype=dtype,
            real_dtype=torch.promote_types(model.reward_dtype, torch.float32),
            form=form,
            rolls=isinstance(settings, RollingSettings),
        )

    def branching(self, depth: int) -> int:
        """The children of a node at `depth`."""
        return self.choices[depth] * self.num_outcomes

    @cached_property
    def has_edges(self) -> bool:
        """Whether a path chooses again after chance has had a say."""
        return (
            self.form.edges and self.num_outcomes > 1 and (self.rolls or max(self.choices[1:], default=1) > 1)
        )

    @cached_property
    def max_frames(self) -> int:
        """The root's stack, one frame a leaf, and one for each ancestor that is still in a leaf's stack."""
        if not self.parents:
            return self.stack_size
        ancestors = self.parents[1:][::-1][: self.stack_size - 1]
        if self.form.masked or self.rolls:  # More nodes fit when each has fewer children.
            return self.stack_size + self.max_leaves * (1 + len(ancestors))
        return self.stack_size + self.max_leaves + sum(ancestors)

    @cached_property
    def frame_bytes(self) -> int:
        return math.prod(self.frame_shape) * self.frame_dtype.itemsize

    @property
    def tree_bytes(self) -> int:
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in self._entries.values())

    def spec(self, batch_size: torch.Size, device: torch.device | None) -> Composite:
        entries: dict[Any, Any] = dict(self._entries)
        if self.form.parts:
            del entries["frames"]
            for key, (shape, dtype) in self.form.parts.items():
                entries["frames", key] = (self.max_frames, *shape), dtype
        entries |= {key: (actions.shape, actions.dtype) for key, actions in self._actions.items()}
        spec = Composite(shape=batch_size, device=device)
        for key, (shape, dtype) in entries.items():
            spec[unravel_key(key)] = Unbounded((*batch_size, *shape), dtype=dtype, device=device)
        return spec

    def zeros(self, num_envs: int, like: Array, frames_like: Array) -> dict[str, Array]:
        """Empty trees to fill in, with their frames as `[B, F, bytes]`."""
        trees = {"frames": zeros((num_envs, self.max_frames, self.frame_bytes), torch.uint8, frames_like)}
        for name, (shape, dtype) in self._entries.items():
            if name != "frames":
                trees[name] = zeros((num_envs, *shape), dtype, like)
        return trees

    def to_entry(self, trees: dict[str, Array], batch_size: torch.Size) -> TensorDict:
        device = torch.device(trees["frames"].device)
        tensors: dict[str, Any] = {
            name: send(rows.reshape(*batch_size, *rows.shape[1:]), device) for name, rows in trees.items()
        }
        frames = tensors["frames"].view(self.frame_dtype)
        tensors["frames"] = frames.view(*batch_size, self.max_frames, *self.frame_shape)
        if self.form.parts:
            tensors["frames"] = self.form.unpack(tensors["frames"], batch_size)
        for key, actions in self._actions.items():
            tensors[key] = send(actions, device).expand(batch_size + actions.shape).clone()
        # Without a device of its own, it would be moved to its parent's each time it is set.
        return TensorDict(tensors, batch_size, device=device)

    @cached_property
    def _actions(self) -> dict[Any, Any]:
        actions = self.form.actions
        if isinstance(actions, TensorDictBase):
            return {unravel_key(("actions", key)): part for key, part in actions.items(True, True)}
        return {} if actions is None else {"actions": actions}

    @cached_property
    def _entries(self) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        entries: dict[str, tuple[tuple[int, ...], torch.dtype]] = {
            "frames": ((self.max_frames, *self.frame_shape), self.frame_dtype),
            "stacks": ((self.max_leaves, self.stack_size), torch.int32),
            "leaf_stacks": ((self.max_leaves,), torch.int32),
            "rewards": ((self.max_leaves,), self.real_dtype),
            "probabilities": ((self.max_leaves, self.num_actions), self.real_dtype),
            "integers": ((len(Integers),), torch.int64),
            "reals": ((len(Reals),), self.real_dtype),
        }
        if self.form.masked:
            entries["masks"] = (self.max_leaves, self.num_actions), torch.bool
        if (bounds := self.form.bounds) is not None:
            entries["candidates"] = (self.num_actions, *bounds.low.shape), bounds.low.dtype
        if self.rolls:
            action = ((), torch.int64) if bounds is None else (bounds.low.shape, bounds.low.dtype)
            entries["best_path"] = (len(self.choices), *action[0]), action[1]
            entries |= {"scores": entries["rewards"], "steps": ((len(Steps),), torch.int64)}
        if self.form.edges and self.num_outcomes > 1 and self.choices:
            levels = (len(self.choices), self.max_leaves) if self.has_edges else (1, 1)
            entries |= {"edges": ((*levels, 2), torch.int32), "chances": (levels, self.real_dtype)}
        return entries


def split_frames(observations: Tensor, stack_size: int, stack_dim: int) -> Tensor:
    """`[N, *observation]` to `[N, S, *frame]`."""
    if stack_size == 1:
        return observations.unsqueeze(1)
    return observations.unflatten(stack_dim + 1, (stack_size, -1)).movedim(stack_dim + 1, 1)


def join_frames(frames: Tensor, stacks: Tensor, stack_dim: int) -> Tensor:
    """The `[N, *observation]` whose frames are the `[N, S]` rows `stacks` of `frames`."""
    chosen = frames.index_select(0, stacks.flatten())
    if stacks.shape[1] == 1:
        return chosen
    return chosen.unflatten(0, stacks.shape).movedim(1, stack_dim + 1).flatten(stack_dim + 1, stack_dim + 2)


def _split_stack(model: ForwardModel, shape: torch.Size) -> tuple[int, tuple[int, ...]]:
    if model.stack_size == 1:
        return 0, tuple(shape)
    if not -len(shape) <= model.stack_dim < len(shape) or shape[model.stack_dim] % model.stack_size:
        raise ValueError(
            f"An observation of shape {list(shape)} is not {model.stack_size} frames joined along dimension "
            f"{model.stack_dim}. Check {type(model).__name__}.stack_size and stack_dim."
        )
    dim = model.stack_dim % len(shape)
    return dim, (*shape[:dim], shape[dim] // int(model.stack_size), *shape[dim + 1 :])
