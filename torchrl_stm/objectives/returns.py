"""Sums of rewards over several steps.

TorchRL's `MultiStep` ends a sum only at `"done"`, so it would sum across the gaps of a sampled batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Ahead(NamedTuple):
    """`[N]`, for all steps in a row.

    Attributes:
        rewards: The discounted sum.
        discounts: Of what follows it: 0 after a termination.
        last: The place of its last step.
    """

    rewards: Tensor
    discounts: Tensor
    last: Tensor


def look_ahead(rewards: Tensor, terminated: Tensor, goes_on: Tensor, gamma: float, most: int) -> Ahead:
    """Up to `most` of the `[*batch, T]` steps from each. `goes_on` is `[*batch, T - 1]`."""
    most = min(most, rewards.shape[-1])
    goes_on = torch.cat([goes_on, torch.zeros_like(terminated[..., :1])], -1).reshape(-1)
    rewards = rewards.reshape(-1).to(torch.promote_types(rewards.dtype, torch.float32))
    last = torch.arange(len(rewards), device=rewards.device)
    totals, discounts = rewards, torch.ones_like(rewards)
    for _ in range(most - 1):
        moves = goes_on[last]
        last, discounts = last + moves, discounts.where(~moves, discounts * gamma)
        totals = totals + (discounts * rewards[last]).where(moves, 0)
    return Ahead(totals, discounts * gamma * ~terminated.reshape(-1)[last], last)
