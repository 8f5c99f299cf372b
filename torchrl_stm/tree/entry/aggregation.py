"""From leaf scores to the logits of the first actions."""

import math
from typing import TYPE_CHECKING, Literal, TypeAlias

import torch
from torch import Tensor

from torchrl_stm.tree.networks import mean_score

if TYPE_CHECKING:
    from torchrl_stm.tree.view import TreeView

Variant: TypeAlias = Literal["cumulative", "exponentiated"]


def tree_logits(tree: "TreeView", scores: Tensor, variant: Variant, beta: Tensor | float) -> Tensor:
    """Turns the leaves' `[*batch, L, 1]` or `[*batch, L, A]` scores into `[*batch, A]` logits.

    A tree with no leaves, as in a padded batch, gets zeros. So does an illegal action.
    """
    probabilities = tree.probabilities
    dtype = torch.promote_types(scores.dtype, probabilities.dtype)
    probabilities, scores = probabilities.to(dtype), beta * scores.to(dtype)
    if tree.depth == 0:
        return (probabilities * scores).sum(-2)
    discount = tree.leaf_discount(dtype).unsqueeze(-1)
    rewards = beta * (tree.rewards / torch.where(discount > 0, discount, 1))
    legal = tree.leaf_actions if scores.shape[-1] > 1 else None
    if variant == "cumulative":
        # Not a matmul, which autocast would round to bfloat16.
        return (probabilities * (rewards + mean_score(scores, legal)).unsqueeze(-1)).sum(-2)
    if legal is None:
        exponents = rewards + scores.logsumexp(-1) - math.log(scores.shape[-1])
    else:
        legal = legal | ~legal.any(-1, keepdim=True)  # Terminated leaves and padding, whose scores are 0.
        exponents = rewards + scores.where(legal, -torch.inf).logsumexp(-1) - legal.sum(-1).to(dtype).log()
    reached = probabilities > 0
    has_leaves = reached.any(-2)
    # Masked by `where`: an added -inf, or a column of nothing else, would give NaN gradients.
    unreached = torch.where(has_leaves, -torch.inf, 0).unsqueeze(-2)
    terms = torch.where(reached, probabilities.log() + exponents.unsqueeze(-1), unreached)
    return torch.where(has_leaves, terms.logsumexp(-2), 0)
