"""Users' own envs, which `--env tests.training.gym_envs:ID` finds."""

import copy
import random
import threading

import gymnasium
import numpy as np
from gymnasium import spaces


class Board(gymnasium.Env):
    """Take a free cell, and an opponent takes another. It draws from every generator that an env might."""

    def __init__(self, mask_in="info", cells=6):
        self.mask_in, self.action_space, self.episodes = mask_in, spaces.Discrete(cells, start=1), 0
        parts = {"free": spaces.MultiBinary(cells), "turn": spaces.Discrete(cells + 1)}
        self.observation_space = spaces.Dict(
            parts | {"action_mask": parts["free"]} if mask_in == "seen" else parts
        )
        if mask_in == "method":
            self.action_masks = self._free

    def _free(self):
        return self.free

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.free, self.episodes = np.ones(self.action_space.n, np.int8), self.episodes + 1
        return self._seen()

    def step(self, action):
        assert self.free[action - 1], "an illegal action"
        self.free[action - 1] = 0
        self.free[self.action_space.sample(self.free) - 1] = 0
        reward = action + self.episodes + self.np_random.random() + np.random.rand() + random.random()
        seen, info = self._seen()
        return seen, reward, not self.free.any(), False, info

    def _seen(self):
        seen, mask = {"free": self.free.copy(), "turn": int(self.free.sum())}, {"action_mask": self.free}
        return seen | (mask if self.mask_in == "seen" else {}), mask if self.mask_in == "info" else {}


SPACES = {
    "picture": spaces.Box(0, 255, (32, 36, 3), np.uint8),
    "frames": spaces.Box(0, 255, (2, 24, 24), np.uint8),
    "matrix": spaces.Box(-1, 3, (2, 2), np.float64),
    "index": spaces.Discrete(3, start=-1),
    "choices": spaces.MultiDiscrete([2, 3], start=[4, -1]),
    "buttons": spaces.MultiBinary(2),
    "nested": spaces.Dict(a=spaces.Discrete(2), b=spaces.Tuple([spaces.MultiBinary(1), spaces.Discrete(2)])),
    "words": spaces.Sequence(spaces.Discrete(2)),
    "unbounded": spaces.Box(-np.inf, np.inf, (1,)),
    "many": spaces.MultiBinary(11),
    "mixed": spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (1,))]),
}


class Spaces(gymnasium.Env):
    def __init__(self, sees="index", takes="index"):
        self.observation_space, self.action_space = (copy.deepcopy(SPACES[name]) for name in (sees, takes))

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = spaces.flatten(self.action_space, action)[0]
        return self.observation_space.sample(), reward, False, False, {}


class Locking(Spaces):
    def step(self, action):
        self.lock = threading.Lock()
        return super().step(action)


class Restarting(Spaces, gymnasium.utils.EzPickle):
    pass


for kind in Board, Spaces, Locking, Restarting:
    gymnasium.register(f"tests/{kind.__name__}-v0", kind, max_episode_steps=5)
