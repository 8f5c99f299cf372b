"""Writes the last level of a tree as the arrays of `layout.py`."""

from typing import NamedTuple

from torchrl_stm.kernels.arrays import Array, arange, namespace
from torchrl_stm.kernels.hashing import group
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.kernels.rows import copy_rows, number_by_env, sum_rows
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.layout import Integers, Reals, TreeLayout


class Leaves(NamedTuple):
    """`N` rows, ordered by env. The `valid` ones are leaves, and the `live` ones have observations."""

    valid: Array
    live: Array
    envs: Array
    history: Array  # [N, S], rows of a table of frames that starts with the roots' stacks
    keys: Array  # [N, 2 * S], the hashes of those frames
    rewards: Array
    probabilities: Array
    paths: Array
    masks: Array | None
    scores: Array | None = None


def pack_root(tree: dict[str, Array], active: Array, masks: Array | None) -> None:
    """Makes the root the only leaf, which every legal action reaches."""
    tree["stacks"][:, 0] = arange(tree["stacks"].shape[2], active)
    tree["leaf_stacks"][:, 0] = active
    tree["probabilities"][:, 0] = active[:, None] if masks is None else active[:, None] & masks
    if masks is not None:
        tree["masks"][:, 0] = active[:, None] & masks
    tree["integers"][:, Integers.LEAVES] = active
    tree["integers"][:, Integers.OBSERVATIONS] = active
    tree["reals"][:, Reals.PATHS] = active


def pack_leaves(
    tree: dict[str, Array], leaves: Leaves, frames: Array, layout: TreeLayout, host: HostReader
) -> None:
    num_envs, size, envs, live = len(tree["frames"]), layout.stack_size, leaves.envs, leaves.live
    xp, keys = namespace(envs), leaves.keys
    first_stack, is_stack = group(live, envs, keys)

    frame_rows = leaves.history.reshape(-1)
    leaf_of = arange(len(frame_rows), envs) // size
    frame_envs, from_root = envs[leaf_of], frame_rows < num_envs * size
    first_frame, is_frame = group(is_stack[leaf_of] & ~from_root, frame_envs, keys.reshape(-1, 2))

    leaf_places, leaf_counts = number_by_env(leaves.valid, envs, num_envs)
    stack_places, stack_counts = number_by_env(is_stack, envs, num_envs)
    frame_places, _ = number_by_env(is_frame, frame_envs, num_envs)
    frame_places = xp.where(from_root, frame_rows % size, size + frame_places[first_frame])
    num_leaves, num_stacks, num_frames = host.count(leaves.valid, is_stack, is_frame)

    chosen = compact(is_frame, num_frames)
    targets = (frame_envs * layout.max_frames + frame_places)[chosen]
    copy_rows(tree["frames"].reshape(-1, layout.frame_bytes), targets, frames, frame_rows[chosen])

    chosen = compact(is_stack, num_stacks)
    stacks = frame_places.reshape(-1, size)[chosen]
    tree["stacks"][envs[chosen], stack_places[chosen]] = xp.asarray(stacks, dtype=xp.int32)

    chosen = compact(leaves.valid, num_leaves)
    places = envs[chosen], leaf_places[chosen]
    tree["leaf_stacks"][places] = xp.asarray(((stack_places[first_stack] + 1) * live)[chosen], dtype=xp.int32)
    tree["rewards"][places] = leaves.rewards[chosen]
    tree["probabilities"][places] = leaves.probabilities[chosen]
    if leaves.scores is not None:
        tree["scores"][places] = leaves.scores[chosen]
    if leaves.masks is not None:
        tree["masks"][places] = (leaves.masks & live[:, None])[chosen]

    tree["integers"][:, Integers.LEAVES] = leaf_counts
    tree["integers"][:, Integers.OBSERVATIONS] = stack_counts
    tree["reals"][:, Reals.PATHS] = sum_rows(leaves.paths[chosen], places[0], num_envs)
