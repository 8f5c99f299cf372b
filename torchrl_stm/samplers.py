"""From the logits of a tree's first actions to an action as the env takes it."""

from typing import Any, cast

import torch
from tensordict import NestedKey, TensorDictBase
from tensordict.nn import ProbabilisticTensorDictModule
from torch import Tensor
from torch.distributions import Categorical
from torchrl.modules import OneHotCategorical

from torchrl_stm.tree.view import TreeView, candidates_equal_to


class Choice(Categorical):
    """Actions have no order, so the exploration types that ask for a centre get the likeliest action."""

    mean = median = deterministic_sample = Categorical.mode


class OneHotChoice(OneHotCategorical):
    mean = median = OneHotCategorical.mode


class _ListedChoice(Categorical):
    """A choice among a tree's `actions`, whose values are those actions and not their indices."""

    def __init__(self, logits: Tensor, tree: TreeView) -> None:
        super().__init__(logits=logits)
        self._tree = tree

    def _listed(self, indices: Tensor) -> Tensor:
        actions = self._tree.actions
        return _take(actions, indices, len(self.batch_shape)) if isinstance(actions, Tensor) else indices

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._listed(super().sample(sample_shape))

    def log_prob(self, value: Any) -> Tensor:
        return super().log_prob(self._tree.action_index(value))

    @property
    def mode(self) -> Tensor:
        return self._listed(self.probs.argmax(-1))

    mean = median = deterministic_sample = mode


class _CandidateChoice(_ListedChoice):
    def log_prob(self, value: Any) -> Tensor:
        """Of the action, which any of several equal candidates gives."""
        return self.logits.where(candidates_equal_to(self._tree, value), -torch.inf).logsumexp(-1)


def _take(actions: Tensor, indices: Tensor, batch_dims: int) -> Tensor:
    """The `[..., *batch]` `indices` of `[*batch, A, *action]`."""
    trees = torch.arange(actions.shape[:batch_dims].numel(), device=actions.device)
    return actions.reshape(len(trees), *actions.shape[batch_dims:])[
        trees.view(actions.shape[:batch_dims]), indices
    ]


class Sampler(ProbabilisticTensorDictModule):
    """Writes actions as the tree's env takes them.

    The parts of a composite action go to their own keys. Unless they are nested under this module's key,
    that gets their combination's index, which is what a loss reads.
    """

    tree_key: NestedKey

    def get_dist(self, tensordict: TensorDictBase) -> Any:
        actions, logits = tensordict.get((self.tree_key, "actions"), None), tensordict[self.in_keys[0]]
        if tensordict.get((self.tree_key, "candidates"), None) is not None:
            return _CandidateChoice(logits, TreeView(cast(TensorDictBase, tensordict[self.tree_key])))
        asked_for = self.distribution_class is OneHotChoice and isinstance(actions, Tensor)
        if actions is None or (asked_for and actions.shape == (*logits.shape, logits.shape[-1])):
            return super().get_dist(tensordict)
        return _ListedChoice(logits, TreeView(cast(TensorDictBase, tensordict[self.tree_key])))

    build_dist_from_params = get_dist

    def forward(  # type: ignore[override]
        self, tensordict: TensorDictBase, tensordict_out: Any = None, _requires_sample: bool = True
    ) -> TensorDictBase:
        output = super().forward(tensordict, tensordict_out, _requires_sample)
        actions, key = tensordict.get((self.tree_key, "actions"), None), self.out_keys[0]
        if not _requires_sample or not isinstance(actions, TensorDictBase):
            return output
        indices, nested = output[key], actions.get(key, None)
        if nested is not None:
            if isinstance(nested, Tensor) or list(actions.exclude(key).keys(True, True)):
                raise ValueError(
                    f"{key!r} is only a part of the env's action. Give SoftTreeMaxActor another action_key, "
                    "such as 'choice', and the loss too, by loss.set_keys."
                )
            del output[key]
        for name, part in actions.items(True, True):
            output[name] = _take(cast(Tensor, part), indices, indices.ndim)
        return output
