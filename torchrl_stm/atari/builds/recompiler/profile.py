"""Finds the instructions on which a game spends its time, with the interpreter.

The generators here yield after every launch, so that their work can be spread between a user's steps.
"""

from collections import Counter
from collections.abc import Callable, Generator

import numpy as np

from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine

# States, `[N]` actions, `[N]` frame counts and a limit of instructions a frame, to the states reached.
Run = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]
Shares = dict[int, float]  # of the instructions that were run, by `pc << 8 | page`

TRACED = 96  # frames
_GAMES, _TURNS = 6, 64
_LONGEST_TRACE = 7_000  # more instructions than a regular frame has time for
_MOST_KEPT = 8_000


def random_play(run: Run, start: np.ndarray, actions: tuple[int, ...]) -> Generator[None, None, np.ndarray]:
    """Returns `TRACED` states that follow from the row `start`."""
    generator = np.random.default_rng(0)
    states, seen = np.tile(start, (_GAMES, 1)), []
    for _ in range(_TURNS):
        held = generator.choice(actions, _GAMES)
        states = run(states, held, generator.integers(1, 48, _GAMES), machine.FRAME_INSTRUCTIONS)
        states[states[:, at.OVER] != 0] = start
        seen.append(states)
        yield
    return generator.permutation(np.concatenate(seen))[:TRACED]


def trace(run: Run, states: np.ndarray, actions: tuple[int, ...]) -> Generator[None, None, Shares]:
    """Runs one frame from each of `states`, with a random action."""
    held = np.random.default_rng(0).choice(actions, len(states))
    steps: list[np.ndarray] = []
    while len(states) and len(steps) < _LONGEST_TRACE:
        pc = states.view(np.int32)[:, at.PC // 4]
        steps.append(pc << 8 | states[np.arange(len(pc)), at.PAGES + (pc >> 10 & 15)])
        states = run(states, held, np.ones_like(held), 1)
        states[:, at.OVER] = 0  # in mid-frame the rules may misread the RAM
        if not (going := states[:, at.MID_FRAME] != 0).all():
            states, held = states[going], held[going]
        yield
    places, counts = np.unique(np.concatenate(steps), return_counts=True)
    return dict(zip(places.tolist(), (counts / counts.sum()).tolist(), strict=True))


def blend(earlier: Shares, later: Shares) -> Shares:
    """Their mean, so that other parts of a game are forgotten slowly."""
    total = Counter(earlier) + Counter(later)
    return {place: share / 2 for place, share in total.most_common(_MOST_KEPT)}


def busiest(shares: Shares, count: int) -> list[int]:
    return [place for place, _ in Counter(shares).most_common(count)]
