"""The vector forms of both SoftTreeMax variants, with their analytic gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrl_stm.theory.mdp import MDP


class TabularPolicy(NamedTuple):
    """A policy at one value of `theta`.

    Attributes:
        probabilities: `[S, A]`, `pi(a | s)`.
        log_gradients: `[S, A, S]`, the gradient of `log pi(a | s)` with respect to `theta`.
    """

    probabilities: Tensor
    log_gradients: Tensor


def tree_policy(
    mdp: MDP, theta: Tensor, *, depth: int, variant: str = "cumulative", beta: float = 1.0
) -> TabularPolicy:
    """SoftTreeMax with full trees of `depth` in `mdp`, and the `[S]` leaf scores `theta`.

    `variant` is "cumulative" or "exponentiated", and `beta` is the inverse temperature.

    >>> from torchrl_stm.theory import random_mdp
    >>> policy = tree_policy(random_mdp("random", num_states=5, num_actions=3), torch.zeros(5), depth=2)
    >>> policy.log_gradients.shape
    torch.Size([5, 3, 5])
    """
    forms = {"cumulative": _cumulative, "exponentiated": _exponentiated}
    if variant not in forms:
        raise ValueError(f"variant must be 'cumulative' or 'exponentiated', got {variant!r}")
    if depth < 1:
        raise ValueError(f"depth must be at least 1 for a score of states, got {depth}")
    if theta.shape != (mdp.num_states,):
        raise ValueError(f"theta must be [{mdp.num_states}], one score a state, got {list(theta.shape)}")
    logits, leaf_weights = forms[variant](mdp, theta.double(), depth, beta)
    probabilities = logits.softmax(-1)
    average = torch.einsum("sa,san->sn", probabilities, leaf_weights)
    return TabularPolicy(probabilities, beta * (leaf_weights - average[:, None]))


def _cumulative(mdp: MDP, theta: Tensor, depth: int, beta: float) -> tuple[Tensor, Tensor]:
    """`beta * (C + P_s P^(d-1) theta)`, and the leaves' probabilities `P_s P^(d-1)`."""
    chain = mdp.chain(mdp.behaviour)
    mean_rewards = (mdp.behaviour * mdp.rewards).sum(-1)
    reached = mdp.transitions
    earned = mdp.gamma**-depth * mdp.rewards
    for level in range(1, depth):
        earned = earned + mdp.gamma ** (level - depth) * reached @ mean_rewards
        reached = reached @ chain
    return beta * (earned + reached @ theta), reached


def _exponentiated(mdp: MDP, theta: Tensor, depth: int, beta: float) -> tuple[Tensor, Tensor]:
    """`log(E exp(beta * theta))`, and each leaf's share of it.

    The paper's `E` is for rewards of states. This one also allows rewards of actions, and is kept as a
    logarithm because `exp(beta / gamma^d)` overflows.
    """

    def log_step(level: int) -> Tensor:
        return mdp.transitions.log() + beta * mdp.gamma ** (level - depth) * mdp.rewards[..., None]

    log_paths = log_step(0)
    for level in range(1, depth):
        log_chain = torch.logsumexp(mdp.behaviour.log()[..., None] + log_step(level), dim=1)
        log_paths = torch.logsumexp(log_paths[..., None] + log_chain, dim=-2)
    log_leaves = log_paths + beta * theta
    return log_leaves.logsumexp(-1), log_leaves.softmax(-1)
