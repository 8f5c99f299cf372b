"""The way of branching for continuous actions: a node chooses among a few that are drawn."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrl_stm.kernels.arrays import Array, arange, to_array, to_tensor
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.layout import Bounds, TreeLayout
from torchrl_stm.tree.growth.branchers import AllActions, Branches
from torchrl_stm.tree.growth.generator import PruningGenerator
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.observer import Observer
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.networks import device_of
from torchrl_stm.tree.protocol import Observations
from torchrl_stm.tree.settings import Proposal


@dataclass
class Candidates(AllActions):
    """A label is an action's place among all that were drawn where paths last chose, `A` for each node.

    Attributes:
        at_roots: `[B, A, *action]`, which is given the roots' candidates.
    """

    proposal: Proposal | None
    generator: PruningGenerator
    at_roots: Array
    _drawn: Array = None

    def branch(self, level: Level, stretch: Stretch) -> Branches:
        branches = super().branch(level, stretch)
        labels = branches.labels
        if stretch.chooses:
            drawn = draw_candidates(
                level, stretch.start, self.layout, self.observer, self.proposal, self.generator
            )
            if stretch.start == 0:
                self.at_roots[:] = drawn
            self._drawn, labels = drawn.reshape(len(labels), *drawn.shape[2:]), arange(len(labels), labels)
        return branches._replace(actions=self._drawn[labels], labels=labels)


def draw_candidates(
    level: Level,
    depth: int,
    layout: TreeLayout,
    observer: Observer,
    proposal: Proposal | None,
    generator: PruningGenerator,
) -> Array:
    """`[N, A, *action]`."""
    count, bounds, host = layout.num_actions, layout.form.bounds, observer.host
    assert bounds is not None
    envs = to_tensor(level.envs)
    if proposal is None:
        return to_array(draw_uniform(generator, depth, count, bounds, envs.device)[envs])
    drawn = within(bounds, envs.new_zeros(len(envs), count, *bounds.low.shape))
    (asking,) = host.count(level.live)
    if asking:
        rows = compact(level.live, asking)
        observations = observer.table.observations(to_tensor(level.history[rows]))
        drawn[to_tensor(rows)] = draw_from(proposal, observations, count, bounds).to(envs.device)
        host.require(to_array(drawn == drawn), "proposal drew an action that is NaN.")
    return to_array(drawn)


def draw_uniform(
    generator: PruningGenerator, depth: int, count: int, bounds: Bounds, device: torch.device
) -> Tensor:
    """`[envs, count, *action]`.

    An env's nodes share these. So merging them is exact, and first actions are compared under equal luck.
    """
    low, high = (bound.to(device, torch.float64) for bound in bounds)
    # Pruning has the levels from 0 up.
    shares = generator.uniform(~depth, count * low.numel(), device).view(-1, count, *low.shape)
    return within(bounds, low + shares * (high - low))


def draw_from(proposal: Proposal, observations: Observations, count: int, bounds: Bounds) -> Tensor:
    """`[N, count, *action]` for `N` observations, from the generator that is in place."""
    distribution = proposal(observations.to(device_of(proposal, observations.device or torch.device("cpu"))))
    if not isinstance(distribution, Distribution):
        raise TypeError(f"proposal must return a torch Distribution, got {type(distribution).__name__}.")
    draws, expected = distribution.sample(torch.Size([count])), (len(observations), *bounds.low.shape)
    if not isinstance(draws, Tensor) or draws.shape[1:] != expected:
        raise ValueError(
            f"A draw of the proposal must be a tensor of shape {list(expected)}, an action for each of its "
            f"{len(observations)} observations, got {type(draws).__name__} of shape {list(draws.shape[1:])}."
        )
    return within(bounds, draws.transpose(0, 1))


def within(bounds: Bounds, actions: Tensor) -> Tensor:
    low, high = (bound.to(actions.device) for bound in bounds)
    return actions.to(low.dtype).clamp(low, high)
