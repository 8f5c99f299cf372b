"""The way of branching for a rolling tree: a draw of pairs, by the behaviour policy and the nodes' scores."""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from torchrl_stm.kernels.arrays import Array, arange, as_float64, namespace, to_array, to_bytes, to_tensor
from torchrl_stm.kernels.hashing import hash_bytes
from torchrl_stm.kernels.selection import best_first
from torchrl_stm.tree.growth.branchers import Branches, LegalActions
from torchrl_stm.tree.growth.candidates import draw_candidates
from torchrl_stm.tree.growth.generator import PruningGenerator
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.rolling.memory import Memory
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.settings import RollingSettings

# The generator's streams within one level. Candidates have those below 0.
_PAIRS, _SWITCHES, _RATES, RETREATS = range(4)
_LAST = 1e9  # taken from a key, so that its pair is drawn only if there is room
_CALM = 3  # the power of (1 - rate), by which only paths that rarely switch repeat their action


class Guides(NamedTuple):
    """For each of `G` envs, a pair that is taken before any is drawn.

    Attributes:
        nodes: `[G]`, columns of the last level, or -1 for none.
        actions: `[G, T, *action]`.
    """

    nodes: Array
    actions: Array


class Pairs(NamedTuple):
    """`[G * P]` pairs that were drawn. The fields are those of `Edges`, but for `taken`."""

    taken: Array
    weights: Array
    labels: Array
    actions: Array
    rates: Array


@dataclass
class Draws(LegalActions):
    """Draws for one level of the numbered `envs`. A child's label is its place in `pairs`.

    Attributes:
        quotas: `[G]`, the most pairs of each env.
        pairs: What `branch` drew.
        cuts: `[G]`, whether that left something untried.
        guided: `[G]`, whether an env's first pair is its guide's.
    """

    settings: RollingSettings
    memory: Memory
    generator: PruningGenerator
    envs: Array
    quotas: Array
    guides: Guides

    def branch(self, level: Level, stretch: Stretch) -> Branches:
        xp, memory, count = namespace(self.envs), self.memory, self.layout.num_actions
        groups = arange(len(level.envs), self.envs) // memory.width
        is_guide = arange(len(groups), groups) % memory.width == self.guides.nodes[groups]
        planned = self.guides.actions[groups, 0]
        chooses = (self._clocks(0) == 0)[groups]
        if self.layout.form.bounds is None:
            held = self._switched_between_levels(is_guide, planned)
            options = xp.broadcast_to(arange(count, groups), (len(groups), count))
        else:
            options = self._candidates(level, chooses, is_guide, planned)
            held = planned = groups * 0
        policy = self._choices(level, chooses, held)
        is_planned = is_guide[:, None] & ((arange(count, groups) == planned[:, None]) | ~level.live[:, None])

        persists = self.settings.persist * as_float64(chooses & (memory.sizes[self.envs] > 0)[groups])
        keys = self._keys(level, self._with_repeats(as_float64(policy), persists))
        keys = keys.masked_fill(to_tensor(is_planned & (policy > 0)), torch.inf)
        keys = keys.view(len(self.envs), -1)
        order = best_first(keys, torch.zeros_like(keys))[:, : self.layout.parents[0]]
        ranked, possible = to_array(keys.gather(1, order)), to_array(keys > -torch.inf).sum(1)
        taken = (ranked > -torch.inf) & (arange(order.shape[1], groups) < self.quotas[:, None])
        self.guided = ranked[:, 0] == torch.inf
        self.cuts = (possible > self.quotas) | bool(self.settings.switch or self.settings.candidates)

        cells = to_array(order) + arange(len(order), groups)[:, None] * keys.shape[1]
        nodes, labels = cells.reshape(-1) // count, cells.reshape(-1) % count
        rates = self._rates(self._of_nodes(memory.edges.rates)[nodes], chooses[nodes], persists[nodes])
        actions = self._sequences(options[nodes, labels], rates)
        self.pairs = Pairs(taken.reshape(-1), policy[nodes, labels], labels, actions, rates)
        return Branches(nodes, actions, arange(len(nodes), nodes), self.pairs.taken)

    def held(self, children: Level, stretch: Stretch) -> Array | None:
        if stretch.steps == self.hold:
            return None
        holds_on = (self._clocks(1) != 0)[children.actions // self.layout.parents[0]]
        return hash_bytes(to_bytes(to_tensor(self.pairs.actions[children.actions])))[:, 0] * holds_on

    def legal(self, level: Level) -> Array:
        return super().legal(level) if self.layout.form.masked else None

    def _clocks(self, below: int) -> Array:
        """`[G]`, the steps for which paths have held their actions, that many levels below the last."""
        memory = self.memory
        return ((memory.clocks + (memory.sizes + below) * memory.span) % self.hold)[self.envs]

    def _of_nodes(self, field: Array) -> Array:
        last = field[self.envs, self.memory.sizes[self.envs]]
        return last.reshape(len(last) * self.memory.width, *last.shape[2:])

    def _uniform(self, stream: int, rows: int, count: int) -> Array:
        """`[G * rows, count]`."""
        drawn = self.generator.uniform(stream, rows * count, to_tensor(self.envs).device, self.envs)
        return to_array(drawn).reshape(-1, count)

    def _candidates(self, level: Level, chooses: Array, is_guide: Array, planned: Array) -> Array:
        """`[N, A, *action]`. A held action, or the guide's, takes the place of the first."""
        asking = level._replace(valid=level.valid & chooses)
        drawn = draw_candidates(asking, 0, self.layout, self.observer, self.settings.proposal, self.generator)
        xp, shape = namespace(drawn), (-1, *[1] * (planned.ndim - 1))
        first = xp.where(is_guide.reshape(shape), planned, drawn[:, 0])
        drawn[:, 0] = xp.where(
            chooses.reshape(shape), first, self._of_nodes(self.memory.edges.actions)[:, -1]
        )
        return drawn

    def _choices(self, level: Level, chooses: Array, held: Array) -> Array:
        """`[N, A]`, P(action | node). A path that has ended lives on by action 0."""
        xp, actions = namespace(held), arange(self.layout.num_actions, held)
        legal = self.legal(level)
        legal = xp.broadcast_to(actions >= 0, (len(held), len(actions))) if legal is None else legal
        holding = legal & (actions == held[:, None]) & ~chooses[:, None]
        holds = holding.any(1)
        allowed, choosing = xp.where(holds[:, None], holding, legal), level.live & ~holds
        policy = self._policy(level, choosing, to_tensor(allowed | ~choosing[:, None]))
        if not isinstance(self.behaviour, torch.Tensor):
            self.observer.host.count(choosing)  # The network is run once the host has waited.
        weights = self._renormalised(policy(), allowed, choosing) * level.live[:, None]
        if explore := self.settings.explore:
            uniform = self._renormalised(weights * 0 + 1, allowed, choosing) * level.live[:, None]
            weights = weights + explore * (uniform - weights)
        return weights + ((level.valid & level.terminated)[:, None] & (actions == 0))

    def _with_repeats(self, policy: Array, persists: Array) -> Array:
        """`[N, A]`, the policy with a share for each node's last action, if that is possible."""
        if not self.settings.persist:
            return policy
        last, rates = map(self._of_nodes, (self.memory.edges.actions, self.memory.edges.rates))
        repeats = (last[:, -1:] == arange(policy.shape[1], last)) & (policy > 0)
        shares = (persists * (1 - rates) ** _CALM * repeats.any(1))[:, None]
        return policy * (1 - shares) + shares * repeats

    def _keys(self, level: Level, weights: Array) -> torch.Tensor:
        """`[N, A]`. The pairs with the highest keys are a draw without replacement."""
        settings, edges, shape = self.settings, self.memory.edges, (len(self.envs), -1)
        scores = to_tensor(level.rewards + self._of_nodes(edges.values)).double()
        handicaps = _LAST * self._is_beaten(level, scores) if settings.candidates else 0
        if settings.weigh == "rank":
            scores = scores.where(to_tensor(level.valid), -torch.inf).view(shape)
            worse = torch.searchsorted(scores.sort(1).values, scores)
            scores = -(scores.shape[1] - worse).double().log().flatten()
        logs = (
            settings.beta * scores + settings.novelty * to_tensor(self._of_nodes(edges.bonuses)) - handicaps
        )
        if self.layout.num_outcomes > 1:
            weights = weights * self._of_nodes(edges.chances)[:, None]
        draws = to_tensor(self._uniform(_PAIRS, self.memory.width, weights.shape[1]))
        return (
            logs.where(to_tensor(level.valid), 0)[:, None] + to_tensor(weights).log() - (-draws.log()).log()
        )

    def _is_beaten(self, level: Level, scores: torch.Tensor) -> torch.Tensor:
        """`[N]`, whether a path has ended and is not the best of those that have.

        Those that fell while they were ahead would fill the level, when the few that live need it most.
        """
        ended = to_tensor(level.valid & level.terminated).view(len(self.envs), -1)
        best = scores.view(ended.shape).where(ended, -torch.inf).argmax(1, keepdim=True)
        return ended.scatter(1, best, False).flatten()

    def _rates(self, inherited: Array, chooses: Array, persists: Array) -> Array:
        """Each pair's chance to switch at a step. Their mean is `switch`, and most are far below or above."""
        if not self.settings.switch:
            return inherited
        draws = self._uniform(_RATES, self.layout.parents[0], 2)
        drawn = draws[:, 0] ** (1 / self.settings.switch - 1)
        return namespace(drawn).where(chooses & (draws[:, 1] >= persists), drawn, inherited)

    def _switched(self, actions: Array, rates: Array, draws: Array) -> Array:
        xp = namespace(actions)
        others = xp.asarray(draws[:, 1] * self.layout.num_actions, dtype=xp.int64)
        return xp.where(draws[:, 0] < rates, others, actions)

    def _switched_between_levels(self, is_guide: Array, planned: Array) -> Array:
        """`[N]`, the action that each node holds, where a level is a single step of a stretch."""
        memory = self.memory
        held = self._of_nodes(memory.edges.actions)[:, -1]
        if not self.settings.switch or memory.span == self.hold:
            return held
        draws = self._uniform(_SWITCHES, memory.width, 2)
        held = self._switched(held, self._of_nodes(memory.edges.rates), draws)
        return namespace(held).where(is_guide, planned, held)

    def _sequences(self, first: Array, rates: Array) -> Array:
        """`[G * P, T, *action]`, from each pair's first action."""
        xp, span, count = namespace(first), self.memory.span, self.layout.parents[0]
        if not self.settings.switch or span == 1:
            return xp.stack([first] * span, 1)
        draws, steps = self._uniform(_SWITCHES, count, 2 * span), [first]
        for step in range(1, span):
            steps.append(self._switched(steps[-1], rates, draws[:, 2 * step :]))
        actions = xp.stack(steps, 1)
        actions[::count] = xp.where(self.guided[:, None], self.guides.actions, actions[::count])
        return actions
