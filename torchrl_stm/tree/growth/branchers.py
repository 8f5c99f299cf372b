"""The ways of branching: which actions a tree tries from which nodes, and how likely each is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, namespace, to_array, to_tensor, zeros
from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.observer import Observer
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.networks import from_logits
from torchrl_stm.tree.settings import Network

NO_LEGAL_ACTION = "The action mask leaves no legal action in a state that has not terminated."


class Branches(NamedTuple):
    """`M` pairs of a node and an action, in the order of the nodes.

    Attributes:
        nodes: `[M]`, rows of the level.
        actions: `[M, *action]`, as the model takes them; `[M, T, *action]` if the stretch is not held.
        labels: `[M]`, the number by which a child remembers its action.
        taken: `[M]`, whether the pair gets children. One pair of each terminated node must.
        weigh: Gives the `[M]` P(action | node), once the host has waited for the level. `None` means 1.
    """

    nodes: Array
    actions: Array
    labels: Array
    taken: Array
    weigh: Callable[[], Array] | None = None


class Brancher(ABC):
    @abstractmethod
    def branch(self, level: Level, stretch: Stretch) -> Branches:
        """The pairs to follow over `stretch`."""

    @abstractmethod
    def count(self, level: Level, stretch: Stretch) -> Array | int:
        """How many pairs each live node would get."""

    @abstractmethod
    def held(self, children: Level, stretch: Stretch) -> Array | None:
        """`[N]` numbers that differ between children that will go on to hold different actions."""

    def legal(self, level: Level) -> Array | None:
        """`[N, A]`, the legal actions of the live nodes, if there is a mask."""
        return None


@dataclass
class AllActions(Brancher):
    """Every action where a path chooses, and elsewhere the one that it holds.

    Attributes:
        behaviour: The policy after the first action: a network, or `[A]` probabilities.
    """

    layout: TreeLayout
    observer: Observer
    behaviour: Network | Tensor
    hold: int

    def branch(self, level: Level, stretch: Stretch) -> Branches:
        if not stretch.chooses:
            return Branches(arange(len(level.envs), level.envs), level.actions, level.actions, level.valid)
        branches = self._all_pairs(level, level.live[:, None])
        if stretch.start == 0:
            return branches
        policy = self._policy(level, level.live)
        return branches._replace(weigh=lambda: policy().reshape(-1))

    def count(self, level: Level, stretch: Stretch) -> Array | int:
        return self.layout.num_actions if stretch.chooses else 1

    def held(self, children: Level, stretch: Stretch) -> Array | None:
        return children.actions if stretch.end % self.hold else None

    def _all_pairs(self, level: Level, wanted: Array) -> Branches:
        """Takes those in the `[N, A]` or `[N, 1]` mask `wanted`."""
        count = self.layout.num_actions
        pairs = arange(len(wanted) * count, wanted)
        carried = (level.valid & level.terminated)[:, None] & (arange(count, wanted) == 0)
        actions = pairs % count
        return Branches(pairs // count, actions, actions, (wanted | carried).reshape(-1))

    def _policy(self, level: Level, choosing: Array, legal: Tensor | None = None) -> Callable[[], Array]:
        """Gives `[N, A]` probabilities, which mean nothing outside `choosing`, once the host has waited."""
        count, dtype = self.layout.num_actions, self.layout.real_dtype
        nothing = zeros((len(choosing), count), dtype, choosing)
        if isinstance(fixed := self.behaviour, Tensor):
            return lambda: nothing + to_array(fixed)
        run = self.observer.run_later("behaviour", fixed, level, choosing)

        def policy() -> Array:
            logits = run()
            return nothing if logits is None else from_logits(logits, count, dtype, self.observer.host, legal)

        return policy


class LegalActions(AllActions):
    """Only what the env's mask allows. A path whose held action becomes illegal chooses again."""

    def branch(self, level: Level, stretch: Stretch) -> Branches:
        allowed, choosing = self._allowed(level, stretch)
        branches = self._all_pairs(level, allowed & level.live[:, None])
        if stretch.start == 0:
            return branches
        policy = self._policy(level, choosing, to_tensor(allowed | ~choosing[:, None]))
        return branches._replace(weigh=lambda: self._renormalised(policy(), allowed, choosing).reshape(-1))

    def count(self, level: Level, stretch: Stretch) -> Array | int:
        return self._allowed(level, stretch)[0].sum(1)

    def legal(self, level: Level) -> Array:
        legal = self.observer.table.masks[level.history[:, -1]]
        self.observer.host.require(legal.any(1) | ~level.live, NO_LEGAL_ACTION)
        return legal

    def _allowed(self, level: Level, stretch: Stretch) -> tuple[Array, Array]:
        """The `[N, A]` actions that each node may take, and whether it chooses among them or holds one."""
        legal = self.legal(level)
        if stretch.chooses:
            return legal, level.live
        held = legal & (arange(legal.shape[1], legal) == level.actions[:, None])
        holds = held.any(1)
        return namespace(legal).where(holds[:, None], held, legal), level.live & ~holds

    def _renormalised(self, policy: Array, allowed: Array, choosing: Array) -> Array:
        """`policy` over the allowed actions where a node is `choosing`, else 1 for the one that it holds."""
        xp = namespace(allowed)
        weights = xp.where(choosing[:, None], policy, 1) * allowed
        total = weights.sum(1)
        message = "behaviour gives probability 0 to all legal actions."
        self.observer.host.require((total > 0) | ~choosing, message)
        return weights / xp.where(choosing & (total > 0), total, 1)[:, None]
