"""The loop that grows every kind of tree, for all envs together: prune, branch, follow, merge."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from torchrl_stm.kernels.arrays import Array, arange, namespace
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.kernels.rows import sum_rows
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.growth.branchers import Brancher, Branches
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.growth.table import StepTable
from torchrl_stm.tree.settings import TreeSettings


@dataclass
class Growth:
    """On a GPU the host waits once a stretch.

    Attributes:
        prune: Drops nodes from a level, so that its children fit. `None` leaves that to the brancher.
        brancher: Says which actions to try from which nodes.
        simulated: `[B]`, to which each env's simulator steps are added.
    """

    settings: TreeSettings
    layout: TreeLayout
    table: StepTable
    host: HostReader
    prune: Callable[[Level, Stretch], Level] | None
    brancher: Brancher
    simulated: Array

    def levels(self, level: Level, stretches: Iterable[Stretch]) -> Iterator[Level]:
        """Yields the level at the end of each stretch. It stops early if there is no node to grow from."""
        for stretch in stretches:
            level = level if self.prune is None else self.prune(level, stretch)
            branches = self.brancher.branch(level, stretch)
            children = self._follow(level, branches, stretch)
            if children is None:
                return
            level = children.merge(self._identity(children, stretch)) if self.settings.merge else children
            yield level

    def _follow(self, level: Level, branches: Branches, stretch: Stretch) -> Level | None:
        """Looks the branches up, and simulates those that are missing."""
        nodes = branches.nodes
        wanted = branches.taken & ~level.terminated[nodes]
        lookup = self.table.look_up(level.history[nodes, -1], branches.actions, wanted, stretch)
        count, missing, in_use = self.host.count(branches.taken, lookup.missing, lookup.in_use)
        if not count:
            return None
        ends, simulated = self.table.fill(lookup, missing, in_use, self.host)
        if missing:
            self.simulated += sum_rows(simulated, level.envs[nodes], len(self.simulated))

        # A row for each outcome of each branch that is taken.
        outcomes = self.layout.num_outcomes
        own = arange(count * outcomes, nodes)
        chosen, outcome = compact(branches.taken, count)[own // outcomes], own % outcomes
        weights = 1 if branches.weigh is None else branches.weigh()[chosen]
        parents, labels = nodes[chosen], branches.labels[chosen]
        return self._children(level, parents, labels, weights, ends[chosen], outcome, stretch)

    def _children(
        self,
        level: Level,
        parents: Array,
        labels: Array,
        weights: Array,
        ends: Array,
        outcome: Array,
        stretch: Stretch,
    ) -> Level:
        """A parent that has terminated lives on in the first of its rows."""
        xp, stored, actions = namespace(parents), self.table.rows, self.layout.num_actions
        absorbed, history = level.terminated[parents], level.history[parents]
        rows = xp.where(absorbed, history[:, -1], ends + outcome)
        chances = xp.where(absorbed, outcome == 0, stored.probabilities[rows])
        weights = xp.where(absorbed, chances, weights * chances)
        probabilities = level.probabilities[parents] * weights[:, None]
        if stretch.start == 0:
            probabilities = probabilities * (labels[:, None] % actions == arange(actions, labels))
        rewards, gained = level.rewards[parents], xp.where(absorbed[:, None], 0, stored.rewards[rows])
        for step in range(stretch.steps):  # In order, so that rounding does not depend on the stretches.
            rewards = rewards + gained[:, step] * self.settings.discount(stretch.start + step)
        frames = self.table.frame_rows(rows, min(stretch.steps, self.layout.stack_size))
        return Level(
            valid=weights > 0,
            envs=level.envs[parents],
            history=xp.concatenate([history[:, frames.shape[1] :], frames], 1),
            parents=parents,
            actions=labels,
            chances=xp.where(weights > 0, chances, 0),
            twins=arange(len(parents), parents),
            terminated=stored.terminated[rows],
            rewards=rewards,
            probabilities=probabilities,
            paths=level.paths[parents],
        )

    def _identity(self, level: Level, stretch: Stretch) -> Array:
        """What can still tell two nodes apart: the state, a held action, and frames yet to be seen."""
        rows = level.history[:, -1]
        parts = [self.table.masks[rows] if stretch.is_last else self.table.rows.state_keys[rows]]
        if not stretch.is_last and (held := self.brancher.held(level, stretch)) is not None:
            parts.append(held[:, None])
        if stretch.seen:
            parts.append(self.table.observation_keys(level.history[:, -stretch.seen :]))
        return namespace(rows).concatenate(parts, 1)
