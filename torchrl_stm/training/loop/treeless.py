"""Depth 0 with continuous actions, where a tree would have nothing to tell its candidates apart by."""

from typing import Any, TypeAlias

import torch
from tensordict import TensorDictBase
from tensordict.nn import (
    InteractionType,
    ProbabilisticTensorDictModule,
    ProbabilisticTensorDictSequential,
    TensorDictModuleBase,
)
from torchrl.envs import Transform
from torchrl.modules import IndependentNormal

from torchrl_stm.actor import SoftTreeMaxActor


class NoTree(Transform):
    """Stands where a tree's transform would, and writes nothing."""

    def rebuild(self, tensordict: TensorDictBase) -> TensorDictBase:
        return tensordict

    def get_extra_state(self) -> dict[str, Any]:
        return {}

    def set_extra_state(self, state: Any) -> None:
        """It has none."""


class ProposalActor(ProbabilisticTensorDictSequential):
    """Plays a draw from the proposal of `network`."""

    beta = torch.ones(())

    def __init__(self, network: Any) -> None:
        sampler = ProbabilisticTensorDictModule(
            ["loc", "scale"],
            ["action"],
            distribution_class=IndependentNormal,
            distribution_kwargs={"event_dim": network.bounds.ndim - 1},
            default_interaction_type=InteractionType.RANDOM,
            return_log_prob=True,
            log_prob_key="action_log_prob",
        )
        super().__init__(_CentreAndSpread(network), sampler)

    @property
    def leaf_net(self) -> Any:
        return self.module[0].network


class _CentreAndSpread(TensorDictModuleBase):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network, self.in_keys, self.out_keys = network, ["observation"], ["loc", "scale"]

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        loc, scale = self.network.centre_and_spread(tensordict["observation"])
        return tensordict.update({"loc": loc, "scale": scale})


Actor: TypeAlias = SoftTreeMaxActor | ProposalActor
