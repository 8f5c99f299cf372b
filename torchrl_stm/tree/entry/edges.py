"""The inner structure of a tree over a model with several outcomes, and the values backed up through it.

A leaf's probability mixes the behaviour policy's choices with the model's chances. The best choice under
chance needs the two apart, so such a tree also keeps the edges of each of its `D` levels:

    edges    [D, L, 2]  `parent * A + action`, and the child. An env's nodes are numbered within their level
    chances  [D, L]     P(child | parent, action); 0 for padding

If paths choose only once, the leaves' probabilities are chances alone, and both entries are one empty edge.
"""

import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, namespace, zeros
from torchrl_stm.kernels.rows import number_by_env
from torchrl_stm.tree.entry.ordered import add_by_group, take_rows


def record_edges(
    tree: dict[str, Array], depth: int, envs: Array, steps: Array, chances: Array, kept: Array, twins: Array
) -> Array:
    """Writes the edges to a level of `N` rows, and returns the numbers of the nodes that they lead to.

    Args:
        envs: `[N]`, in order.
        steps: `[N]`, `parent * A + action`.
        chances: `[N]`, which are 0 where there is no edge.
        kept: `[N]`, whether the row is still a node after merging.
        twins: `[N]`, the row that it was merged into, or its own.
    """
    xp, (num_envs, _, width) = namespace(envs), tree["chances"].shape
    numbers = number_by_env(kept, envs, num_envs)[0][twins]
    places, _ = number_by_env(chances > 0, envs, num_envs)
    # Other rows go to a spare cell, so that the host need not wait for a count.
    rows = zeros(num_envs * width + 1, torch.int64, envs) - 1
    rows[xp.where(chances > 0, envs * width + places, num_envs * width)] = arange(len(envs), envs)
    rows = rows[:-1].reshape(num_envs, width)
    tree["edges"][:, depth] = xp.stack([steps, numbers], 1)[rows] * (rows >= 0)[:, :, None]
    tree["chances"][:, depth] = chances[rows] * (rows >= 0)
    return numbers


def back_up(returns: Tensor, edges: Tensor, chances: Tensor, num_actions: int) -> Tensor:
    """From the leaves' `[B, L]` returns to `[B, A]`: the best over actions of the mean over outcomes.

    The mean leaves out pruned nodes. An action with no leaf below it gets -inf.
    """
    count, levels, width = chances.shape
    values = torch.nn.functional.pad(returns, (0, width - returns.shape[1])).flatten()
    known = torch.ones_like(values, dtype=torch.bool)
    firsts = torch.arange(count, device=edges.device)[:, None] * width  # All trees' nodes are in one row.
    for level in reversed(range(levels)):
        steps, children = edges[:, level].long().unbind(-1)
        steps, children = (steps + firsts * num_actions).flatten(), (children + firsts).flatten()
        weights = (chances[:, level].flatten() * known[children]).to(values.dtype)
        mass = add_by_group(weights, steps, len(values) * num_actions)
        total = add_by_group(weights * take_rows(values, children), steps, len(mass))
        by_action = (total / mass.where(mass > 0, 1)).where(mass > 0, -torch.inf).view(-1, num_actions)
        known = (mass > 0).view_as(by_action).any(-1)
        values = by_action.amax(-1).where(known, 0)
    return by_action.view(count, width, num_actions)[:, 0]
