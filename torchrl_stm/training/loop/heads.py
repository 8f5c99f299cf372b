"""The parts of a network that a learner uses besides its `forward`."""

from typing import Any

import torch
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModuleBase
from torch import Tensor, nn
from torch.nn.functional import pad

from torchrl_stm.tree.view import TreeView


class Head(nn.Module):
    """One method of `network`, as a module that holds its weights."""

    _method = "policy"  # A pickled `AtariPolicy` may not name it.

    def __init__(self, network: Any, method: str) -> None:
        super().__init__()
        self.network, self._method = network, method

    def forward(self, observations: Tensor) -> Any:
        return getattr(self.network, self._method)(observations)


class PolicyAndValue(nn.Module):
    """Both heads of `network`, from one tensor to two, which is what torch's exporters take."""

    def __init__(self, network: Any, *, is_continuous: bool) -> None:
        super().__init__()
        self.network, self.is_continuous = network, is_continuous

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        network = self.network
        if not self.is_continuous:
            return network.policy(observations), network.value(observations)
        middle, radius = network.bounds.unbind()
        centre = network.centre_and_spread(observations)[0]
        return centre.clamp(middle - radius, middle + radius), network.value(observations)


class Critic(TensorDictModuleBase):
    """Writes `"state_value"` with the `value` of `network`, from the observation at `key` or the tree."""

    def __init__(self, network: Any, key: str, *, best_leaf: bool) -> None:
        super().__init__()
        self.network = network
        self.best_leaf = best_leaf
        self.in_keys = ["tree" if best_leaf else key]
        self.out_keys = ["state_value"]

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        if not self.best_leaf:
            return tensordict.set("state_value", self.network.value(tensordict[self.in_keys[0]]))
        tree = TreeView(tensordict["tree"])
        values = tree.evaluate(self.network.value).squeeze(-1)
        returns = tree.rewards + tree.gamma.unsqueeze(-1) ** tree.depth * values
        # The tree after a termination has no leaves, and a batch may hold no other. Its value is 0.
        best = pad(returns.where(tree.mask, -torch.inf), (0, 1), value=-torch.inf).amax(-1, keepdim=True)
        return tensordict.set("state_value", best.where(tree.mask.any(-1, keepdim=True), 0))
