"""How much a rolling tree may simulate, and how far it goes back from a dead end."""

from dataclasses import dataclass

import torch

from torchrl_stm.kernels.arrays import Array, arange, namespace, zeros
from torchrl_stm.tree.growth.rolling.memory import Memory

_MOST_TREES_SAVED = 4
_MOST_DOUBLINGS = 5
_LEVELS_TO_BE_CLEAR = 2  # beyond a dead end, since a path may be doomed for a while before it ends


@dataclass
class Effort:
    """Each env's account of path steps.

    A tree after a reset, and the level for a stretch that was played, always get their whole width. A reset
    can so leave a debt, of at most one tree. Dead ends and surprises get only what has been saved.

    Attributes:
        pairs: The most pairs of a level.
        income: What a tree earns for each step played; `None` if it has room for all paths.
    """

    memory: Memory
    pairs: int
    income: float | None

    def __post_init__(self) -> None:
        envs = self.memory.envs
        self.savings = zeros(len(envs), torch.float64, envs) + self._whole_tree
        self.failures, self.walls = envs * 0, envs * 0

    @property
    def _whole_tree(self) -> int:
        return self.memory.levels * self.memory.span * self.pairs

    def arrays(self) -> dict[str, Array]:
        return {"savings": self.savings, "failures": self.failures, "walls": self.walls}

    def after_step(self, moved: Array, rolled: Array, restarted: Array) -> None:
        self.savings += namespace(moved).asarray(moved, dtype=self.savings.dtype) * (self.income or 0)
        self.savings = self.savings.clip(-self._whole_tree, _MOST_TREES_SAVED * self._whole_tree)
        self.failures, self.walls = self.failures * ~restarted, (self.walls - rolled * 1) * ~restarted

    def quotas(self, envs: Array, is_owed: Array) -> Array:
        """The pairs for the next level: all where it `is_owed`, else the missing levels share alike."""
        xp, memory = namespace(envs), self.memory
        if self.income is None:
            return envs * 0 + self.pairs
        share = self.savings[envs] / ((memory.levels - memory.sizes[envs]) * memory.span)
        return xp.where(is_owed[envs], self.pairs, xp.asarray(share.clip(1, self.pairs), dtype=xp.int64))

    def after_level(self, envs: Array, paths: Array) -> None:
        memory = self.memory
        self.savings[envs] -= paths * memory.span
        is_clear = (memory.sizes > self.walls + _LEVELS_TO_BE_CLEAR) & ~memory.has_ended
        self.failures = self.failures * ~is_clear

    def may_retreat(self) -> Array:
        """`[B]`, whether all paths have ended, others are untried, and one more level could be paid for."""
        memory = self.memory
        nearest = self._last_cut() - 1
        return memory.has_ended & (memory.played == 0) & (nearest >= 0) & self._can_afford(nearest)

    def retreat(self, chosen: Array, draws: Array) -> Array:
        """Drops up to twice as many levels as the last time. Returns the envs of `chosen` that could pay."""
        xp, memory = namespace(chosen), self.memory
        most = 2 ** (self.failures + 1).clip(max=_MOST_DOUBLINGS)
        levels = 1 + xp.asarray(draws * most, dtype=xp.int64)
        sizes = xp.minimum(memory.sizes - levels, self._last_cut() - 1).clip(min=0)
        going = chosen & self._can_afford(sizes)
        self.failures = self.failures + going
        self.walls = xp.where(going, xp.maximum(self.walls, memory.sizes), self.walls)
        memory.sizes = xp.where(going, sizes, memory.sizes)
        return going

    def _last_cut(self) -> Array:
        """The last level whose draw left something untried, or 0."""
        memory = self.memory
        places = arange(memory.levels + 1, memory.envs)
        return namespace(places).amax(places * (memory.cuts & (places <= memory.sizes[:, None])), 1)

    def _can_afford(self, sizes: Array) -> Array:
        """Whether a tree of that size could be grown to its depth at half its width."""
        return 2 * self.savings >= (self.memory.levels - sizes) * self.memory.span * self.pairs
