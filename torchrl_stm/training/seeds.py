"""Independent seeds from the one that a user gives."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The values are part of the checkpoint format: a resumed run derives the same seeds."""

    WEIGHTS = 0
    GAMES = 1
    PRUNING = 2
    BATCH = 3
    EVALUATION = 4


def derive_seed(seed: int, stream: Stream, *place: int) -> int:
    """Unlike `seed + rank`, this shares nothing between one run's rank 1 and the next seed's rank 0."""
    state = np.random.SeedSequence(seed, spawn_key=(int(stream), *place)).generate_state(1)
    return int(state[0] >> 1)
