"""Seeded random MDPs of the paper's three kinds, and wrong models of them."""

import torch
from torch import Tensor

from torchrl_stm.theory.mdp import MDP

CHAINS = ("near-uniform", "random", "near-permutation")


def random_mdp(
    chain: str, *, num_states: int = 10, num_actions: int = 3, gamma: float = 0.9, seed: int = 0
) -> MDP:
    """An MDP whose uniform behaviour policy induces a chain of the kind `chain`, one of `CHAINS`.

    It has `num_states` states, `num_actions` actions and the discount `gamma`. `seed` fixes its draws.
    Rewards are uniform between 0 and 1 and depend on the state alone, as the paper assumes.
    """
    if chain not in CHAINS:
        raise ValueError(f"chain must be one of {', '.join(CHAINS)}, got {chain!r}")
    generator = torch.Generator().manual_seed(seed)
    transitions = _random_transitions(num_states, num_actions, generator)
    rewards = torch.rand(num_states, 1, generator=generator, dtype=torch.float64).expand(-1, num_actions)
    if chain == "near-uniform":
        transitions = 0.75 / num_states + 0.25 * transitions
    elif chain == "near-permutation":
        cycle = torch.eye(num_states, dtype=torch.float64).roll(1, dims=1)
        transitions = 0.95 * cycle[:, None] + 0.05 * transitions
    return MDP(transitions, rewards, gamma=gamma)


def perturb(mdp: MDP, error: float, *, seed: int = 0) -> MDP:
    """A model of `mdp` that is wrong by exactly `error`, in a direction that `seed` fixes.

    That is the largest L1 error of a row of transitions, and the largest error of a reward.
    """
    # The stream that `random_mdp` has for the same seed would point at the MDP itself.
    generator = torch.Generator().manual_seed(seed + 2000)
    towards = _random_transitions(mdp.num_states, mdp.num_actions, generator) - mdp.transitions
    reach = float(towards.abs().sum(-1).max())
    if not 0 <= error <= reach:
        raise ValueError(f"error must be between 0 and {reach:.3g} for this MDP and seed, got {error}")
    noise = torch.randn(mdp.rewards.shape, generator=generator, dtype=torch.float64)
    return MDP(
        mdp.transitions + error / reach * towards,
        mdp.rewards + error * noise / noise.abs().max(),
        gamma=mdp.gamma,
        behaviour=mdp.behaviour,
    )


def _random_transitions(num_states: int, num_actions: int, generator: torch.Generator) -> Tensor:
    # Rows of similar entries would make every random chain near-uniform too.
    logits = 2 * torch.randn(num_states, num_actions, num_states, generator=generator, dtype=torch.float64)
    return logits.softmax(-1)
