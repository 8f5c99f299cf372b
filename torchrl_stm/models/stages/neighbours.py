"""Refuses transforms on either side of a tree's with which its env would not do what the tree foresees."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from tensordict import unravel_key
from torchrl import envs
from torchrl.envs import Transform
from torchrl.envs.transforms import RNDTransform

from torchrl_stm.models.adapter import LeafRule
from torchrl_stm.models.stages.kinds import obstacle
from torchrl_stm.models.stages.respelling import respells
from torchrl_stm.models.stages.rules import refuse, rule_for
from torchrl_stm.tree.policies import is_within

_PUT_BEFORE = "Put it before the tree's transform."
# Others may only be spelling the actor's numbered actions as the env takes them.
_CHANGE_NUMBERED_ACTIONS = envs.ClipTransform | envs.SignTransform | envs.ObservationNorm


def check_neighbours(
    transforms: Sequence[Transform], tree: Transform, rules: Mapping[Any, LeafRule], *, continuous: bool
) -> None:
    """Comes before the env's specs are read, whose faults would not name the transform behind them.

    Later changes to the observation or the reward are let through: the tree keeps its own.
    """
    place = "before"
    for transform in transforms:
        if transform is tree:
            place = "after"
        elif place == "before" and isinstance(transform, RNDTransform) and len(tree.parent.reward_keys) > 1:
            raise TypeError(
                "RNDTransform comes before the tree's transform and adds a second reward, but a tree needs "
                "one. Put it after the tree's transform."
            )
        elif rule_for(transform, rules) != "skip":
            found = obstacle(transform)
            if found is None and place == "after":
                found = _later_obstacle(transform, tree, continuous)
            if found is not None:
                refuse(transform, *found, place=place)


def _later_obstacle(transform: Transform, tree: Transform, continuous: bool) -> tuple[str, str] | None:
    (tree_key,) = tree.out_keys
    must_stay = continuous or isinstance(transform, _CHANGE_NUMBERED_ACTIONS)
    if must_stay and respells(transform, tree.parent.action_keys):
        return "changes the action", _PUT_BEFORE
    match transform:
        case envs.FrameSkipTransform() if transform.frame_skip > 1:
            return "repeats each step", _PUT_BEFORE
        case envs.TerminateTransform():
            return "changes where episodes end", _PUT_BEFORE
        case envs.SelectTransform():
            # Even if it names the tree: the parts leave the spec, and the first tree is never replaced.
            return "drops the tree from the env's spec", _PUT_BEFORE
        case envs.DTypeCastTransform(dtype_in=torch.int64 | torch.int32 | torch.bool) if any(
            is_within(unravel_key(key), unravel_key(tree_key)) for key in transform.in_keys
        ):
            return "casts the tree's own entries", "Give it in_keys."
    return None
