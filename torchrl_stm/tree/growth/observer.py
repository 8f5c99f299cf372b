"""Runs a network on the nodes of a level, once for each distinct observation."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, to_array, to_tensor
from torchrl_stm.kernels.hashing import group
from torchrl_stm.kernels.host import HostReader, bring, send
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.table import StepTable
from torchrl_stm.tree.networks import as_scores, evaluate, mean_score
from torchrl_stm.tree.settings import Network


@dataclass
class Observer:
    table: StepTable
    host: HostReader
    num_actions: int

    def score(
        self, scorer: Network, level: Level, wanted: Array, legal_actions: Callable[[Level], Array | None]
    ) -> Tensor:
        """`[N]`, the mean of the scorer's output over a node's legal actions; 0 outside `wanted`."""
        if self.host.is_free(wanted):
            output = self.run_later("scorer", scorer, level, wanted)()
        else:
            # Counting the distinct observations would be this level's second wait.
            output = self.run("scorer", scorer, level.history)
        if output is None:
            return torch.zeros(len(wanted))
        legal = legal_actions(level)
        scores = as_scores(output, self.num_actions, "scorer")
        scores = mean_score(scores, None if legal is None else to_tensor(legal)).where(to_tensor(wanted), 0)
        finite = scores.isfinite()
        self.host.require(to_array(finite), "scorer returned NaN or an infinite value.")
        # On a GPU pruning comes before that error, and needs scores that have an order.
        return scores.where(finite, 0)

    def run(self, name: str, network: Network, history: Array) -> Tensor:
        output = evaluate(network, self.table.observations, send(history, self.table.device), name=name)
        return bring(history, output)[0]

    def run_later(
        self, name: str, network: Network, level: Level, wanted: Array
    ) -> Callable[[], Tensor | None]:
        """Returns a function to call after the host's next count, which also counts the observations.

        That gives a row for each node, which means nothing outside `wanted`; or `None` if none is wanted.
        """
        first, is_first = group(wanted, level.envs, self.table.observation_keys(level.history))
        count = self.host.count_later(is_first)

        def run() -> Tensor | None:
            if not count():
                return None
            output = self.run(name, network, level.history[compact(is_first, count())])
            return output[to_tensor((is_first.cumsum(0) - 1)[first])]

        return run
