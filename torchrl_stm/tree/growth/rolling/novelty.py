"""A bonus for states that are unlike those of the last levels."""

import torch

from torchrl_stm.kernels.arrays import Array, arange, as_float64, namespace, zeros
from torchrl_stm.kernels.rows import sum_rows

MOST_FEATURES = 512
_VALUES = 256
_DECAY = 0.95  # of the counts, at each level


def no_counts(num_envs: int, features: int, like: Array) -> Array:
    """`[B, F * 256]`, how often each env's nodes have lately had each value in each byte."""
    return zeros((num_envs, features * _VALUES), torch.float32, like)


def novelty_of(features: Array, live: Array, counts: Array, envs: Array) -> Array:
    """Counts a level of the numbered `envs`, and returns `[G, W]` bonuses of mean 0 and spread 1.

    Args:
        features: `[G, W, F]` bytes.
        live: `[G, W]`, the nodes that count. The others get 0.
    """
    xp, (size, _, length) = namespace(envs), features.shape
    cells = (arange(size * length, envs) * _VALUES).reshape(size, 1, length) + features
    weights = xp.broadcast_to(live[:, :, None] * 1, cells.shape)
    seen = sum_rows(weights.reshape(-1), cells.reshape(-1), size * length * _VALUES)
    counts[envs] = total = counts[envs] * _DECAY + xp.asarray(seen, dtype=xp.float32).reshape(size, -1)
    rarity = as_float64((1 / xp.sqrt(total.reshape(-1)[cells].clip(min=1))).sum(2))
    members = live.sum(1)[:, None].clip(min=1)
    centred = (rarity - (rarity * live).sum(1)[:, None] / members) * live
    return centred / (xp.sqrt((centred**2).sum(1)[:, None] / members) + 1e-4)
