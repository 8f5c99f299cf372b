"""Walks down and up a rolling tree: compiled loops for NumPy arrays, tensor operations for other devices.

A tree is `[B, D, W]` edges, and level 0 holds its root. An edge leaves the node in the column `parents` of
the level above, and reaches the node in the column `twins` of its own level. An edge of weight 0 is no edge.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array
from torchrl_stm.kernels.numba_cache import cached_jit
from torchrl_stm.kernels.rows import sum_rows

_MOST_PATHS = 1e30  # to one node, so that a float32 can hold a level's


class Descent(NamedTuple):
    """What can be reached from the root.

    Attributes:
        entries: `[B, D, W]`, the first edge by which each node is reached, or -1 where there is no node.
        totals: `[B, D, W]`, the sum of the gains on that way.
        probabilities: `[B, W, A]`, P(node | first action) on the last level. Each action's sum to 1 or 0.
        paths: `[B, W]`, how many ways lead to each node of the last level.
        sizes: `[B]`, the last level that has a node.
    """

    entries: Array
    totals: Array
    probabilities: Array
    paths: Array
    sizes: Array


def descend(
    parents: Array, twins: Array, weights: Array, gains: Array, first: Array, sizes: Array
) -> Descent:
    """`weights` and `gains` are float64.

    Args:
        first: `[B, W, A]` bool, the first action of each edge of level 1.
        sizes: `[B]`, each tree's last level.
    """
    walk = _descend if isinstance(parents, np.ndarray) else _descend_tensors
    return Descent(*walk(parents, twins, weights, gains, first, sizes))


def ascend(parents: Array, entries: Array, leaves: Array, sizes: Array) -> Array:
    """`[B, D]`, the nodes on the way to the `[B]` nodes `leaves`. Below a tree's last level they repeat."""
    if isinstance(parents, np.ndarray):
        return _ascend(parents, entries, leaves, sizes)
    above, nodes = parents.gather(2, entries.clamp_min(0)), [leaves]
    for level in reversed(range(1, parents.shape[1])):
        nodes.append(above[:, level].gather(1, nodes[-1][:, None])[:, 0].where(level <= sizes, leaves))
    return torch.stack(nodes[::-1], 1)


def _descend_tensors(
    parents: Tensor, twins: Tensor, weights: Tensor, gains: Tensor, first: Tensor, sizes: Tensor
) -> tuple[Tensor, ...]:
    count, levels, width = parents.shape
    columns = torch.arange(width, device=parents.device).expand(count, width)
    offsets = torch.arange(count, device=parents.device)[:, None] * width
    entries, totals = [columns.where(weights[:, 0] > 0, -1)], [torch.zeros_like(gains[:, 0])]
    # The paths are one more column, so that one sum serves both.
    flows = (weights[:, 0, :, None] > 0).double().expand(-1, -1, first.shape[2] + 1)
    for level in range(1, levels):
        above, weight = parents[:, level], weights[:, level]
        reached = (weight > 0) & (entries[-1].gather(1, above) >= 0) & (level <= sizes)[:, None]
        edge = torch.full_like(columns, width)
        edge.scatter_reduce_(1, twins[:, level], columns.where(reached, width), "amin")
        total = (totals[-1].gather(1, above) + gains[:, level]).gather(1, edge % width)
        entries.append(edge.where(edge < width, -1))
        totals.append(total.where(edge < width, 0))
        shares = weight[..., None] * (first if level == 1 else torch.ones_like(first))
        moved = flows.flatten(0, 1)[offsets + above] * torch.cat([shares, reached[..., None]], 2)
        sums = sum_rows(moved.flatten(0, 1), (offsets + twins[:, level]).flatten(), count * width)
        chances, paths = sums.view_as(flows).split(first.shape[2], 2)
        mass = chances.sum(1, keepdim=True)
        sums = torch.cat([chances / mass.where(mass > 0, 1), paths.clamp_max(_MOST_PATHS)], 2)
        flows = sums.where(reached.any(1)[:, None, None], flows)
    stacked = torch.stack(entries, 1)
    sizes = (stacked[:, 1:] >= 0).any(2).sum(1)
    return stacked, torch.stack(totals, 1), flows[..., :-1], flows[..., -1], sizes


@cached_jit()
def _descend(
    parents: np.ndarray,
    twins: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    first: np.ndarray,
    sizes: np.ndarray,
) -> tuple[np.ndarray, ...]:
    count, width, actions = first.shape
    entries, totals = np.full(parents.shape, -1), np.zeros(parents.shape)
    probabilities, paths = np.zeros(first.shape), np.zeros((count, width))
    lasts = np.zeros_like(sizes)
    for env in range(count):
        chances, ways = probabilities[env], paths[env]
        for node in range(width):
            if weights[env, 0, node] > 0:
                entries[env, 0, node], ways[node] = node, 1
                chances[node] = 1
        for level in range(1, sizes[env] + 1):
            next_chances, next_ways, mass = np.zeros((width, actions)), np.zeros(width), np.zeros(actions)
            for edge in range(width):
                parent, node = parents[env, level, edge], twins[env, level, edge]
                weight = weights[env, level, edge]
                if weight == 0 or entries[env, level - 1, parent] < 0:
                    continue
                if entries[env, level, node] < 0:
                    entries[env, level, node] = edge
                    totals[env, level, node] = totals[env, level - 1, parent] + gains[env, level, edge]
                next_ways[node] = min(next_ways[node] + ways[parent], _MOST_PATHS)
                for action in range(actions):
                    share = chances[parent, action] * weight * (level > 1 or first[env, edge, action])
                    next_chances[node, action] += share
                    mass[action] += share
            if not next_ways.any():
                break
            lasts[env] = level
            for action in range(actions):
                if mass[action] > 0:
                    for node in range(width):
                        next_chances[node, action] /= mass[action]
            chances, ways = next_chances, next_ways
        probabilities[env], paths[env] = chances, ways
    return entries, totals, probabilities, paths, lasts


@cached_jit()
def _ascend(parents: np.ndarray, entries: np.ndarray, leaves: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    nodes = np.empty(parents.shape[:2], np.int64)
    for env in range(len(nodes)):
        nodes[env] = leaves[env]
        for level in range(sizes[env], 0, -1):
            nodes[env, level - 1] = parents[env, level, max(entries[env, level, nodes[env, level]], 0)]
    return nodes
