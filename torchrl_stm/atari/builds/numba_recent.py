"""The steps of the CPU build's last few rollouts, which the next one copies instead of emulating.

A held tree moves on by one step, so most of the path that was played is known. Other paths often rejoin the
last tree's after a step or two, as games ignore much of their input. Only the kernel sees that in time.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from torchrl_stm.atari.builds.preprocessing import FRAME_SIZE
from torchrl_stm.atari.console import layout, machine
from torchrl_stm.kernels.hashing import _hash_words

# A tree of two stretches, or of one with a partial reset after it, finds the last tree's first.
_KEPT = 3


class Steps(NamedTuple):
    """The outputs of one `Launch`, which `order` sorts by `ordered`, the first halves of their keys."""

    ordered: np.ndarray
    order: np.ndarray
    keys: np.ndarray
    states: np.ndarray
    results: np.ndarray
    frames: np.ndarray
    steps: int
    drawn: int  # 0 unless it has frames


class RecentSteps:
    """It serves one `Simulator`, whose options are not in the keys. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        keys = np.zeros((0, 2), np.int64)
        states = np.zeros((0, layout.STATE_BYTES), np.uint8)
        results = np.zeros((0, machine.RESULT_BYTES // 4), np.int32)
        frames = np.zeros((0, FRAME_SIZE, FRAME_SIZE), np.uint8)
        self.launches = (Steps(keys.ravel(), keys.ravel(), keys, states, results, frames, 1, 0),) * _KEPT

    def add(
        self, keys: np.ndarray, states: np.ndarray, results: np.ndarray, frames: np.ndarray, steps: int
    ) -> None:
        order, drawn = keys[:, 0].argsort(), len(frames) * steps // len(states)
        newest = Steps(keys[order, 0], order, keys, states, results, frames, steps, drawn)
        self.launches = (newest, *self.launches[:-1])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


# Without reference counts, which would take most of the time.
@register_jitable(_nrt=False)
def recall(
    launches: Any, source: np.ndarray, action: int, draws: bool, key: np.ndarray, state: np.ndarray,
    result: np.ndarray, frame: np.ndarray,
) -> bool:  # fmt: skip
    """Writes the step's `key`. If the step is known, it fills in the rest. Each array is one row long."""
    _hash_words(np.int64(0), np.int64(1), source.view(np.int64), key)  # type: ignore[arg-type]
    key[0, 0] += action
    for known in launches:
        at = np.searchsorted(known.ordered, key[0, 0])
        while at < len(known.ordered) and known.ordered[at] == key[0, 0]:
            row, at = known.order[at], at + 1
            place = row % known.steps - (known.steps - known.drawn)
            if known.keys[row, 1] == key[0, 1] and (place >= 0 or not draws):
                _copy(state, known.states[row])
                _copy(result, known.results[row])
                result[0, machine.FRAMES_RUN // 4] = 0
                if draws:
                    _copy(frame, known.frames[row // known.steps * known.drawn + place])
                return True
    return False


@register_jitable(_nrt=False)
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    into, out_of = target.flat, source.flat
    for i in range(source.size):
        into[i] = out_of[i]
