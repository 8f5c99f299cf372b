"""Which steps of a batch are real, and which of them followed each other.

A batch may be a collector's, padded or not, several of those joined, or any sample of a replay buffer. No one
entry says which, so every entry that can tell is asked, and each of them can end a sequence.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from tensordict import NestedKey, TensorDictBase, unravel_key
from torch import Tensor

MASK, TRAJECTORY = ("collector", "mask"), ("collector", "traj_ids")


def time_dim(steps: TensorDictBase) -> int:
    """The dimension that is named `"time"`, or else the last, as in TorchRL's value estimators."""
    if -1 in steps.shape:
        raise ValueError(
            "The losses take no nested tensors. Pad the trajectories, by leaving out as_nested=True."
        )
    return steps.names.index("time") if "time" in steps.names else steps.ndim - 1


def with_time_last(steps: TensorDictBase) -> TensorDictBase:
    """Swaps time with the last dimension."""
    return steps if time_dim(steps) == steps.ndim - 1 else steps.transpose(time_dim(steps), -1)


def is_multi_step(steps: TensorDictBase) -> bool:
    """Whether `MultiStep` has summed the rewards, and moved `"next"` ahead."""
    return "steps_to_next_obs" in steps


def get_one_step_outcome(
    steps: TensorDictBase, reward_key: NestedKey, done_key: NestedKey, terminated_key: NestedKey
) -> tuple[Tensor, Tensor, Tensor]:
    """The `[*batch]` reward, done and terminated of each step itself, also after `MultiStep`."""
    keys = "original_reward" if is_multi_step(steps) else reward_key, done_key, terminated_key
    reward, done, terminated = (steps[unravel_key(("next", key))].reshape(steps.shape) for key in keys)
    if is_multi_step(steps):
        # "terminated" is that of the sum's last step. A sum that starts at a termination has only that step.
        # "done" cannot tell, because a slice sampler also sets it at the end of each slice.
        terminated = terminated & (steps["steps_to_next_obs"].reshape(steps.shape) == 1)
    return reward, done, terminated


def real_steps(steps: TensorDictBase, device: torch.device, mask_key: NestedKey = MASK) -> Tensor:
    """`[*batch]`, false for the padding of collectors, `split_trajectories` and samplers."""
    real = torch.ones(steps.shape, dtype=torch.bool, device=device)
    for key in mask_key, "mask", "validity_mask":
        mask = _per_step(steps, key, device)
        if mask is not None and (key == mask_key or mask.dtype == torch.bool):
            real = real & mask.bool()
    # A collector that is stopped early leaves this number in the steps that it did not take.
    episodes = _per_step(steps, TRAJECTORY, device)
    return real if episodes is None else real & (episodes != -1)


def learned_steps(steps: TensorDictBase, real: Tensor) -> Tensor:
    """Leaves out what a buffer's `Sequence` adds before and after the steps that were asked for."""
    learned = _per_step(steps, "learning_mask", real.device)
    return real if learned is None else real & learned


def observed_pairs(steps: TensorDictBase, keys: Iterable[NestedKey]) -> list[tuple[Tensor, Tensor]]:
    """Each of these entries that is both in the steps and under `"next"`, before and after each step."""
    keys = list(keys)
    before, after = (part.select(*keys, strict=False) for part in (steps, steps["next"]))
    pairs: list[Any] = [(entry, after.get(key, None)) for key, entry in before.items(True, True)]
    return [(first, second) for first, second in pairs if isinstance(second, Tensor)]


def consecutive(
    steps: TensorDictBase,
    real: Tensor,
    observed: list[tuple[Tensor, Tensor]],
    trajectory_key: NestedKey = TRAJECTORY,
) -> Tensor:
    """`[*batch, T - 1]`, whether the batch's next step is the one that followed. Time is last.

    Args:
        real: See `real_steps`.
        observed: Observations before and after each step.
    """
    follows, device = real[..., :-1] & real[..., 1:], real.device
    for before, after in observed:
        length, dim = follows.shape[-1], steps.ndim - 1
        follows = follows & same(after.narrow(dim, 0, length), before.narrow(dim, 1, length), follows.shape)
    episodes, counts = (_per_step(steps, key, device) for key in (trajectory_key, "step_count"))
    for numbers, change in (episodes, 0), (_per_step(steps, "sequence_id", device), 0), (counts, 1):
        if numbers is not None:
            follows = follows & (numbers.diff() == change)
    if (starts := _per_step(steps, "is_init", device)) is not None:
        follows = follows & ~starts[..., 1:].bool()

    is_ordered = bool(observed) or "time" in steps.names or (episodes is not None and counts is not None)
    if (places := _places_in_storage(steps, device)) is not None:
        return follows & _adjacent(places, is_ordered)
    if is_ordered or not follows.numel():
        return follows
    warnings.warn(
        "Nothing in this batch says whether its steps are consecutive, so each is taken alone. To learn from "
        "sequences, sample a TensorDictReplayBuffer with a SliceSampler, or keep the observation under "
        '"next", or name the last dimension by batch.refine_names(..., "time").',
        stacklevel=2,
    )
    return torch.zeros_like(follows)


def same(first: Tensor, second: Tensor, shape: torch.Size) -> Tensor:
    """`[*shape]`, whether all that follows those dimensions is equal. NaN equals NaN."""
    equal = first == second
    if first.is_floating_point():
        equal |= first.isnan() & second.isnan()
    return equal.reshape(*shape, first.shape[len(shape) :].numel()).all(-1)


def _per_step(steps: TensorDictBase, key: NestedKey, device: torch.device) -> Tensor | None:
    """A collector's and a sampler's own entries may be on the CPU, beside those of an env on a GPU."""
    entry = steps.get(unravel_key(key), None)
    if not isinstance(entry, Tensor) or entry.numel() != steps.shape.numel():
        return None
    return entry.reshape(steps.shape).to(device)


def _places_in_storage(steps: TensorDictBase, device: torch.device) -> Tensor | None:
    """`[*batch, K]`, what a buffer writes as `"index"`: the place in time, then the env and the member."""
    index = steps.get("index", None)
    if index is None or ("next", "index") in steps.keys(True):  # The latter is an env's own entry.
        return None
    parts = (
        [index] if isinstance(index, Tensor) else [index.get(key, None) for key in ("index", "buffer_ids")]
    )
    if not all(isinstance(part, Tensor) for part in parts):
        return None
    return torch.cat([part.reshape(*steps.shape, -1).to(device) for part in parts], -1)


def _adjacent(places: Tensor, is_ordered: bool) -> Tensor:
    times = places[..., 0]
    # A buffer that is read whole, and not sampled, repeats the place in time where the env's would be.
    lanes = places[..., 1:].where((places != times[..., None]).flatten(0, -2).any(0)[1:], 0)
    in_lane = (lanes.diff(dim=-2) == 0).all(-1)
    adjacent = in_lane & (times.diff() == 1)
    # A full storage goes on from its last place to its first. Nothing says which place is the last.
    wraps = in_lane & (times[..., 1:] == 0) & (times[..., :-1] == times.max()) & (times[..., :-1] > 0)
    if not is_ordered:
        padded = torch.nn.functional.pad(adjacent, (1, 1))
        wraps = wraps & (padded[..., :-2] | padded[..., 2:])
    return adjacent | wraps
