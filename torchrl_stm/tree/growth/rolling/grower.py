"""Grows rolling trees to their depth, a level at a time, and goes back from dead ends."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, namespace, to_array, to_tensor, zeros
from torchrl_stm.kernels.rows import number_by_env
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.growth.generator import PruningGenerator
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.loop import Growth
from torchrl_stm.tree.growth.observer import Observer
from torchrl_stm.tree.growth.rolling.draws import RETREATS, Draws, Guides
from torchrl_stm.tree.growth.rolling.effort import Effort
from torchrl_stm.tree.growth.rolling.memory import Edges, Memory, Route
from torchrl_stm.tree.growth.rolling.novelty import MOST_FEATURES, novelty_of
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.settings import Network, RollingSettings


@dataclass
class Grower:
    """Serves one step of the envs.

    Attributes:
        counts: Those of `novelty_of`.
        simulated: `[B]`, to which each env's simulator steps are added.
        plan: The path that each tree tries first, from the node `guides` of its last level.
        guides: `[B]`, or -1 for none.
        is_owed: `[B]`, whether a tree gets its whole width, whatever it has saved.
    """

    settings: RollingSettings
    layout: TreeLayout
    observer: Observer
    behaviour: Network | Tensor
    generator: PruningGenerator
    memory: Memory
    effort: Effort
    counts: Array
    simulated: Array
    plan: Route
    guides: Array
    is_owed: Array

    def grow(self, active: Array) -> bool:
        """Completes the trees of the envs in the `[B]` mask. Returns whether any has changed."""
        memory, hopeful, changed = self.memory, active, False
        while True:
            short = active & (memory.sizes < memory.levels) & ~memory.has_ended
            stuck = hopeful & self.effort.may_retreat()
            growing, retreating = self.observer.host.count(short, stuck)
            if retreating:
                hopeful = hopeful & (self._retreat(stuck) | ~stuck)
            elif growing:
                self._add_level(short, compact(short, growing))
                changed = True
            else:
                return changed

    def _retreat(self, stuck: Array) -> Array:
        """The best path that has ended is tried again first, since ending may be the goal."""
        xp, memory = namespace(stuck), self.memory
        self.generator.advance(stuck)
        draws = to_array(self.generator.uniform(RETREATS, 1, to_tensor(stuck).device))[:, 0]
        best = memory.best_route()
        going = self.effort.retreat(stuck, draws)
        self.is_owed = self.is_owed & ~going
        guides = best.nodes[memory.envs, memory.sizes] if self.effort.pairs > 1 else -1
        self.guides = xp.where(going, guides, self.guides)
        self.plan = self.plan.replaced(going, best._replace(steps=best.steps * 0 + self.settings.depth))
        return going

    def _add_level(self, chosen: Array, envs: Array) -> None:
        xp, memory, table, span = namespace(envs), self.memory, self.observer.table, self.memory.span
        self.generator.advance(chosen)
        table.keep_only(memory.rows_in_use(), reuse=self.settings.reuse)
        now = memory.sizes[envs] * span
        planned = self.plan.actions[envs[:, None], now[:, None] + arange(span, envs)]
        guides = Guides(xp.where(now < self.plan.steps[envs], self.guides[envs], -1), planned)
        common = self.layout, self.observer, self.behaviour, memory.hold
        quotas = self.effort.quotas(envs, self.is_owed)
        draws = Draws(*common, self.settings, memory, self.generator, envs, quotas, guides)
        growth = Growth(self.settings, self.layout, table, self.observer.host, None, draws, self.simulated)
        size, parents = self.layout.stack_size, memory.last_level(envs)
        stretch = Stretch(0, span, chooses=True, seen=size, drawn=min(span, size), is_held=False)
        (children,) = growth.levels(parents, [stretch])

        level = self._as_edges(parents, children, draws, envs)
        memory.append(envs, level, draws.cuts)
        outcomes = self.layout.num_outcomes
        self.effort.after_level(envs, (level.steps[:, ::outcomes] > 0).sum(1))
        likeliest = level.twins[arange(len(envs), envs), level.chances[:, :outcomes].argmax(1)]
        self.guides[envs] = xp.where(draws.guided, likeliest, -1)

    def _as_edges(self, parents: Level, children: Level, draws: Draws, envs: Array) -> Edges:
        """Lays the children out in `[G, W]` columns."""
        xp, width, table = namespace(envs), self.memory.width, self.observer.table
        pairs, ends, groups = children.actions, children.history[:, -1], children.parents // width
        columns, _ = number_by_env(groups >= 0, groups, len(envs))

        def laid_out(rows: Array) -> Array:
            cells = xp.zeros((len(envs) * width, *rows.shape[1:]), dtype=rows.dtype, device=rows.device)
            cells[groups * width + columns] = rows
            return cells.reshape(len(envs), width, *rows.shape[1:])

        ran, values = ~parents.terminated[children.parents], children.rewards * 0
        if (scorer := self.settings.scorer) is not None:
            values = values + to_array(self.observer.score(scorer, children, children.live, draws.legal))
        fields: dict[str, Any] = {
            "parents": children.parents % width,
            "twins": columns[children.twins] * (children.chances > 0),
            "weights": draws.pairs.weights[pairs] * children.chances,
            "chances": children.chances,
            "labels": draws.pairs.labels[pairs],
            "actions": draws.pairs.actions[pairs],
            "rewards": table.rows.rewards[ends] * ran[:, None],
            "steps": table.rows.steps[ends] * ran,
            "trails": table.rows.trails[ends] * ran[:, None, None],
            "history": children.history,
            "terminated": children.terminated,
            "values": values,
            "rates": draws.pairs.rates[pairs],
        }
        bonuses = zeros((len(envs), width), torch.float64, envs)
        if self.settings.novelty:
            features = laid_out(table.features(ends, MOST_FEATURES))
            bonuses = novelty_of(features, laid_out(children.live), self.counts, envs)
        return Edges(**{name: laid_out(rows) for name, rows in fields.items()}, bonuses=bonuses)
