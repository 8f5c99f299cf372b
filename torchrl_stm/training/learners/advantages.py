"""From a fresh batch to PPO's minibatches."""

from collections.abc import Callable, Iterator
from typing import cast

import torch
from tensordict import TensorDictBase
from torch import Tensor
from torchrl.objectives.value import GAE

Critic = Callable[[TensorDictBase], TensorDictBase]
_CRITIC_BATCH = 256


class Advantages:
    """TorchRL's GAE, once a batch, with each state valued once and in bounded memory.

    Args:
        critic: writes `"state_value"`.
        gamma: the discount.
        lmbda: GAE's decay.
    """

    def __init__(self, critic: Critic, *, gamma: float, lmbda: float) -> None:
        self.critic = critic
        self.gae = GAE(gamma=gamma, lmbda=lmbda, value_network=None, vectorized=False)

    @torch.no_grad()
    def __call__(self, batch: TensorDictBase) -> TensorDictBase:
        """Adds `"advantage"` and `"value_target"` to `[envs, time]` steps."""
        values = self._values(batch.reshape(-1)).view(*batch.shape, 1)
        # A step's successor is the next step's root, unless the batch or the episode ends there.
        ends = batch["next", "done"].squeeze(-1).clone()
        ends[:, -1] = True
        following = values.roll(-1, dims=1)
        following[ends] = self._values(batch["next"][ends])
        batch["state_value"], batch["next", "state_value"] = values, following
        return self.gae.to(values.device)(batch)

    def _values(self, states: TensorDictBase) -> Tensor:
        return torch.cat([self.critic(part)["state_value"] for part in states.split(_CRITIC_BATCH)])


def minibatches(batch: TensorDictBase, size: int) -> Iterator[TensorDictBase]:
    """Each step of `batch` once, in random order, `size` at a time and without `"next"`.

    A replay buffer would hold a second copy of every tree.
    """
    steps = batch.exclude("next", "collector").reshape(-1)
    return (_take(steps, rows) for rows in torch.randperm(len(steps)).split(size))


def _take(steps: TensorDictBase, rows: Tensor) -> TensorDictBase:
    # Indexing would copy the frames a byte at a time.
    taken = steps.apply(lambda entry: entry.index_select(0, rows.to(entry.device)), batch_size=[len(rows)])
    return cast(TensorDictBase, taken)
