"""The levels that rolling trees keep between steps, in arrays of fixed size."""

from typing import NamedTuple

import numpy as np
import torch

from torchrl_stm.kernels.arrays import Array, arange, as_float64, namespace, zeros
from torchrl_stm.kernels.paths import Descent, ascend, descend
from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.growth.level import Level

_LONG_AXIS = 8


class Edges(NamedTuple):
    """`[B, D, W, ...]`, as `kernels/paths.py` has them. Level 0 holds the root, where a stretch began.

    Attributes:
        parents: The column of the node that the edge leaves.
        twins: The column of the node that it reaches. The fields from `history` on describe that node.
        weights: P(action | parent) * `chances`.
        chances: P(node | parent, action).
        labels: For a continuous action, its place among the parent's candidates.
        actions: `[T, *action]`, one for each step.
        rewards: `[T]`, one for each step.
        steps: Those up to a termination. It is 0 for a path that had ended before.
        trails: `[T - 1, 2]`, as `Rows` has them.
        history: `[S]`, the `StepTable` rows of the node's frames.
        terminated: Whether the path has ended.
        values: The scorer's.
        bonuses: For novelty.
        rates: The path's chance to switch its action at each step of this stretch.
    """

    parents: Array
    twins: Array
    weights: Array
    chances: Array
    labels: Array
    actions: Array
    rewards: Array
    steps: Array
    trails: Array
    history: Array
    terminated: Array
    values: Array
    bonuses: Array
    rates: Array


class Route(NamedTuple):
    """One path of each tree.

    Attributes:
        nodes: `[B, D]`, its column in each level.
        actions: `[B, depth, *action]`, from now on.
        steps: `[B]`, how many of those count.
    """

    nodes: Array
    actions: Array
    steps: Array

    def replaced(self, chosen: Array, other: "Route") -> "Route":
        """With the paths of `other` in the `[B]` mask."""
        masks = (chosen.reshape(-1, *[1] * (field.ndim - 1)) for field in self)
        return Route(*map(namespace(chosen).where, masks, other, self))


def _weighted_sums(values: Array, weights: Array) -> Array:
    """Over the last axis. NumPy sums a short one in this very order, but takes four times as long."""
    if not isinstance(values, np.ndarray) or values.shape[-1] >= _LONG_AXIS:
        return (values * weights).sum(-1)
    return sum(values[..., step] * weights[..., step] for step in range(values.shape[-1]))


class Memory:
    """Each env's tree. Its levels are `span` steps apart.

    Attributes:
        sizes: `[B]`, each tree's last level. It is 0 for a bare root, and less than `levels` once all paths
            have ended.
        clocks: `[B]`, the steps played since the env last chose an action to hold.
        cuts: `[B, D]`, whether the draw of a level left something untried.
        descent: What `descend` last found, with the levels that were added since.
    """

    def __init__(
        self, layout: TreeLayout, num_envs: int, like: Array, *, span: int, hold: int, gamma: float
    ) -> None:
        self.span, self.hold, self.gamma = span, hold, gamma
        self.levels, self.width = len(layout.choices) // span, layout.max_leaves
        self._layout, self.envs = layout, arange(num_envs, like)
        shape, bounds = (num_envs, self.levels + 1, self.width), layout.form.bounds
        action_shape, action_dtype = (
            ((), torch.int64) if bounds is None else (bounds.low.shape, bounds.low.dtype)
        )
        self.edges = Edges(
            parents=zeros(shape, torch.int64, like),
            twins=zeros(shape, torch.int64, like),
            weights=zeros(shape, torch.float64, like),
            chances=zeros(shape, layout.real_dtype, like),
            labels=zeros(shape, torch.int64, like),
            actions=zeros((*shape, span, *action_shape), action_dtype, like),
            rewards=zeros((*shape, span), layout.real_dtype, like),
            steps=zeros(shape, torch.int64, like),
            trails=zeros((*shape, span - 1, 2), torch.int64, like),
            history=zeros((*shape, layout.stack_size), torch.int64, like),
            terminated=zeros(shape, torch.bool, like),
            values=zeros(shape, layout.real_dtype, like),
            bonuses=zeros(shape, torch.float64, like),
            rates=zeros(shape, torch.float64, like),
        )
        self.sizes, self.clocks = self.envs * 0, self.envs * 0
        self.cuts = zeros(shape[:2], torch.bool, like)
        self._places = arange(self.levels + 1, like)
        self.descend()

    @property
    def played(self) -> Array:
        """`[B]`, the steps of level 1 that lie behind the env."""
        return self.clocks % self.span

    @property
    def horizons(self) -> Array:
        """`[B]`, the steps from the env to its last level."""
        return self.sizes * self.span - self.played

    def last(self, field: Array) -> Array:
        """`[B, W, ...]`, each tree's last level of `field`."""
        return field[self.envs, self.sizes]

    @property
    def has_ended(self) -> Array:
        """`[B]`, whether no path goes on."""
        return ~((self.last(self.descent.entries) >= 0) & ~self.last(self.edges.terminated)).any(1)

    def first_edges(self) -> Array:
        """`[B, W]`, the edges of level 1 that the env can still follow."""
        from_root = self.descent.entries[self.envs[:, None], 0, self.edges.parents[:, 1]] >= 0
        return from_root & (self.edges.weights[:, 1] > 0) & (self.sizes > 0)[:, None]

    def first_actions(self) -> Array:
        """`[B, W, *action]`, what each edge of level 1 does next."""
        return self.edges.actions[self.envs, 1, :, self.played]

    def first_labels(self) -> Array:
        return self.first_actions() if self._layout.form.bounds is None else self.edges.labels[:, 1]

    def restart(self, chosen: Array) -> None:
        """Leaves the envs in the `[B]` mask a bare root, at the start of a stretch."""
        if not (isinstance(chosen, torch.Tensor) or chosen.any()):
            return
        edges, kept = self.edges, ~chosen
        self.sizes, self.clocks = self.sizes * kept, self.clocks * kept
        edges.weights[:] *= kept[:, None, None]
        edges.weights[:, 0, 0] += chosen
        edges.chances[:, 0] = namespace(kept).where(kept[:, None], edges.chances[:, 0], 1)
        for field in edges.terminated, edges.values, edges.bonuses:
            field[:, 0] *= kept[:, None]

    def advance(self, followed: Array) -> Array:
        """The envs have taken a step along the `[B, W]` edges `followed` of level 1, if they have any.

        Returns:
            `[B]`, whether that was the last step of level 1, whose node is now the root.
        """
        xp, edges, moved = namespace(followed), self.edges, followed.any(1)
        edges.weights[:, 1] *= followed | ~moved[:, None]
        self.clocks = (self.clocks + moved) % self.hold
        rolled = moved & (self.played == 0)
        if isinstance(rolled, torch.Tensor) or rolled.any():
            roots = edges.twins[self.envs, 1, (followed * 1).argmax(1)]
            is_root = arange(self.width, roots) == roots[:, None]
            edges.weights[:, 1] = xp.where(rolled[:, None], is_root * 1, edges.weights[:, 1])
            sources = self.envs[:, None], (self._places + rolled[:, None]).clip(max=self.levels)
            self.edges, self.cuts = Edges(*(field[sources] for field in edges)), self.cuts[sources]
            self.sizes = self.sizes - rolled * 1
        return rolled

    def descend(self) -> None:
        """Finds what is still below the roots, with the rewards and probabilities from now.

        A tree gets shorter if the env has taken an edge whose paths were all pruned.
        """
        xp, edges = namespace(self.envs), self.edges
        times = (
            (self._places[:, None] - 1) * self.span
            + arange(self.span, self.envs)
            - self.played[:, None, None]
        )
        discounts = xp.where(times >= 0, self.discount(times.clip(min=0)), 0)
        gains = _weighted_sums(edges.rewards, discounts[:, :, None])
        first = self.first_labels()[:, :, None] == arange(self._layout.num_actions, self.envs)
        self.descent: Descent = descend(edges.parents, edges.twins, edges.weights, gains, first, self.sizes)
        self.sizes = self.descent.sizes

    def discount(self, steps: Array) -> Array:
        return self.gamma ** as_float64(steps)

    def scores(self) -> Array:
        """`[B, W]`, the paper's `l` for the nodes of the last level, and -inf where there is none."""
        rewards = self.last(self.descent.totals) / self.discount(self.horizons)[:, None]
        scores = rewards + self.last(self.edges.values)
        return namespace(scores).where(self.last(self.descent.entries) >= 0, scores, -torch.inf)

    def best_route(self) -> Route:
        edges, entries, envs = self.edges, self.descent.entries, self.envs[:, None]
        nodes = ascend(edges.parents, entries, self.scores().argmax(1), self.sizes)
        taken = envs, self._places[1:], entries[envs, self._places[1:], nodes[:, 1:]].clip(min=0)
        steps = (edges.steps[taken] * (self._places[1:] <= self.sizes[:, None])).sum(1)
        depth = self.levels * self.span
        actions = edges.actions[taken].reshape(len(envs), depth, *edges.actions.shape[4:])
        times = (arange(depth, envs) + self.played[:, None]).clip(max=depth - 1)
        return Route(nodes, actions[envs, times], steps - self.played)

    def last_history(self) -> Array:
        """`[B, W, S]`. A frame that the env has since shown is taken from the root."""
        size = self._layout.stack_size
        places = self.horizons[:, None, None] + arange(size, self.envs)
        in_root = self.envs[:, None, None] * size + places
        return namespace(places).where(places < size, in_root, self.last(self.edges.history))

    def last_level(self, envs: Array) -> Level:
        """`W` rows for each of the numbered `envs`, to grow from. Their rewards are `l`, less a constant."""
        xp, edges, last = namespace(envs), self.edges, (envs, self.sizes[envs])
        valid = self.descent.entries[last] >= 0
        rewards = self.descent.totals[last] / self.discount(self.horizons[envs])[:, None]
        # Small numbers, so that rounding joins no nodes whose rewards differ.
        rewards = rewards - xp.amax(xp.where(valid, rewards, -torch.inf), 1)[:, None]
        history = self.last_history()[envs].reshape(len(envs) * self.width, -1)
        level = Level.of_roots(history, valid.reshape(-1), self._layout.real_dtype)
        return level._replace(
            envs=envs[level.envs // self.width],
            terminated=edges.terminated[last].reshape(-1),
            rewards=xp.asarray(rewards.reshape(-1), dtype=level.rewards.dtype),
        )

    def append(self, envs: Array, level: Edges, cuts: Array) -> None:
        """Adds a level of `[G, W, ...]` edges to the numbered `envs`. A node is its first edge."""
        xp, above = namespace(envs), self.sizes[envs]
        for field, added in zip(self.edges, level, strict=True):
            field[envs, above + 1] = xp.asarray(added, dtype=field.dtype)
        columns = arange(self.width, envs)
        discounts = self.discount(above[:, None] * self.span + arange(self.span, envs))
        inherited = self.descent.totals[envs[:, None], above[:, None], level.parents]
        self.descent.totals[envs, above + 1] = inherited + (level.rewards * discounts[:, None]).sum(2)
        is_node = (level.weights > 0) & (level.twins == columns)
        self.descent.entries[envs, above + 1] = xp.where(is_node, columns, -1)
        self.cuts[envs, above + 1], self.sizes[envs] = cuts, above + 1

    def rows_in_use(self) -> Array:
        """The rows of the `StepTable` that nodes refer to. The rest are 0."""
        is_node = (self.descent.entries >= 0) & (self._places <= self.sizes[:, None])[:, :, None]
        return (self.edges.history * is_node[..., None])[:, 1:].reshape(-1)

    def arrays(self) -> dict[str, Array]:
        """All but `descent`, which follows from them."""
        return self.edges._asdict() | {"sizes": self.sizes, "clocks": self.clocks, "cuts": self.cuts}
