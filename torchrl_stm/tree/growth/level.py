"""The nodes at one depth, for all envs together."""

from typing import NamedTuple

import torch

from torchrl_stm.kernels.arrays import Array, arange, namespace, zeros
from torchrl_stm.kernels.hashing import group
from torchrl_stm.kernels.rows import sum_rows


class Level(NamedTuple):
    """`N` rows, ordered by env.

    Merging and pruning only clear `valid`. Dropping the rows takes their count, for which the host
    must wait, so that is done once a level.

    Attributes:
        valid: `[N]`, whether the row is a node.
        envs: `[N]`, the env whose tree it belongs to.
        history: `[N, S]`, the `StepTable` rows of its frames. The last also holds its state.
        parents: `[N]`, its parent's row in the level above.
        actions: `[N]`, the action that led to it. A continuous one is its place among all that were drawn
            at the last branch point, `A` for each node.
        chances: `[N]`, P(node | parent, action). It is 0 only for a row that never was a node.
        twins: `[N]`, the row that it was merged into, or its own.
        terminated: `[N]`.
        rewards: `[N]`, the discounted reward since the root.
        probabilities: `[N, A]`, P(node | first action).
        paths: `[N]`, how many nodes of the unmerged tree it stands for.
    """

    valid: Array
    envs: Array
    history: Array
    parents: Array
    actions: Array
    chances: Array
    twins: Array
    terminated: Array
    rewards: Array
    probabilities: Array
    paths: Array

    @classmethod
    def of_roots(cls, history: Array, active: Array, dtype: torch.dtype) -> "Level":
        """A row for each env, which is a node where `active`."""
        envs, rewards = arange(len(active), active), zeros(len(active), dtype, active)
        ones = rewards + 1
        return cls(
            valid=active,
            envs=envs,
            history=history,
            parents=envs,
            actions=envs * 0,
            chances=ones,
            twins=envs,
            terminated=envs < 0,
            rewards=rewards,
            probabilities=ones[:, None],
            paths=ones,
        )

    @property
    def live(self) -> Array:
        return self.valid & ~self.terminated

    def merge(self, identity: Array) -> "Level":
        """Joins the nodes of an env that have equal rewards and are terminated or equal in `identity`."""
        xp = namespace(identity)
        reward_bits = self.rewards.view(xp.int64 if self.rewards.dtype == xp.float64 else xp.int32)
        terminated = self.terminated[:, None]
        key = xp.concatenate([identity * ~terminated, terminated, reward_bits[:, None]], 1)
        first, is_first = group(self.valid, self.envs, key)
        return self._replace(
            valid=is_first,
            twins=first,
            probabilities=sum_rows(self.probabilities, first, len(first)),
            paths=sum_rows(self.paths, first, len(first)),
        )
