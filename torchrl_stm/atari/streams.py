"""One random stream for each env, as a counter that is hashed (the SplitMix64 generator)."""

import torch
from torch import Tensor

_STEP = 0x9E3779B97F4A7C15 - (1 << 64)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)), (31, 1))


def _mix(value: Tensor) -> Tensor:
    for shift, factor in _ROUNDS:
        value = (value ^ (value >> shift & (1 << 64 - shift) - 1)) * factor
    return value


def seed_single_streams(seeds: list[int]) -> Tensor:
    """For each seed, the stream that `seed_streams` gives to the first env."""
    return _mix(_mix(torch.tensor([seed % (1 << 63) for seed in seeds])))


def seed_streams(seed: int, count: int) -> Tensor:
    """int64 [count]. An env's stream depends on the seed and its index, not on how many envs there are."""
    return _mix(_mix(torch.tensor(seed % (1 << 63))) + torch.arange(count) * _STEP)


def draw_uniform(streams: Tensor) -> tuple[Tensor, Tensor]:
    """Returns float64 draws from (0, 1), and the streams after them."""
    streams = streams + _STEP
    return ((_mix(streams) & (1 << 52) - 1).double() + 0.5) / (1 << 52), streams
